//! The server at a glance, as text for a person and as JSON.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde_json::{Map, Value, json};

use super::figures::{Figure, drops, figures, origins};
use super::health::State;
use crate::edge::{Edge, OriginStatus};
use crate::server::metrics::Distribution;
use crate::server::state::ServerState;

const VERSION: &str = env!("CARGO_PKG_VERSION");

fn role(server: &ServerState) -> &'static str {
    match server.edge {
        Some(Edge::Full(_)) => "edge",
        Some(Edge::Cache(_)) => "cache edge",
        None if server.repository.store.is_standby() => "standby",
        None => "origin",
    }
}

fn requests_by_result(server: &ServerState) -> BTreeMap<&'static str, u64> {
    let mut counts = BTreeMap::new();
    for requests in server.meters.requests() {
        *counts.entry(requests.result).or_default() += requests.count;
    }
    counts
}

pub(super) fn json(server: &ServerState) -> String {
    let meters = &server.meters;
    let summary = |times: &Distribution| {
        let (median, tail) = (times.percentile(50), times.percentile(99));
        json!({ "count": times.count(), "p50_seconds": median, "p99_seconds": tail })
    };
    let commands: Map<_, _> = meters.latencies().map(|it| (it.0, summary(&it.1))).collect();
    let shards = meters.shards.iter().map(|shard| {
        json!({ "load": shard.load_permille.get() as f64 / 1e3, "requests": shard.request_count() })
    });
    let mut status = json!({
        "version": VERSION,
        "state": State::of(server).word(),
        "role": role(server),
        "name": server.repository.rules.current().identity.name,
        "verifier": server.repository.key.verifier().to_string(),
        "listen": server.vias,
        "shards": shards.collect::<Value>(),
        "results": requests_by_result(server),
        "commands": commands,
        "syncs": summary(&Distribution::of([&**meters.syncs])),
        "drops": drops(server).collect::<BTreeMap<_, _>>(),
    });
    if server.edge.is_some() {
        let describe = |OriginStatus { prefix, via, state, lag }| {
            let lag = lag.as_millis() as f64 / 1e3;
            json!({ "prefix": prefix.as_str(), "via": via, "state": state.word(), "lag_seconds": lag })
        };
        status["origins"] = origins(server).into_iter().map(describe).collect();
    }
    for Figure { name, value, .. } in figures(server) {
        status[name] = if value.fract() == 0.0 { (value as i64).into() } else { value.into() };
    }
    format!("{status}\n")
}

pub(super) fn text(server: &ServerState) -> String {
    let (meters, mut text) = (&server.meters, String::new());
    let mut row = |label: &str, value: &str| {
        let _ = writeln!(text, "{label:<18} {value}");
    };
    row("state", State::of(server).word());
    row("server", &format!("hpprd {VERSION}, {}", role(server)));
    row("name", &server.repository.rules.current().identity.name);
    row("verifier", &server.repository.key.verifier().to_string());
    row("listen", &server.vias.join(" "));
    for OriginStatus { prefix, via, state, lag } in origins(server) {
        let (state, lag) = (state.word().replace('_', " "), time(lag.as_millis() as f64 / 1e3));
        row("origin", &format!("{prefix} at {via}: {state}, lag {lag}"));
    }
    let loads = meters.shards.iter().map(|shard| format!("{}%", shard.load_permille.get() / 10));
    row("shard load", &loads.collect::<Vec<_>>().join(" "));
    for Figure { name, value, .. } in figures(server) {
        let (label, value) = match name.trim_end_matches("_total").rsplit_once('_') {
            Some((label, "bytes")) => (label, size(value)),
            Some((label, "seconds")) => (label, time(value)),
            _ => (name.trim_end_matches("_total"), value.to_string()),
        };
        row(&label.replace('_', " "), &value);
    }
    row("dropped", &tally(drops(server)));
    row("syncs", &timing(&Distribution::of([&**meters.syncs])));
    row("requests", &tally(requests_by_result(server)));
    for (command, times) in meters.latencies() {
        row(&format!("  {command}"), &timing(&times));
    }
    text
}

fn tally(counts: impl IntoIterator<Item = (&'static str, u64)>) -> String {
    let counts = counts.into_iter().filter(|(_, count)| *count > 0);
    let parts: Vec<_> =
        counts.map(|(word, count)| format!("{count} {}", word.replace('_', " "))).collect();
    if parts.is_empty() { "none".into() } else { parts.join(", ") }
}

fn timing(times: &Distribution) -> String {
    let within = |percent| times.percentile(percent).map_or("no bound".into(), time);
    match times.count() {
        0 => "none".into(),
        count => format!("{count}, half within {}, 99% within {}", within(50), within(99)),
    }
}

fn size(bytes: f64) -> String {
    let units = [("TiB", 40), ("GiB", 30), ("MiB", 20), ("KiB", 10)];
    let mut amounts = units.iter().map(|(unit, shift)| (bytes / (1u64 << shift) as f64, unit));
    let amount = amounts.find(|(amount, _)| *amount >= 1.0);
    amount.map_or_else(|| format!("{bytes} B"), |(amount, unit)| format!("{amount:.1} {unit}"))
}

fn time(seconds: f64) -> String {
    let (whole, micros) = (seconds as u64, (seconds * 1e6).round());
    match micros as u64 {
        0 => "0s".into(),
        1..1000 => format!("{micros}µs"),
        1000..1_000_000 => format!("{}ms", micros / 1e3),
        1_000_000..60_000_000 => format!("{}s", (micros / 1e5).round() / 10.0),
        _ => format!("{}d {}h {}min", whole / 86_400, whole / 3600 % 24, whole / 60 % 60),
    }
}
