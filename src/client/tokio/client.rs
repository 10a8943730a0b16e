//! The handle, and the connection that all its clones share.

use std::fmt;
use std::path::Path;
use std::sync::{Arc, Mutex};

use tokio::time::timeout;

use super::connect::{Connector, lock};
use super::driver::Driver;
use super::shared_session::SharedSession;
use super::socket::unblock;
use super::udp::Udp;
use crate::client::failover::check_vias;
use crate::client::key_files::ring0_in;
use crate::client::transport::Endpoint;
use crate::client::{Error, Identity, Options};
use crate::wire::{Command, Flow, SOCKET_FILE, Via};

/// A connection to a repository, as one identity, over `tcp`, `unix`, `local`, `ws`, `wss` or `udp`.
///
/// Its clones share that connection, and their calls are pipelined on it. Any future may be dropped,
/// though its request may still take effect. The calls that lose the connection fail, and the next
/// one connects again. The runtime needs its I/O and time drivers.
#[derive(Clone)]
pub struct Client(pub(super) Arc<Shared>);

pub(super) struct Shared {
    /// On UDP it leads to the fall-back.
    pub(super) connector: Connector,
    pub(super) udp: Option<(Via, Udp)>,
    pub(super) flow: Flow,
    session: Mutex<Option<Arc<SharedSession>>>,
    connecting: tokio::sync::Mutex<()>,
}

impl Client {
    /// Connects with the default options. The server checks the identity with each request.
    pub async fn connect(via: &Via, identity: Identity) -> Result<Self, Error> {
        Self::connect_with(via, identity, Options::default()).await
    }

    /// Connects with these options.
    pub async fn connect_with(
        via: &Via,
        identity: Identity,
        options: Options,
    ) -> Result<Self, Error> {
        Self::open(Endpoint::at(via, &options), Vec::new(), identity, options).await
    }

    /// Uses the active server among `vias`, and sends requests again, as the
    /// [blocking one](crate::client::Client::connect_any) does.
    pub async fn connect_any(
        vias: &[Via],
        identity: Identity,
        options: Options,
    ) -> Result<Self, Error> {
        check_vias(vias)?;
        Self::open(Endpoint::at(&vias[0], &options), vias.into(), identity, options).await
    }

    /// Connects through the socket in a server's data folder. Without an identity it acts as
    /// ring0, with the key in that folder.
    pub async fn connect_to_folder(
        folder: &Path,
        identity: Option<Identity>,
        options: Options,
    ) -> Result<Self, Error> {
        let (socket, folder) = (folder.join(SOCKET_FILE), folder.to_owned());
        let identity = unblock(move || identity.map_or_else(|| ring0_in(&folder), Ok)).await?;
        Self::open(
            Endpoint::new(Via::unix(&socket), Some(socket), &options),
            Vec::new(),
            identity,
            options,
        )
        .await
    }

    async fn open(
        mut endpoint: Endpoint,
        vias: Vec<Via>,
        identity: Identity,
        options: Options,
    ) -> Result<Self, Error> {
        options.check()?;
        let (flow, mut udp) = (endpoint.via.scheme().flow(), None);
        if flow == Flow::Udp {
            let fallback = Endpoint::at(&options.fallback_for(&endpoint.via)?, &options);
            udp = Some((endpoint.via.clone(), Udp::open(endpoint, &identity).await?));
            endpoint = fallback;
        }
        let connector = Connector { identity, options, vias, endpoint: endpoint.into() };
        let shared = Shared {
            connector,
            udp,
            flow,
            session: Mutex::default(),
            connecting: Default::default(),
        };
        if shared.udp.is_none() {
            shared.session().await?;
        }
        Ok(Self(shared.into()))
    }

    /// The endpoint in use. For a bare host it may be one that HELLO named.
    pub fn via(&self) -> Via {
        self.0.udp.as_ref().map_or_else(|| self.0.connector.via(), |(via, _)| via.clone())
    }

    /// Fails on UDP, where only a read falls back on a session.
    pub(super) fn check_has_session(&self, command: Command) -> Result<(), Error> {
        self.0.udp.as_ref().map_or(Ok(()), |(via, _)| Err(Error::unsupported_command(via, command)))
    }

    /// A further connection, for a command that needs one to itself.
    pub(super) async fn driver_for(&self, command: Command) -> Result<Driver, Error> {
        self.check_has_session(command)?;
        Box::pin(self.0.connector.connect()).await
    }
}

impl Shared {
    fn open_session(&self) -> Option<Arc<SharedSession>> {
        lock(&self.session).clone().filter(|session| !session.has_ended())
    }

    /// Connects if there is none, once for all who ask meanwhile.
    pub(super) async fn session(&self) -> Result<Arc<SharedSession>, Error> {
        match self.open_session() {
            Some(session) => Ok(session),
            None => Box::pin(self.connect()).await,
        }
    }

    async fn connect(&self) -> Result<Arc<SharedSession>, Error> {
        let Options { timeout: limit, window, .. } = self.connector.options;
        let _turn =
            timeout(limit, self.connecting.lock()).await.map_err(|_| Error::Timeout(limit))?;
        if let Some(session) = self.open_session() {
            return Ok(session);
        }
        let session = SharedSession::start(self.connector.connect().await?, window);
        Ok(lock(&self.session).insert(session).clone())
    }

    /// Later calls get another. Those in flight still get their answers.
    pub(super) fn retire(&self, session: &Arc<SharedSession>) {
        lock(&self.session).take_if(|current| Arc::ptr_eq(current, session));
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Client({}, {:?})", self.via(), self.0.connector.identity)
    }
}
