//! Drives the real `hpprd` over real sockets.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod accounts;
mod add;
mod audit;
mod backup;
mod browser;
mod cache_access;
mod cache_disk;
mod cache_edge;
mod cache_freshness;
mod cache_load;
mod cache_model;
#[cfg(feature = "cli")]
mod cache_network;
mod conditional;
mod crowds;
mod damage;
mod damage_index;
mod damage_mirrored;
mod damage_tools;
mod dashboard;
mod detach;
mod edge;
mod edge_damage;
mod edge_failures;
mod edge_origins;
mod edge_progress;
mod edge_rollback;
mod envelopes;
mod exchange;
#[cfg(feature = "object-store")]
mod failover;
#[cfg(feature = "object-store")]
mod failover_clients;
#[cfg(feature = "object-store")]
mod failover_history;
#[cfg(feature = "object-store")]
mod failover_samples;
#[cfg(feature = "object-store")]
mod failover_standby;
#[cfg(feature = "object-store")]
mod failover_tails;
mod first_start;
mod format;
#[cfg(feature = "object-store")]
mod format_samples;
mod full_disk;
mod gateway;
mod gateway_manifests;
mod gc;
mod get;
mod hashes;
mod hello;
mod http;
mod ingest;
mod kills;
mod large;
mod limits;
mod list;
mod local;
mod matrix;
mod members;
mod monitoring;
mod paging;
mod partitions;
mod pipelines;
mod privacy;
mod quib;
mod quib_handshake;
mod quota;
mod reload;
mod restart;
mod revocation;
mod sessions;
mod settings;
mod signatures;
mod site;
mod slow_uploads;
mod sockets;
mod start_failures;
mod starting;
mod stopping;
mod store;
mod stream_failures;
mod streams;
mod suite;
#[cfg(feature = "object-store")]
mod tier;
#[cfg(feature = "object-store")]
mod tier_faults;
#[cfg(feature = "object-store")]
mod tier_room;
mod udp;
mod unproven;
mod watch;
mod watch_extras;
mod watch_resume;
mod ws;

use hppr::packet::{Hash, Kind, Packet};

/// `packet` with its last byte changed, so that no layer matches its hash.
fn with_wrong_hash(packet: &[u8]) -> Vec<u8> {
    let mut bytes = packet.to_vec();
    *bytes.last_mut().unwrap() ^= 1;
    bytes
}

/// A Seal whose hashes are right, and whose signature is another key's.
fn with_wrong_signature(seal: &[u8]) -> Vec<u8> {
    let plex = seal.splitn(4, |&byte| byte == b'\n').nth(3).unwrap();
    let head = hppr::packet::Head::parse(seal).unwrap();
    let signature = support::key("forger").sign(&head.plex.unwrap().hash.digest);
    let lines = format!("Seal-By: {}\nSeal-Sig: {signature}\n", head.seal.unwrap().signer);
    layer(Kind::Seal, &[lines.as_bytes(), plex].concat())
}

/// `body` under the markline that it hashes to, whether or not it is well formed.
fn layer(kind: Kind, body: &[u8]) -> Vec<u8> {
    let hash = Hash { kind, digest: blake3::hash(body).into() };
    [format!("🖧: {hash}\n").as_bytes(), body].concat()
}

/// A packet's bytes up to and including the blank line.
fn head_of(packet: &Packet) -> &[u8] {
    &packet.bytes()[..packet.head().frame.head_len]
}

/// Replaces the policy of the account `name`.
fn set_policy(server: &support::Server, name: &str, rules: &[&str]) {
    let rules: String = rules.iter().map(|rule| format!("ACL-Rule: {rule}\n")).collect();
    let input =
        format!("Seal-By: ring0\nGroup: repo\nAPI: admin/ring1\nKey: {name}/policy\n{rules}");
    server.ring0().added(input);
}
