//! Requests in flight, each with a tag that says what its answer is for.

use std::collections::VecDeque;
use std::ops::DerefMut;
use std::time::{Duration, Instant};

use zeroize::Zeroizing;

use super::channel::{Channel, Pending};
use super::{Error, Reply};
use crate::wire::{Command, IfTip};

/// A client that fails over sends no more while it keeps this much to send again.
const MAX_KEPT_BYTES: usize = 32 << 20;
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

pub(super) type Answer<T> = (T, Result<Reply, Error>);

/// What it takes to send a request again. An ADD's argument may hold a secret.
type Kept = (Command, Zeroizing<Vec<u8>>, Option<IfTip>);

/// A channel, owned or borrowed.
pub(super) trait Holder: DerefMut<Target: Channel + Sized> {}

impl<H: DerefMut<Target: Channel + Sized>> Holder for H {}

/// Gives one answer for each request, in order. Call [`Self::make_room`] until it gives `None`
/// before each [`Self::send`], and memory stays within one request and one response.
pub(super) struct Pipeline<H: Holder, T> {
    channel: H,
    pending: VecDeque<(T, Pending<<H::Target as Channel>::Ticket>)>,
    /// One for each of those, if the client fails over.
    kept: VecDeque<Kept>,
    kept_bytes: usize,
    /// When the oldest request first failed.
    failing_since: Option<Instant>,
    pub(super) has_repeated: bool,
    /// Later requests may rely on earlier ones, so none is sent once the connection has failed.
    broken: bool,
}

impl<H: Holder, T> Pipeline<H, T> {
    pub(super) fn new(channel: H) -> Self {
        let (pending, kept, kept_bytes, failing_since, has_repeated, broken) = Default::default();
        Self { channel, pending, kept, kept_bytes, failing_since, has_repeated, broken }
    }

    /// For calls of the caller's own, once [`Self::receive`] has given every answer.
    pub(super) fn idle_client(&mut self) -> &mut H::Target {
        debug_assert!(self.pending.is_empty());
        &mut self.channel
    }

    pub(super) async fn send(
        &mut self,
        tag: T,
        command: Command,
        argument: &[u8],
        if_tip: Option<IfTip>,
    ) {
        if self.channel.fails_over() {
            self.kept.push_back((command, argument.to_vec().into(), if_tip));
            self.kept_bytes += argument.len();
        }
        let pending = self.begin(command, argument, if_tip).await;
        self.pending.push_back((tag, pending));
    }

    async fn begin(
        &mut self,
        command: Command,
        argument: &[u8],
        if_tip: Option<IfTip>,
    ) -> Pending<<H::Target as Channel>::Ticket> {
        if self.broken {
            return Pending::Known(Err(Error::abandoned()));
        }
        let pending = self.channel.begin(command, argument, if_tip).await;
        if let Pending::Known(Err(error)) = &pending {
            self.broken |= error.is_network() && !matches!(error, Error::Fallback(_));
        }
        pending
    }

    /// An answer that has to be taken before another request fits, or `None` once one does.
    pub(super) async fn make_room(&mut self) -> Option<Answer<T>> {
        self.next_answer(self.kept_bytes <= MAX_KEPT_BYTES).await
    }

    /// The oldest request's answer, or `None` if none is in flight.
    pub(super) async fn receive(&mut self) -> Option<Answer<T>> {
        self.next_answer(false).await
    }

    /// One request, when none is in flight.
    pub(super) async fn call(
        &mut self,
        tag: T,
        command: Command,
        argument: &[u8],
        if_tip: Option<IfTip>,
    ) -> Result<Reply, Error> {
        self.send(tag, command, argument, if_tip).await;
        self.receive().await.ok_or_else(Error::abandoned)?.1
    }

    async fn next_answer(&mut self, stops_at_room: bool) -> Option<Answer<T>> {
        loop {
            if let Pending::InSession(ticket) = &mut self.pending.front_mut()?.1 {
                let (answer, is_closed) = self.channel.wait(ticket, stops_at_room).await?;
                (self.pending[0].1, self.broken) =
                    (Pending::Known(answer), self.broken || is_closed);
            }
            let Some(pause) = self.pause_before_repeat() else { break };
            Box::pin(self.repeat_after(pause)).await;
        }
        self.kept_bytes -= self.kept.pop_front().map_or(0, |kept| kept.1.len());
        let (tag, Pending::Known(answer)) = self.pending.pop_front()? else { return None };
        self.failing_since.take_if(|_| !answer.as_ref().is_err_and(Error::calls_for_failover));
        Some((tag, answer))
    }

    /// `None` unless the oldest request's answer calls for another server, and there is time left.
    fn pause_before_repeat(&mut self) -> Option<Duration> {
        let has_failed =
            matches!(&self.pending[0].1, Pending::Known(Err(error)) if error.calls_for_failover());
        let since = (has_failed && !self.kept.is_empty())
            .then(|| self.failing_since.get_or_insert_with(Instant::now))?;
        let spent = since.elapsed();
        (spent < self.channel.options().failover_time)
            .then(|| (spent / 4).clamp(FIRST_PAUSE, LONGEST_PAUSE))
    }

    /// Sends every request again, on a new connection.
    async fn repeat_after(&mut self, pause: Duration) {
        self.channel.reconnect_after(pause).await;
        (self.broken, self.has_repeated) = (false, true);
        let kept = std::mem::take(&mut self.kept);
        for (place, (command, argument, if_tip)) in kept.iter().enumerate() {
            self.pending[place].1 = self.begin(*command, argument, *if_tip).await;
        }
        self.kept = kept;
    }
}

impl<H: Holder, T> Drop for Pipeline<H, T> {
    fn drop(&mut self) {
        self.channel.cancel(self.pending.drain(..).filter_map(|(_, pending)| match pending {
            Pending::InSession(ticket) => Some(ticket),
            Pending::Known(_) => None,
        }));
    }
}
