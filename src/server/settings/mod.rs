//! The settings, and the flags, variables and file that they come from.

mod bind;
mod declared;
mod edge;
mod failover;
mod file;
mod given;
mod key;
mod loaded;
mod print;
mod site;
mod tls;
mod values;

pub(super) use declared::AccessLogFormat;
pub use declared::{LogFormat, Settings};
pub use given::SettingsError;
pub use loaded::LoadedSettings;
pub(super) use site::{Site, is_host, is_label};
pub(super) use tls::{HTTP2, TlsConfigs};
