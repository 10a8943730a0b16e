//! The metrics, in Prometheus's text format.

use std::fmt::{Display, Write};

use super::figures::{drops, figures, origins, readiness};
use crate::edge::{OriginState, OriginStatus};
use crate::server::metrics::{BOUNDS_MICROS, Distribution, RequestCount, ShardMeters};
use crate::server::state::ServerState;
use crate::server::web::Sites;

#[derive(Default)]
struct Page {
    text: String,
    /// The metric that samples belong to.
    name: &'static str,
}

impl Page {
    fn start(&mut self, name: &'static str, kind: &str, help: &str) {
        let _ = writeln!(self.text, "# HELP hpprd_{name} {help}\n# TYPE hpprd_{name} {kind}");
        self.name = name;
    }

    fn start_plain(&mut self, name: &'static str, help: &str) {
        self.start(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
    }

    fn sample(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        // A prefix may hold either, and no line break.
        let escaped = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"");
        let pairs: Vec<_> =
            labels.iter().map(|(name, text)| format!("{name}=\"{}\"", escaped(text))).collect();
        let labels =
            if pairs.is_empty() { String::new() } else { format!("{{{}}}", pairs.join(",")) };
        let _ = writeln!(self.text, "hpprd_{}{suffix}{labels} {value}", self.name);
    }

    fn histogram(&mut self, labels: &[(&str, &str)], times: &Distribution) {
        let bounds = BOUNDS_MICROS.iter().map(|&micros| (micros as f64 / 1e6).to_string());
        for (bound, count) in bounds.chain(["+Inf".into()]).zip(times.up_to) {
            self.sample("_bucket", &[labels, &[("le", &bound)]].concat(), count);
        }
        self.sample("_sum", labels, times.sum_seconds);
        self.sample("_count", labels, times.count());
    }
}

fn push_origins(page: &mut Page, origins: &[OriginStatus]) {
    if origins.is_empty() {
        return;
    }
    page.start_plain("origin_state", "1 for the state that a prefix's origin is in.");
    for origin in origins {
        for state in OriginState::ALL {
            let labels = [("prefix", origin.prefix.as_str()), ("state", state.word())];
            page.sample("", &labels, u8::from(state == origin.state));
        }
    }
    page.start_plain(
        "origin_lag_seconds",
        "Time since the edge was in step with a prefix's origin.",
    );
    for origin in origins {
        page.sample("", &[("prefix", origin.prefix.as_str())], origin.lag.as_millis() as f64 / 1e3);
    }
}

fn push_sites(page: &mut Page, sites: &Sites) {
    let totals = sites.totals();
    if totals.is_empty() {
        return;
    }
    page.start_plain(
        "site_requests_total",
        "A site's HTTP requests, by the class of their status.",
    );
    for (site, totals) in &totals {
        for (count, class) in totals.responses.iter().zip(1..) {
            page.sample("", &[("site", site), ("status", &format!("{class}xx"))], count);
        }
    }
    page.start_plain("site_bytes_total", "Bytes of the bodies that a site has sent.");
    for (site, totals) in &totals {
        page.sample("", &[("site", site)], totals.body_bytes);
    }
}

pub(super) fn render(server: &ServerState) -> String {
    let (meters, mut page) = (&server.meters, Page::default());
    page.start_plain("build_info", "The server's version.");
    page.sample("", &[("version", env!("CARGO_PKG_VERSION"))], 1);
    for figure in [readiness(server)].into_iter().chain(figures(server)) {
        page.start_plain(figure.name, figure.help);
        page.sample("", &[], figure.value);
    }

    push_origins(&mut page, &origins(server));
    push_sites(&mut page, &server.web.sites.latest());

    page.start_plain("requests_total", "Requests that were answered.");
    for RequestCount { command, transport, result, count } in meters.requests() {
        page.sample(
            "",
            &[("command", &command), ("transport", transport), ("result", result)],
            count,
        );
    }
    page.start("request_duration_seconds", "histogram", "Time from a request to its answer.");
    for (command, times) in meters.latencies() {
        page.histogram(&[("command", &command)], &times);
    }
    page.start("sync_duration_seconds", "histogram", "Time to sync a batch of writes.");
    page.histogram(&[], &Distribution::of([&**meters.syncs]));
    page.start_plain("drops_total", "Connections, streams and datagrams that were dropped.");
    for (reason, count) in drops(server) {
        page.sample("", &[("reason", reason)], count);
    }

    let mut for_each_shard = |name, help, read: fn(&ShardMeters) -> f64| {
        page.start_plain(name, help);
        for (number, shard) in meters.shards.iter().enumerate() {
            page.sample("", &[("shard", &number.to_string())], read(shard));
        }
    };
    for_each_shard("shard_requests_total", "Requests that a shard answered.", |shard| {
        shard.request_count() as f64
    });
    for_each_shard("shard_cpu_seconds_total", "CPU time of a shard's thread.", |shard| {
        shard.cpu_micros.get() as f64 / 1e6
    });
    page.text
}
