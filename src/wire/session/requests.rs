//! Which request each response belongs to.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::signed_reads::SignedReads;
use super::{Buffers, Error, Peer, Reply};
use crate::packet::Tai;
use crate::wire::{Command, HELLO_REQUEST, IfTip, RefusalKind, Response};

/// Names a request within its session.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct RequestId(u64);

enum Request {
    Sent,
    /// Its response will come, and nobody wants it.
    Cancelled,
    /// It was never sent. The error waits for its turn, unless that was cancelled too.
    Rejected(Option<Box<Error>>),
}

/// One connection on a byte stream.
///
/// Responses carry no id, so their order is all that ties them to requests. Each request gets
/// exactly one answer, in the order of sending, unless it is cancelled.
///
/// A FATAL, bytes that are no packet and the end of the input each close the session. The oldest
/// request that is still wanted gets the cause, and the others [`Error::abandoned`]. Nothing more
/// is sent, since a later request may rely on an earlier one.
pub(crate) struct Session {
    pub(crate) buffers: Buffers,
    pub(crate) peer: Peer,
    window: usize,
    requests: VecDeque<Request>,
    /// The id of the first of `requests`.
    first_id: u64,
    /// A result mode has begun, and has not ended cleanly.
    is_reserved: bool,
    is_closed: bool,
    signed_reads: Option<SignedReads>,
}

impl Session {
    /// Asks HELLO, unless `peer` has it from a handshake. `window` is the most requests in flight.
    pub(crate) fn new(peer: Peer, window: usize, timeout: Duration, now: Instant) -> Self {
        let mut buffers = Buffers::new(timeout, now);
        if peer.hello().is_none() {
            buffers.queue(HELLO_REQUEST.into());
        }
        let requests = VecDeque::new();
        Self {
            buffers,
            peer,
            window,
            requests,
            first_id: 0,
            is_reserved: false,
            is_closed: false,
            signed_reads: None,
        }
    }

    /// `Some` once HELLO is known, and names the required key.
    pub(crate) fn poll_hello(&mut self) -> Result<Option<()>, Error> {
        if self.peer.hello().is_some() {
            return Ok(Some(()));
        }
        let hello = self.poll_reply().transpose().map(|reply| self.peer.handle_hello(reply?));
        hello.transpose().inspect_err(|_| self.close(Error::abandoned()))
    }

    /// Sends a read that every identity may make, whose answer shows whether the login is taken.
    pub(crate) fn try_login(&mut self, now: Tai) {
        self.send(Command::Headers, b"//repo/admin/identity//root", None, now);
    }

    /// `Some(false)` if the server does not know the key of [`Self::try_login`].
    pub(crate) fn poll_login(&mut self) -> Result<Option<bool>, Error> {
        match self.poll().map(|answer| answer.1) {
            Some(Err(error)) if self.is_closed => Err(error),
            Some(Err(error)) => Ok(Some(error.refusal_kind() != Some(RefusalKind::Unauthorized))),
            answer => Ok(answer.map(|_| true)),
        }
    }

    /// Sends a read that comes again as it was signed the first time, if the server ignores its TAI.
    #[cfg(feature = "tokio")]
    pub(crate) fn remember_reads(&mut self) {
        self.signed_reads =
            self.peer.hello().is_some_and(|hello| hello.is_ours()).then(SignedReads::default);
    }

    /// Whether another request fits. If not, bytes have to move or answers to be taken first.
    pub(crate) fn has_room(&self) -> bool {
        !self.is_reserved
            && self.requests.len() < self.window
            && !self.has_rejection()
            && self.buffers.has_room()
    }

    /// Whether the oldest request was never sent, so that its answer waits for no byte.
    pub(crate) fn has_rejection(&self) -> bool {
        matches!(self.requests.front(), Some(Request::Rejected(_)))
    }

    /// Queues a command that has one response. If it cannot be sent, its answer says why. It is
    /// never sent twice, since the repeat of a conditional ADD would meet its own version.
    pub(crate) fn send(
        &mut self,
        command: Command,
        argument: &[u8],
        if_tip: Option<IfTip>,
        now: Tai,
    ) -> RequestId {
        let request = match self.queue(command, argument, if_tip, now) {
            Ok(()) => Request::Sent,
            Err(error) => Request::Rejected(Some(error.into())),
        };
        let id = RequestId(self.first_id + self.requests.len() as u64);
        self.requests.push_back(request);
        id
    }

    /// Gives up on an answer. The request is still sent, and keeps its place in the window until
    /// [`Self::poll`] has passed its response.
    pub(crate) fn cancel(&mut self, id: RequestId) {
        let index = id.0.checked_sub(self.first_id).and_then(|index| usize::try_from(index).ok());
        match index.and_then(|index| self.requests.get_mut(index)) {
            Some(Request::Rejected(error)) => *error = None,
            Some(request) => *request = Request::Cancelled,
            None => {}
        }
        while matches!(self.requests.front(), Some(Request::Rejected(None))) {
            self.pop();
        }
    }

    /// The answer to the oldest request that is still wanted.
    pub(crate) fn poll(&mut self) -> Option<(RequestId, Result<Reply, Error>)> {
        loop {
            let answer = match self.requests.front_mut()? {
                Request::Rejected(error) => error.take().map(|error| Err(*error)),
                Request::Sent => Some(self.poll_reply().transpose()?),
                Request::Cancelled => self.skip_response().map(|()| None)?,
            };
            let id = self.pop();
            if let Some(answer) = answer {
                return Some((id, answer));
            }
        }
    }

    /// Whether no request is in flight.
    pub(crate) fn is_idle(&self) -> bool {
        self.requests.is_empty()
    }

    /// Whether an answer has closed the session. Those after it will all be errors.
    pub(crate) fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// For an idle session: false if the server has closed or spoken out of turn, or still is in
    /// a result mode.
    pub(crate) fn is_reusable(&self) -> bool {
        !self.is_reserved && !self.buffers.has_ended() && !self.buffers.has_input()
    }

    /// Sends the request of a result mode, which has the connection until [`Self::release`].
    pub(super) fn reserve(
        &mut self,
        command: Command,
        argument: &[u8],
        now: Tai,
    ) -> Result<(), Error> {
        if !self.is_idle() {
            return Err(Error::input(format!("{command} came while requests were in flight")));
        }
        self.queue(command, argument, None, now)?;
        self.is_reserved = true;
        Ok(())
    }

    pub(super) fn release(&mut self) {
        self.is_reserved = false;
    }

    /// The next response, checked. One that fails a check leaves the session open.
    pub(super) fn poll_reply(&mut self) -> Result<Option<Reply>, Error> {
        let packet = self.buffers.poll_packet().inspect_err(|_| self.close(Error::abandoned()))?;
        packet.map(Reply::check).transpose().inspect_err(|error| {
            if error.is_fatal() {
                self.close(Error::abandoned());
            }
        })
    }

    /// Spends no checks on it. What closes the session is kept for a request that is wanted.
    fn skip_response(&mut self) -> Option<()> {
        match self.buffers.poll_packet().transpose()? {
            Ok(packet) => {
                if let Ok(Response::Refused(refusal)) = Response::parse(&packet)
                    && refusal.fatal
                {
                    self.close(Error::Refused(refusal));
                }
            }
            Err(cause) => self.close(cause),
        }
        Some(())
    }

    fn queue(
        &mut self,
        command: Command,
        argument: &[u8],
        if_tip: Option<IfTip>,
        now: Tai,
    ) -> Result<(), Error> {
        if self.is_closed {
            return Err(Error::abandoned());
        }
        if self.is_reserved {
            return Err(Error::input(format!("{command} came while the connection was taken")));
        }
        let encode = || self.peer.encode(command, argument, if_tip, now);
        let request = match &mut self.signed_reads {
            Some(signed) => signed.get_or_sign(command, argument, encode)?,
            None => encode()?,
        };
        if self.is_idle() {
            self.buffers.backlog.clear();
        }
        self.buffers.queue(request);
        Ok(())
    }

    fn pop(&mut self) -> RequestId {
        self.requests.pop_front();
        self.first_id += 1;
        RequestId(self.first_id - 1)
    }

    /// `cause` is what the next reader gets.
    fn close(&mut self, cause: Error) {
        self.is_closed = true;
        self.buffers.close(cause);
    }
}
