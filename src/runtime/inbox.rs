//! The one way from a thread to a shard.

use std::time::Instant;

use crossbeam_queue::ArrayQueue;
use futures_lite::future::yield_now;

use super::notify::Notifier;

const CAPACITY: usize = 4096;

/// A bounded queue that keeps the order of sends from all threads.
///
/// The task that empties it must never wait to send. Then a full inbox always drains, and two
/// shards cannot wait for each other for ever.
pub(crate) struct Inbox<T> {
    queue: ArrayQueue<T>,
    arrived: Notifier,
    emptied: Notifier,
}

impl<T> Inbox<T> {
    pub(crate) fn new() -> Self {
        let (arrived, emptied) = Default::default();
        Self { queue: ArrayQueue::new(CAPACITY), arrived, emptied }
    }

    /// Gives the message back if the inbox is full.
    pub(crate) fn try_send(&self, message: T) -> Result<(), T> {
        self.queue.push(message)?;
        self.arrived.notify();
        Ok(())
    }

    /// The condition that `message` has been sent.
    fn sending(&self, message: T) -> impl FnMut() -> Option<()> {
        let mut unsent = Some(message);
        move || {
            unsent = self.try_send(unsent.take()?).err();
            unsent.is_none().then_some(())
        }
    }

    pub(crate) async fn send(&self, message: T) {
        self.emptied.wait(self.sending(message)).await;
    }

    /// For a thread that is no shard. False if the inbox stays full until `deadline`.
    pub(crate) fn send_blocking(&self, message: T, deadline: Instant) -> bool {
        self.emptied.block_until(deadline, self.sending(message)).is_some()
    }

    /// The messages that are there now. Take them all, since that is what wakes the senders.
    pub(crate) fn take_all(&self) -> impl Iterator<Item = T> {
        // A message that is still being put in is waited for, so none that was sent is left behind.
        let messages = (0..self.queue.len()).map_while(|_| self.queue.pop());
        messages.chain(std::iter::from_fn(|| {
            self.emptied.notify();
            None
        }))
    }

    /// Waits for a message. Other tasks run first, so that busy senders cannot hold the shard.
    pub(crate) async fn wait(&self) {
        if !self.queue.is_empty() {
            yield_now().await;
        }
        self.arrived.wait(|| (!self.queue.is_empty()).then_some(())).await;
    }
}
