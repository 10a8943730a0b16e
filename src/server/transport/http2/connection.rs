//! An HTTP/2 connection: its streams, its bounds and its end.

use std::collections::VecDeque;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{self, Poll};
use std::time::Instant;

use h2::Reason;

use super::outflow::{CHUNK_BYTES, Chunk, Outflow};
use super::pipe::Pipe;
use super::stream;
use crate::runtime::{Pace, until};
use crate::server::connection::{Connection, End, LINGER_TIME, Link};
use crate::server::metrics::Dropped;
use crate::server::transport::context::Context;
use crate::server::transport::route::Remote;

const MAX_STREAMS: u32 = 128;
/// As HTTP/2 counts them, with 32 bytes for each header.
const MAX_HEAD_BYTES: u32 = 20 << 10;
const STREAM_WINDOW_BYTES: u32 = 256 << 10;
const CONNECTION_WINDOW_BYTES: u32 = 1 << 20;
/// A browser that leaves a page resets all of its streams. Each response that ends earns one back.
const MAX_RESETS: u32 = 4 * MAX_STREAMS;

type Serving<'a> = Pin<Box<dyn Future<Output = Result<(), End>> + 'a>>;

struct Session<'a> {
    context: &'a Context,
    remote: Remote,
    outflow: &'a Outflow,
    h2: h2::server::Connection<Pipe, Chunk>,
    streams: VecDeque<Serving<'a>>,
    resets_left: u32,
    has_served: bool,
}

pub(crate) async fn serve<L: Link>(context: Rc<Context>, mut connection: Connection<L>) {
    let remote = Remote {
        address: connection.peer,
        is_trusted_proxy: connection.proxy.is_some(),
        has_tls: L::HAS_TLS,
    };
    if run(&context, &mut connection, remote).await.is_ok() {
        connection.close().await;
    }
}

async fn run(
    context: &Context,
    connection: &mut Connection<impl Link>,
    remote: Remote,
) -> Result<(), End> {
    let (pipeline, pipe, outflow, pace) =
        (&context.pipeline, Pipe::default(), &Outflow::default(), &mut Pace::start());
    let mut handshake = pin!(
        h2::server::Builder::new()
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(MAX_HEAD_BYTES)
            .max_pending_accept_reset_streams(MAX_STREAMS as usize)
            .max_local_error_reset_streams(Some(MAX_RESETS as usize))
            .initial_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_send_buffer_size(2 * CHUNK_BYTES)
            .handshake(pipe.clone())
    );
    let deadline = Instant::now() + pipeline.settings().request_time;
    let h2 = loop {
        let greeted = pipe.wait(&connection.link, pace, |context| handshake.as_mut().poll(context));
        match until(deadline, greeted).await.ok_or(End::Closed)?? {
            Some(h2) => break h2.map_err(|_| End::Closed)?,
            None => pipe.flush(connection).await?,
        }
    };
    let streams = VecDeque::new();
    let mut session = Session {
        context,
        remote,
        outflow,
        h2,
        streams,
        resets_left: MAX_RESETS,
        has_served: false,
    };
    let (mut idle_at, mut is_leaving, mut guard) =
        (Instant::now() + pipeline.settings().idle_time, false, None);
    let mut is_drained = false;
    loop {
        let is_idle = session.streams.is_empty();
        // With no stream and all output sent, only input can give `h2` anything to do.
        let needs_input = is_idle && !is_leaving && is_drained;
        let working = pipe.wait(&connection.link, pace, |context| {
            if needs_input && !pipe.has_input() { Poll::Pending } else { session.poll(context) }
        });
        let waited = if is_idle { until(idle_at, working).await } else { Some(working.await) };
        let is_over = waited.transpose()?.is_some_and(|over| over.is_some());
        if session.has_served && guard.is_none() {
            guard = pipeline.begin_work().ok();
        }
        is_drained = pipe.has_room() && outflow.is_empty();
        pipe.flush(connection).await?;
        guard.take_if(|_| session.streams.is_empty() && outflow.is_empty());
        let now = Instant::now();
        if std::mem::take(&mut session.has_served) || !session.streams.is_empty() {
            idle_at = now + pipeline.settings().idle_time;
        }
        if is_over || (is_leaving && now >= idle_at) {
            return Ok(());
        } else if !is_leaving && (now >= idle_at || pipeline.repo.is_stopping()) {
            session.h2.graceful_shutdown();
            (is_leaving, idle_at) = (true, now + LINGER_TIME);
        }
    }
}

impl Session<'_> {
    /// Ready once the connection is over.
    fn poll(&mut self, context: &mut task::Context<'_>) -> Poll<()> {
        let mut has_run = false;
        loop {
            // This also writes what the streams have queued.
            let count = self.streams.len();
            while let Poll::Ready(next) = self.h2.poll_accept(context) {
                let Some(Ok((request, mut respond))) = next else { return Poll::Ready(()) };
                // `h2` no longer counts a stream that has been reset, although its work may go on.
                if self.streams.len() >= 2 * MAX_STREAMS as usize
                    || self.context.pipeline.repo.is_stopping()
                {
                    respond.send_reset(Reason::REFUSED_STREAM);
                    self.count_reset();
                    continue;
                }
                self.streams.push_back(Box::pin(stream::serve(
                    self.context,
                    (self.remote, self.outflow),
                    request,
                    respond,
                )));
            }
            if self.streams.is_empty() || (has_run && self.streams.len() == count) {
                return Poll::Pending;
            }
            self.run_streams(context);
            has_run = true;
        }
    }

    fn run_streams(&mut self, context: &mut task::Context<'_>) {
        self.has_served = true;
        for _ in 0..self.streams.len() {
            let Some(mut stream) = self.streams.pop_front() else { break };
            match stream.as_mut().poll(context) {
                Poll::Pending => self.streams.push_back(stream),
                Poll::Ready(Ok(())) => self.resets_left = MAX_RESETS.min(self.resets_left + 1),
                Poll::Ready(Err(_)) => self.count_reset(),
            }
        }
        // So that they take turns at the connection's room.
        self.streams.rotate_left(self.streams.len().min(1));
    }

    fn count_reset(&mut self) {
        if self.resets_left == 1 {
            self.context.pipeline.count_drop(Dropped::FatalError);
            self.h2.abrupt_shutdown(Reason::ENHANCE_YOUR_CALM);
        }
        self.resets_left = self.resets_left.saturating_sub(1);
    }
}
