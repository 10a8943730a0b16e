//! HTTP/1.1: the message flow, the gateway and sites.

use std::mem::MaybeUninit;
use std::rc::Rc;
use std::time::Instant;

use super::context::Context;
use super::message;
use super::route::{Remote, Route, route};
use crate::repo::ShardRepo;
use crate::runtime::Pace;
use crate::server::connection::{Connection, End, Link};
use crate::server::metrics::Dropped;
use crate::server::settings::Settings;
use crate::server::web::{
    BAD_REQUEST, CONTINUE, Failure, MAX_HEADERS, Record, RequestHead, Response, Sites, Web,
};

/// What a port answers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Port {
    Http,
    WebSocket,
    Both,
}

/// What becomes of a connection after a request.
enum Next {
    Request,
    Close,
    /// With the handshake's length, and the response that accepts it.
    Upgrade(usize, Vec<u8>),
}

/// A request whose head has been read.
struct Routed<'s> {
    head_len: usize,
    record: Record<'s>,
    /// `None` for a WebSocket's handshake.
    route: Result<Option<Route<'s>>, Failure>,
    keep_alive: bool,
}

const UPGRADE_REQUIRED: Failure = Failure(
    "426 Upgrade Required",
    "Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\nConnection: Upgrade\r\n",
    "Send a WebSocket handshake of version 13.",
);

/// `None` until the whole head is there.
fn read_head<'s>(
    bytes: &[u8],
    (port, remote): (Port, Remote),
    served: (&'s Web, &'s Sites, &Settings),
) -> Option<Routed<'s>> {
    let mut headers = [MaybeUninit::uninit(); MAX_HEADERS];
    let head = match RequestHead::parse(bytes, &mut headers).transpose()? {
        Ok(head) => head,
        Err(failure) => {
            let is_unfit = port == Port::WebSocket && failure == BAD_REQUEST;
            let route = Err(if is_unfit { UPGRADE_REQUIRED } else { failure });
            let record = Record::begin(served.0, None, None, remote.address);
            return Some(Routed { head_len: 0, record, route, keep_alive: false });
        }
    };
    let (record, route) = route(&head, remote, served);
    let route = match port {
        Port::WebSocket | Port::Both if head.asks_for_websocket() => Ok(None),
        Port::WebSocket => Err(UPGRADE_REQUIRED),
        _ => route.map(Some),
    };
    Some(Routed { head_len: head.len, record, route, keep_alive: head.may_persist() })
}

pub(super) async fn serve(context: Rc<Context>, mut connection: Connection<impl Link>) {
    serve_until_upgrade(&context.web, &mut connection, Port::Http, |_| None).await;
}

/// Gives what `accept` has made of a WebSocket's handshake, with which the input then starts.
/// Otherwise the connection is closed.
pub(super) async fn serve_until_upgrade(
    web: &Web,
    connection: &mut Connection<impl Link>,
    port: Port,
    accept: fn(&[u8]) -> Option<Vec<u8>>,
) -> Option<(usize, Vec<u8>)> {
    let mut pace = Pace::start();
    loop {
        match serve_one(web, connection, port, accept).await {
            Ok(Next::Request) if connection.input.bytes().is_empty() => {}
            Ok(Next::Request) => pace.step().await,
            Ok(Next::Upgrade(len, accepted)) => return Some((len, accepted)),
            Ok(Next::Close) | Err(_) => {
                connection.close().await;
                return None;
            }
        }
    }
}

async fn serve_one<L: Link>(
    web: &Web,
    connection: &mut Connection<L>,
    port: Port,
    accept: fn(&[u8]) -> Option<Vec<u8>>,
) -> Result<Next, End> {
    let (pipeline, Connection { link, input, output, peer, proxy, permit }) =
        (&web.pipeline, &mut *connection);
    input.fill_to(link, 1, Instant::now() + pipeline.settings().idle_time).await?;
    let _guard = pipeline.begin_work()?;
    let (settings, sites) = (&pipeline.settings(), &web.sites());
    let remote =
        Remote { address: proxy.or(*peer), is_trusted_proxy: proxy.is_some(), has_tls: L::HAS_TLS };
    let deadline = Instant::now() + settings.request_time;
    let Routed { head_len, mut record, route, mut keep_alive } = loop {
        match read_head(input.bytes(), (port, remote), (web, sites, settings)) {
            Some(routed) => break routed,
            None => input.read_by(link, deadline).await?,
        }
    };
    let wants_body = !input.bytes().starts_with(b"HEAD ");
    *peer = record.peer;
    let client = peer.filter(|_| proxy.is_some() && *peer != *proxy && route.is_ok());
    let route = match route {
        _ if client.is_some_and(|client| permit.move_to(client.ip(), settings).is_err()) => {
            pipeline.count_drop(Dropped::ConnectionLimit);
            keep_alive = false;
            Route::Answered(Response::busy().into())
        }
        Ok(Some(route)) => route,
        Ok(None) if let Some(accepted) = accept(input.bytes()) => {
            record.status = 101;
            return Ok(Next::Upgrade(head_len, accepted));
        }
        refused => {
            keep_alive = false;
            Route::Answered(
                Response::failure(refused.err().unwrap_or(UPGRADE_REQUIRED), settings).into(),
            )
        }
    };
    input.consume(head_len);
    let response = match route {
        Route::Read(read) => Box::pin(web.read(&read, *peer)).await,
        Route::Challenge(token) => Box::pin(web.challenges.answer(settings, &token)).await,
        Route::Answered(response) => *response,
        Route::Message(post) => {
            if post.expects_continue {
                output.buffer.extend_from_slice(CONTINUE);
                output.flush(link).await?;
            }
            let response;
            (response, keep_alive) =
                message::answer(pipeline, (link, input), *peer, &post, deadline).await?;
            response
        }
    };
    record.status = response.status();
    response.push_head(&mut output.buffer, keep_alive);
    let body_start = output.sent_bytes() + output.buffer.len() as u64;
    let sent = send(wants_body.then_some(response), &pipeline.repo, connection).await;
    record.body_bytes = connection.output.sent_bytes().saturating_sub(body_start);
    sent.map(|()| if keep_alive { Next::Request } else { Next::Close })
}

/// A bad piece ends the connection, which tells the peer that the body is incomplete.
async fn send(
    body: Option<Response>,
    repo: &ShardRepo,
    connection: &mut Connection<impl Link>,
) -> Result<(), End> {
    let (Connection { link, output, .. }, mut pace) = (connection, None);
    if let Some(mut body) = body {
        while let Some(part) = body.next_part(repo).await? {
            output.send(link, part).await?;
            if body.has_more_parts() {
                pace.get_or_insert_with(Pace::start).step().await;
            }
        }
    }
    Ok(output.flush(link).await?)
}
