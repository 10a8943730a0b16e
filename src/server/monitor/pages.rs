//! From an HTTP request to the page that answers it.

use super::health::State;
use super::{prometheus, status};
use crate::server::state::ServerState;
use crate::server::web::push_head;

pub(super) const MAX_HEAD_BYTES: usize = 8 << 10;
const MAX_HEADERS: usize = 64;
const TEXT: &str = "text/plain; charset=utf-8";
const METRICS: &str = "text/plain; version=0.0.4; charset=utf-8";
const OK: &str = "200 OK";
const UNAVAILABLE: &str = "503 Service Unavailable";

/// `None` if the target asks for a role that there is not. Only a server that takes writes is active.
fn has_asked_role(target: &str, server: &ServerState) -> Option<bool> {
    let (query, store) = (target.split_once('?').unwrap_or_default().1, &server.repository.store);
    match query.split('&').find_map(|pair| pair.strip_prefix("role=")) {
        None => Some(true),
        Some("active") => Some(server.edge.is_none() && store.check_writable().is_ok()),
        Some("standby") => Some(store.is_standby()),
        Some(_) => None,
    }
}

/// The whole response, or `None` while more of the request is to come.
pub(super) fn respond(bytes: &[u8], server: &ServerState) -> Option<Vec<u8>> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let note = |status, line: &str| (status, TEXT, format!("{line}\n"));
    let probe = |passes: fn(State) -> bool| {
        let state = State::of(server);
        note(if passes(state) { OK } else { UNAVAILABLE }, state.word())
    };
    let (status, media_type, body) = match request.parse(bytes) {
        Ok(httparse::Status::Partial) if bytes.len() < MAX_HEAD_BYTES => return None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            note("431 Request Header Fields Too Large", "The head is too long.")
        }
        Err(_) => note("400 Bad Request", "This port speaks HTTP."),
        Ok(_) if !matches!(request.method, Some("GET" | "HEAD")) => {
            note("405 Method Not Allowed", "Use GET.")
        }
        Ok(_) => match request.path.and_then(|target| target.split('?').next()) {
            Some("/metrics") => (OK, METRICS, prometheus::render(server)),
            Some("/healthz") => probe(|state| state != State::Stalled),
            Some("/readyz") => match has_asked_role(request.path.unwrap_or_default(), server) {
                Some(true) => probe(|state| state == State::Ready),
                Some(false) => note(UNAVAILABLE, "not in that role"),
                None => note("400 Bad Request", "The roles are active and standby."),
            },
            Some("/status") => (OK, TEXT, status::text(server)),
            Some("/status.json") => (OK, "application/json", status::json(server)),
            _ => note("404 Not Found", "Try /metrics, /healthz, /readyz, /status or /status.json."),
        },
    };
    let (len, body) = (body.len(), if request.method == Some("HEAD") { "" } else { &body });
    let lines = format_args!(
        "Allow: GET, HEAD\r\nCache-Control: no-store\r\nContent-Type: {media_type}\r\nContent-Length: {len}\r\n"
    );
    let mut response = Vec::new();
    push_head(&mut response, status, lines, false);
    response.extend_from_slice(body.as_bytes());
    Some(response)
}
