//! Requests in flight, each with a tag that says what its answer is for.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use zeroize::Zeroizing;

use super::{Client, Error, Reply};
use crate::packet::Tai;
use crate::wire::session::RequestId;
use crate::wire::{Command, Flow, IfTip};

/// A client that fails over sends no more while it keeps this much to send again.
const MAX_KEPT_BYTES: usize = 32 << 20;
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

pub(super) type Answer<T> = (T, Result<Reply, Error>);

enum Pending {
    InSession(RequestId),
    /// A message's answer, or why there was no session.
    Known(Result<Reply, Error>),
}

/// What it takes to send a request again. An ADD's argument may hold a secret.
type Kept = (Command, Zeroizing<Vec<u8>>, Option<IfTip>);

/// Gives one answer for each request, in order. Call [`Self::make_room`] until it gives `None`
/// before each [`Self::send`], and memory stays within one request and one response.
pub(super) struct Pipeline<'c, T> {
    client: &'c mut Client,
    pending: VecDeque<(T, Pending)>,
    /// One for each of those, if the client fails over.
    kept: VecDeque<Kept>,
    kept_bytes: usize,
    /// When the oldest request first failed.
    failing_since: Option<Instant>,
    /// Later requests may rely on earlier ones, so none is sent once the connection has failed.
    broken: bool,
}

impl<'c, T> Pipeline<'c, T> {
    pub(super) fn new(client: &'c mut Client) -> Self {
        let (pending, kept) = Default::default();
        Self { client, pending, kept, kept_bytes: 0, failing_since: None, broken: false }
    }

    /// For calls of the caller's own, once [`Self::receive`] has given every answer.
    pub(super) fn idle_client(&mut self) -> &mut Client {
        debug_assert!(self.pending.is_empty());
        self.client
    }

    pub(super) fn send(&mut self, tag: T, command: Command, argument: &[u8]) {
        self.send_if(tag, command, argument, None);
    }

    pub(super) fn send_if(
        &mut self,
        tag: T,
        command: Command,
        argument: &[u8],
        if_tip: Option<IfTip>,
    ) {
        if !self.client.vias.is_empty() {
            self.kept.push_back((command, argument.to_vec().into(), if_tip));
            self.kept_bytes += argument.len();
        }
        let pending = self.begin(command, argument, if_tip);
        self.pending.push_back((tag, pending));
    }

    fn begin(&mut self, command: Command, argument: &[u8], if_tip: Option<IfTip>) -> Pending {
        let pending = if self.broken {
            Pending::Known(Err(Error::abandoned()))
        } else if matches!(self.client.flow(), Flow::Session | Flow::Local) || if_tip.is_some() {
            // A message transport has no driver, and takes no command that can have a condition.
            match self.client.driver_for(command) {
                Ok(driver) => {
                    Pending::InSession(driver.session.send(command, argument, if_tip, Tai::now()))
                }
                Err(error) => Pending::Known(Err(error)),
            }
        } else {
            Pending::Known(self.client.message(command, argument))
        };
        if let Pending::Known(Err(error)) = &pending {
            self.broken |= error.is_network() && !matches!(error, Error::Fallback(_));
        }
        pending
    }

    /// An answer that has to be taken before another request fits, or `None` once one does.
    pub(super) fn make_room(&mut self) -> Option<Answer<T>> {
        self.next_answer(self.kept_bytes <= MAX_KEPT_BYTES)
    }

    /// The oldest request's answer, or `None` if none is in flight.
    pub(super) fn receive(&mut self) -> Option<Answer<T>> {
        self.next_answer(false)
    }

    fn next_answer(&mut self, stops_at_room: bool) -> Option<Answer<T>> {
        loop {
            if let Pending::InSession(id) = self.pending.front()?.1 {
                self.pending[0].1 = Pending::Known(self.wait(id, stops_at_room).transpose()?);
            }
            if !self.fail_over() {
                break;
            }
        }
        self.kept_bytes -= self.kept.pop_front().map_or(0, |kept| kept.1.len());
        let (tag, Pending::Known(answer)) = self.pending.pop_front()? else { return None };
        self.failing_since.take_if(|_| !answer.as_ref().is_err_and(Error::calls_for_failover));
        Some((tag, answer))
    }

    /// Sends every request again on a new connection, if the oldest one's answer calls for that.
    fn fail_over(&mut self) -> bool {
        let has_failed = |pending: &Pending| matches!(pending, Pending::Known(Err(error)) if error.calls_for_failover());
        if self.kept.is_empty() || !has_failed(&self.pending[0].1) {
            return false;
        }
        let spent = self.failing_since.get_or_insert_with(Instant::now).elapsed();
        if spent >= self.client.options.failover_time {
            return false;
        }
        self.client.disconnect();
        std::thread::sleep((spent / 4).clamp(FIRST_PAUSE, LONGEST_PAUSE));
        (self.broken, self.client.repeat_count) = (false, self.client.repeat_count + 1);
        let kept = std::mem::take(&mut self.kept);
        for (place, (command, argument, if_tip)) in kept.iter().enumerate() {
            self.pending[place].1 = self.begin(*command, argument, *if_tip);
        }
        self.kept = kept;
        true
    }

    fn wait(&mut self, id: RequestId, stops_at_room: bool) -> Result<Option<Reply>, Error> {
        let driver = self.client.driver().ok_or_else(Error::abandoned)?;
        let answer = driver.wait_for(|session| {
            let has_room = stops_at_room && session.has_room();
            Ok(if has_room { Some(None) } else { session.poll().map(Some) })
        })?;
        let Some((answered, reply)) = answer else { return Ok(None) };
        debug_assert_eq!(answered, id);
        self.broken |= driver.session.is_closed();
        if driver.session.is_closed() && driver.session.is_idle() {
            self.client.disconnect();
        }
        reply.map(Some)
    }
}

impl<T> Drop for Pipeline<'_, T> {
    fn drop(&mut self) {
        let Some(driver) = self.client.driver() else { return };
        for (_, pending) in &self.pending {
            if let Pending::InSession(id) = pending {
                driver.session.cancel(*id);
            }
        }
        // Nothing reads between calls, so the next one would wait behind the unwanted responses.
        if !driver.session.is_idle() {
            self.client.disconnect();
        }
    }
}

impl Client {
    /// Sends any command that has one response. A packet in the answer has its hashes and
    /// signature checked. Whether it fits the argument is left to the caller.
    pub fn call(&mut self, command: Command, argument: &[u8]) -> Result<Reply, Error> {
        self.call_if(command, argument, None)
    }

    pub(super) fn call_if(
        &mut self,
        command: Command,
        argument: &[u8],
        if_tip: Option<IfTip>,
    ) -> Result<Reply, Error> {
        let mut pipeline = Pipeline::new(self);
        pipeline.send_if((), command, argument, if_tip);
        pipeline.receive().ok_or_else(Error::abandoned)?.1
    }

    /// Pipelines [`Self::call`]. Requests are drawn as the window has room, and each gets one
    /// result, in order. Once the connection fails, so do all the rest.
    pub fn call_many<A: AsRef<[u8]>>(
        &mut self,
        requests: impl IntoIterator<Item = (Command, A)>,
    ) -> impl Iterator<Item = Result<Reply, Error>> {
        let requests = requests.into_iter().map(|(command, argument)| ((), command, argument));
        self.pipelined(requests).map(|answer| answer.1)
    }

    pub(super) fn pipelined<T, A: AsRef<[u8]>>(
        &mut self,
        requests: impl Iterator<Item = (T, Command, A)>,
    ) -> impl Iterator<Item = Answer<T>> {
        let mut requests = requests.fuse();
        let mut pipeline = Pipeline::new(self);
        std::iter::from_fn(move || {
            loop {
                if let Some(answer) = pipeline.make_room() {
                    return Some(answer);
                }
                let Some((tag, command, argument)) = requests.next() else {
                    return pipeline.receive();
                };
                pipeline.send(tag, command, argument.as_ref());
            }
        })
    }
}
