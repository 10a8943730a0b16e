//! The `hppr` tool and the client library, against the real server and against one that lies.

#[path = "../support/mod.rs"]
mod support;

mod admin;
mod admin_groups;
#[cfg(feature = "tokio")]
mod async_client;
#[cfg(feature = "tokio")]
mod async_streams;
mod checks;
mod commands;
mod conditional;
mod content;
mod discovery;
mod du;
mod exchange;
mod export;
mod feeds;
mod fetch;
mod groups;
mod join_replies;
mod library;
mod listings;
mod local;
mod manual;
mod mock;
mod offline;
mod publish;
mod publish_repair;
mod readme;
mod reference_client;
mod reference_server;
mod ssh;
mod status;
mod streams;
mod sync;
mod sync_damage;
mod sync_faults;
mod tls;
mod tool;
mod transports;
mod watch;
mod websocket;
