//! The server: transports give frames to one pipeline, and take its responses.

mod bind;
mod connection;
mod error;
mod maintenance;
mod metrics;
mod monitor;
mod pipeline;
mod run;
mod settings;
mod shard;
mod state;
mod streams;
mod transport;
mod web;

pub use error::ServerError;
pub use maintenance::{backup, check, gc, promote, reset_password, restore};
pub use run::Server;
pub use settings::{LoadedSettings, LogFormat, Settings, SettingsError};
