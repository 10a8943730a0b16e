//! One request over HTTP/2, from its head to the end of its response.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::time::{Instant, SystemTime};

use futures_lite::FutureExt;
use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::header::HOST;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode};
use smallvec::SmallVec;

use super::outflow::{Chunk, Outflow};
use crate::server::connection::{ByteSource, End};
use crate::server::settings::Settings;
use crate::server::transport::context::Context;
use crate::server::transport::message;
use crate::server::transport::route::{Remote, Route, route};
use crate::server::web::{
    Failure, MAX_HEADERS, Record, RequestHead, Response, Sites, TOO_MANY_HEADERS, Web, with_date,
};

struct Body(RefCell<RecvStream>);

impl ByteSource for Body {
    async fn read(&self, buffer: &mut Vec<u8>, _: usize) -> io::Result<usize> {
        loop {
            let Some(data) = poll_fn(|context| self.0.borrow_mut().poll_data(context)).await else {
                return Ok(0);
            };
            let data = data.map_err(io::Error::other)?;
            self.0
                .borrow_mut()
                .flow_control()
                .release_capacity(data.len())
                .map_err(io::Error::other)?;
            if !data.is_empty() {
                buffer.extend_from_slice(&data);
                return Ok(data.len());
            }
        }
    }
}

/// An error says that the response was not sent whole.
pub(super) async fn serve(
    context: &Context,
    (remote, outflow): (Remote, &Outflow),
    request: Request<RecvStream>,
    mut respond: SendResponse<Chunk>,
) -> Result<(), End> {
    let (web, pipeline, (parts, body)) = (&context.web, &context.pipeline, request.into_parts());
    let (settings, sites) = (&pipeline.settings(), &web.sites());
    let (mut record, route) = route_parts(&parts, remote, (web, sites, settings));
    let (peer, wants_body) = (record.peer, parts.method != Method::HEAD);
    drop(parts);
    let answering = async {
        Ok(match route {
            Ok(Route::Read(read)) => web.read(&read, peer).await,
            Ok(Route::Challenge(token)) => Box::pin(web.challenges.answer(settings, &token)).await,
            Ok(Route::Answered(response)) => *response,
            Ok(Route::Message(post)) => {
                let (source, deadline) =
                    (Body(body.into()), Instant::now() + settings.request_time);
                Box::pin(message::answer(
                    pipeline,
                    (&source, &mut context.new_input()),
                    peer,
                    &post,
                    deadline,
                ))
                .await?
                .0
            }
            Err(failure) => Response::failure(failure, settings),
        })
    };
    let reset = poll_fn(|context| respond.poll_reset(context).map(|_| Err(End::Closed)));
    let mut response = answering.or(reset).await?;
    record.status = response.status();
    let has_body = wants_body && response.has_more_parts();
    let mut stream =
        respond.send_response(head_of(&mut response), !has_body).map_err(|_| End::Closed)?;
    if !has_body {
        return Ok(());
    }
    let sending = async {
        while let Some(mut part) = response.next_part(&pipeline.repo).await? {
            let (len, is_last) = (part.len() as u64, !response.has_more_parts());
            if is_last && record.body_bytes == 0 {
                let Some(large) = outflow.send_small(&mut stream, part)? else {
                    record.body_bytes = len;
                    break;
                };
                part = large;
            }
            Box::pin(outflow.send(
                &mut stream,
                (part, is_last),
                settings.request_time,
                &mut record.body_bytes,
            ))
            .await?;
        }
        Ok(())
    };
    sending.await.inspect_err(|_| stream.send_reset(Reason::INTERNAL_ERROR))
}

fn route_parts<'s>(
    Parts { method, uri, headers, .. }: &Parts,
    remote: Remote,
    served: (&'s Web, &'s Sites, &Settings),
) -> (Record<'s>, Result<Route<'s>, Failure>) {
    if headers.len() > MAX_HEADERS {
        return (Record::begin(served.0, None, None, remote.address), Err(TOO_MANY_HEADERS));
    }
    let authority =
        uri.authority().map(|it| httparse::Header { name: "host", value: it.as_str().as_bytes() });
    let others = headers.iter().filter(|(name, _)| authority.is_none() || **name != HOST);
    let others = others
        .map(|(name, value)| httparse::Header { name: name.as_str(), value: value.as_bytes() });
    let headers = SmallVec::<[_; 24]>::from_iter(authority.into_iter().chain(others));
    let target = uri.path_and_query().map_or("", |target| target.as_str());
    route(&RequestHead::of_http2(method.as_str(), target, &headers), remote, served)
}

/// A header's line, and what it was parsed into.
type Parsed = (Box<[u8]>, Option<(HeaderName, HeaderValue)>);

thread_local! {
    /// The headers of the shard's last response. Most come again, and all connections' tables then
    /// share one copy, which stays in the processor's cache.
    static LAST_HEADERS: RefCell<Vec<Parsed>> = RefCell::default();
}

fn parse_line(line: &[u8]) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_at(memchr::memchr(b':', line)?);
    HeaderName::from_bytes(name).ok().zip(HeaderValue::from_bytes(value[1..].trim_ascii()).ok())
}

fn head_of(response: &mut Response) -> http::Response<()> {
    let (mut lines, mut headers) = (response.take_lines(), HeaderMap::with_capacity(12));
    with_date(SystemTime::now(), |date| lines.extend(["date: ", date, "\r\n"]));
    LAST_HEADERS.with_borrow_mut(|last| {
        let mut start = 0;
        for (place, end) in memchr::memchr_iter(b'\n', lines.as_bytes()).enumerate() {
            let line = &lines.as_bytes()[std::mem::replace(&mut start, end + 1)..end];
            last.resize_with(last.len().max(place + 1), Parsed::default);
            if *last[place].0 != *line {
                last[place] = (line.into(), parse_line(line));
            }
            if let Some((name, value)) = &last[place].1 {
                headers.append(name, value.clone());
            }
        }
    });
    let mut head = http::Response::new(());
    *head.status_mut() =
        StatusCode::from_u16(response.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    *head.headers_mut() = headers;
    head
}
