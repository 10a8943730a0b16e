//! What watchers and auditors are told.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::access::{ConfigKind, Principal, Rules};
use crate::packet::{Head, Tai, Version, b64a};
use crate::repo::route::Route;
use crate::store::Event;
use crate::wire::feed::{FeedLine, OLD_CURSOR};
use crate::wire::{Command, Refusal, RefusalKind};

/// A larger packet is worth a request of its own.
const MAX_PUSHED_BYTES: usize = 16 << 10;

pub(crate) const AUDIT_FIELDS: [&str; 6] =
    ["tai", "peer", "principal", "command", "target", "result"];

/// Whoever passes a shard's events on to its connections. No method may wait.
pub(crate) trait Observer: 'static {
    fn announce(&mut self, _batch: &EventBatch) {}
    fn notify(&mut self, _notice: &Notice) {}
    fn report(&mut self, _record: &AuditRecord, _rules: &Rules) {}
    /// The live stream with this id has moved on.
    fn wake(&mut self, _id: u64) {}
    /// Every event from before `rules`, and below `settled_below`, has been announced.
    fn advance(&mut self, _rules: &Rules, _settled_below: u64) {}
    /// Once a second.
    fn tick(&mut self) {}
}

/// For a shard without connections.
impl Observer for () {}

/// An event as watchers get it.
#[derive(Debug, Clone)]
pub(crate) struct Announcement {
    pub(crate) seq: u64,
    pub(crate) line: FeedLine,
    /// It could have changed somebody's rights.
    pub(crate) is_config: bool,
    /// The packet itself, for the watchers that ask for it.
    pub(crate) packet_line: Option<FeedLine>,
}

impl Announcement {
    pub(super) fn new(event: &Event) -> Self {
        Self::of(event.seq, event.detached, &event.version)
    }

    pub(super) fn of(seq: u64, is_detached: bool, version: &Version) -> Self {
        let line = FeedLine::new(format_args!("{} {version}", if is_detached { '-' } else { '+' }));
        let is_config = version.signer.is_some() && ConfigKind::of(&version.coordinate).is_some();
        Self { seq, line, is_config, packet_line: None }
    }

    /// `body` is the record of the write that made the event. The group `repo` has rules beyond
    /// a watcher's policy, so its packets never go along.
    pub(super) fn with_packet(event: &Event, body: &[u8]) -> Self {
        let is_its_packet = |head: Head<'_>| {
            head.hash() == event.version.hash && head.frame.total_len() == body.len()
        };
        let goes_along = body.len() <= MAX_PUSHED_BYTES
            && event.version.coordinate.group() != "repo"
            && Head::parse(body).is_ok_and(is_its_packet);
        let packet_line =
            goes_along.then(|| FeedLine::new(format_args!("= {}", b64a::encode(body))));
        Self { packet_line, ..Self::new(event) }
    }

    pub(crate) fn address(&self) -> &str {
        &self.line.text()[2..]
    }
}

/// The events of one batch, with the rules that were in force once it was applied.
pub(crate) struct EventBatch {
    pub(crate) rules: Arc<Rules>,
    pub(crate) announcements: Vec<Announcement>,
}

/// What has become of the feed of a cache edge's origin.
#[derive(Clone)]
pub(crate) struct Notice {
    pub(crate) seq: u64,
    /// The watchers of which prefixes it concerns.
    pub(crate) route: Arc<Route>,
    /// Why their streams end. Without it, what they may see has changed.
    pub(crate) ending: Option<Refusal>,
}

pub(super) fn old_cursor() -> Refusal {
    RefusalKind::NotFound.because(OLD_CURSOR)
}

/// What one request was, and how it ended.
pub(crate) struct AuditRecord {
    /// For each of [`AUDIT_FIELDS`].
    pub(in crate::repo) values: [String; 6],
    pub(crate) line: FeedLine,
}

impl AuditRecord {
    pub(in crate::repo) fn new(
        peer: Option<SocketAddr>,
        principal: Option<&Principal>,
        command: Option<Command>,
        target: Option<String>,
        refusal: Option<&Refusal>,
    ) -> Self {
        let values = [
            Tai::now().to_string(),
            peer.map_or("local".into(), |peer| peer.to_string()),
            principal.map(ToString::to_string).unwrap_or_default(),
            command.map(|command| command.to_string()).unwrap_or_default(),
            target.unwrap_or_default(),
            refusal.map_or("ok", |refusal| refusal.kind.word()).into(),
        ];
        let members: Vec<_> = AUDIT_FIELDS
            .iter()
            .zip(&values)
            .map(|(name, value)| format!("\"{name}\":{}", serde_json::Value::from(value.as_str())))
            .collect();
        Self { line: FeedLine::new(format_args!("{{{}}}", members.join(","))), values }
    }
}
