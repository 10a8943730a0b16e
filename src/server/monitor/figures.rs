//! The single numbers. Each is declared here once, for the metrics and for both forms of the status.

use std::fs;
use std::sync::atomic::Ordering::Relaxed;

use super::health::State;
use crate::edge::{Edge, OriginStatus};
use crate::runtime::Counter;
use crate::server::state::ServerState;
use crate::store::ReadCounts;

pub(super) struct Figure {
    /// It ends in `_total` for a counter, and in `_bytes` or `_seconds` for those units.
    pub(super) name: &'static str,
    pub(super) help: &'static str,
    pub(super) value: f64,
}

/// What cannot be read at the moment is left out, since a zero would mislead.
pub(super) fn figures(server: &ServerState) -> Vec<Figure> {
    let (repository, mut figures) = (&server.repository, Vec::new());
    let mut add = |name, help, value| figures.push(Figure { name, help, value });

    add("uptime_seconds", "Time since the start.", server.started.elapsed().as_secs() as f64);
    add("connections", "Open connections.", server.connections.total() as f64);
    add("watchers", "Open WATCH streams.", repository.watcher_count.load(Relaxed) as f64);
    add("subscribers", "Open STREAM_SUB streams.", server.relay.subscribers() as f64);
    if let Some(bytes) = resident_bytes() {
        add("memory_bytes", "Resident memory, with the index's pages.", bytes as f64);
    }
    if let Ok(store) = repository.store.stats() {
        add("log_bytes", "Size of the logs.", store.log_bytes as f64);
        add("log_segments", "Segment files of the logs.", store.segments as f64);
        add("index_bytes", "Size of the index.", store.index_bytes as f64);
        add("index_lag_entries", "Index entries not yet saved.", store.unsaved_entries as f64);
        add("disk_free_bytes", "Free space on the logs' disk.", store.free_bytes as f64);
    }
    let damaged = repository.store.damage.faulty_hashes();
    add("damaged_records", "Damaged records that reads have met.", damaged.len() as f64);
    if let Some((uploader, fetches)) = server.uploader.as_ref().zip(repository.store.cold_fetches())
    {
        add(
            "upload_lag_seconds",
            "Age of the oldest write not yet uploaded.",
            uploader.lag().as_secs() as f64,
        );
        add("upload_failing", "1 if the last try to upload failed.", uploader.is_failing().into());
        add("cold_fetches_total", "Records asked of the object store.", fetches as f64);
    }
    if let Some(gate) = repository.store.gate() {
        add("active", "1 if this server takes writes.", gate.is_open().into());
        let has_standby = gate.has_standby.load(Relaxed);
        add("standby_registered", "1 if a standby follows this server.", has_standby.into());
    }
    if let Some(lag) = origins(server).iter().map(|origin| origin.lag).max() {
        add("edge_lag_seconds", "Time since the edge was in step.", lag.as_millis() as f64 / 1e3);
    }
    if let Some(Edge::Full(mirror)) = &server.edge {
        let incomplete = mirror.progress().incomplete_count();
        add("edge_incomplete_versions", "Versions not yet copied whole.", incomplete as f64);
    }
    let access_log = &server.web.access_log;
    if access_log.is_open() {
        add(
            "access_log_dropped_total",
            "Lines that the access log has not taken.",
            access_log.dropped_lines() as f64,
        );
    }
    figures.extend(read_figures(server));
    figures
}

/// Where packets were found, and how many bytes of them moved.
fn read_figures(server: &ServerState) -> Vec<Figure> {
    let mut figures = Vec::new();
    let mut add = |name, help, value: u64| figures.push(Figure { name, help, value: value as f64 });
    let sum = |counter: fn(&ReadCounts) -> &Counter| -> u64 {
        server.repository.read_counts.iter().map(|shard| counter(shard).get()).sum()
    };
    let (disk_hits, disk_misses) = (sum(|it| &it.disk_hits), sum(|it| &it.disk_misses));
    let cache =
        if let Some(Edge::Cache(cache)) = &server.edge { Some(cache.figures()) } else { None };
    let memory_evictions =
        sum(|it| &it.memory_evictions) + cache.as_ref().map_or(0, |it| it.memory_evictions);

    add(
        "served_bytes_total",
        "Bytes of packets and content given to readers.",
        sum(|it| &it.served_bytes),
    );
    add("memory_hits_total", "Reads that were answered from memory.", sum(|it| &it.memory_hits));
    add(
        "memory_misses_total",
        "Reads that were not answered from memory.",
        disk_hits + disk_misses,
    );
    add("memory_evictions_total", "Packets that left memory to make room.", memory_evictions);
    add("disk_hits_total", "Reads that were answered from the disk.", disk_hits);
    add("disk_misses_total", "Reads that found nothing on the disk.", disk_misses);
    let Some(cache) = cache else { return figures };
    add("disk_evictions_total", "Packets that left the disk to make room.", cache.disk_evictions);
    add("disk_cache_bytes", "Size of the disk cache.", cache.disk_bytes);
    add("disk_cache_packets", "Packets in the disk cache.", cache.disk_packets);
    add("origin_hits_total", "Fetches that an origin answered with a packet.", cache.origin_hits);
    add(
        "origin_misses_total",
        "Fetches for which an origin had nothing to give.",
        cache.origin_misses,
    );
    add("origin_errors_total", "Fetches that failed.", cache.origin_errors);
    add("fetched_bytes_total", "Bytes of packets fetched from origins.", cache.fetched_bytes);
    add("stale_hits_total", "Hits that no origin could confirm.", sum(|it| &it.stale_hits));
    figures
}

pub(super) fn origins(server: &ServerState) -> Vec<OriginStatus> {
    server.edge.as_ref().map(Edge::origins).unwrap_or_default()
}

pub(super) fn readiness(server: &ServerState) -> Figure {
    let value = f64::from(State::of(server) == State::Ready);
    Figure { name: "ready", help: "1 if /readyz succeeds.", value }
}

/// For each reason, with the kernel's drops among the shards' own.
pub(super) fn drops(server: &ServerState) -> impl Iterator<Item = (&'static str, u64)> {
    server.meters.drops().chain([("udp_buffer", kernel_drops(&server.datagram_inodes))])
}

fn resident_bytes() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.trim_end_matches("kB").trim().parse::<u64>().ok()? << 10)
}

/// The datagrams that found no room in these sockets' buffers.
fn kernel_drops(inodes: &[u64]) -> u64 {
    const INODE_COLUMN: usize = 9;
    let drops_in = |row: &str| {
        let mut columns = row.split_whitespace();
        let is_ours = inodes.contains(&columns.nth(INODE_COLUMN)?.parse().ok()?);
        columns.next_back().filter(|_| is_ours)?.parse::<u64>().ok()
    };
    let tables = ["/proc/self/net/udp", "/proc/self/net/udp6"].into_iter();
    let tables = tables.filter(|_| !inodes.is_empty()).flat_map(fs::read_to_string);
    tables.map(|table| table.lines().filter_map(drops_in).sum::<u64>()).sum()
}
