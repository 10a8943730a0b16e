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

/// A subscriber that may have to wait for its publisher.
pub(super) struct Attachment {
    prefix: Prefix,
    pub(super) start: Mutex<Option<(Arc<Broadcast>, Arc<Slot>)>>,
}

#[derive(Default)]
struct Registry {
    /// In the order of their arrival.
    broadcasts: Vec<Arc<Broadcast>>,
    waiting: Vec<Arc<Attachment>>,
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
        if registry.broadcasts.iter().any(|other| other.prefix.overlaps(&prefix)) {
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
        for attachment in registry
            .waiting
            .extract_if(.., |attachment| attachment.prefix.overlaps(&broadcast.prefix))
        {
            *lock(&attachment.start) = Some((broadcast.clone(), broadcast.current()));
        }
        registry.broadcasts.push(broadcast.clone());
        Ok(broadcast)
    }

    pub(super) fn end(&self, broadcast: &Broadcast) {
        lock(&self.registry).broadcasts.retain(|other| other.id != broadcast.id);
        broadcast.is_over.store(true, SeqCst);
    }

    pub(super) fn attach(&self, prefix: Prefix) -> Arc<Attachment> {
        let mut registry = lock(&self.registry);
        let start = registry
            .broadcasts
            .iter()
            .find(|broadcast| broadcast.prefix.overlaps(&prefix))
            .map(|broadcast| (broadcast.clone(), broadcast.current()));
        let is_waiting = start.is_none();
        let attachment = Arc::new(Attachment { prefix, start: start.into() });
        registry.waiting.extend(is_waiting.then(|| attachment.clone()));
        attachment
    }

    pub(super) fn leave(&self, attachment: &Arc<Attachment>) {
        lock(&self.registry).waiting.retain(|other| !Arc::ptr_eq(other, attachment));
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
