//! Starts a server and stops it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::bind::{BindError, Binding, reachable_vias, transport_lines};
use super::error::ServerError;
use super::metrics::Meters;
use super::monitor::{Monitor, Ports};
use super::settings::Settings;
use super::shard;
use super::state::ServerState;
use super::transport::{Endpoint, SharedPorts};
use super::web::WebState;
use crate::edge::{CacheEdge, Edge, EdgeKind, Mirror, end_following};
use crate::repo::maintenance::Service;
use crate::repo::{Failover, Repository, ServerInfo, Threads};
use crate::runtime::{Reloadable, ShardError, allowed_cpus, exit_on_panic};
use crate::sign::Table;
use crate::store::{Gate, UploadError, Uploader};
use crate::wire::{SOCKET_FILE, Scheme, Via};

/// A running server.
pub struct Server {
    state: Arc<ServerState>,
    bindings: Vec<Binding>,
    /// How many of `bindings` the settings asked for.
    asked_count: usize,
    threads: Threads,
    monitor: Monitor,
    maintenance: Service,
    failover: Option<Failover>,
}

/// The vias of the settings, and then the data folder's own socket unless it is among them.
/// Also gives how many the first are.
fn bind_all(settings: &Settings, shard_count: usize) -> Result<(Vec<Binding>, usize), BindError> {
    let mut bindings = Vec::new();
    for bind in &settings.bind {
        for via in bind
            .vias(&settings.bind)
            .map_err(|source| BindError { via: bind.via.clone(), source })?
        {
            let binding = Binding::new(&via, shard_count, &mut bindings)?;
            bindings.push(binding);
        }
    }
    let asked_count = bindings.len();
    let own_socket = settings.path.join(SOCKET_FILE);
    let is_own_socket = |binding: &Binding| {
        binding.via.scheme() == Scheme::Unix
            && binding
                .via
                .path()
                .is_some_and(|path| path.canonicalize().ok() == own_socket.canonicalize().ok())
    };
    if !bindings.iter().any(is_own_socket) {
        bindings.push(Binding::new(&Via::unix(&own_socket), shard_count, &mut [])?);
    }
    Ok((bindings, asked_count))
}

fn start_shards(
    state: &Arc<ServerState>,
    bindings: &mut [Binding],
    cpus: &[usize],
) -> Result<Threads, ServerError> {
    let (settings, repository) = (state.settings.latest(), state.repository.clone());
    let quib = bindings.iter().filter(|binding| binding.via.scheme() == Scheme::Quib);
    let ports =
        Arc::new(SharedPorts::new(quib.filter_map(|it| it.address), repository.shard_count()));
    let info = ServerInfo {
        transports: transport_lines(bindings, &settings.advertise),
        started: state.started,
        skips_anonymous_signatures: settings.skip_anonymous_signatures,
    };
    let endpoint = |binding: &mut Binding| {
        let Binding { via, is_shared, address, sockets, .. } = binding;
        Some(Endpoint {
            scheme: via.scheme(),
            is_shared: *is_shared,
            address: *address,
            socket: sockets.pop()?,
        })
    };
    let main_of = |_| {
        let (state, ports) = (state.clone(), ports.clone());
        let endpoints = bindings.iter_mut().filter_map(endpoint).collect();
        move |repo| shard::run(state, ports, endpoints, repo)
    };
    Ok(Threads::start(repository, info, cpus, main_of)?)
}

impl Server {
    /// Opens the repository and returns once every shard is serving.
    pub fn start(settings: Settings) -> Result<Self, ServerError> {
        exit_on_panic();
        ShardError::check_system()?;
        std::thread::Builder::new().name("hpprd-tables".into()).spawn(Table::build_permanent)?;
        let origins = settings.origins()?;
        let web = WebState::new(&settings)?;
        let cpus = settings.pinned_cpus(allowed_cpus())?;
        let descriptors = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: descriptors, maximum: descriptors });

        let store_options = settings.store_options()?;
        let open = || -> Result<_, ServerError> {
            let (first, folder) =
                (settings.first_start()?, Repository::lock_folder(&settings.path)?);
            let repository =
                Repository::open(folder, &first, settings.repo_options(), store_options.clone())?;
            repository.check_bucket()?;
            Ok(repository)
        };
        let mut repository = open()?;
        let shard_count = repository.shard_count();
        let (mut bindings, asked_count) = bind_all(&settings, shard_count)?;
        let (monitor_ports, meters) = (Ports::bind(&settings)?, Meters::new(shard_count));

        let uploader = match Uploader::claim(repository.store.clone()) {
            Err(cause @ (UploadError::Replaced | UploadError::Behind)) => {
                tracing::warn!("this server becomes a standby, since {cause}");
                repository.step_down(matches!(cause, UploadError::Behind))?;
                repository = open()?;
                Uploader::claim(repository.store.clone())?
            }
            claimed => claimed?,
        };
        let repository = Arc::new(repository);
        repository.store.observe_syncs(meters.sync_observer());
        if !matches!(origins, Some((EdgeKind::Full, _))) {
            end_following(&repository)?;
        }
        let start_edge = |(kind, origins)| match kind {
            EdgeKind::Full => Mirror::start(origins, repository.clone()).map(Edge::Full),
            EdgeKind::Cache => {
                CacheEdge::start(origins, settings.cache_options(), repository.clone())
                    .map(Edge::Cache)
            }
        };
        let edge = origins.map(start_edge).transpose()?;
        let vias = settings.advertise.iter().chain(bindings.iter().map(|binding| &binding.via));
        let https_port = vias
            .filter(|via| via.scheme() == Scheme::Https)
            .find_map(Via::host_and_port)
            .map(|it| it.1);
        let state = Arc::new(ServerState {
            web,
            https_port,
            repository: repository.clone(),
            settings: Reloadable::new(settings),
            started: Instant::now(),
            uploader: uploader.clone(),
            edge,
            relay: Arc::default(),
            connections: Default::default(),
            meters,
            vias: bindings.iter().map(|binding| binding.via.to_string()).collect(),
            datagram_inodes: bindings.iter().flat_map(Binding::datagram_inodes).collect(),
            is_stopping: false.into(),
        });
        let threads = start_shards(&state, &mut bindings, &cpus)?;
        tracing::info!("serving {} on {shard_count} shards", repository.key.verifier());
        tracing::info!("signatures use the {} kernel", state.settings.latest().signature_kernel);
        let mut failover = None;
        if let Some(uploader) = uploader {
            let vias = reachable_vias(&bindings[..asked_count], &state.settings.latest().advertise);
            failover = Failover::start(&repository, &uploader, vias)?;
            let repository = repository.clone();
            let upload = move || uploader.run(&|| repository.wake_logs());
            std::thread::Builder::new().name("hpprd-upload".into()).spawn(upload)?;
        }
        let maintenance = Service::start(repository)?;
        let monitor = monitor_ports.serve(state.clone())?;
        Ok(Self { state, bindings, asked_count, threads, monitor, maintenance, failover })
    }

    /// Each via that the settings name, with its real port.
    pub fn vias(&self) -> impl Iterator<Item = &Via> {
        self.bindings[..self.asked_count].iter().map(|binding| &binding.via)
    }

    /// Where `--metrics` listens, with its real port.
    pub fn metrics_address(&self) -> Option<SocketAddr> {
        self.monitor.address
    }

    /// Puts those of `settings` into force that can change, and opens the certificates and the access
    /// log again. The others must be as they were at the start.
    pub fn reload(&self, settings: &Settings) {
        self.state.repository.set_limits(settings.repo_limits());
        self.state.settings.replace(settings.clone());
        self.state.web.reload(settings);
    }

    /// Calls `notify` on another thread once this server has been replaced, or is a standby that
    /// has lost track. It must then be stopped, and started with [`Settings::after_restart`].
    pub fn on_restart_due(&self, notify: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
        let store = self.state.repository.store.clone();
        if store.gate().is_none() {
            return Ok(());
        }
        let wait = move || {
            if store.gate().is_some_and(Gate::block_until_restart) {
                notify();
            }
        };
        std::thread::Builder::new().name("hpprd-restart".into()).spawn(wait).map(drop)
    }

    /// What such a start needs to know of this one.
    pub fn restart_note(&self) -> String {
        let vias = Vec::from_iter(self.vias().map(Via::to_string));
        serde_json::json!([vias, self.metrics_address()]).to_string()
    }

    /// Whether it follows another server through the bucket.
    pub fn is_standby(&self) -> bool {
        self.state.repository.store.is_standby()
    }

    /// Stops accepting, finishes the requests that have begun, closes the logs and saves the index.
    pub fn stop(self) {
        self.state.is_stopping.store(true, SeqCst);
        self.failover.as_ref().inspect(|failover| failover.begin_stop());
        let end_shards = || {
            self.state.uploader.as_ref().inspect(|uploader| uploader.stop());
            self.maintenance.stop();
            self.threads.stop();
        };
        match &self.state.edge {
            Some(edge) => edge.stop_around(end_shards),
            None => end_shards(),
        }
        self.failover.into_iter().for_each(Failover::end_stop);
        self.state.web.access_log.close();
        // Before the folder's lock is released, or a successor's socket file could be removed.
        self.monitor.stop();
        drop((self.bindings, self.maintenance));
    }
}
