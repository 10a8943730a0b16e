//! Commands, envelopes, HELLO, errors and vias: what travels, apart from how it travels.

#[cfg(feature = "server")]
pub(crate) mod add;
mod command;
mod envelope;
pub(crate) mod feed;
mod hello;
mod if_tip;
#[doc(hidden)]
pub mod quib;
mod refusal;
mod response;
pub(crate) mod session;
mod via;

pub use command::{Command, Flow};
#[cfg(feature = "server")]
pub(crate) use command::{ResultMode, command_table};
pub use envelope::Envelope;
pub(crate) use hello::is_nearby;
#[cfg(feature = "server")]
pub(crate) use hello::{ACTIVE_ROLE, ROLE_HEADER};
pub use hello::{HELLO_REQUEST, Hello, Transport};
pub use if_tip::IfTip;
pub(crate) use refusal::{NOT_ACTIVE, OUT_OF_TOUCH};
pub use refusal::{Refusal, RefusalKind};
pub use response::Response;
pub use via::{Scheme, Via, ViaError};

/// The path that takes message requests over HTTP.
pub const HTTP_PATH: &str = "/hppr";
/// The content type of requests and responses over HTTP.
pub const HTTP_CONTENT_TYPE: &str = "protocol/hppr";
/// The session socket in every data folder.
pub const SOCKET_FILE: &str = "hppr.sock";
/// The file in a data folder that holds the secret key of a ring0 member.
pub const RING0_KEY_FILE: &str = "ring0.key";
