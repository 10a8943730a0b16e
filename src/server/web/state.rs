//! What the web's requests are served with: the part that shards share, and each shard's own.

use std::rc::Rc;
use std::sync::Arc;

use rustls::ServerConfig;

use super::access_log::AccessLog;
use super::acme::Challenges;
use super::live_releases::LiveReleases;
use super::release_cache::ReleaseCache;
use super::sites::Sites;
use crate::runtime::{Reloadable, ShardCopy, Snapshot};
use crate::server::pipeline::Pipeline;
use crate::server::settings::{Settings, TlsConfigs};

pub(crate) struct WebState {
    pub(crate) sites: Reloadable<Sites>,
    pub(crate) access_log: Arc<AccessLog>,
    tls: Reloadable<Option<TlsConfigs>>,
    releases: Arc<ReleaseCache>,
    shard_count: usize,
}

impl WebState {
    pub(crate) fn new(settings: &Settings) -> Result<Self, String> {
        let shard_count = settings.shard_count();
        let (tls, access_log) = (settings.tls_configs()?, Arc::new(AccessLog::new(shard_count)));
        access_log.reopen(settings.access_log.as_deref())?;
        Ok(Self {
            sites: Reloadable::new(Sites::new(&settings.site, &Sites::default(), shard_count)),
            tls: Reloadable::new(tls),
            releases: Arc::default(),
            access_log,
            shard_count,
        })
    }

    /// A certificate or a log that cannot be opened leaves the present ones in use.
    pub(crate) fn reload(&self, settings: &Settings) {
        match settings.tls_configs() {
            Ok(tls) => self.tls.replace(tls),
            Err(error) => tracing::error!("the certificates stay as they were: {error}"),
        }
        if let Err(error) = self.access_log.reopen(settings.access_log.as_deref()) {
            tracing::error!("the access log stays as it was: {error}");
        }
        self.sites.replace(Sites::new(&settings.site, &self.sites.latest(), self.shard_count));
    }
}

pub(crate) struct Web {
    pub(crate) pipeline: Rc<Pipeline>,
    pub(crate) challenges: Challenges,
    /// Where `--redirect-to-https` leads.
    pub(crate) https_port: Option<u16>,
    pub(super) releases: LiveReleases,
    pub(super) access_log: Arc<AccessLog>,
    sites: ShardCopy<Sites>,
    tls: ShardCopy<Option<TlsConfigs>>,
}

impl Web {
    pub(crate) fn new(pipeline: Rc<Pipeline>, state: &WebState, https_port: Option<u16>) -> Self {
        Self {
            releases: LiveReleases::new(pipeline.clone(), state.releases.clone()),
            challenges: Challenges::default(),
            access_log: state.access_log.clone(),
            sites: state.sites.for_shard(),
            tls: state.tls.for_shard(),
            https_port,
            pipeline,
        }
    }

    pub(crate) fn sites(&self) -> Snapshot<Sites> {
        self.sites.get()
    }

    pub(crate) fn tls_config(&self, has_http2: bool) -> Option<Arc<ServerConfig>> {
        let pick =
            |tls: &TlsConfigs| if has_http2 { &tls.with_http2 } else { &tls.http1_only }.clone();
        Option::as_ref(&self.tls.get()).map(pick)
    }

    /// Once a second.
    pub(crate) fn tick(&self) {
        self.releases.forget();
    }
}
