//! An open connection, and how it ends.

use std::net::SocketAddr;
use std::time::Duration;

use super::input::Input;
use super::link::Link;
use super::output::Output;
use super::permit::ConnectionPermit;
use crate::runtime::within;

/// How long input is still taken after the last response.
pub(crate) const LINGER_TIME: Duration = Duration::from_secs(2);

pub(crate) struct Connection<L> {
    pub(crate) link: L,
    pub(crate) input: Input,
    pub(crate) output: Output,
    pub(crate) peer: Option<SocketAddr>,
    /// The socket's own peer, if that is a trusted proxy.
    pub(crate) proxy: Option<SocketAddr>,
    pub(crate) permit: ConnectionPermit,
}

impl<L: Link> Connection<L> {
    pub(crate) async fn close(&mut self) {
        close(&self.link, &mut self.input, &mut self.output).await;
    }
}

/// Sends what is left and closes. Closing with unread input would reset the connection, and the
/// peer could lose the last response, so input is taken for a moment longer.
pub(crate) async fn close(link: &impl Link, input: &mut Input, output: &mut Output) {
    if output.flush(link).await.is_err() {
        return;
    }
    within(LINGER_TIME, async {
        link.finish().await;
        input.discard_all(link).await;
    })
    .await;
}
