//! The blocking client as a channel, and its calls for any command.

use std::time::Duration;

use super::channel::{Channel, Outcome, Pending, blocking};
use super::commands;
use super::pipeline::{Answer, Pipeline};
use super::{Client, Error, Options, Reply, Transfer};
use crate::packet::{Tai, Urc};
use crate::wire::session::RequestId;
use crate::wire::{Command, Flow, IfTip};

impl Channel for Client {
    type Ticket = RequestId;

    fn options(&self) -> &Options {
        &self.options
    }

    fn flow(&self) -> Flow {
        Client::flow(self)
    }

    fn fails_over(&self) -> bool {
        !self.vias.is_empty()
    }

    async fn has_extension(&mut self, token: &str) -> Result<bool, Error> {
        Client::has_extension(self, token)
    }

    async fn check_condition(&mut self, if_tip: IfTip) -> Result<(), Error> {
        Client::check_condition(self, if_tip)
    }

    async fn probe(&mut self, addresses: &[Urc]) -> Result<Vec<Transfer>, Error> {
        Client::probe(self, addresses)
    }

    async fn begin(
        &mut self,
        command: Command,
        argument: &[u8],
        if_tip: Option<IfTip>,
    ) -> Pending<RequestId> {
        // A message transport has no driver, and takes no command that can have a condition.
        if !matches!(Client::flow(self), Flow::Session | Flow::Local) && if_tip.is_none() {
            return Pending::Known(self.message(command, argument));
        }
        match self.driver_for(command) {
            Ok(driver) => {
                Pending::InSession(driver.session.send(command, argument, if_tip, Tai::now()))
            }
            Err(error) => Pending::Known(Err(error)),
        }
    }

    async fn wait(&mut self, id: &mut RequestId, stops_at_room: bool) -> Option<Outcome> {
        let Some(driver) = self.driver() else { return Some((Err(Error::abandoned()), true)) };
        let answer = driver.wait_for(|session| {
            let has_room = stops_at_room && session.has_room();
            Ok(if has_room { Some(None) } else { session.poll().map(Some) })
        });
        let reply = answer.transpose()?.and_then(|(answered, reply)| {
            debug_assert_eq!(answered, *id);
            reply
        });
        let is_closed = driver.session.is_closed();
        if is_closed && driver.session.is_idle() {
            self.disconnect();
        }
        Some((reply, is_closed))
    }

    fn cancel(&mut self, ids: impl Iterator<Item = RequestId>) {
        let Some(driver) = self.driver() else { return };
        ids.for_each(|id| driver.session.cancel(id));
        // Nothing reads between calls, so the next one would wait behind the unwanted responses.
        if !driver.session.is_idle() {
            self.disconnect();
        }
    }

    async fn reconnect_after(&mut self, pause: Duration) {
        self.disconnect();
        std::thread::sleep(pause);
    }
}

impl Client {
    /// Sends any command that has one response. A packet in the answer has its hashes and
    /// signature checked. Whether it fits the argument is left to the caller.
    pub fn call(&mut self, command: Command, argument: &[u8]) -> Result<Reply, Error> {
        blocking(commands::call(self, command, argument, None))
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
                if let Some(answer) = blocking(pipeline.make_room()) {
                    return Some(answer);
                }
                let Some((tag, command, argument)) = requests.next() else {
                    return blocking(pipeline.receive());
                };
                blocking(pipeline.send(tag, command, argument.as_ref(), None));
            }
        })
    }
}
