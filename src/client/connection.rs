//! The client, and its link to one endpoint.

use std::fmt;
use std::path::{Path, PathBuf};

use super::failover::{check_vias, find_server};
use super::key_files::ring0_in;
use super::link::Link;
use super::transport::{Driver, Endpoint};
use super::{Error, Identity, Options, Reply};
use crate::wire::{Command, Flow, Hello, RefusalKind, SOCKET_FILE, Via};

/// A connection to a repository, as one identity.
///
/// A call that loses the connection fails, and the next call connects again.
pub struct Client {
    endpoint: Endpoint,
    identity: Identity,
    pub(super) options: Options,
    link: Option<Link>,
    fallback: Option<Box<Client>>,
    /// The servers that it fails over among. Without any, it sends no request twice.
    pub(super) vias: Vec<Via>,
}

impl Client {
    /// Connects with the default options. The server checks the identity with each request.
    pub fn connect(via: &Via, identity: Identity) -> Result<Self, Error> {
        Self::connect_with(via, identity, Options::default())
    }

    /// Connects with these options.
    pub fn connect_with(via: &Via, identity: Identity, options: Options) -> Result<Self, Error> {
        Self::open(via.clone(), via.path().map(Into::into), identity, options)
    }

    /// Connects to the active server among `vias`, or while there is none, to a standby. One via
    /// will do if a load balancer is behind it.
    ///
    /// A request that loses its connection, or meets a server that takes no writes, is sent again
    /// for [`Options::failover_time`]. No write takes effect twice by that: [`Self::add`] then
    /// chooses the version's TAI itself. An EXCHANGE or a live stream that has begun is not repeated.
    pub fn connect_any(vias: &[Via], identity: Identity, options: Options) -> Result<Self, Error> {
        check_vias(vias)?;
        let (via, _) = find_server(vias, &options)?;
        Ok(Self { vias: vias.into(), ..Self::connect_with(&via, identity, options)? })
    }

    /// Connects through the socket in a server's data folder. Without an identity it acts as
    /// ring0, with the key in that folder.
    pub fn connect_to_folder(
        folder: &Path,
        identity: Option<Identity>,
        options: Options,
    ) -> Result<Self, Error> {
        let identity = identity.map_or_else(|| ring0_in(folder), Ok)?;
        let socket = folder.join(SOCKET_FILE);
        Self::open(Via::unix(&socket), Some(socket), identity, options)
    }

    fn open(
        via: Via,
        socket_path: Option<PathBuf>,
        identity: Identity,
        options: Options,
    ) -> Result<Self, Error> {
        options.check()?;
        let mut endpoint = Endpoint::new(via, socket_path, &options);
        endpoint.peer().check_flow(&identity)?;
        let link = Some(Link::choose(&mut endpoint, &identity)?);
        Ok(Self { endpoint, identity, options, link, fallback: None, vias: Vec::new() })
    }

    /// The endpoint in use. For a bare host it may be one that HELLO named.
    pub fn via(&self) -> &Via {
        &self.endpoint.via
    }

    pub(super) fn flow(&self) -> Flow {
        self.via().scheme().flow()
    }

    /// The driver of the open session, if there is one.
    pub(super) fn driver(&mut self) -> Option<&mut Driver> {
        match self.link.as_mut()? {
            Link::Stream(driver) => Some(driver),
            _ => None,
        }
    }

    /// A driver for a command that needs a byte stream. It connects if it has to.
    pub(super) fn driver_for(&mut self, command: Command) -> Result<&mut Driver, Error> {
        self.link()?;
        match &mut self.link {
            Some(Link::Stream(driver)) => Ok(driver),
            _ => Err(Error::unsupported_command(&self.endpoint.via, command)),
        }
    }

    pub(super) fn disconnect(&mut self) {
        self.link = None;
    }

    /// Connects if there is no link, or a stale one.
    fn link(&mut self) -> Result<&mut Link, Error> {
        if self.driver().is_some_and(Driver::is_stale) {
            self.disconnect();
        }
        if self.link.is_none() && self.vias.len() > 1 {
            let (via, _) = find_server(&self.vias, &self.options)?;
            self.endpoint = Endpoint::at(&via, &self.options);
        }
        match &mut self.link {
            Some(link) => Ok(link),
            closed => Ok(closed.insert(Link::open(&self.endpoint, &self.identity)?)),
        }
    }

    /// The connection's HELLO, which is asked for only once. UDP has none.
    pub(super) fn known_hello(&mut self) -> Result<Option<&Hello>, Error> {
        self.link()?.hello()
    }

    /// Whether the endpoint announces an extension. It connects if it has to.
    pub(crate) fn has_extension(&mut self, token: &str) -> Result<bool, Error> {
        Ok(self.known_hello()?.is_some_and(|hello| hello.has_extension(token)))
    }

    /// The client that stands in where UDP will not do.
    pub(super) fn fallback(&mut self) -> Result<&mut Self, Error> {
        let client = match self.fallback.take() {
            Some(client) => client,
            None => {
                let via = self.options.fallback_for(self.via())?;
                Box::new(Self::connect_with(&via, Identity::Anyone, self.options.clone())?)
            }
        };
        Ok(self.fallback.insert(client))
    }

    /// Sends one request over a message transport, and waits for its answer.
    pub(super) fn message(&mut self, command: Command, argument: &[u8]) -> Result<Reply, Error> {
        let is_udp = self.flow() == Flow::Udp;
        match self.link()?.message(command, argument) {
            Err(error) if is_udp && error.refusal_kind() == Some(RefusalKind::TooLarge) => self
                .fallback()
                .map_err(|cause| Error::Fallback(cause.into()))?
                .call(command, argument),
            result => result,
        }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Client({}, {:?})", self.via(), self.identity)
    }
}
