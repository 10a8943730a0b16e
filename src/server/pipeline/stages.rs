//! The stages, in their order.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use futures_lite::future::poll_once;

use super::auth::SessionAuth;
use super::caller::Caller;
use super::checked::{Argument, CheckedRequest, OwnedRequest};
use super::drain::{Drain, DrainGuard};
use super::hashes::{Arrived, Batch, Parsed, check_hashes};
use super::in_flight::Size;
use super::packet::RequestPacket;
use super::repeats::{Repeat, Repeats, Tag};
use super::responder::Responder;
use super::shared_lanes::SharedLanes;
use crate::access::Principal;
use crate::repo::{Reply, Request, Requester, ShardRepo, may_overlap};
use crate::runtime::{ShardCopy, Snapshot, spawn};
use crate::server::connection::End;
use crate::server::metrics::{Arrival, Dropped, ShardMeters};
use crate::server::settings::Settings;
use crate::sign::BadSignature;
use crate::wire::{Command, Flow, IfTip, Refusal, ResultMode};

/// One for each shard.
pub(crate) struct Pipeline {
    pub(crate) repo: Rc<ShardRepo>,
    pub(crate) meters: Arc<CachePadded<ShardMeters>>,
    settings: ShardCopy<Settings>,
    lanes: SharedLanes,
    repeats: RefCell<Repeats>,
    drain: Drain,
}

/// How far a batch was served.
pub(crate) struct Served {
    pub(crate) bytes: usize,
    /// The request at which it ended, which needs the connection to itself.
    pub(crate) stream: Option<Box<OwnedRequest>>,
}

/// Whether a request's bytes have been found good before.
#[derive(Clone, Copy)]
enum Seen {
    Before(Repeat),
    /// With its tag, if it can be repeated.
    Never(Option<Tag>),
}

impl Pipeline {
    pub(crate) fn new(
        repo: Rc<ShardRepo>,
        settings: ShardCopy<Settings>,
        meters: Arc<CachePadded<ShardMeters>>,
    ) -> Self {
        let (lanes, repeats, drain) = Default::default();
        Self { repo, meters, settings, lanes, repeats, drain }
    }

    /// Serves small requests that have wholly arrived. Their hashes are checked together, and then
    /// their signatures.
    pub(crate) async fn serve<'a>(
        self: &Rc<Self>,
        requests: impl Iterator<Item = Arrived<'a>>,
        arrival: Arrival,
        caller: &mut Caller,
        responder: &mut impl Responder,
    ) -> Result<Served, End> {
        let flow = caller.auth.flow();
        let requests = Batch::from_iter(requests.map(|it| (it, self.recall(it.0, flow))));
        let is_new = |(_, seen): &&(_, Seen)| matches!(seen, Seen::Never(_));
        let new = Batch::from_iter(requests.iter().filter(is_new).map(|(request, _)| *request));
        let mut parsed = check_hashes(new.iter().copied(), flow, &self.lanes).await;
        self.check_signatures(&mut parsed, flow).await;

        let (mut served, mut parsed) = (Served { bytes: 0, stream: None }, parsed.iter());
        let mut is_reading_ahead = false;
        for (place, &((bytes, _), seen)) in requests.iter().enumerate() {
            served.bytes += bytes.len();
            let peer = responder.turn_to(place);
            let ((command, principal, if_tip), argument) = match seen {
                Seen::Before(Repeat { command, argument_len }) => {
                    let argument = &bytes[bytes.len() - usize::from(argument_len)..];
                    ((command, Principal::Anyone, None), Argument::InInput(argument, None))
                }
                Seen::Never(tag) => match parsed.next().expect("each new request is parsed") {
                    Ok(packet) => match self.identify(packet, &caller.auth, peer, arrival).await {
                        Ok(identified) => {
                            self.remember(tag, &identified, packet.argument);
                            (identified, Argument::InInput(packet.argument, packet.argument_hashes))
                        }
                        Err(refusal) if expects_no_packets(packet, flow) => {
                            return Err(End::FatalLine(refusal));
                        }
                        Err(refusal) => {
                            caller.in_flight.settle(responder).await?;
                            responder.send(Err(refusal)).await?;
                            continue;
                        }
                    },
                    Err(refusal) => {
                        responder.reject(refusal.clone())?;
                        continue;
                    }
                },
            };
            let request = CheckedRequest { command, principal, arrival, argument, if_tip, peer };
            let behind = if is_reading_ahead { &[] } else { parsed.as_slice() };
            let before_waiting = |auth: &SessionAuth| {
                self.read_ahead(behind, auth, peer);
                is_reading_ahead = true;
            };
            served.stream = self.dispatch(request, caller, responder, before_waiting).await?;
            if served.stream.is_some() {
                break;
            }
        }
        Ok(served)
    }

    /// Has a cache edge fetch a pipeline's misses side by side, although they are answered in turn.
    fn read_ahead(&self, requests: &[Parsed<'_>], auth: &SessionAuth, peer: Option<SocketAddr>) {
        for packet in requests.iter().map_while(|packet| packet.as_ref().ok()) {
            let identified = auth.identify(packet, |name| name == self.repo.rules().identity.name);
            if let Ok((command @ (Command::Get | Command::Headers), principal)) = identified {
                let requester = Requester::at(peer, auth.flow());
                self.repo.read_ahead(Request::reading(
                    command,
                    &principal,
                    packet.argument,
                    requester,
                ));
            }
        }
    }

    /// Only a message can be repeated, since a session's requests hold its id.
    fn recall(&self, request: &[u8], flow: Flow) -> Seen {
        let repeats = &mut *self.repeats.borrow_mut();
        let tag = is_message(flow).then(|| repeats.tag(request)).flatten();
        let repeat = tag.and_then(|tag| repeats.recall(tag));
        repeat.filter(|it| it.command.is_accepted_on(flow)).map_or(Seen::Never(tag), Seen::Before)
    }

    fn remember(
        &self,
        tag: Option<Tag>,
        identified: &(Command, Principal, Option<IfTip>),
        argument: &[u8],
    ) {
        if let (Some(tag), &(command, Principal::Anyone, None)) = (tag, identified) {
            let repeat = Repeat { command, argument_len: argument.len() as u16 };
            self.repeats.borrow_mut().remember(tag, repeat);
        }
    }

    async fn check_signatures(&self, batch: &mut [Parsed<'_>], flow: Flow) {
        let skips_reads = is_message(flow) && self.settings().skip_anonymous_signatures;
        let (mut places, mut claims) =
            (Batch::with_capacity(batch.len()), Batch::with_capacity(batch.len()));
        for (place, packet) in batch.iter().enumerate() {
            let Ok(packet) = packet else { continue };
            // Any key would do for these, so their signature proves nothing.
            let is_skipped = skips_reads
                && matches!(
                    packet.command(),
                    Some(Command::Get | Command::Headers | Command::List)
                );
            if !is_skipped && let Some(claim) = packet.claim() {
                places.push(place);
                claims.push(claim);
            }
        }
        let verdicts = self.repo.signatures.verify(&claims).await;
        for (place, _) in places.into_iter().zip(verdicts).filter(|(_, is_valid)| !is_valid) {
            batch[place] = Err(Refusal::from(BadSignature).into_fatal());
        }
    }

    /// The command, principal and condition of a request whose signature is good.
    pub(super) async fn identify(
        &self,
        packet: &RequestPacket<'_>,
        auth: &SessionAuth,
        peer: Option<SocketAddr>,
        arrival: Arrival,
    ) -> Result<(Command, Principal, Option<IfTip>), Refusal> {
        let identified = auth
            .identify(packet, |name| name == self.repo.rules().identity.name)
            .and_then(|(command, principal)| {
                let principal =
                    auth.consider_requester(packet, command, principal, || self.repo.rules());
                Ok((command, principal, packet.if_tip(command)?))
            });
        if let Err(refusal) = &identified {
            self.meters.count_request(arrival, packet.command(), Some(refusal.kind));
            if self.repo.repository.is_audited() {
                let audit =
                    self.repo.audit(peer, None, packet.command(), packet.argument, Some(refusal));
                Box::pin(audit).await;
            }
        }
        identified
    }

    /// Runs the command when the table says, or gives the request back if it opens a stream.
    /// `before_waiting` runs if a cache edge cannot answer at once.
    pub(super) async fn dispatch(
        self: &Rc<Self>,
        checked: CheckedRequest<'_>,
        caller: &mut Caller,
        responder: &mut impl Responder,
        before_waiting: impl FnOnce(&SessionAuth),
    ) -> Result<Option<Box<OwnedRequest>>, End> {
        let (command, flow) = (checked.command, caller.auth.flow());
        caller.note_checked(command, &checked.principal);
        if command.result_mode() != ResultMode::Response {
            return Ok(Some(Box::new(checked.into_owned())));
        }
        // A condition must see the writes ahead of it, and none of those behind it.
        if matches!(flow, Flow::Session | Flow::Local)
            && checked.if_tip.is_none()
            && may_overlap(command, checked.as_request().argument)
        {
            return self.start_write(checked.into_owned(), caller, responder).await.map(|()| None);
        }
        caller.in_flight.settle(responder).await?;
        caller.auth.note_command(command);
        let requester = Requester {
            session_id: caller.auth.session_id(),
            max_reply_bytes: responder.max_reply_bytes(),
            ..Requester::at(checked.peer, flow)
        };
        let request = Request { requester, ..checked.as_request() };
        let answer = {
            let mut answering = pin!(self.repo.execute(request));
            match poll_once(&mut answering).await {
                None if responder.may_wait() => {
                    if self.repo.is_cache() {
                        before_waiting(&caller.auth);
                        // The hits ahead of a miss do not wait for the origin.
                        Box::pin(responder.flush()).await?;
                    }
                    Some(answering.await)
                }
                answer => answer,
            }
        };
        let answer = match answer {
            Some(answer) => Some(
                self.concluded(request, checked.arrival, answer, |it| responder.check_reply(it))
                    .await,
            ),
            None => None,
        };
        let arrival = checked.arrival;
        // A large argument must not wait for a slow reader.
        drop(checked);
        match answer.ok_or_else(|| responder.postpone()) {
            Ok(answer) => responder.send(answer).await?,
            Err(Ok(())) => {}
            Err(Err(refusal)) => {
                self.meters.count_request(arrival, Some(command), Some(refusal.kind));
                responder.send(Err(refusal)).await?;
            }
        }
        Ok(None)
    }

    /// The write runs beside the requests that follow, and its response keeps its place.
    async fn start_write(
        self: &Rc<Self>,
        write: OwnedRequest,
        caller: &mut Caller,
        responder: &mut impl Responder,
    ) -> Result<(), End> {
        let len = write.as_request().argument.len();
        // ADD holds its data twice.
        let size = if write.has_room() { Size::Large(2 * len) } else { Size::Small(len) };
        let lease = || self.repo.room_in_pipeline(write.as_request());
        let room = caller.in_flight.make_room(&size, lease, responder).await?;
        let pipeline = self.clone();
        let writing = async move {
            let answer = pipeline.repo.execute(write.as_request()).await;
            pipeline.conclude(write.as_request(), write.arrival, answer.as_ref().err()).await;
            (answer, room)
        };
        caller.in_flight.push(spawn(writing), size);
        Ok(())
    }

    /// As [`Self::conclude`], with a last chance for the transport to refuse the reply.
    async fn concluded(
        &self,
        request: Request<'_>,
        arrival: Arrival,
        mut answer: Result<Reply, Refusal>,
        check_reply: impl FnOnce(&Reply) -> Result<(), Refusal>,
    ) -> Result<Reply, Refusal> {
        self.audit(request, answer.as_ref().err()).await;
        if let Ok(Err(refusal)) = answer.as_ref().map(check_reply) {
            answer = Err(refusal);
        }
        self.meters.count_request(
            arrival,
            Some(request.command),
            answer.as_ref().err().map(|it| it.kind),
        );
        answer
    }

    /// Counts a request that has been answered, and tells the auditors.
    pub(crate) async fn conclude(
        &self,
        request: Request<'_>,
        arrival: Arrival,
        refusal: Option<&Refusal>,
    ) {
        self.meters.count_request(arrival, Some(request.command), refusal.map(|it| it.kind));
        self.audit(request, refusal).await;
    }

    async fn audit(&self, request: Request<'_>, refusal: Option<&Refusal>) {
        if self.repo.repository.is_audited() {
            let Request { command, principal, argument, requester, .. } = request;
            let audit =
                self.repo.audit(requester.peer, Some(principal), Some(command), argument, refusal);
            Box::pin(audit).await;
        }
    }

    pub(crate) fn settings(&self) -> Snapshot<Settings> {
        self.settings.get()
    }

    pub(crate) fn count_drop(&self, reason: Dropped) {
        self.meters.count_drops(reason, 1);
    }

    /// Fails once the server is stopping.
    pub(crate) fn begin_work(&self) -> Result<DrainGuard<'_>, End> {
        if self.repo.is_stopping() { Err(End::Closed) } else { Ok(self.drain.guard()) }
    }

    /// Waits until no work is left that began before the stop.
    pub(crate) async fn drained(&self) {
        self.drain.wait().await;
    }
}

fn is_message(flow: Flow) -> bool {
    matches!(flow, Flow::Http | Flow::Udp)
}

fn expects_no_packets(packet: &RequestPacket<'_>, flow: Flow) -> bool {
    let mode = packet.command().map(Command::result_mode);
    mode == Some(ResultMode::Subscribe) && packet.head.is_some() && flow == Flow::Session
}
