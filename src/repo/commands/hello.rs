//! HELLO.

use super::context::Context;
use crate::packet::NullPacket;
use crate::repo::reply::Reply;
use crate::repo::request::{Request, Requester};
use crate::repo::source::PacketSource;
use crate::wire::feed::WatchExtras;
use crate::wire::{Command, Flow, IfTip, ROLE_HEADER, Refusal, RefusalKind};

pub(super) async fn run(
    cx: &Context<'_, impl PacketSource>,
    request: Request<'_>,
) -> Result<Reply, Refusal> {
    reply(cx, request.requester)
}

pub(crate) fn reply(
    cx: &Context<'_, impl PacketSource>,
    requester: Requester<'_>,
) -> Result<Reply, Refusal> {
    let (rules, Requester { flow, session_id, .. }) = (cx.rules, requester);
    let accepted = Command::ALL.iter().filter(|command| command.is_accepted_on(flow));
    let commands =
        accepted.map(|command| format!("{} 1", command.api())).collect::<Vec<_>>().join(" | ");
    let (verifier, phc) = (cx.writer.key().verifier().to_string(), rules.identity.phc.to_string());
    let uptime = cx.server.started.elapsed().as_secs().to_string();
    let is_session = flow == Flow::Session;

    let mut headers = vec![("Command-Flow", if is_session { "session" } else { "message" })];
    headers.extend(session_id.map(|id| ("Session-ID", id)));
    headers.extend([("Repo-Name", rules.identity.name.as_str()), ("Seal-By", &verifier)]);
    headers.extend(is_session.then_some(("PHC", phc.as_str())));
    headers.push(("Format", "H3"));
    headers.extend(cx.server.transports.iter().map(|line| ("Transport", line.as_str())));
    headers.push((if is_session { "Session-Commands" } else { "Message-Commands" }, &commands));
    headers.push(("Allow-Null-Command", if flow == Flow::Local { "1" } else { "0" }));
    if is_session {
        headers.extend([("Limit", "max-header-line 1024"), ("Limit", "max-extra-headers 512")]);
        headers
            .extend(["paging", "watch-resume", "ed25519-login"].map(|token| ("Extension", token)));
    } else {
        headers.push(("Extension", "paging"));
    }
    if Command::Store.is_accepted_on(flow) {
        headers.push(("Extension", IfTip::EXTENSION));
    }
    headers.push(("Extension", "anonymous-key"));
    if is_session {
        let tokens = [WatchExtras::PACKETS_EXTENSION, WatchExtras::COVERAGE_EXTENSION];
        headers.extend(tokens.map(|token| ("Extension", token)));
    }
    if cx.server.skips_anonymous_signatures {
        headers.push(("Extension", "skip-anonymous-signatures"));
    }
    headers.push(("Status", "ok"));
    headers.extend(cx.writer.role().map(|role| (ROLE_HEADER, role)));
    if is_session {
        headers.extend([
            ("Uptime", uptime.as_str()),
            ("Hpprd-Version", env!("CARGO_PKG_VERSION")),
            ("Hpprd-Backend", "log+lmdb"),
        ]);
    }
    let head =
        NullPacket::encode(&headers, &[]).map_err(|error| RefusalKind::Internal.because(error))?;
    Ok(Reply { head, ..Reply::default() })
}
