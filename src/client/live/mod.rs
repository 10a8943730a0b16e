//! Live streams: Seals whose data flows before they are closed.

mod publisher;
mod subscriber;

pub use publisher::Publisher;
pub use subscriber::Subscriber;
