//! Deadlines, on one timerfd for each shard. glommio's own timers leak when they are polled.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io;
use std::os::fd::OwnedFd;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use futures_lite::FutureExt;
use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};
use slab::Slab;

use super::ring::{Readiness, ready};

struct Timer {
    deadline: Instant,
    /// Taken when it is due.
    waker: Option<Waker>,
    /// Its place among the unsorted, while it is there.
    unsorted_at: Option<usize>,
}

#[derive(Default)]
struct Timers {
    all: Slab<Timer>,
    /// Nearly all timers are dropped long before they are due, so they are sorted only when the
    /// timerfd next fires.
    unsorted: Slab<usize>,
    sorted: BTreeSet<(Instant, usize)>,
    fd: Option<OwnedFd>,
    armed_for: Option<Instant>,
}

thread_local! {
    static TIMERS: RefCell<Timers> = RefCell::default();
}

impl Timers {
    fn arm(&mut self, deadline: Instant) {
        if self.armed_for.is_some_and(|armed| armed <= deadline) {
            return;
        }
        // Zero would disarm the timer.
        let wait = deadline.saturating_duration_since(Instant::now()).max(Duration::from_nanos(1));
        if let (Some(fd), Ok(it_value)) = (&self.fd, Timespec::try_from(wait)) {
            let once = Itimerspec { it_interval: Timespec::default(), it_value };
            if rustix::time::timerfd_settime(fd, TimerfdTimerFlags::empty(), &once).is_ok() {
                self.armed_for = Some(deadline);
            }
        }
    }

    fn add(&mut self, deadline: Instant, waker: &Waker) -> usize {
        let unsorted_at = Some(self.unsorted.insert(self.all.vacant_key()));
        self.arm(deadline);
        self.all.insert(Timer { deadline, waker: Some(waker.clone()), unsorted_at })
    }

    fn remove(&mut self, key: usize) -> Timer {
        let timer = self.all.remove(key);
        match timer.unsorted_at {
            Some(place) => drop(self.unsorted.remove(place)),
            None => drop(self.sorted.remove(&(timer.deadline, key))),
        }
        timer
    }

    fn take_due(&mut self) -> Vec<Waker> {
        for key in self.unsorted.drain() {
            self.all[key].unsorted_at = None;
            self.sorted.insert((self.all[key].deadline, key));
        }
        let later = self.sorted.split_off(&(Instant::now(), usize::MAX));
        self.armed_for = None;
        if let Some(&(next, _)) = later.first() {
            self.arm(next);
        }
        let due = std::mem::replace(&mut self.sorted, later);
        due.into_iter().filter_map(|(_, key)| self.all[key].waker.take()).collect()
    }
}

/// The task that wakes this shard's sleepers.
pub(super) fn driver() -> io::Result<impl Future<Output = ()>> {
    let fd = rustix::time::timerfd_create(
        TimerfdClockId::Monotonic,
        TimerfdFlags::CLOEXEC | TimerfdFlags::NONBLOCK,
    )?;
    let expiry = Rc::new(fd.try_clone()?);
    TIMERS.with_borrow_mut(|timers| timers.fd = Some(fd));
    Ok(async move {
        loop {
            let _ = ready(&expiry, Readiness::Readable).await;
            let _ = rustix::io::read(&expiry, &mut [0; 8]);
            TIMERS.with_borrow_mut(Timers::take_due).into_iter().for_each(Waker::wake);
        }
    })
}

struct Sleep {
    deadline: Instant,
    key: Option<usize>,
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        TIMERS.with_borrow_mut(|timers| match self.key {
            Some(key) if timers.all[key].waker.is_none() => Poll::Ready(()),
            Some(_) => Poll::Pending,
            None => {
                self.key = Some(timers.add(self.deadline, context.waker()));
                Poll::Pending
            }
        })
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            // The waker is dropped after the borrow ends, since that can drop a task.
            let _timer = TIMERS.try_with(|timers| timers.borrow_mut().remove(key));
        }
    }
}

pub(crate) async fn sleep(duration: Duration) {
    Sleep { deadline: Instant::now() + duration, key: None }.await;
}

/// `None` if `deadline` passes first. Work that is ready at once costs no timer.
pub(crate) async fn until<T>(deadline: Instant, work: impl Future<Output = T>) -> Option<T> {
    let expiry = async {
        Sleep { deadline, key: None }.await;
        None
    };
    async { Some(work.await) }.or(expiry).await
}

/// `None` if `work` is still waiting after `limit`.
pub(crate) async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    let expiry = async {
        sleep(limit).await;
        None
    };
    async { Some(work.await) }.or(expiry).await
}
