//! Sessions and the local endpoint: packets back to back, whose responses keep their order.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use futures_lite::future::poll_once;

use super::context::Context;
use crate::packet::Frame;
use crate::repo::Reply;
use crate::runtime::Pace;
use crate::server::connection::{
    Connection, End, Input, Link, Output, SMALL_REQUEST_BYTES, TimeLimit,
};
use crate::server::metrics::{Arrival, Dropped, Transport};
use crate::server::pipeline::{Caller, OwnedRequest, Responder, SessionAuth};
use crate::wire::Refusal;

/// How many pipelined requests have their signatures checked together.
const BATCH_REQUESTS: usize = 32;

struct Session<L> {
    context: Rc<Context>,
    connection: Connection<L>,
    caller: Caller,
    /// For the request that has begun to arrive.
    time_limit: Option<TimeLimit>,
}

struct Responses<'a, L> {
    link: &'a L,
    output: &'a mut Output,
    peer: Option<SocketAddr>,
}

impl<L: Link> Responder for Responses<'_, L> {
    fn turn_to(&mut self, _: usize) -> Option<SocketAddr> {
        self.peer
    }

    async fn send(&mut self, answer: Result<Reply, Refusal>) -> Result<(), End> {
        Ok(self.output.send(self.link, answer.unwrap_or_else(|refusal| (&refusal).into())).await?)
    }

    async fn flush(&mut self) -> Result<(), End> {
        Ok(self.output.flush(self.link).await?)
    }
}

fn split<L>(connection: &mut Connection<L>) -> (&mut Input, Responses<'_, L>) {
    let Connection { link, input, output, peer, .. } = connection;
    (input, Responses { link, output, peer: *peer })
}

/// The small requests that have wholly arrived, the first of which has `first`. One that is broken
/// is left for the next batch, which ends the session.
fn frames(mut rest: &[u8], first: Frame) -> impl Iterator<Item = (&[u8], Option<Frame>)> {
    let mut known = Some(first);
    let next = move || {
        let frame = known.take().or_else(|| Frame::of(rest).ok())?;
        let bytes;
        (bytes, rest) = rest.split_at_checked(frame.total_len())?;
        (bytes.len() <= SMALL_REQUEST_BYTES).then_some((bytes, Some(frame)))
    };
    std::iter::from_fn(next).take(BATCH_REQUESTS)
}

pub(super) async fn serve<L: Link>(
    context: Rc<Context>,
    connection: Connection<L>,
    auth: SessionAuth,
) {
    let transport = match (&auth, connection.peer) {
        (SessionAuth::Local(_), _) => Transport::Local,
        (_, None) => Transport::Unix,
        _ => L::TRANSPORT,
    };
    let mut session =
        Session { context, connection, caller: Caller::new(auth, transport), time_limit: None };
    let Err(end) = session.run().await;
    Box::pin(session.end(end)).await;
}

impl<L: Link> Session<L> {
    async fn run(&mut self) -> Result<std::convert::Infallible, End> {
        let pipeline = self.context.pipeline.clone();
        loop {
            let Connection { link, input, .. } = &mut self.connection;
            if input.bytes().is_empty() {
                input.read_by(link, Instant::now() + pipeline.settings().idle_time).await?;
            }
            let guard = pipeline.begin_work()?;
            let stream = self.serve_arrived().await?;
            // A stream has no end that a stop could wait for.
            drop(guard);
            if let Some(request) = stream {
                Box::pin(self.serve_stream(*request)).await?;
            }
        }
    }

    /// Serves requests until none has begun to arrive and no write is in flight, or one opens a stream.
    async fn serve_arrived(&mut self) -> Result<Option<Box<OwnedRequest>>, End> {
        let mut pace = Pace::start();
        loop {
            let (pipeline, caller) = (&self.context.pipeline, &mut self.caller);
            let (input, mut responses) = split(&mut self.connection);
            let stream = match (input.frame()?, input.bytes().len()) {
                (Some(frame), _) if frame.total_len() > SMALL_REQUEST_BYTES => {
                    let limit =
                        self.time_limit.get_or_insert_with(|| TimeLimit::new(&pipeline.settings()));
                    let source = (responses.link, &mut *input, limit);
                    Box::pin(pipeline.serve_large(frame, source, caller, &mut responses)).await?
                }
                (Some(frame), arrived) if frame.total_len() <= arrived => {
                    let (batch, arrival) =
                        (frames(input.bytes(), frame), Arrival::now(caller.transport));
                    let served = pipeline.serve(batch, arrival, caller, &mut responses).await?;
                    input.consume(served.bytes);
                    served.stream
                }
                (_, 0) if caller.in_flight.is_empty() => {
                    return responses.flush().await.map(|()| None);
                }
                _ => {
                    self.wait_for_input_or_write().await?;
                    continue;
                }
            };
            self.time_limit = None;
            if stream.is_some() {
                return Ok(stream);
            }
            if !input.bytes().is_empty() {
                pace.step().await;
                if pipeline.repo.is_stopping() {
                    return Err(End::Closed);
                }
            }
        }
    }

    async fn wait_for_input_or_write(&mut self) -> Result<(), End> {
        let (pipeline, in_flight) = (&self.context.pipeline, &mut self.caller.in_flight);
        let (input, mut responses) = split(&mut self.connection);
        let limit = (!input.bytes().is_empty())
            .then(|| self.time_limit.get_or_insert_with(|| TimeLimit::new(&pipeline.settings())));
        while let Some(Some(answer)) = poll_once(in_flight.next()).await {
            responses.send(answer).await?;
        }
        responses.flush().await?;
        if limit.is_none() && in_flight.is_empty() {
            return Ok(());
        }
        let link = responses.link;
        let read = async {
            match limit {
                Some(limit) => input.read_within(link, limit).await,
                None => input.read(link).await?.then_some(()).ok_or(End::Closed),
            }
        };
        match in_flight.next_or(read).await {
            Ok(answer) => responses.send(answer).await,
            Err(read) => read,
        }
    }

    async fn serve_stream(&mut self, request: OwnedRequest) -> Result<(), End> {
        self.caller.in_flight.settle(&mut split(&mut self.connection).1).await?;
        let refusal = self.context.streams.serve(&mut self.connection, request).await?;
        let (_, mut responses) = split(&mut self.connection);
        if let Some(refusal) = refusal {
            responses.send(Err(refusal)).await?;
        }
        responses.flush().await
    }

    async fn end(mut self, end: End) {
        if matches!(end, End::Fatal(_)) {
            self.context.pipeline.count_drop(Dropped::FatalError);
        }
        let (_, mut responses) = split(&mut self.connection);
        if self.caller.in_flight.settle(&mut responses).await.is_err() {
            return;
        }
        match end {
            End::Closed => {}
            End::Fatal(refusal) => drop(responses.send(Err(refusal)).await),
            End::FatalLine(refusal) => {
                responses.output.buffer.extend(format!("{}\n", refusal.into_fatal()).bytes())
            }
        }
        self.connection.close().await;
    }
}
