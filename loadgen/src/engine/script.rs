//! Requests, signed before the clock starts.

use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result, ensure};
use hppr::sign::SecretKey;
use hppr::wire::{Envelope, Flow, Hello};

use super::framing::http_head;
use super::{Load, Plan, Signatures};
use crate::login::Login;
use crate::progress::Phase;

/// One connection's requests, back to back, so that a pipeline is one write.
///
/// Request numbers and offsets go on past the end, where the script starts again.
pub struct Script<E> {
    bytes: Vec<u8>,
    /// Where each request ends, and what its answer must be. Never empty.
    entries: Vec<(usize, E)>,
}

impl<E> Script<E> {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn expected(&self, number: usize) -> &E {
        &self.entries[number % self.len()].1
    }

    /// Where a request starts.
    pub fn offset_of(&self, number: usize) -> usize {
        let within = (number % self.len()).checked_sub(1).map_or(0, |last| self.entries[last].0);
        number / self.len() * self.bytes.len() + within
    }

    /// The bytes from `offset` up to request `number`, or to the script's end if that is nearer.
    pub fn between(&self, offset: usize, number: usize) -> &[u8] {
        let rest = &self.bytes[offset % self.bytes.len()..];
        &rest[..rest.len().min(self.offset_of(number) - offset)]
    }
}

/// The keys and the memory budget that all scripts of a run share.
pub struct Signing<'a> {
    plan: &'a Plan,
    keys: Vec<SecretKey>,
    used_bytes: AtomicUsize,
}

impl<'a> Signing<'a> {
    pub fn new(plan: &'a Plan, hello: Option<&Hello>) -> Result<Self> {
        let mut signing = Self { plan, keys: Vec::new(), used_bytes: AtomicUsize::new(0) };
        signing.reserve(plan.signer_count().saturating_mul(size_of::<SecretKey>()))?;
        let is_one_each = hello.is_none() && plan.signers >= plan.requests;
        // A signer that is meant to be new must not be known from an earlier run.
        let key = |index| match (is_one_each, plan.key_seed, plan.earlier_runs) {
            (true, None, _) => Ok(SecretKey::generate()),
            (true, Some(seed), run @ 1..) => {
                SecretKey::from_text(&format!("loadgen/{seed}/{index}/{run}"))
            }
            (_, seed, _) => SecretKey::from_text(&format!("loadgen/{}/{index}", seed.unwrap_or(0))),
        };
        signing.keys = match (&plan.login, hello) {
            (Login::Members { keys, .. }, _) => keys.clone(),
            (Login::Anyone, _) | (_, None) => {
                (0..plan.signer_count()).map(key).collect::<Result<_, _>>()?
            }
            (login, Some(hello)) => vec![login.key(hello)?],
        };
        Ok(signing)
    }

    /// Signs the share of connection `index`, for its session if it has one.
    pub fn script<L: Load>(
        &self,
        load: &L,
        index: usize,
        hello: Option<&Hello>,
    ) -> Result<Script<L::Expected>> {
        let plan = self.plan;
        let envelope = match hello {
            Some(hello) => {
                let session = hello.session_id().context("HELLO has no Session-ID")?;
                plan.login.envelope(hello.repo_name(), session)
            }
            None => Envelope::Message,
        };
        let host = (plan.via.scheme().flow() == Flow::Http).then(|| plan.via.authority());
        let mut script = Script { bytes: Vec::new(), entries: Vec::new() };
        for number in (index..plan.requests).step_by(plan.connections) {
            let request = load.request(number)?;
            ensure!(
                hello.is_none_or(|hello| hello.accepts(request.command)),
                "{} does not take {}",
                plan.via,
                request.command
            );
            let (head, packet) = if plan.signatures == Signatures::None {
                (String::new(), request.argument)
            } else {
                let key =
                    &self.keys[if hello.is_some() { index } else { number } % self.keys.len()];
                let packet = envelope.request(request.command, &request.argument, key)?;
                (
                    host.as_ref().map(|host| http_head(host, packet.len())).unwrap_or_default(),
                    packet,
                )
            };
            self.reserve(head.len() + packet.len() + size_of::<(usize, L::Expected)>())?;
            script.bytes.extend_from_slice(head.as_bytes());
            script.bytes.extend_from_slice(&packet);
            script.entries.push((script.bytes.len(), request.expected));
            Phase::Signing.advance(1);
        }
        script.bytes.shrink_to_fit();
        Ok(script)
    }

    fn reserve(&self, bytes: usize) -> Result<()> {
        let used = self.used_bytes.fetch_add(bytes, Ordering::Relaxed).saturating_add(bytes);
        ensure!(
            used <= self.plan.max_memory_bytes,
            "the signed requests need more than --max-memory: raise it, or lower --requests"
        );
        Ok(())
    }
}

#[test]
fn a_script_starts_again_after_its_end() {
    let script = Script { bytes: b"aabbbc".to_vec(), entries: vec![(2, 'a'), (5, 'b'), (6, 'c')] };
    assert_eq!([0, 1, 2, 3, 4, 8].map(|number| script.offset_of(number)), [0, 2, 5, 6, 8, 17]);
    assert_eq!(script.between(1, 2), b"abbb");
    assert_eq!(script.between(5, 5), b"c");
    assert_eq!(script.between(6, 5), b"aabbb");
    assert_eq!(script.between(8, 4), b"");
    assert_eq!(script.expected(4), &'b');
}
