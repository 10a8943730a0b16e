//! Finds out whether a server checks the signatures of message requests.
//!
//! UDP has no HELLO to announce that, so the probe asks for a missing object twice: once with a
//! wrong signature and once with a right one. A server that checks tells the two apart.

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hppr::packet::{Hash, Kind, Packet};
use hppr::sign::SecretKey;
use hppr::wire::{Command, Envelope, Flow, RefusalKind, Response, Via};
use socket2::Socket;

use crate::engine::{Endpoint, ReceiveBuffer, http_head, ports};

const ATTEMPTS: usize = 3;
const ANSWER_WAIT: Duration = Duration::from_secs(1);
/// A server that checks may drop the wrong request, so its answer is waited for only briefly.
const MIN_GRACE: Duration = Duration::from_millis(50);

/// False for sessions, whose signatures are the login, and for a server that does not answer.
pub fn skips_signatures(via: &Via, prefix: &str) -> Result<bool> {
    if via.scheme().flow() == Flow::Session {
        return Ok(false);
    }
    let endpoint = Endpoint::resolve(via, ANSWER_WAIT)?;
    let (name, key) = (format!("{}//probe", prefix.trim_end_matches('/')), SecretKey::generate());
    let get = || Envelope::Message.request(Command::Get, name.as_bytes(), &key);
    let ask = |mut request: Vec<u8>| -> Result<Socket> {
        if endpoint.flow() == Flow::Http {
            request = [http_head(&via.authority(), request.len()).into_bytes(), request].concat();
        }
        let mut socket = endpoint.connect()?;
        socket.write_all(&request).with_context(|| format!("cannot send to {via}"))?;
        Ok(socket)
    };
    for _ in 0..ATTEMPTS {
        let (wrong, right) = (with_wrong_signature(get()?, &key)?, get()?);
        let (start, wrong, right) = (Instant::now(), ask(wrong)?, ask(right)?);
        let due = verdict(right, endpoint.flow(), ANSWER_WAIT);
        let given = verdict(wrong, endpoint.flow(), MIN_GRACE.max(start.elapsed()));
        if due.is_some() {
            return Ok(given == due);
        }
    }
    Ok(false)
}

/// The request with right hashes, and a well-formed signature of something else.
fn with_wrong_signature(request: Vec<u8>, key: &SecretKey) -> Result<Vec<u8>> {
    let packet = Packet::parse(request.clone())?;
    let signature = packet.head().seal.context("a request is no Seal")?.signature;
    let text = String::from_utf8(request)?;
    let (markline, rest) = text.split_once('\n').context("a request has no markline")?;
    let rest = rest.replacen(&signature.to_string(), &key.sign(&[0; 32]).to_string(), 1);
    let hash = Hash { kind: Kind::Seal, digest: blake3::hash(rest.as_bytes()).into() };
    let markline = markline.replace(&packet.hash().to_string(), &hash.to_string());
    Ok(format!("{markline}\n{rest}").into_bytes())
}

#[derive(PartialEq)]
enum Verdict {
    Served,
    Refused(RefusalKind),
}

/// `None` if no answer came that says anything about the request.
fn verdict(socket: Socket, flow: Flow, wait: Duration) -> Option<Verdict> {
    let (mut input, deadline) = (ReceiveBuffer::new(flow), Instant::now() + wait);
    let mut receive = || loop {
        let left = deadline.checked_duration_since(Instant::now())?;
        socket.set_read_timeout(Some(left.max(Duration::from_millis(1)))).ok()?;
        let count = (&socket).read(input.room()).ok().filter(|&count| count > 0)?;
        input.filled(count);
        if let Some(answer) = input.next_answer().ok()? {
            return match Response::parse(answer.body).ok()? {
                _ if answer.bad_status.is_some() => None,
                Response::Refused(refusal) if refusal.kind == RefusalKind::Busy => None,
                Response::Refused(refusal) => Some(Verdict::Refused(refusal.kind)),
                _ => Some(Verdict::Served),
            };
        }
    };
    let verdict = receive();
    if verdict.is_none() && flow == Flow::Udp {
        ports::retire(&socket);
    }
    verdict
}
