//! A request above 64 KiB is judged by its head, so that no body is taken for one that must fail.

use std::net::SocketAddr;
use std::rc::Rc;

use bytes::Bytes;

use super::body::{Refused, take_body};
use super::caller::Caller;
use super::checked::{Argument, OwnedRequest};
use super::packet::RequestPacket;
use super::responder::Responder;
use super::stages::Pipeline;
use crate::packet::{DigestCheck, Frame};
use crate::repo::{OPENING_BYTES, Request, Requester};
use crate::server::connection::{ByteSource, End, Input, SMALL_REQUEST_BYTES, TimeLimit};
use crate::server::metrics::Arrival;

impl Pipeline {
    /// Serves the request that starts the input. Gives it back if it opens a stream.
    pub(crate) async fn serve_large(
        self: &Rc<Self>,
        frame: Frame,
        (link, input, limit): (&impl ByteSource, &mut Input, &mut TimeLimit),
        caller: &mut Caller,
        responder: &mut impl Responder,
    ) -> Result<Option<Box<OwnedRequest>>, End> {
        while caller.in_flight.large_bytes() + 2 * frame.total_len()
            > self.settings().connection_buffer_bytes
            && let Some(answer) = caller.in_flight.next().await
        {
            responder.send(answer).await?;
        }
        // Earlier writes finish meanwhile, and the client may be waiting to hear of them.
        let (peer, mut in_flight) = (responder.turn_to(0), std::mem::take(&mut caller.in_flight));
        let mut taking = Box::pin(self.take_large(frame, (link, input, limit), caller, peer));
        let taken = async {
            loop {
                responder.flush().await?;
                match in_flight.next_or(&mut taking).await {
                    Ok(answer) => responder.send(answer).await?,
                    Err(taken) => return taken,
                }
            }
        }
        .await;
        drop(taking);
        caller.in_flight = in_flight;
        match taken? {
            Ok(request) => self.dispatch(request, caller, responder, |_| {}).await,
            Err(Refused { refusal, unread }) => {
                caller.in_flight.settle(responder).await?;
                responder.send(Err(refusal)).await?;
                responder.flush().await?;
                input.discard(link, unread, limit).await.map(|()| None)
            }
        }
    }

    /// The head is proven only by the hashes at the end, and until then its signer may be a
    /// stranger's copy.
    async fn take_large(
        &self,
        frame: Frame,
        (link, input, limit): (&impl ByteSource, &mut Input, &mut TimeLimit),
        caller: &Caller,
        peer: Option<SocketAddr>,
    ) -> Result<Result<OwnedRequest, Refused>, End> {
        let (len, is_head_large) = (frame.total_len(), frame.data_len <= SMALL_REQUEST_BYTES);
        let seen_len = if is_head_large { frame.data_len } else { OPENING_BYTES };
        input.fill_within(link, frame.head_len + seen_len, limit).await?;
        let packet = RequestPacket::parse_head(input.bytes(), frame)?;
        let arrival = Arrival::now(caller.transport);
        self.repo
            .signatures
            .check(packet.claim())
            .await
            .map_err(|it| End::Fatal(it.into_fatal()))?;
        let identified = self.identify(&packet, &caller.auth, peer, arrival).await;
        let (command, principal, if_tip) = match identified {
            Ok(identified) => identified,
            Err(refusal) => return Ok(Err(Refused { refusal, unread: len })),
        };
        let check = packet.head.as_ref().map(DigestCheck::new);
        if is_head_large {
            check.map_or(Ok(()), |check| check.finish(&input.bytes()[..len]))?;
            // A long head has no lease of its own, so it must not outlive this call.
            let argument = Argument::Owned(Bytes::copy_from_slice(packet.argument), None, None);
            input.consume(len);
            return Ok(Ok(OwnedRequest { command, principal, arrival, argument, if_tip, peer }));
        }
        let (is_proven, opening) =
            (caller.has_proven(&principal), packet.argument[..OPENING_BYTES].to_vec());
        let requester = Requester::at(peer, caller.auth.flow());
        let request = Request {
            command,
            principal: &principal,
            argument: packet.argument,
            buffer: None,
            argument_hashes: None,
            if_tip,
            requester,
        };
        let taken = match self.repo.admit(request, len, is_proven).await {
            Ok(room) => {
                take_body(&self.repo, &self.settings(), (link, input, limit), len, room, check)
                    .await?
            }
            Err(refusal) => Err(Refused { refusal, unread: len }),
        };
        match taken {
            Ok((bytes, room)) => {
                let argument = Argument::Owned(bytes.slice(frame.head_len..), None, Some(room));
                // The time that the body took is the sender's.
                let arrival = Arrival::now(caller.transport);
                Ok(Ok(OwnedRequest { command, principal, arrival, argument, if_tip, peer }))
            }
            Err(refused) => {
                let (refusal, principal) = (&refused.refusal, is_proven.then_some(&principal));
                self.meters.count_request(arrival, Some(command), Some(refusal.kind));
                if self.repo.repository.is_audited() {
                    self.repo.audit(peer, principal, Some(command), &opening, Some(refusal)).await;
                }
                Ok(Err(refused))
            }
        }
    }
}
