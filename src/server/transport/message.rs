//! The message flow over HTTP: `POST /hppr`.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Instant;

use crate::packet::PacketError;
use crate::repo::Reply;
use crate::server::connection::{ByteSource, End, Input, SMALL_REQUEST_BYTES, TimeLimit};
use crate::server::metrics::{Arrival, Dropped, Transport};
use crate::server::pipeline::{Caller, Pipeline, Responder, SessionAuth};
use crate::server::web::{Failure, RequestHead, Response};
use crate::wire::{Flow, HTTP_CONTENT_TYPE, HTTP_PATH, Refusal};

const MAX_BODY_BYTES: u64 = 35 << 20;

/// What matters of a `POST /hppr`.
pub(super) struct Post {
    body_len: usize,
    keep_alive: bool,
    pub(super) expects_continue: bool,
}

impl Post {
    pub(super) fn of(head: &RequestHead<'_>) -> Result<Self, Failure> {
        if head.path != HTTP_PATH {
            return Err(Failure("404 Not Found", "", "HPPR requests go to POST /hppr."));
        }
        if head.method != "POST" {
            return Err(Failure(
                "405 Method Not Allowed",
                "Allow: POST\r\n",
                "HPPR requests go to POST /hppr.",
            ));
        }
        let length = head.value("content-length");
        let Some(length) = length.filter(|_| head.value("transfer-encoding").is_none()) else {
            return Err(Failure(
                "411 Length Required",
                "",
                "Send a Content-Length, and no chunks.",
            ));
        };
        let Some(body_len) = length.parse().ok().filter(|&len: &u64| len <= MAX_BODY_BYTES) else {
            return Err(Failure("413 Content Too Large", "", "The body is larger than 35 MiB."));
        };
        let media_type = head.value("content-type").and_then(|value| value.split(';').next());
        if !media_type.is_some_and(|found| found.trim().eq_ignore_ascii_case(HTTP_CONTENT_TYPE)) {
            return Err(Failure(
                "415 Unsupported Media Type",
                "",
                "The Content-Type must be protocol/hppr.",
            ));
        }
        Ok(Self {
            body_len: body_len as usize,
            keep_alive: head.has_token("connection", "keep-alive"),
            expects_continue: head.has_token("expect", "100-continue"),
        })
    }
}

/// Keeps the response until the whole body has been read.
struct OneResponse {
    peer: Option<SocketAddr>,
    reply: Reply,
}

impl Responder for OneResponse {
    fn turn_to(&mut self, _: usize) -> Option<SocketAddr> {
        self.peer
    }

    async fn send(&mut self, answer: Result<Reply, Refusal>) -> Result<(), End> {
        self.reply = answer.unwrap_or_else(|refusal| (&refusal).into());
        Ok(())
    }
}

/// With whether another request may follow.
pub(super) async fn answer(
    pipeline: &Rc<Pipeline>,
    body: (&impl ByteSource, &mut Input),
    peer: Option<SocketAddr>,
    post: &Post,
    deadline: Instant,
) -> Result<(Response, bool), End> {
    let (reply, keep_alive) = match reply_to(pipeline, body, peer, post.body_len, deadline).await {
        Ok(reply) => (reply, post.keep_alive),
        Err(End::Fatal(refusal)) => {
            pipeline.count_drop(Dropped::FatalError);
            ((&refusal).into(), false)
        }
        Err(end) => return Err(end),
    };
    Ok((Response::message(reply, &pipeline.settings()), keep_alive))
}

/// Takes the body, which must be exactly one request.
async fn reply_to(
    pipeline: &Rc<Pipeline>,
    (link, input): (&impl ByteSource, &mut Input),
    peer: Option<SocketAddr>,
    body_len: usize,
    deadline: Instant,
) -> Result<Reply, End> {
    let limit = &mut TimeLimit::ending_at(deadline, &pipeline.settings());
    let caller = &mut Caller::new(SessionAuth::Message(Flow::Http), Transport::Http);
    let mut response = OneResponse { peer, reply: Reply::default() };
    if body_len <= SMALL_REQUEST_BYTES {
        input.fill_within(link, body_len, limit).await?;
        let (body, arrival) = (&input.bytes()[..body_len], Arrival::now(Transport::Http));
        pipeline.serve([(body, None)].into_iter(), arrival, caller, &mut response).await?;
        input.consume(body_len);
        return Ok(response.reply);
    }
    let frame = loop {
        match input.frame()? {
            Some(frame) => break frame,
            None if input.bytes().len() >= body_len => return Err(PacketError::Truncated.into()),
            None => input.read_within(link, limit).await?,
        }
    };
    frame.check_len(body_len)?;
    Box::pin(pipeline.serve_large(frame, (link, input, limit), caller, &mut response)).await?;
    Ok(response.reply)
}
