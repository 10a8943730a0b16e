//! What every transport of a session looks like.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use crate::client::Error;
use crate::packet::Verifier;
use crate::wire::Hello;

/// A reliable stream in both directions.
///
/// Each call waits at most `wait`, which may be zero, and gives `None` if nothing moved. That lets
/// one thread serve both directions, also over a transport that cannot be split in two.
pub(in crate::client) trait ByteStream: Send {
    /// `None` until the handshakes of all layers are over. Nothing else may be called before.
    fn shake_hands(&mut self, _wait: Duration) -> Result<Option<()>, Error> {
        Ok(Some(()))
    }

    /// `Some(0)` is the end of the peer's output.
    fn read(&mut self, buffer: &mut [u8], wait: Duration) -> io::Result<Option<usize>>;

    /// After `None`, the next call must start with the same bytes: some may be on their way.
    fn write(&mut self, bytes: &[u8], wait: Duration) -> io::Result<Option<usize>>;

    /// Tells the peer that no more will be written. Reading goes on. It is called until `Some`.
    fn finish_writing(&mut self, wait: Duration) -> io::Result<Option<()>>;

    /// The HELLO of a transport whose handshake carries one, and the key that signed that handshake.
    fn handshake_hello(&self) -> Option<(Hello, Option<Verifier>)> {
        None
    }
}

/// Sorts a wait that ended early or without bytes from a failure.
pub(super) fn moved(result: io::Result<usize>) -> io::Result<Option<usize>> {
    result.map(Some).or_else(|error| match error.kind() {
        ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted => Ok(None),
        _ => Err(error),
    })
}

/// Repeats `attempt` until it gives something, for at most `timeout`.
pub(super) fn retry_until_timeout<T>(
    timeout: Duration,
    mut attempt: impl FnMut(Duration) -> io::Result<Option<T>>,
) -> Result<T, Error> {
    let started = Instant::now();
    while started.elapsed() < timeout {
        let wait = timeout.min(Duration::from_secs(1));
        if let Some(value) = attempt(wait).map_err(Error::Disconnected)? {
            return Ok(value);
        }
    }
    Err(Error::Timeout(timeout))
}
