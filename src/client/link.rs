//! An open connection, over any transport.

use std::time::Duration;

use super::transport::{Driver, Endpoint, Http, Udp};
use super::{Error, Identity, Reply};
use crate::packet::Tai;
use crate::wire::session::{Peer, Session};
use crate::wire::{Command, Flow, HELLO_REQUEST, Hello};

/// An endpoint that HELLO names may be behind a firewall, so it gets only this long to answer.
pub(super) const TRIAL_TIME: Duration = Duration::from_secs(3);
pub(super) const MAX_TRIALS: usize = 4;

pub(super) enum Link {
    /// A session, or a trusted local endpoint.
    Stream(Driver),
    /// HELLO is asked for only once it matters.
    Http(Http, Peer),
    Udp(Udp, Peer),
}

impl Link {
    pub(super) fn open(endpoint: &Endpoint, identity: &Identity) -> Result<Self, Error> {
        Self::connect(endpoint)?.log_in(endpoint, identity)
    }

    /// A password that is refused is tried in the reference's form. A connection has only one key.
    fn log_in(mut self, endpoint: &Endpoint, identity: &Identity) -> Result<Self, Error> {
        self.peer().log_in(identity)?;
        if let Some(other_form) =
            self.peer().hello().and_then(|hello| identity.reference_form(hello))
            && !self.is_login_taken()?
            && let mut other = Self::open(endpoint, &other_form)?
            && other.is_login_taken()?
        {
            return Ok(other);
        }
        Ok(self)
    }

    fn is_login_taken(&mut self) -> Result<bool, Error> {
        let Self::Stream(driver) = self else { return Ok(true) };
        driver.session.try_login(Tai::now());
        driver.wait_for(Session::poll_login)
    }

    /// As [`Self::open`], but an `auto` endpoint may become one that its HELLO names.
    pub(super) fn choose(endpoint: &mut Endpoint, identity: &Identity) -> Result<Self, Error> {
        let mut link = Self::connect(endpoint)?;
        let verifier = link.peer().hello().and_then(Hello::verifier);
        let better = link.peer().better_transports(identity);
        let answering = better
            .into_iter()
            .take(MAX_TRIALS)
            .map(|transport| endpoint.named(transport, verifier))
            .find_map(|named| Some((Self::try_connect(&named)?, named)));
        if let Some(choice) = answering {
            (link, *endpoint) = choice;
        }
        link.log_in(endpoint, identity)
    }

    /// `None` on UDP.
    pub(super) fn hello(&mut self) -> Result<Option<&Hello>, Error> {
        if let Self::Http(http, peer) = self
            && peer.hello().is_none()
        {
            ask_hello(http, peer)?;
        }
        Ok(self.peer().hello())
    }

    /// Sends one request over a message transport, and waits for its answer.
    pub(super) fn message(&mut self, command: Command, argument: &[u8]) -> Result<Reply, Error> {
        if self.peer().needs_hello_for(command) {
            self.hello()?;
        }
        let request = self.peer().encode(command, argument, None, Tai::now())?;
        Reply::check(match self {
            Self::Http(http, peer) => match http.exchange_if_open(&request) {
                Some(response) => response?,
                None if peer.requires_key() => {
                    ask_hello(http, peer)?;
                    http.exchange(&request)?
                }
                None => http.exchange(&request)?,
            },
            Self::Udp(udp, _) => udp.exchange(&request)?,
            Self::Stream(_) => return Err(Error::closed()),
        })
    }

    fn peer(&mut self) -> &mut Peer {
        match self {
            Self::Stream(driver) => &mut driver.session.peer,
            Self::Http(_, peer) | Self::Udp(_, peer) => peer,
        }
    }

    fn connect(endpoint: &Endpoint) -> Result<Self, Error> {
        Ok(match endpoint.via.scheme().flow() {
            Flow::Http => {
                let (mut http, mut peer) = (Http::open(endpoint)?, endpoint.peer());
                if peer.requires_key() {
                    ask_hello(&mut http, &mut peer)?;
                }
                Self::Http(http, peer)
            }
            Flow::Udp => Self::Udp(Udp::open(endpoint)?, endpoint.peer()),
            Flow::Session | Flow::Local => Self::Stream(Driver::open(endpoint)?),
        })
    }

    /// A connection to `endpoint`, if that soon answers with the flow that its scheme promises.
    fn try_connect(endpoint: &Endpoint) -> Option<Self> {
        let trial = Endpoint { timeout: endpoint.timeout.min(TRIAL_TIME), ..endpoint.clone() };
        let mut link = Self::connect(&trial).ok()?;
        let has_session = link.hello().ok()?.is_some_and(Hello::has_session);
        if matches!(link, Self::Stream(_)) && !has_session {
            return None;
        }
        // Each layer of the trial's connection keeps the short time-out, so it is made again.
        drop(link);
        Self::connect(endpoint).ok()
    }
}

fn ask_hello(http: &mut Http, peer: &mut Peer) -> Result<(), Error> {
    let reply = http.exchange(HELLO_REQUEST).and_then(Reply::check);
    // The next request must not pass unchecked on this connection.
    reply.and_then(|reply| peer.handle_hello(reply)).inspect_err(|_| http.close())
}
