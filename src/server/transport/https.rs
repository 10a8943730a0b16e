//! A connection to an `https` or `wss` port, from its handshake to the protocol that it has chosen.

use std::rc::Rc;
use std::time::Duration;

use super::context::Context;
use super::http::{self, Port};
use super::tls::{Handshake, TlsLink};
use super::{http2, ws};
use crate::runtime::{Stream, within};
use crate::server::connection::Connection;
use crate::server::web::{Failure, Response};

const HANDSHAKE_TIME: Duration = Duration::from_secs(30);
const NOT_TLS: Failure =
    Failure("400 Bad Request", "", "This port speaks TLS. Use https:// or wss://.");

pub(super) async fn serve(context: Rc<Context>, connection: Connection<Stream>, port: Port) {
    let Connection { link, input, mut output, peer, proxy, permit } = connection;
    let Some(config) = context.web.tls_config(port != Port::WebSocket) else { return };
    let time = context.pipeline.settings().request_time.min(HANDSHAKE_TIME);
    let link = match within(time, Box::pin(TlsLink::accept(link, config))).await {
        Some(Ok(Handshake::Done(link))) => link,
        Some(Ok(Handshake::NotTls(link))) => {
            let mut response = Response::failure(NOT_TLS, &context.pipeline.settings());
            response.push_head(&mut output.buffer, false);
            if let Ok(Some(text)) = response.next_part(&context.pipeline.repo).await {
                output.buffer.extend_from_slice(&text.body);
            }
            return Box::pin(Connection { link, input, output, peer, proxy, permit }.close()).await;
        }
        Some(Err(error)) => return tracing::debug!("a TLS handshake failed: {error}"),
        None => return,
    };
    let speaks_http2 = link.speaks_http2();
    let connection = Connection { link, input, output, peer, proxy, permit };
    match port {
        _ if speaks_http2 => Box::pin(http2::serve(context, connection)).await,
        Port::Http => Box::pin(http::serve(context, connection)).await,
        _ => Box::pin(ws::serve(context, connection, port)).await,
    }
}
