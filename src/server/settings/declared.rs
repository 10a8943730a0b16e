//! Every setting, declared once with its help and its default.
//!
//! A field with `env` is also a key of the settings file, one with `hide_env_values` is a secret,
//! and one under the heading `LIMITS`, `SPACE`, `WEB` or `HTTPS` is mostly reloaded.

use std::collections::HashSet;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;

use super::bind::Bind;
use super::site::Site;
use super::values::{
    self, EveryFollow, account_name, advertised, count, host_and_port, network, repo_name, size,
    time,
};
use crate::edge::{OriginVias, Scoped, followed_in};
use crate::packet::{Prefix, Verifier};
use crate::repo::maintenance::Target;
use crate::repo::{self, Buffers, FirstStart};
use crate::sign::{Kernel, Phc};
use crate::store;
use crate::wire::Via;

/// How a server is set up.
// The fields' comments are `--help` text, not Markdown.
#[allow(rustdoc::invalid_html_tags, rustdoc::bare_urls)]
#[derive(Debug, Clone, clap::Args)]
pub struct Settings {
    /// A TOML file whose keys are these flags' names. Flags and the environment override it
    #[arg(long, env = "HPPRD_CONFIG", value_name = "FILE")]
    pub(super) config: Option<PathBuf>,

    /// The data folder. A server makes it if it is missing
    #[arg(long, env = "HPPRD_PATH", value_name = "DIR", default_value = "./hppr-data")]
    pub path: PathBuf,

    /// Where to listen, such as tcp+0.0.0.0:4777 or udp+[::1]:0. Port 0 picks a free port. A bare host:port means tcp and udp, and all+host:port adds ws on the next port and quib on the one before
    #[arg(
        long, env = "HPPRD_BIND", value_name = "VIA", value_delimiter = ',',
        default_values = ["tcp+127.0.0.1:4777", "udp+127.0.0.1:4777", "http+127.0.0.1:4778"]
    )]
    pub(crate) bind: Vec<Bind>,

    /// What HELLO names in place of the listeners, such as wss+example.org for a proxy
    #[arg(long, env = "HPPRD_ADVERTISE", value_name = "VIA", value_delimiter = ',', value_parser = advertised)]
    pub(crate) advertise: Vec<Via>,

    /// The account that a local+/path listener acts as
    #[arg(long, env = "HPPRD_LOCAL_AS", value_name = "NAME", default_value = "ring0", value_parser = account_name)]
    pub(crate) local_as: String,

    /// How many shards to run [default: one for each of --cpus, or for each CPU that the process may use]
    #[arg(long, env = "HPPRD_SHARDS", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    shards: Option<u16>,

    /// How many partitions take writes side by side. Another number rebuilds the index. An edge has one [default: one for each shard, but a large index keeps what it has]
    #[arg(long, env = "HPPRD_PARTITIONS", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    partitions: Option<u16>,

    /// The CPUs to pin the shards to, such as 0-3,8 [default: all of the process's if each gets a shard, or else none]
    #[arg(long, env = "HPPRD_CPUS", value_name = "LIST", value_delimiter = ',', value_parser = values::cpus)]
    cpus: Vec<RangeInclusive<usize>>,

    /// ring0's password. Without one, ring0 logs in with the data folder's ring0.key only
    #[arg(
        long, env = "HPPRD_DEFAULT_PASSWORD", hide_env_values = true, value_name = "TEXT",
        value_parser = clap::builder::NonEmptyStringValueParser::new(), help_heading = FIRST_START
    )]
    default_password: Option<String>,

    /// The Argon2id parameters for passwords [default: $argon2id$v=19$m=12288,t=3,p=1$]
    #[arg(long, env = "HPPRD_PHC", help_heading = FIRST_START)]
    phc: Option<Phc>,

    /// The name that sessions address [default: localhost]
    #[arg(long, env = "HPPRD_REPO_NAME", value_name = "NAME", value_parser = repo_name, help_heading = FIRST_START)]
    repo_name: Option<String>,

    // Before `follow`, which takes the flag's values away.
    #[command(flatten)]
    pub(super) every_follow: EveryFollow,

    /// Be a full edge of this origin: copy what it has, and follow its changes. Repeat it for more
    #[arg(long, env = "HPPRD_FOLLOW", value_name = "[PREFIX=]VIA[,VIA…]", action = clap::ArgAction::Append, value_parser = values::first_via, help_heading = EDGE)]
    pub follow: Option<Via>,

    /// What to copy from a --follow without a prefix. Repeat it for more [default: //u/]
    #[arg(long, env = "HPPRD_FOLLOW_PREFIX", value_name = "PREFIX", requires = "follow", help_heading = EDGE)]
    pub(super) follow_prefix: Vec<Prefix>,

    /// Whom to read as, such as 'ring1:NAME|file:PATH'. A new edge then makes nothing public [default: anyone]
    #[arg(long, env = "HPPRD_FOLLOW_SIGNER", hide_env_values = true, value_name = "[PREFIX=]ID", requires = "follow", help_heading = EDGE)]
    pub(super) follow_signer: Vec<Scoped<String>>,

    /// A key that the origin may have [default: the first that each via shows]
    #[arg(long, env = "HPPRD_FOLLOW_VERIFIER", value_name = "[PREFIX=]KEY", requires = "follow", help_heading = EDGE)]
    pub(super) follow_verifier: Vec<Scoped<Verifier>>,

    /// The PEM certificates to trust for a wss origin [default: the system's]
    #[arg(long, env = "HPPRD_FOLLOW_CA_FILE", value_name = "[PREFIX=]FILE", requires = "follow", help_heading = EDGE)]
    pub(super) follow_ca_file: Vec<Scoped<PathBuf>>,

    /// Be a cache edge of this origin: fetch what readers ask for under the prefix, //u/ by default. Repeat it for more
    #[arg(long, env = "HPPRD_UPSTREAM", value_name = "[PREFIX=]VIA[,VIA…]", help_heading = CACHE_EDGE)]
    pub(super) upstream: Vec<Scoped<OriginVias>>,

    /// Whom to read as, such as 'ring1:NAME|file:PATH'. A new edge then makes nothing public [default: anyone]
    #[arg(long, env = "HPPRD_UPSTREAM_SIGNER", hide_env_values = true, value_name = "[PREFIX=]ID", requires = "upstream", help_heading = CACHE_EDGE)]
    pub(super) upstream_signer: Vec<Scoped<String>>,

    /// A key that the origin may have [default: the first that each via shows]
    #[arg(long, env = "HPPRD_UPSTREAM_VERIFIER", value_name = "[PREFIX=]KEY", requires = "upstream", help_heading = CACHE_EDGE)]
    pub(super) upstream_verifier: Vec<Scoped<Verifier>>,

    /// The PEM certificates to trust for a wss origin [default: the system's]
    #[arg(long, env = "HPPRD_UPSTREAM_CA_FILE", value_name = "[PREFIX=]FILE", requires = "upstream", help_heading = CACHE_EDGE)]
    pub(super) upstream_ca_file: Vec<Scoped<PathBuf>>,

    /// The disk for what has been fetched, with its index. 0 keeps packets in memory only
    #[arg(long, env = "HPPRD_DISK_CACHE_BYTES", value_name = "SIZE", default_value = "10GiB", value_parser = values::disk_cache_size, help_heading = CACHE_EDGE)]
    pub(super) disk_cache_bytes: usize,

    /// How long to serve what the edge has while its origin is away. 0 for never
    #[arg(long, env = "HPPRD_STALE_TIME", value_name = "TIME", default_value = "1day", value_parser = values::time_or_zero, help_heading = CACHE_EDGE)]
    pub(super) stale_time: Duration,

    /// The fetches a second that may find nothing, for each source network other than loopback
    #[arg(long, env = "HPPRD_ABSENCE_RATE", value_name = "N", default_value = "1000", value_parser = count, help_heading = CACHE_EDGE)]
    pub(super) absence_rate: usize,

    /// Serve what anyone may read at GET /<group>/<api>//<key> and /-/<hash> on the http port
    #[arg(long, env = "HPPRD_GATEWAY", value_parser = clap::builder::BoolishValueParser::new(), help_heading = WEB)]
    pub(crate) gateway: bool,

    /// Serve a prefix as the web site of a host name, such as example.org=//u/site// or '*.example.org=//u/sites/*//'. With a key, only releases that it sealed. Repeat it for more
    #[arg(long, env = "HPPRD_SITE", value_name = "HOST=PREFIX[@VERIFIER]", help_heading = WEB)]
    pub(crate) site: Vec<Site>,

    /// Let web pages from any origin use POST /hppr. --gateway and --site do so too
    #[arg(long, env = "HPPRD_CORS", value_parser = clap::builder::BoolishValueParser::new(), help_heading = WEB)]
    cors: bool,

    /// How long caches may reuse what they read by name without asking [default: they always ask]
    #[arg(long, env = "HPPRD_MAX_AGE", value_name = "TIME", value_parser = time, help_heading = WEB)]
    pub(crate) max_age: Option<Duration>,

    /// How long a site still has the files of its previous release, but for HTML. 0 for never
    #[arg(long, env = "HPPRD_PREVIOUS_RELEASE_TIME", value_name = "TIME", default_value = "1h", value_parser = values::time_or_zero, help_heading = WEB)]
    pub(crate) previous_release_time: Duration,

    /// The memory for the tables of all releases in use, at about 500 bytes a file
    #[arg(long, env = "HPPRD_RELEASE_TABLE_BYTES", value_name = "SIZE", default_value = "256MiB", value_parser = size::<{ 1 << 20 }, { usize::MAX }>, help_heading = WEB)]
    pub(crate) release_table_bytes: usize,

    /// Append a line for each HTTP request to this file. SIGHUP opens it again
    #[arg(long, env = "HPPRD_ACCESS_LOG", value_name = "FILE", help_heading = WEB)]
    pub(crate) access_log: Option<PathBuf>,

    /// Whether each of those lines is in the combined format or a JSON object
    #[arg(long, env = "HPPRD_ACCESS_LOG_FORMAT", value_name = "FORMAT", default_value = "combined", help_heading = WEB)]
    pub(crate) access_log_format: AccessLogFormat,

    /// A PEM certificate and its chain, for https and wss. Repeat it for more names. SIGHUP reads it again
    #[arg(long, env = "HPPRD_TLS_CERT", value_name = "FILE", help_heading = HTTPS)]
    pub(super) tls_cert: Vec<PathBuf>,

    /// The PEM key of each --tls-cert, in their order
    #[arg(long, env = "HPPRD_TLS_KEY", value_name = "FILE", help_heading = HTTPS)]
    pub(super) tls_key: Vec<PathBuf>,

    /// Answer GET and HEAD on http with a redirect to https, except under /.well-known/acme-challenge/
    #[arg(long, env = "HPPRD_REDIRECT_TO_HTTPS", value_parser = clap::builder::BoolishValueParser::new(), help_heading = HTTPS)]
    pub(crate) redirect_to_https: bool,

    /// Serve /.well-known/acme-challenge/ from under this folder, on every host, for certbot --webroot
    #[arg(long, env = "HPPRD_ACME_WEBROOT", value_name = "DIR", help_heading = HTTPS)]
    pub(crate) acme_webroot: Option<PathBuf>,

    /// Where to serve /metrics, /healthz, /readyz and /status, such as 127.0.0.1:9477
    #[arg(long, env = "HPPRD_METRICS", value_name = "HOST:PORT", value_parser = host_and_port, help_heading = MONITORING)]
    pub(crate) metrics: Option<String>,

    /// The least severe messages to log. RUST_LOG overrides the file's value
    #[arg(long, env = "HPPRD_LOG_LEVEL", value_name = "LEVEL", default_value = "info", value_parser = ["off", "error", "warn", "info", "debug", "trace"], help_heading = MONITORING)]
    pub(super) log_level: String,

    /// Whether each log line is text or a JSON object
    #[arg(long, env = "HPPRD_LOG_FORMAT", value_name = "FORMAT", default_value = "text", help_heading = MONITORING)]
    pub log_format: LogFormat,

    /// The memory for small packets, over all shards
    #[arg(long, env = "HPPRD_CACHE_BYTES", value_name = "SIZE", default_value = "192MiB", value_parser = size::<0, { usize::MAX }>, help_heading = STORAGE)]
    pub(super) cache_bytes: usize,

    /// Each shard's memory for the tables that make returning signers cheap, at 256 KiB a signer
    #[arg(long, env = "HPPRD_SIGNER_TABLE_BYTES", value_name = "SIZE", default_value = "48MiB", value_parser = size::<0, { usize::MAX }>, help_heading = SIGNATURES)]
    signer_table_bytes: usize,

    /// The arithmetic for signature checks: auto, portable, avx2 or avx512-ifma
    #[arg(long, env = "HPPRD_SIGNATURE_KERNEL", value_name = "KERNEL", default_value = "auto", help_heading = SIGNATURES)]
    pub(crate) signature_kernel: Kernel,

    /// Do not check the signatures of reads over UDP and HTTP, where any key would do
    #[arg(long, env = "HPPRD_SKIP_ANONYMOUS_SIGNATURES", help_heading = SIGNATURES)]
    pub(crate) skip_anonymous_signatures: bool,

    /// The size at which a log moves on to a new segment file. A small --local-bytes lowers it
    #[arg(long, env = "HPPRD_SEGMENT_BYTES", value_name = "SIZE", default_value = "256MiB", value_parser = size::<4096, { 2 << 30 }>, help_heading = STORAGE)]
    segment_bytes: usize,

    /// The free disk space below which only configuration and detachments are written
    #[arg(long, env = "HPPRD_RESERVE_BYTES", value_name = "SIZE", default_value = "64MiB", value_parser = size::<{ 1 << 20 }, { usize::MAX }>, help_heading = STORAGE)]
    pub(super) reserve_bytes: usize,

    /// How many of the latest changes a watcher can resume over
    #[arg(long, env = "HPPRD_WATCH_HISTORY", value_name = "N", default_value = "1000000", help_heading = STORAGE)]
    watch_history: u64,

    /// Start although a segment, a detachment or configuration has been lost
    #[arg(long, help_heading = STORAGE)]
    accept_loss: bool,

    /// Keep the logs in this bucket. Keys and region come from the usual AWS_ variables
    #[arg(long, env = "HPPRD_OBJECT_STORE", value_name = "s3://BUCKET/PREFIX", value_parser = values::bucket, help_heading = OBJECT_STORE)]
    pub(super) object_store: Option<String>,

    /// The store's address, such as https://s3.example.org [default: AWS_ENDPOINT_URL, or Amazon's]
    #[arg(long, env = "HPPRD_OBJECT_STORE_ENDPOINT", value_name = "URL", value_parser = values::endpoint, requires = "object_store", help_heading = OBJECT_STORE)]
    object_store_endpoint: Option<String>,

    /// Without keys in the environment, ask the cloud's metadata service for them
    #[arg(long, env = "HPPRD_OBJECT_STORE_CLOUD_KEYS", value_parser = clap::builder::BoolishValueParser::new(), help_heading = OBJECT_STORE)]
    object_store_cloud_keys: bool,

    /// The local disk for packets that the bucket has too [default: everything stays]
    #[arg(long, env = "HPPRD_LOCAL_BYTES", value_name = "SIZE", value_parser = size::<0, { usize::MAX }>, requires = "object_store", help_heading = OBJECT_STORE)]
    local_bytes: Option<usize>,

    /// The age at which a segment is closed and uploaded
    #[arg(long, env = "HPPRD_SEGMENT_AGE", value_name = "TIME", default_value = "5min", value_parser = time, help_heading = OBJECT_STORE)]
    segment_age: Duration,

    /// Whether a write is acknowledged once it is on the disk, or only once the bucket has it too
    #[arg(long, env = "HPPRD_DURABILITY", value_name = "PLACE", default_value = "disk", help_heading = FAILOVER)]
    pub(super) durability: store::Durability,

    /// With --durability disk, how soon a write goes to the bucket
    #[arg(long, env = "HPPRD_UPLOAD_INTERVAL", value_name = "TIME", default_value = "1s", value_parser = time, help_heading = FAILOVER)]
    pub(super) upload_interval: Duration,

    /// Follow the active server through the bucket, and take over when it is gone
    #[arg(long, env = "HPPRD_STANDBY", value_parser = clap::builder::BoolishValueParser::new(), help_heading = FAILOVER)]
    pub(super) standby: bool,

    /// A copy of the active server's repo.key, for a standby's first start
    #[arg(long = "key", env = "HPPRD_KEY", value_name = "FILE", help_heading = FAILOVER)]
    pub(super) standby_key: Option<PathBuf>,

    /// A copy of its ring0.key, so that `hppr --repo` works on the standby too
    #[arg(long = "ring0-key", env = "HPPRD_RING0_KEY", value_name = "FILE", help_heading = FAILOVER)]
    pub(super) standby_ring0_key: Option<PathBuf>,

    /// How long the active server may be silent before a standby takes over, from 1s up
    #[arg(long, env = "HPPRD_LEASE_TIME", value_name = "TIME", default_value = "10s", value_parser = time, help_heading = FAILOVER)]
    pub(super) lease_time: Duration,

    /// How long a packet has been detached, or a Blob stored, before gc may drop it
    #[arg(long, visible_alias = "grace", env = "HPPRD_GC_GRACE", value_name = "TIME", default_value = "1day", value_parser = values::time_or_zero, help_heading = SPACE)]
    pub(crate) gc_grace: Duration,

    /// Have gc detach each key's versions beyond a count or an age, such as //u/=10 or //u/logs/=30d. Repeat it for more
    #[arg(long, visible_alias = "keep", env = "HPPRD_GC_KEEP", value_name = "PREFIX=RULE", help_heading = SPACE)]
    pub(crate) gc_keep: Vec<repo::Keep>,

    /// Run gc this often [default: never]
    #[arg(long, env = "HPPRD_GC_EVERY", value_name = "TIME", value_parser = time, help_heading = SPACE)]
    pub(crate) gc_every: Option<Duration>,

    /// The most that a group's versions may come to, such as lab=10GiB. Repeat it for more
    #[arg(long, env = "HPPRD_QUOTA", value_name = "GROUP=SIZE", help_heading = SPACE)]
    quota: Vec<repo::Quota>,

    /// The memory for large requests, pipelined writes and responses, over all connections
    #[arg(long, env = "HPPRD_BUFFER_BYTES", value_name = "SIZE", default_value = "384MiB", value_parser = size::<{ Buffers::MIN_BYTES }, { usize::MAX }>, help_heading = LIMITS)]
    buffer_bytes: usize,

    /// The part of that memory that one connection may use
    #[arg(long, env = "HPPRD_CONNECTION_BUFFER_BYTES", value_name = "SIZE", default_value = "80MiB", value_parser = size::<{ 1 << 20 }, { usize::MAX }>, help_heading = LIMITS)]
    pub(crate) connection_buffer_bytes: usize,

    /// How many connections may be open
    #[arg(long, env = "HPPRD_MAX_CONNECTIONS", value_name = "N", default_value = "50000", value_parser = count, help_heading = LIMITS)]
    pub(crate) max_connections: usize,

    /// How many of them may come from one address or IPv6 /64 [default: 2048, and no limit for loopback]
    #[arg(long, env = "HPPRD_MAX_CONNECTIONS_PER_ADDRESS", value_name = "N", value_parser = count, help_heading = LIMITS)]
    pub(crate) max_connections_per_address: Option<usize>,

    /// A proxy's address or network. Its X-Forwarded-For names the client on http and ws
    #[arg(long, env = "HPPRD_TRUSTED_PROXY", value_name = "NETWORK", value_delimiter = ',', value_parser = network, help_heading = LIMITS)]
    trusted_proxy: Vec<IpNet>,

    /// How long a request may stall or lag behind --min-request-rate, or a client may take none of a response
    #[arg(long, env = "HPPRD_REQUEST_TIME", value_name = "TIME", default_value = "2min", value_parser = time, help_heading = LIMITS)]
    pub(crate) request_time: Duration,

    /// The bytes a second at which a request may keep arriving for as long as it takes
    #[arg(long, env = "HPPRD_MIN_REQUEST_RATE", value_name = "SIZE", default_value = "16KiB", value_parser = size::<1, { usize::MAX }>, help_heading = LIMITS)]
    pub(crate) min_request_rate: usize,

    /// How long a connection may stay open between requests
    #[arg(long, env = "HPPRD_IDLE_TIME", value_name = "TIME", default_value = "15min", value_parser = time, help_heading = LIMITS)]
    pub(crate) idle_time: Duration,

    /// How far ahead of the clock a packet's TAI may be, unless ring0 stores it
    #[arg(long, env = "HPPRD_MAX_TAI_AHEAD", value_name = "TIME", default_value = "1h", value_parser = time, help_heading = LIMITS)]
    max_tai_ahead: Duration,

    /// The largest UDP response. Larger ones are fragmented on most networks
    #[arg(long, env = "HPPRD_UDP_MAX_RESPONSE", value_name = "SIZE", default_value = "1472", value_parser = size::<512, 65_507>, help_heading = LIMITS)]
    pub(crate) udp_max_response: usize,

    /// The UDP response bytes a second for each source network other than loopback
    #[arg(long, env = "HPPRD_UDP_RATE", value_name = "SIZE", default_value = "4MiB", value_parser = size::<65_507, { usize::MAX }>, help_heading = LIMITS)]
    pub(crate) udp_rate: usize,

    /// How many streams may be open of each of WATCH, AUDIT and STREAM_SUB
    #[arg(long, env = "HPPRD_MAX_WATCHERS", value_name = "N", default_value = "20000", help_heading = LIMITS)]
    pub(crate) max_watchers: usize,

    /// The join requests a minute for each source network
    #[arg(long, env = "HPPRD_JOIN_RATE", value_name = "N", default_value = "30", help_heading = LIMITS)]
    join_rate: u64,

    /// The time from SIGTERM to the end of the process
    #[arg(long, env = "HPPRD_STOP_TIME", value_name = "TIME", default_value = "15s", value_parser = time, help_heading = LIMITS)]
    pub stop_time: Duration,
}

/// How log lines are written.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
#[allow(missing_docs)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum AccessLogFormat {
    Combined,
    Json,
}

const FIRST_START: &str = "At the first start only";
const EDGE: &str = "Edge";
const CACHE_EDGE: &str = "Cache edge";
const WEB: &str = "Web";
const HTTPS: &str = "HTTPS";
const SIGNATURES: &str = "Signatures";
const STORAGE: &str = "Storage";
const MONITORING: &str = "Monitoring";
const OBJECT_STORE: &str = "Object store";
const FAILOVER: &str = "Failover";
const SPACE: &str = "Reclaiming space";
const LIMITS: &str = "Limits";

/// Whether a running server takes up a new value.
pub(super) fn is_reloadable(name: &str, heading: Option<&str>) -> bool {
    match name {
        "log-level" => true,
        // It is divided among its uses at the start.
        "buffer-bytes" => false,
        "gateway" | "cors" | "max-age" => false,
        _ => matches!(heading, Some(LIMITS | SPACE | WEB | HTTPS)),
    }
}

impl Settings {
    /// The data folder, for work without a server.
    pub(crate) fn target(&self) -> Result<Target, String> {
        let alone = Self { shards: Some(1), upstream: Vec::new(), ..self.clone() };
        let limits = repo::Limits { quotas: Vec::new(), gc: None, ..self.repo_limits() };
        let options =
            repo::Options { cache_bytes: 0, signer_table_bytes: 0, limits, ..alone.repo_options() };
        let mut store_options =
            store::Options { repartition: store::Repartition::Never, ..self.store_options()? };
        store_options.tier.iter_mut().for_each(|tier| tier.failover = None);
        Ok(Target { path: self.path.clone(), options, store_options })
    }

    /// An edge's folder is known as one without its settings, so that gc leaves its copy alone.
    pub(crate) fn engine_target(&self) -> Result<Target, String> {
        let followed = followed_in(&self.path).map_err(|error| error.to_string())?;
        Self { follow_prefix: [self.followed(), followed].concat(), ..self.clone() }.target()
    }

    fn named_cpus(&self) -> Vec<usize> {
        let mut cpus: Vec<_> = self.cpus.iter().cloned().flatten().collect();
        cpus.sort_unstable();
        cpus.dedup();
        cpus
    }

    pub(crate) fn shard_count(&self) -> usize {
        let count = match (self.shards, self.named_cpus().len()) {
            (Some(count), _) => count.into(),
            // The standard library follows both the CPU set and the cgroup's quota.
            (None, 0) => std::thread::available_parallelism().map_or(1, usize::from),
            (None, named) => named,
        };
        count.min(256)
    }

    /// The CPUs that the shards take in turn. Unasked, a server with fewer shards than CPUs takes
    /// none, since every other such server on the machine would take the same.
    pub(crate) fn pinned_cpus(&self, allowed: Vec<usize>) -> Result<Vec<usize>, String> {
        let named = self.named_cpus();
        match named.iter().find(|cpu| !allowed.contains(cpu)) {
            Some(cpu) => Err(format!(
                "--cpus names CPU {cpu}, which this process may not use. Choose among {allowed:?}"
            )),
            None if named.is_empty() && self.shard_count() >= allowed.len() => Ok(allowed),
            None => Ok(named),
        }
    }

    /// The part of the stop time that requests get. The rest is for closing the logs and the index.
    pub(crate) fn drain_time(&self) -> Duration {
        self.stop_time - (self.stop_time / 3).min(Duration::from_secs(5))
    }

    pub(crate) fn allows_cors(&self) -> bool {
        self.cors || self.gateway || !self.site.is_empty()
    }

    /// A setting whose values are each well formed and yet cannot work, with the reason.
    pub(super) fn conflict(&self) -> Option<(String, String)> {
        let mut hosts = HashSet::new();
        let repeated = self.site.iter().map(|site| &site.host).find(|host| !hosts.insert(*host));
        let problem = repeated.map(|host| format!("names {host} twice; give each host one prefix"));
        problem
            .map(|problem| ("site".into(), problem))
            .or_else(|| self.edge_conflict())
            .or_else(|| self.failover_conflict())
    }

    pub(crate) fn first_start(&self) -> Result<FirstStart, String> {
        let [key, ring0_key] = self.standby_keys()?;
        let public_rules = match self.origin_flags() {
            Some(flags) => flags.public_rules(),
            None => vec![".w. //repo/admin/request//join/".into(), "r.l //u/".into()],
        };
        Ok(FirstStart {
            key,
            ring0_key,
            public_rules,
            password: self.default_password.clone(),
            phc: self.phc,
            repo_name: self.repo_name.clone(),
        })
    }

    pub(crate) fn is_trusted_proxy(&self, address: IpAddr) -> bool {
        self.trusted_proxy.iter().any(|network| network.contains(&address.to_canonical()))
    }

    pub(crate) fn repo_options(&self) -> repo::Options {
        repo::Options {
            shard_count: self.shard_count(),
            cache_bytes: self.cache_bytes - self.fetched_cache_bytes(),
            buffer_bytes: self.buffer_bytes,
            signer_table_bytes: self.signer_table_bytes,
            signature_kernel: self.signature_kernel,
            limits: self.repo_limits(),
            followed: self.followed(),
            upstreams: self.upstream_routes(),
        }
    }

    pub(crate) fn repo_limits(&self) -> repo::Limits {
        repo::Limits {
            connection_bytes: self.connection_buffer_bytes,
            max_tai_ahead: self.max_tai_ahead,
            request_time: self.request_time,
            joins_per_minute: self.join_rate,
            quotas: self.quota.clone(),
            gc: self.gc_every.map(|every| repo::GcSchedule {
                every,
                grace: self.gc_grace,
                keep: self.gc_keep.clone(),
            }),
        }
    }

    fn tier_options(&self, url: &str) -> Result<store::TierOptions, String> {
        let address = store::BucketAddress {
            url,
            endpoint: self.object_store_endpoint.as_deref(),
            may_ask_for_keys: self.object_store_cloud_keys,
        };
        Ok(store::TierOptions {
            bucket: address.open().map_err(|problem| format!("--object-store: {problem}"))?,
            local_bytes: self.local_bytes.map(|bytes| bytes as u64),
            segment_age: self.segment_age,
            failover: self.failover_options(),
        })
    }

    pub(crate) fn store_options(&self) -> Result<store::Options, String> {
        let tier = self.object_store.as_deref().map(|url| self.tier_options(url)).transpose()?;
        let (partition_count, repartition) = match self.partitions {
            // An edge's versions must appear in the order of their writes.
            _ if !self.followed().is_empty() => (1, store::Repartition::Always),
            Some(count) => (count.into(), store::Repartition::Always),
            // A cache edge stores little but its own rules.
            None if !self.upstream.is_empty() => (1, store::Repartition::IfSmall),
            None => (self.shard_count(), store::Repartition::IfSmall),
        };
        Ok(store::Options {
            segment_bytes: self.segment_bytes as u32,
            tier,
            partition_count,
            repartition,
            reserve_bytes: self.reserve_bytes as u64,
            accept_loss: self.accept_loss,
            history_len: self.watch_history,
            ..store::Options::default()
        })
    }
}
