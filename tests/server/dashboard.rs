//! The Grafana dashboard and the alert rules in `monitoring/`.

use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::cache_edge::cache_edge;
use crate::edge::follow;
use crate::monitoring::{METRICS, get};
use crate::support::Server;

const DASHBOARD: &str = include_str!("../../monitoring/dashboard.json");
const ALERTS: &str = include_str!("../../monitoring/alerts.yml");

fn promtool(words: &[&str], input: Option<&Path>) {
    let mut command = Command::new("promtool");
    command.args(words).current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/monitoring"));
    input.inspect(|file| _ = command.stdin(std::fs::File::open(file).unwrap()));
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
    );
}

#[test]
fn they_name_only_metrics_that_servers_have() {
    let origin = Server::start();
    let edges = [
        cache_edge(&origin.socket_via(), &["--site=a=//u/a//"]),
        follow(&origin.socket_via(), &[METRICS]),
    ];
    edges[0].anyone().get("//u/a//k");
    let pages = edges.each_ref().map(|edge| get(edge, "/metrics").1).concat();
    let is_in_name = |letter: char| letter.is_ascii_lowercase() || letter == '_';
    let words = [DASHBOARD, ALERTS].into_iter().flat_map(|text| text.split(|it| !is_in_name(it)));
    let mut missing = Vec::from_iter(words.filter(|word| word.starts_with("hpprd_")));
    missing
        .retain(|name| ![' ', '{'].iter().any(|next| pages.contains(&format!("\n{name}{next}"))));
    assert_eq!(
        missing,
        [
            "hpprd_upload_lag_seconds",
            "hpprd_active",
            "hpprd_standby_registered",
            "hpprd_standby_registered"
        ],
        "only a server with an object store has those"
    );
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_rules_the_dashboards_queries_and_a_cache_edges_metrics() {
    promtool(&["check", "rules", "alerts.yml"], None);
    promtool(&["test", "rules", "alerts_test.yml"], None);

    let dashboard: Value =
        serde_json::from_str(&DASHBOARD.replace("$__rate_interval", "5m")).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|it| it["targets"].as_array().unwrap());
    let rules = targets
        .zip(0..)
        .map(|(it, number)| json!({ "record": format!("query:{number}"), "expr": it["expr"] }));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(
        &file,
        json!({ "groups": [{ "name": "dashboard", "rules": Vec::from_iter(rules) }] }).to_string(),
    )
    .unwrap();
    promtool(&["check", "rules", file.path().to_str().unwrap()], None);

    let origin = Server::start();
    let edge = cache_edge(&format!("//u/a\"b\\/={}", origin.socket_via()), &[]);
    std::fs::write(&file, get(&edge, "/metrics").1).unwrap();
    promtool(&["check", "metrics"], Some(file.path()));
}
