//! What all of a server's threads share.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use super::connection::ConnectionCounts;
use super::metrics::Meters;
use super::settings::Settings;
use super::streams::Relay;
use super::web::WebState;
use crate::edge::Edge;
use crate::repo::Repository;
use crate::runtime::Reloadable;
use crate::store::Uploader;

pub(super) struct ServerState {
    pub(super) repository: Arc<Repository>,
    pub(super) settings: Reloadable<Settings>,
    pub(super) started: Instant,
    pub(super) uploader: Option<Arc<Uploader>>,
    pub(super) edge: Option<Edge>,
    pub(super) relay: Arc<Relay>,
    pub(super) connections: ConnectionCounts,
    pub(super) web: WebState,
    /// The one that the world reaches.
    pub(super) https_port: Option<u16>,
    pub(super) meters: Meters,
    pub(super) vias: Vec<String>,
    pub(super) datagram_inodes: Vec<u64>,
    pub(super) is_stopping: AtomicBool,
}
