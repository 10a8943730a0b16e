//! What a command that takes its connection over has been granted.

use std::net::SocketAddr;

use bytes::Bytes;

use super::context::Context;
use super::find::{find, reply_with};
use crate::access::Principal;
use crate::packet::{Hash, Head, Prefix, Urc};
use crate::repo::engine::{AUDIT_FIELDS, AuditRecord};
use crate::repo::reply::Reply;
use crate::repo::source::PacketSource;
use crate::wire::feed::WatchExtras;
use crate::wire::{Refusal, RefusalKind};

pub(crate) enum Stream {
    /// `since` is `None` for a watcher that wants no cursors.
    Watch {
        prefix: Prefix,
        since: Option<Since>,
        extras: WatchExtras,
    },
    Audit(AuditFilter),
    /// The first response, and the packets that it promises or asks for, in order.
    Exchange {
        verdicts: Reply,
        transfers: Vec<Transfer>,
    },
    Publish(Prefix),
    Subscribe(Prefix),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Since {
    Now,
    Cursor { from: u64, told_below: u64 },
}

/// `name=value` words, all of which must match.
pub(crate) struct AuditFilter(pub(super) Vec<(usize, String)>);

impl AuditFilter {
    pub(crate) fn matches(&self, record: &AuditRecord) -> bool {
        self.0.iter().all(|(field, wanted)| {
            let found = &record.values[*field];
            match AUDIT_FIELDS[*field] {
                "target" | "tai" => found.starts_with(wanted),
                "peer" => {
                    found == wanted
                        || found
                            .parse()
                            .is_ok_and(|peer: SocketAddr| wanted.parse() == Ok(peer.ip()))
                }
                "principal" => {
                    found == wanted
                        || found.split_once('|').is_some_and(|(group, _)| group == wanted)
                }
                _ => found.eq_ignore_ascii_case(wanted.trim_start_matches('🖧')),
            }
        })
    }
}

/// A packet that is to move in an EXCHANGE.
pub(crate) struct Transfer {
    /// The item as the request wrote it, which is UTF-8.
    pub(super) item: Bytes,
    pub(crate) hash: Hash,
    pub(crate) is_incoming: bool,
}

impl Transfer {
    pub(super) fn item(&self) -> &str {
        str::from_utf8(&self.item).unwrap_or_default()
    }

    /// Refuses a packet that is not the one that was offered.
    pub(crate) fn check_is(&self, head: &Head<'_>) -> Result<(), Refusal> {
        if self.item().parse::<Urc>()?.matches(head) {
            Ok(())
        } else {
            Err(RefusalKind::Invalid.because("the packet is not the one that was offered"))
        }
    }

    pub(in crate::repo) async fn packet(
        &self,
        cx: &Context<'_, impl PacketSource>,
        principal: &Principal,
    ) -> Result<Reply, Refusal> {
        // A cache edge has it under the address that the request gave.
        let address = if cx.source.is_remote() { self.item().parse()? } else { self.hash.into() };
        let stored = find(&cx.source, &address, cx.rules.grant(principal)?).await?;
        reply_with(&cx.source, stored).await
    }
}
