//! GET and HEAD of content, at the gateway and on a site. Everything is read as `anyone`.

use std::net::SocketAddr;

use super::read_request::ReadRequest;
use super::response::{NOT_FOUND, Response, is_fault};
use super::state::Web;
use super::{from_keys, from_release};
use crate::access::Principal::Anyone;
use crate::repo::{Request, Requester};
use crate::server::metrics::{Arrival, Transport};
use crate::wire::{Command, Flow, Refusal, RefusalKind};

impl Web {
    pub(crate) async fn read(&self, read: &ReadRequest<'_>, peer: Option<SocketAddr>) -> Response {
        let (arrival, requester) = (Arrival::now(Transport::Http), Requester::at(peer, Flow::Http));
        let address = from_keys::address_of(read);
        let (response, refusal) = self.answer(read, &address, requester).await;
        let command = if read.wants_body { Command::Get } else { Command::Headers };
        let request = Request::reading(command, &Anyone, address.as_bytes(), requester);
        self.pipeline.conclude(request, arrival, refusal.as_ref()).await;
        let response = response.about(address);
        match read.site {
            Some(_) => response,
            None => response.lines(
                "Content-Security-Policy: sandbox\r\nAccess-Control-Allow-Origin: *\r\n\
                 Access-Control-Expose-Headers: *\r\n",
            ),
        }
    }

    /// With what the metrics and AUDIT are to say, unless it is a success.
    async fn answer(
        &self,
        read: &ReadRequest<'_>,
        address: &str,
        requester: Requester<'_>,
    ) -> (Response, Option<Refusal>) {
        let pipeline = &*self.pipeline;
        let live = match &read.site {
            Some(site) => self.releases.live(site, requester).await,
            None => Ok(None),
        };
        let is_pinned = read.site.as_ref().is_some_and(|site| site.signer.is_some());
        let found = match live {
            Ok(Some(live)) => match from_release::answer(self, read, &live, requester).await {
                Ok(response) if matches!(response.status(), 404 | 410 | 451) => {
                    return (response, Some(RefusalKind::NotFound.because(address)));
                }
                Ok(response) => return (response, None),
                Err(refusal) if is_fault(&refusal) => Err(refusal),
                // The release has it, so this is no absence.
                Err(refusal) => Err(RefusalKind::Internal.because(refusal.detail)),
            },
            Ok(None) if is_pinned => {
                return (
                    Response::text(NOT_FOUND, from_keys::NOTHING).no_sniffing(),
                    Some(RefusalKind::NotFound.because(address)),
                );
            }
            Ok(None) => from_keys::found(pipeline, read, address, requester).await,
            // An edge that cannot tell whether there is a release still serves the keys that it has.
            Err(unknown) if unknown.may_be_none && !is_pinned => {
                Box::pin(from_keys::found(pipeline, read, address, requester))
                    .await
                    .or(Err(unknown.refusal))
            }
            Err(unknown) => Err(unknown.refusal),
        };
        match found {
            Ok(response) => (response.no_sniffing(), None),
            Err(refusal) => {
                let response =
                    Box::pin(from_keys::refused(pipeline, read, &refusal, requester)).await;
                (response.no_sniffing(), Some(refusal))
            }
        }
    }
}
