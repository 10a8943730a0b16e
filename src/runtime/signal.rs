use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::task::{Poll, Waker};

const KEPT_WAITERS: usize = 64;

/// Lets tasks on one shard wait for a condition that another of its tasks brings about.
#[derive(Default)]
pub(crate) struct Signal {
    waiters: RefCell<Vec<Waker>>,
    round: Cell<u64>,
}

impl Signal {
    /// Makes every waiter look at its condition again.
    pub(crate) fn notify(&self) {
        self.round.update(|round| round + 1);
        let mut waiters = self.waiters.take();
        waiters.drain(..).for_each(Waker::wake);
        // The next waiter then needs no allocation.
        if waiters.capacity() <= KEPT_WAITERS && self.waiters.borrow().is_empty() {
            self.waiters.replace(waiters);
        }
    }

    pub(crate) async fn wait_for<T>(&self, mut condition: impl FnMut() -> Option<T>) -> T {
        let mut registered = None;
        poll_fn(|context| {
            if let Some(value) = condition() {
                return Poll::Ready(value);
            }

            // A task that is polled for other reasons must not pile up here.
            if registered != Some(self.round.get()) {
                registered = Some(self.round.get());
                self.waiters.borrow_mut().push(context.waker().clone());
            }
            Poll::Pending
        })
        .await
    }
}
