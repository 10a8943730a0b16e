//! Waking a shard's task from another thread.
//!
//! A shard sleeps in its own ring, where glommio's wakers cannot reach it. So no other thread may
//! hold one: a future that hands its waker to another thread runs in [`from_any_thread`].

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Wake, Waker};

use crossbeam_queue::SegQueue;
use rustix::event::{EventfdFlags, eventfd};
use slab::Slab;

use super::ring::{Readiness, ready};

thread_local! {
    static WAITERS: RefCell<Option<Waiters>> = const { RefCell::new(None) };
}

struct Waiters {
    wakes: Arc<RemoteWakes>,
    wakers: Slab<Waker>,
}

/// One shard's tasks that other threads have woken.
pub(super) struct RemoteWakes {
    /// A waiter is here at most once for each of its polls.
    keys: SegQueue<usize>,
    /// A busy shard looks at the keys anyway, so waking it costs no system call.
    is_sleeping: AtomicBool,
    eventfd: OwnedFd,
}

impl RemoteWakes {
    /// Also gives the task that keeps the ring waiting for other threads.
    pub(super) fn install() -> io::Result<(Arc<Self>, impl Future<Output = ()>)> {
        let eventfd = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let watched = Rc::new(eventfd.try_clone()?);
        let wakes = Arc::new(Self { keys: SegQueue::new(), is_sleeping: false.into(), eventfd });
        WAITERS.set(Some(Waiters { wakes: wakes.clone(), wakers: Slab::new() }));
        Ok((wakes, async move {
            loop {
                let _ = ready(&watched, Readiness::Readable).await;
                let _ = rustix::io::read(&watched, &mut [0; 8]);
            }
        }))
    }

    pub(super) fn uninstall() {
        WAITERS.take();
    }

    /// False if a task has been woken meanwhile. Otherwise the next wake ends the ring's sleep.
    pub(super) fn prepare_to_sleep(&self) -> bool {
        self.is_sleeping.store(true, SeqCst);
        self.keys.is_empty()
    }

    pub(super) fn deliver(&self) {
        self.is_sleeping.store(false, SeqCst);
        for key in (0..self.keys.len()).map_while(|_| self.keys.pop()) {
            // A key that is in use again only wakes a task for nothing.
            let waker = WAITERS.with_borrow(|waiters| waiters.as_ref()?.wakers.get(key).cloned());
            waker.into_iter().for_each(Waker::wake);
        }
    }
}

struct RemoteWaker {
    wakes: Arc<RemoteWakes>,
    key: usize,
}

impl Wake for RemoteWaker {
    fn wake(self: Arc<Self>) {
        let at_home = WAITERS.try_with(|waiters| {
            let waiters = waiters.borrow();
            let own = waiters.as_ref().filter(|own| Arc::ptr_eq(&own.wakes, &self.wakes))?;
            own.wakers.get(self.key).cloned()
        });
        if let Ok(Some(waker)) = at_home {
            return waker.wake();
        }
        self.wakes.keys.push(self.key);
        if self.wakes.is_sleeping.swap(false, SeqCst) {
            let _ = rustix::io::write(&self.wakes.eventfd, &1u64.to_ne_bytes());
        }
    }
}

struct Registration {
    key: usize,
    waker: Waker,
}

impl Registration {
    /// `None` off a shard.
    fn new(task: &Waker) -> Option<Self> {
        WAITERS.with_borrow_mut(|waiters| {
            let Waiters { wakes, wakers } = waiters.as_mut()?;
            let key = wakers.insert(task.clone());
            Some(Self { key, waker: Arc::new(RemoteWaker { wakes: wakes.clone(), key }).into() })
        })
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // The waker is dropped after the borrow ends, since that can drop a task.
        let _waker =
            WAITERS.try_with(|waiters| waiters.borrow_mut().as_mut()?.wakers.try_remove(self.key));
    }
}

/// Runs `work` with a waker that any thread may use.
pub(super) async fn from_any_thread<T>(work: impl Future<Output = T>) -> T {
    let Some(registration) = poll_fn(|context| Registration::new(context.waker()).into()).await
    else {
        return work.await;
    };
    let mut work = pin!(work);
    poll_fn(|_| work.as_mut().poll(&mut Context::from_waker(&registration.waker))).await
}
