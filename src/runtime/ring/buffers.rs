//! Buffers that the kernel picks from when bytes arrive, so that an idle connection holds none.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::io;
use std::ptr::{NonNull, null_mut};
use std::rc::Rc;
use std::sync::atomic::{AtomicU16, Ordering::Release};

use io_uring::Submitter;
use io_uring::types::BufRingEntry;
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

pub(super) const GROUP: u16 = 0;
const BUFFER_COUNT: u16 = 256;
/// The odd size keeps the buffers' first bytes out of each other's cache sets.
const BUFFER_BYTES: usize = (8 << 10) + 448;
const LIST_BYTES: usize = BUFFER_COUNT as usize * size_of::<BufRingEntry>();
const MAPPED_BYTES: usize = LIST_BYTES + BUFFER_COUNT as usize * BUFFER_BYTES;

/// One mapping: the list of free buffers that the kernel reads, and then the buffers.
pub(super) struct BufferPool {
    mapping: NonNull<u8>,
    tail: Cell<u16>,
}

impl BufferPool {
    /// The pool must outlive every receive of that ring.
    pub(super) fn register(submitter: &Submitter<'_>) -> io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new mapping at an address of the kernel's choice overlaps nothing.
        let start = unsafe { mmap_anonymous(null_mut(), MAPPED_BYTES, access, MapFlags::PRIVATE) }?;
        let mapping = NonNull::new(start.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        let pool = Self { mapping, tail: Cell::new(0) };
        // SAFETY: the list is zeroed and starts a page, and it stays until the pool is dropped.
        unsafe { submitter.register_buf_ring_with_flags(start as u64, BUFFER_COUNT, GROUP, 0) }?;
        (0..BUFFER_COUNT).for_each(|id| pool.provide(id));
        Ok(pool)
    }

    fn start_of(&self, id: u16) -> *mut u8 {
        self.mapping.as_ptr().wrapping_add(LIST_BYTES + usize::from(id) * BUFFER_BYTES)
    }

    fn provide(&self, id: u16) {
        let (list, tail) = (self.mapping.cast::<BufRingEntry>(), self.tail.get());
        // SAFETY: the list has an entry for each buffer, so the kernel is done with the one at the
        // tail. It reads the list only while this thread is in a system call.
        let entry = unsafe { list.add(usize::from(tail % BUFFER_COUNT)).as_mut() };
        entry.set_addr(self.start_of(id) as u64);
        entry.set_len(BUFFER_BYTES as u32);
        entry.set_bid(id);
        self.tail.set(tail.wrapping_add(1));
        // SAFETY: the shared tail is an aligned field of the list's first entry.
        let shared = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(list.as_ptr()).cast_mut()) };
        shared.store(self.tail.get(), Release);
    }

    /// Takes the buffer that a completion names.
    pub(super) fn take(self: &Rc<Self>, id: u16, len: usize) -> ProvidedBuffer {
        assert!(id < BUFFER_COUNT && len <= BUFFER_BYTES, "the kernel names a provided buffer");
        ProvidedBuffer { pool: self.clone(), id, len }
    }
}

impl Drop for BufferPool {
    fn drop(&mut self) {
        // SAFETY: no receive is running, and each `ProvidedBuffer` keeps the pool alive.
        let _ = unsafe { munmap(self.mapping.as_ptr().cast(), MAPPED_BYTES) };
    }
}

/// Received bytes. Dropping them gives their buffer back to the kernel.
pub(in crate::runtime) struct ProvidedBuffer {
    pool: Rc<BufferPool>,
    id: u16,
    len: usize,
}

impl ProvidedBuffer {
    pub(in crate::runtime) const MAX_BYTES: usize = BUFFER_BYTES;

    pub(in crate::runtime) fn bytes(&self) -> &[u8] {
        // SAFETY: the range lies in the mapping, and the kernel leaves it alone until the drop.
        unsafe { std::slice::from_raw_parts(self.pool.start_of(self.id), self.len) }
    }
}

impl Drop for ProvidedBuffer {
    fn drop(&mut self) {
        self.pool.provide(self.id);
    }
}
