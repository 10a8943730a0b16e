//! Submitting operations, and handing their completions to the tasks that wait.
#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::os::fd::{FromRawFd, OwnedFd};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};
use rustix::io::Errno;
use slab::Slab;

use super::buffers::{BufferPool, ProvidedBuffer};
use crate::runtime::signal::Signal;

const SUBMISSION_ENTRIES: u32 = 512;
/// The kernel keeps any more aside, so none is lost.
const COMPLETION_ENTRIES: u32 = 4096;
/// A multishot operation is stopped when its task has left this many completions untaken.
const MAX_UNTAKEN: usize = 8;
/// How long the kernel may lack the memory to take submissions.
const REFUSAL_TIME: Duration = Duration::from_secs(10);
/// The key of cancellations, whose own results say nothing of use.
const IGNORED: u64 = u64::MAX;

thread_local! {
    static RING: RefCell<Option<Rc<Ring>>> = const { RefCell::new(None) };
}

/// What the kernel may use until an operation ends. It stays even if the waiter leaves.
pub(super) enum Resources {
    Poll { _descriptor: Rc<OwnedFd> },
    Receive { _socket: Rc<OwnedFd> },
    Accept { _socket: Rc<OwnedFd> },
    Send { _socket: Rc<OwnedFd>, _bytes: Bytes },
    Read(Vec<u8>),
    Write { _pieces: Vec<Bytes>, _vectors: Vec<libc::iovec> },
}

pub(in crate::runtime) enum Completion {
    Count(usize),
    Received(ProvidedBuffer),
    Accepted(OwnedFd),
    Read(Vec<u8>),
    Failed(Errno),
}

struct Slot {
    /// `None` once the operation has ended.
    resources: Option<Resources>,
    first: Option<Completion>,
    /// Only a multishot operation has more than one.
    later: VecDeque<Completion>,
    waker: Option<Waker>,
    is_cancelled: bool,
    is_abandoned: bool,
}

pub(in crate::runtime) struct Ring {
    ring: RefCell<IoUring>,
    /// `None` if the kernel has no multishot receive.
    pool: Option<Rc<BufferPool>>,
    slots: RefCell<Slab<Slot>>,
    file_operation_count: Cell<usize>,
    file_operation_ended: Signal,
}

impl Drop for Ring {
    fn drop(&mut self) {
        // The kernel may still use the buffers of what has not ended.
        if !self.slots.get_mut().is_empty() {
            std::mem::forget((self.pool.take(), self.slots.take()));
        }
    }
}

/// A ring that does its completion work in batches, when it is entered. That came with Linux 6.1,
/// after multishot receive.
fn completion_ring() -> io::Result<(IoUring, BufferPool)> {
    let ring = IoUring::builder()
        .setup_cqsize(COMPLETION_ENTRIES)
        .setup_single_issuer()
        .setup_defer_taskrun()
        .setup_submit_all()
        .build(SUBMISSION_ENTRIES)?;
    let pool = BufferPool::register(&ring.submitter())?;
    Ok((ring, pool))
}

impl Ring {
    /// Gives this thread its ring, and says why if that can only report readiness.
    pub(in crate::runtime) fn install() -> io::Result<(Rc<Self>, Option<io::Error>)> {
        let (ring, pool, obstacle) = match completion_ring() {
            Ok((ring, pool)) => (ring, Some(Rc::new(pool)), None),
            Err(error) => {
                let mut plain = IoUring::builder();
                plain.setup_cqsize(COMPLETION_ENTRIES);
                (plain.build(SUBMISSION_ENTRIES)?, None, Some(error))
            }
        };
        let (slots, file_operation_count, file_operation_ended) = Default::default();
        let ring = ring.into();
        let ring = Rc::new(Self { ring, pool, slots, file_operation_count, file_operation_ended });
        RING.set(Some(ring.clone()));
        Ok((ring, obstacle))
    }

    pub(in crate::runtime) fn uninstall() {
        RING.take();
    }

    /// `None` off a shard.
    pub(in crate::runtime) fn current() -> Option<Rc<Self>> {
        RING.with_borrow(Clone::clone)
    }

    /// Whether sockets are read and written through the ring, and not only polled.
    pub(in crate::runtime) fn has_completion_io(&self) -> bool {
        self.pool.is_some()
    }

    pub(super) async fn wait_for_fewer_file_operations_than(&self, count: usize) {
        let has_room = || (self.file_operation_count.get() < count).then_some(());
        self.file_operation_ended.wait_for(has_room).await;
    }

    /// Queues an operation for the next submission, and gives its key.
    ///
    /// # Safety
    ///
    /// `entry` may point only into the heap buffers of `resources`.
    pub(super) unsafe fn start(&self, entry: squeue::Entry, resources: Resources) -> usize {
        if matches!(resources, Resources::Read(_) | Resources::Write { .. }) {
            self.file_operation_count.update(|count| count + 1);
        }
        let key = self.slots.borrow_mut().insert(Slot {
            resources: Some(resources),
            first: None,
            later: VecDeque::new(),
            waker: None,
            is_cancelled: false,
            is_abandoned: false,
        });
        self.push(&entry.user_data(key as u64));
        key
    }

    fn push(&self, entry: &squeue::Entry) {
        // SAFETY: what an entry points at lies in a slot, untouched until its last completion.
        while unsafe { self.ring.borrow_mut().submission().push(entry) }.is_err() {
            self.submit();
        }
    }

    /// The operation's next completion, or `None` after its last.
    pub(super) fn poll(&self, key: usize, context: &Context<'_>) -> Poll<Option<Completion>> {
        let slot = &mut self.slots.borrow_mut()[key];
        let next = std::mem::replace(&mut slot.first, slot.later.pop_front());
        if next.is_some() || slot.resources.is_none() {
            return Poll::Ready(next);
        }
        if !slot.waker.as_ref().is_some_and(|waker| waker.will_wake(context.waker())) {
            slot.waker = Some(context.waker().clone());
        }
        Poll::Pending
    }

    /// Nobody waits for the operation any more.
    pub(super) fn abandon(&self, key: usize) {
        let mut slots = self.slots.borrow_mut();
        let slot = &mut slots[key];
        // Dropped after the borrow ends, since that can drop a task.
        let _waker = slot.waker.take();
        (slot.is_abandoned, slot.first) = (true, None);
        slot.later.clear();
        let (has_ended, is_send) =
            (slot.resources.is_none(), matches!(slot.resources, Some(Resources::Send { .. })));
        let must_cancel = slot.begin_cancelling();
        if has_ended {
            slots.remove(key);
        }
        drop(slots);
        if must_cancel {
            self.cancel(key);
        } else if is_send {
            // Or a direct call on the socket could overtake it.
            self.submit();
        }
    }

    /// The key may be in use again by the time that this is submitted, but only by an entry
    /// further back in the queue.
    fn cancel(&self, key: usize) {
        self.push(&opcode::AsyncCancel::new(key as u64).build().user_data(IGNORED));
    }

    /// Submits all that is queued.
    pub(super) fn submit(&self) {
        self.enter(0, EnterFlags::empty());
    }

    /// Submits all that is queued, and wakes the tasks of all that has completed. If it `may_sleep`,
    /// it waits for a completion.
    pub(in crate::runtime) fn turn(&self, may_sleep: bool) {
        self.enter(may_sleep.into(), EnterFlags::GETEVENTS);
        self.complete_all();
    }

    fn enter(&self, mut wanted: u32, flags: EnterFlags) {
        let mut refused_since = None;
        loop {
            let mut ring = self.ring.borrow_mut();
            let count = ring.submission().len() as u32;
            // SAFETY: no flag asks for an argument, and `push` vouches for the entries.
            let entered = unsafe {
                ring.submitter().enter::<libc::sigset_t>(count, wanted, flags.bits(), None)
            };
            if entered.is_ok() && ring.submission().is_empty() {
                return;
            }
            drop(ring);
            wanted = 0;
            let Err(error) = entered else { continue };
            if error.kind() != io::ErrorKind::Interrupted {
                // No connection or write of this shard could ever go on.
                let waited = refused_since.get_or_insert_with(Instant::now).elapsed();
                assert!(waited < REFUSAL_TIME, "io_uring takes no more work: {error}");
                // An older kernel refuses while completions overflow.
                if !self.complete_all() {
                    std::thread::sleep(Duration::from_millis(1));
                }
            }
        }
    }

    /// False if nothing had completed.
    fn complete_all(&self) -> bool {
        let next = || self.ring.borrow_mut().completion().next();
        let entries = std::iter::from_fn(next);
        entries.map(|entry| self.complete(&entry)).count() > 0
    }

    fn complete(&self, entry: &cqueue::Entry) {
        let key = entry.user_data() as usize;
        let mut slots = self.slots.borrow_mut();
        let Some(slot) = slots.get_mut(key) else { return };
        let completion = self.completion_of(entry, &mut slot.resources);
        let ended = slot.resources.take_if(|_| !cqueue::more(entry.flags()));
        if slot.is_abandoned {
            if ended.is_some() {
                slots.remove(key);
            }
            drop(slots);
        } else {
            match slot.first {
                None => slot.first = Some(completion),
                Some(_) => slot.later.push_back(completion),
            }
            let must_cancel = slot.later.len() >= MAX_UNTAKEN && slot.begin_cancelling();
            let waker = slot.waker.take();
            drop(slots);
            if must_cancel {
                self.cancel(key);
            }
            waker.into_iter().for_each(Waker::wake);
        }
        if matches!(ended, Some(Resources::Read(_) | Resources::Write { .. })) {
            self.file_operation_count.update(|count| count - 1);
            self.file_operation_ended.notify();
        }
    }

    fn completion_of(
        &self,
        entry: &cqueue::Entry,
        resources: &mut Option<Resources>,
    ) -> Completion {
        let buffer = (self.pool.as_ref().zip(cqueue::buffer_select(entry.flags())))
            .map(|(pool, id)| pool.take(id, entry.result().max(0) as usize));
        let Ok(count) = usize::try_from(entry.result()) else {
            return Completion::Failed(Errno::from_raw_os_error(-entry.result()));
        };
        match (resources, buffer) {
            (_, Some(buffer)) if count > 0 => Completion::Received(buffer),
            (Some(Resources::Accept { .. }), _) => {
                // SAFETY: an accept's result is a new descriptor, which nothing else owns.
                Completion::Accepted(unsafe { OwnedFd::from_raw_fd(entry.result()) })
            }
            (Some(Resources::Read(buffer)), _) => {
                buffer.truncate(count);
                Completion::Read(std::mem::take(buffer))
            }
            _ => Completion::Count(count),
        }
    }

    /// Whether operations that nobody waits for still hold their sockets or buffers.
    pub(in crate::runtime) fn has_abandoned_work(&self) -> bool {
        self.slots.borrow().iter().any(|(_, slot)| slot.is_abandoned)
    }
}

impl Slot {
    /// True, once, for an operation that would otherwise wait for ever.
    fn begin_cancelling(&mut self) -> bool {
        let waits = matches!(
            self.resources,
            Some(Resources::Poll { .. } | Resources::Receive { .. } | Resources::Accept { .. })
        );
        waits && !std::mem::replace(&mut self.is_cancelled, true)
    }
}
