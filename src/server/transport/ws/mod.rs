//! Sessions over WebSocket, alone on a port or beside HTTP.

mod frames;
mod link;

use std::rc::Rc;
use std::time::Instant;

use tungstenite::handshake::machine::TryParse;
use tungstenite::handshake::server::{Request, create_response, write_response};

use super::context::Context;
use super::http::{self, Port};
use super::session;
use crate::server::connection::{Connection, End, Socket};
use crate::server::pipeline::SessionAuth;
use link::WsLink;

/// The response to a valid handshake.
fn accept(bytes: &[u8]) -> Option<Vec<u8>> {
    let ((_, request), mut accepted) = (Request::try_parse(bytes).ok()??, Vec::new());
    write_response(&mut accepted, &create_response(&request).ok()?).ok()?;
    Some(accepted)
}

/// If the port has HTTP too, any number of its requests may come before the upgrade, or in its place.
pub(super) async fn serve(
    context: Rc<Context>,
    mut connection: Connection<impl Socket>,
    port: Port,
) {
    let deadline = Instant::now() + context.pipeline.settings().request_time;
    if connection.input.fill_to(&connection.link, 1, deadline).await.is_ok()
        && let Some((len, accepted)) =
            Box::pin(http::serve_until_upgrade(&context.web, &mut connection, port, accept)).await
        && let Ok(connection) = upgrade(&context, connection, len, accepted).await
    {
        Box::pin(session::serve(context, connection, SessionAuth::Session(None))).await;
    }
}

async fn upgrade<S: Socket>(
    context: &Context,
    mut connection: Connection<S>,
    len: usize,
    accepted: Vec<u8>,
) -> Result<Connection<WsLink<S>>, End> {
    connection.output.buffer = accepted;
    connection.output.flush(&connection.link).await?;
    let Connection { link, input, output, peer, proxy, permit } = connection;
    let link = WsLink::new(link, input.bytes()[len..].to_vec());
    Ok(Connection { input: context.new_input(), link, output, peer, proxy, permit })
}
