//! Moves a session's bytes over a tokio socket.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep, timeout};

use super::socket::{self, Readiness, unblock};
use crate::client::transport::{ByteStream, Endpoint};
use crate::client::{Error, Identity};
use crate::packet::Tai;
use crate::wire::session::{Buffers, Session};
use crate::wire::{Flow, Scheme};

pub(super) struct Driver {
    pub(super) session: Session,
    stream: Box<dyn ByteStream>,
    readiness: Arc<Readiness>,
    scratch: Box<[u8]>,
    /// When a byte last moved, or the wait began.
    pub(super) since: Instant,
    /// It may be early, so that it is not set again for each request.
    timer: Pin<Box<Sleep>>,
    /// The sending side is to be ended.
    pub(super) must_finish_writing: bool,
}

impl Driver {
    /// Connects, and waits for HELLO.
    pub(super) async fn open(endpoint: &Endpoint) -> Result<Self, Error> {
        let scheme = endpoint.via.scheme();
        if !matches!(scheme.flow(), Flow::Session | Flow::Local) || scheme == Scheme::Quib {
            return Err(Error::Unsupported(format!(
                "the async client has no session over {scheme}: use tcp, unix, ws or wss"
            )));
        }
        let readiness = Arc::default();
        let mut stream = socket::open(endpoint, &readiness).await?;
        let handshake = poll_fn(|context| {
            readiness.poll(context, || stream.shake_hands(Duration::ZERO).transpose())
        });
        timeout(endpoint.timeout, handshake)
            .await
            .map_err(|_| Error::Timeout(endpoint.timeout))??;
        let since = Instant::now();
        let mut driver = Self {
            session: Session::new(
                endpoint.peer(),
                endpoint.window,
                endpoint.timeout,
                since.into_std(),
            ),
            stream,
            readiness,
            scratch: vec![0; Buffers::READ_BYTES].into(),
            since,
            timer: Box::pin(sleep(endpoint.timeout)),
            must_finish_writing: false,
        };
        driver.wait_for(Session::poll_hello).await?;
        Ok(driver)
    }

    pub(super) async fn log_in(mut self, identity: &Identity) -> Result<Self, Error> {
        let identity = identity.clone();
        unblock(move || self.session.peer.log_in(&identity).map(|()| self)).await
    }

    pub(super) async fn is_login_taken(&mut self) -> Result<bool, Error> {
        self.session.try_login(Tai::now());
        self.wait_for(Session::poll_login).await
    }

    /// Moves bytes until `poll` gives something. It learns of a failure or a time-out from the session.
    pub(super) async fn wait_for<T>(
        &mut self,
        mut poll: impl FnMut(&mut Session) -> Result<Option<T>, Error>,
    ) -> Result<T, Error> {
        loop {
            if let Some(value) = poll(&mut self.session)? {
                return Ok(value);
            }
            self.move_bytes(Some(self.session.buffers.timeout())).await?;
        }
    }

    /// Waits until some have moved, or the input has ended, which it does after `limit` too.
    pub(super) async fn move_bytes(&mut self, limit: Option<Duration>) -> Result<(), Error> {
        if self.session.buffers.has_ended() {
            return Err(Error::abandoned());
        }
        self.since = Instant::now();
        poll_fn(|context| self.poll_move(context, limit)).await;
        Ok(())
    }

    /// As [`Self::move_bytes`], with the limit counted from [`Self::since`].
    pub(super) fn poll_move(
        &mut self,
        context: &mut Context<'_>,
        limit: Option<Duration>,
    ) -> Poll<()> {
        let Self {
            session: Session { buffers, .. },
            stream,
            readiness,
            scratch,
            must_finish_writing,
            ..
        } = self;
        let now = Instant::now();
        let step = || {
            let has_written = write(&mut **stream, buffers, must_finish_writing, now);
            match stream.read(scratch, Duration::ZERO) {
                Ok(None) => {
                    readiness.expect_input();
                    return has_written.then_some(());
                }
                Ok(Some(0)) => buffers.handle_end(Error::closed()),
                Ok(Some(count)) => buffers.handle_input(&scratch[..count], now.into_std()),
                Err(cause) => buffers.handle_end(Error::Disconnected(cause)),
            }
            Some(())
        };
        if readiness.poll(context, step).is_ready() {
            self.since = now;
            return Poll::Ready(());
        }
        let Some((limit, deadline)) = limit.and_then(|it| Some((it, self.since.checked_add(it)?)))
        else {
            return Poll::Pending;
        };
        loop {
            if deadline < self.timer.deadline() || self.timer.is_elapsed() {
                self.timer.as_mut().reset(deadline);
            }
            std::task::ready!(self.timer.as_mut().poll(context));
            if self.timer.deadline() == deadline {
                break;
            }
        }
        self.session.buffers.handle_end(Error::Timeout(limit));
        Poll::Ready(())
    }
}

/// False if nothing has changed. After a failure the next read says why.
fn write(
    stream: &mut dyn ByteStream,
    buffers: &mut Buffers,
    must_finish: &mut bool,
    now: Instant,
) -> bool {
    match buffers.poll_transmit().map(|bytes| stream.write(bytes, Duration::ZERO)) {
        None => {
            *must_finish =
                *must_finish && matches!(stream.finish_writing(Duration::ZERO), Ok(None));
            return false;
        }
        Some(Ok(None)) => return false,
        Some(Ok(Some(count))) => buffers.handle_written(count, now.into_std()),
        Some(Err(_)) => {
            buffers.handle_write_failure();
            *must_finish = true;
        }
    }
    true
}
