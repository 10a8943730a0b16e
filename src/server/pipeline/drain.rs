//! Lets a stop wait for the requests that have begun.

use std::cell::Cell;

use crate::runtime::Signal;

#[derive(Default)]
pub(super) struct Drain {
    guard_count: Cell<usize>,
    emptied: Signal,
}

/// Holds off a stop while it lives.
pub(crate) struct DrainGuard<'a>(&'a Drain);

impl Drop for DrainGuard<'_> {
    fn drop(&mut self) {
        self.0.guard_count.update(|count| count - 1);
        if self.0.guard_count.get() == 0 {
            self.0.emptied.notify();
        }
    }
}

impl Drain {
    pub(super) fn guard(&self) -> DrainGuard<'_> {
        self.guard_count.update(|count| count + 1);
        DrainGuard(self)
    }

    pub(super) async fn wait(&self) {
        self.emptied.wait_for(|| (self.guard_count.get() == 0).then_some(())).await;
    }
}
