//! What a publisher and its subscribers share: a chain of spools.
//!
//! A spool is one segment's bytes in a memfd, and a subscriber is an offset into it. It is only
//! ever appended to, because a socket still points at spliced pages after the call returns. It is
//! freed when the last subscriber has passed it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};

use rustix::fs::{MemfdFlags, memfd_create};

use crate::packet::Prefix;
use crate::repo::{Repository, ShardMessage};
use crate::runtime::{Lease, Signal, lock};
use crate::wire::{Refusal, RefusalKind};

/// The wake-up that says that some publisher has arrived.
pub(super) const ARRIVAL: u64 = 0;

/// A place in the chain. It is empty until its segment opens.
#[derive(Default)]
pub(super) struct Slot(pub(super) OnceLock<Spool>);

pub(super) struct Spool {
    /// The opening line's address.
    pub(super) address: String,
    pub(super) file: Arc<File>,
    /// How many segments and bytes came before it.
    pub(super) number: u64,
    pub(super) start: u64,
    pub(super) len: AtomicUsize,
    /// Set once `len` is final.
    pub(super) next: OnceLock<Arc<Slot>>,
    pub(super) room: Mutex<Lease>,
}

impl Drop for Slot {
    /// Frees a long chain in a loop, since recursion could overflow the stack.
    fn drop(&mut self) {
        let next_of = |slot: &mut Self| slot.0.get_mut()?.next.take();
        let mut next = next_of(self);
        while let Some(mut slot) = next.and_then(Arc::into_inner) {
            next = next_of(&mut slot);
        }
    }
}

pub(super) struct Broadcast {
    pub(super) id: u64,
    prefix: Prefix,
    /// The segment in flight, or the place of the next one.
    current: Mutex<Arc<Slot>>,
    pub(super) segments: AtomicU64,
    pub(super) bytes: AtomicU64,
    /// Subscribers before this segment must go, because memory is short.
    pub(super) dropped_before: AtomicU64,
    pub(super) is_over: AtomicBool,
    /// For each shard: a subscriber there has looked, and is owed a wake-up at the next change.
    pub(super) is_awaited: Box<[AtomicBool]>,
}

impl Broadcast {
    pub(super) fn current(&self) -> Arc<Slot> {
        lock(&self.current).clone()
    }

    /// Whether `//u/live//cam` would overlap this prefix if it were `//u/live//cam/`.
    fn shares_names_with(&self, prefix: &Prefix) -> bool {
        let (own, other) = (whole_segments(&self.prefix), whole_segments(prefix));
        own.starts_with(&other) || other.starts_with(&own)
    }

    /// How well it suits a subscriber to `prefix`, if at all.
    fn fit(&self, prefix: &Prefix) -> Option<Fit> {
        if self.shares_names_with(prefix) {
            Some(Fit::WholeSegments)
        } else if self.prefix.covers(prefix.as_str()) {
            Some(Fit::StartOfName(self.prefix.as_str().len()))
        } else {
            prefix.covers(self.prefix.as_str()).then_some(Fit::LongerName)
        }
    }

    pub(super) fn open_segment(&self, address: String, room: Lease) -> io::Result<()> {
        let file = Arc::new(memfd_create("hppr-spool", MemfdFlags::CLOEXEC)?.into());
        let (number, start) = (self.segments.fetch_add(1, SeqCst), self.bytes.load(SeqCst));
        let spool = Spool {
            address,
            file,
            number,
            start,
            len: 0.into(),
            next: OnceLock::new(),
            room: room.into(),
        };
        self.current().0.get_or_init(|| spool);
        Ok(())
    }

    pub(super) fn append(&self, spool: &Spool, bytes: &[u8]) -> io::Result<()> {
        spool.file.write_all_at(bytes, spool.len.load(SeqCst) as u64)?;
        self.bytes.fetch_add(bytes.len() as u64, SeqCst);
        spool.len.fetch_add(bytes.len(), SeqCst);
        Ok(())
    }

    pub(super) fn close_segment(&self, spool: &Spool) {
        let next = spool.next.get_or_init(Arc::default).clone();
        *lock(&self.current) = next;
    }

    pub(super) async fn wake_subscribers(&self, repository: &Repository) {
        for (mailbox, is_awaited) in repository.mailboxes.iter().zip(&self.is_awaited) {
            if is_awaited.swap(false, SeqCst) {
                mailbox.send(ShardMessage::Wake(self.id)).await;
            }
        }
    }
}

fn whole_segments(prefix: &Prefix) -> String {
    let end = if prefix.open_segment().is_empty() { "" } else { "/" };
    format!("{prefix}{end}")
}

/// A publisher's prefix beside a subscriber's, from worst to best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fit {
    /// `live2` for a subscriber to `live`.
    LongerName,
    /// `live` for a subscriber to `live2`, with the length of the publisher's prefix.
    StartOfName(usize),
    WholeSegments,
}

/// A subscriber that may have to wait for its publisher.
pub(super) struct Attachment {
    prefix: Prefix,
    /// Its first publisher, and later one that fits better.
    pub(super) start: Mutex<Option<(Arc<Broadcast>, Arc<Slot>)>>,
    /// Set after `start`, once no publisher could fit better.
    pub(super) is_settled: AtomicBool,
}

#[derive(Default)]
struct Registry {
    /// In the order of their arrival.
    broadcasts: Vec<Arc<Broadcast>>,
    /// Subscribers whose publisher, if they have one, could be bettered.
    waiting: Vec<(Arc<Attachment>, Option<Fit>)>,
    last_id: u64,
}

/// Every publisher on every shard, and the subscribers that have none yet.
#[derive(Default)]
pub(in crate::server) struct Relay {
    registry: Mutex<Registry>,
    pub(super) subscriber_count: AtomicUsize,
}

impl Relay {
    pub(in crate::server) fn subscribers(&self) -> usize {
        self.subscriber_count.load(SeqCst)
    }

    /// Attaches the waiting subscribers at once, so that they miss nothing however late they wake.
    pub(super) fn start(
        &self,
        prefix: Prefix,
        shard_count: usize,
    ) -> Result<Arc<Broadcast>, Refusal> {
        let mut registry = lock(&self.registry);
        if registry.broadcasts.iter().any(|other| other.shares_names_with(&prefix)) {
            return Err(RefusalKind::Busy.because("an overlapping prefix already has a publisher"));
        }
        registry.last_id += 1;
        let broadcast = Arc::new(Broadcast {
            id: registry.last_id,
            prefix,
            current: Mutex::default(),
            segments: 0.into(),
            bytes: 0.into(),
            dropped_before: 0.into(),
            is_over: false.into(),
            is_awaited: (0..shard_count).map(|_| true.into()).collect(),
        });
        registry.waiting.retain_mut(|(attachment, best)| {
            let fit = broadcast.fit(&attachment.prefix);
            if fit > *best {
                *best = fit;
                *lock(&attachment.start) = Some((broadcast.clone(), broadcast.current()));
            }
            let is_settled = *best == Some(Fit::WholeSegments);
            attachment.is_settled.store(is_settled, SeqCst);
            !is_settled
        });
        registry.broadcasts.push(broadcast.clone());
        Ok(broadcast)
    }

    /// A segment belongs to the publisher with the longest prefix that covers it.
    pub(super) fn check_owner(&self, broadcast: &Broadcast, address: &str) -> Result<(), Refusal> {
        let is_owner = |other: &&Arc<Broadcast>| {
            other.prefix.as_str().len() > broadcast.prefix.as_str().len()
                && other.prefix.covers(address)
        };
        match lock(&self.registry).broadcasts.iter().find(is_owner) {
            Some(owner) => Err(RefusalKind::Busy
                .because(format_args!("the segment belongs to the publisher of {}", owner.prefix))),
            None => Ok(()),
        }
    }

    pub(super) fn end(&self, broadcast: &Broadcast) {
        lock(&self.registry).broadcasts.retain(|other| other.id != broadcast.id);
        broadcast.is_over.store(true, SeqCst);
    }

    pub(super) fn attach(&self, prefix: Prefix) -> Arc<Attachment> {
        let mut registry = lock(&self.registry);
        // The last of equals is the maximum, so the reversal prefers the earliest.
        let best = registry
            .broadcasts
            .iter()
            .rev()
            .filter_map(|broadcast| Some((broadcast.fit(&prefix)?, broadcast)))
            .max_by_key(|(fit, _)| *fit);
        let fit = best.map(|(fit, _)| fit);
        let start = best.map(|(_, broadcast)| (broadcast.clone(), broadcast.current()));
        let is_settled = fit == Some(Fit::WholeSegments);
        let attachment =
            Arc::new(Attachment { prefix, start: start.into(), is_settled: is_settled.into() });
        if !is_settled {
            registry.waiting.push((attachment.clone(), fit));
        }
        attachment
    }

    pub(super) fn leave(&self, attachment: &Arc<Attachment>) {
        lock(&self.registry).waiting.retain(|(other, _)| !Arc::ptr_eq(other, attachment));
    }
}

/// One shard's subscribers, by the broadcast that they wait on.
#[derive(Default)]
pub(super) struct Wakeups(RefCell<HashMap<u64, Rc<Signal>>>);

impl Wakeups {
    pub(super) fn wake(&self, id: u64) {
        let signal = self.0.borrow().get(&id).cloned();
        signal.inspect(|signal| signal.notify());
    }

    pub(super) fn signal(&self, id: u64) -> Rc<Signal> {
        self.0.borrow_mut().entry(id).or_default().clone()
    }

    /// Has every subscriber look again, which also frees the wakers of those that have left.
    pub(super) fn tick(&self) {
        self.0.borrow_mut().retain(|_, signal| Rc::strong_count(signal) > 1);
        self.0.borrow().values().for_each(|signal| signal.notify());
    }
}
