//! One shard's handle on the repository. It gives each command its context, and holds no logic.

use std::cell::{Cell, OnceCell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::commands::{self, Content, Context, Pieces, ServerInfo, Stream, Transfer};
use super::engine::{
    AuditRecord, Committer, Observer, Repository, ShardMessage, Writer, replicate,
};
use super::local_source::LocalSource;
use super::memory::{Memory, Room};
use super::remote::{Asker, RemoteSource};
use super::reply::Reply;
use super::request::{Request, Requester};
use super::routed_source::RoutedSource;
use super::signatures::SignatureChecker;
use super::source::PacketSource;
use crate::access::{Principal, Rules};
use crate::packet::release::Form;
use crate::packet::{Coordinate, Head, PlexHead, Urc};
use crate::runtime::{Lease, Signal, Snapshot, spawn, until};
use crate::store::{Reader, ShardReadCounts};
use crate::wire::{Command, Refusal};

pub(crate) struct ShardRepo {
    pub(crate) repository: Arc<Repository>,
    pub(crate) number: usize,
    pub(crate) signatures: Rc<SignatureChecker>,
    pub(crate) memory: Memory,
    pub(crate) read_counts: ShardReadCounts,
    local: LocalSource,
    remote: OnceCell<Box<dyn RemoteSource>>,
    writer: Rc<Writer>,
    committer: Rc<Committer>,
    server: Arc<ServerInfo>,
    rules: RefCell<Snapshot<Rules>>,
    is_stopping: Cell<bool>,
    stopping: Signal,
}

/// Tells whether a read by name may have another answer than it had when this was taken.
pub(crate) struct NameStamp {
    rules: Snapshot<Rules>,
    origin: Option<usize>,
    generation: (u64, u64),
}

impl ShardRepo {
    pub(super) fn new(repository: Arc<Repository>, server: Arc<ServerInfo>, number: usize) -> Self {
        let options = &repository.options;
        let (room, read_counts) =
            (repository.cache_room.clone(), repository.read_counts[number].clone());
        let reader = Rc::new(Reader::new(repository.store.clone(), room, read_counts.clone()));
        let committer = Rc::new(Committer::new(repository.clone(), number));
        Self {
            signatures: SignatureChecker::new(options.signature_kernel, options.signer_table_bytes),
            memory: Memory::new(
                repository.buffers.clone(),
                options.shard_count,
                repository.limits.for_shard(),
            ),
            writer: Rc::new(Writer::new(repository.clone(), reader.clone(), committer.clone())),
            local: LocalSource { repository: repository.clone(), reader },
            remote: OnceCell::new(),
            read_counts,
            rules: Rc::new(repository.rules.current()).into(),
            is_stopping: Cell::new(false),
            stopping: Signal::default(),
            committer,
            server,
            repository,
            number,
        }
    }

    /// The rules in force at this moment.
    pub(crate) fn rules(&self) -> Snapshot<Rules> {
        self.repository.rules.refresh(&mut self.rules.borrow_mut())
    }

    /// Makes it a cache edge's. Call it before the shard serves.
    pub(crate) fn attach(&self, remote: Box<dyn RemoteSource>) {
        self.remote.get_or_init(|| remote);
    }

    /// Whether a read may have to wait for an origin.
    pub(crate) fn is_cache(&self) -> bool {
        self.remote.get().is_some()
    }

    fn context<'a>(&'a self, rules: &'a Rules) -> Context<'a, RoutedSource<'a>> {
        self.context_for(Asker::default(), rules)
    }

    fn context_for<'a>(&'a self, asker: Asker, rules: &'a Rules) -> Context<'a, RoutedSource<'a>> {
        let Self { local, remote, writer, signatures, memory, server, .. } = self;
        let source = RoutedSource { local, remote: remote.get().map(Box::as_ref), asker };
        Context { source, rules, writer, signatures, memory, server }
    }

    fn count_served(&self, reply: &Reply) {
        self.read_counts.served_bytes.add(reply.len() as u64);
    }

    /// Runs a command that has one response.
    pub(crate) async fn execute(&self, request: Request<'_>) -> Result<Reply, Refusal> {
        let asker = request.requester.asker();
        let answer = commands::execute(&self.context_for(asker, &self.rules()), request).await;
        if let (Ok(reply), Command::Get | Command::Headers) = (&answer, request.command) {
            self.count_served(reply);
        }
        answer
    }

    /// Begins the fetch of a GET or HEADERS that is yet to run. That will tell of any fault.
    pub(crate) fn read_ahead(&self, request: Request<'_>) {
        let (asker, rules) = (request.requester.asker(), self.rules());
        let _ = commands::get::read_ahead(&self.context_for(asker, &rules), request);
    }

    /// Checks the request of a command that takes its connection over.
    pub(crate) async fn open(&self, request: Request<'_>) -> Result<Stream, Refusal> {
        commands::open(&self.context_for(request.requester.asker(), &self.rules()), request).await
    }

    /// See [`commands::admit`].
    pub(crate) async fn admit(
        &self,
        request: Request<'_>,
        len: usize,
        is_proven: bool,
    ) -> Result<Room, Refusal> {
        commands::admit(&self.context(&self.rules()), request, len, is_proven).await
    }

    /// See [`commands::room_in_pipeline`].
    pub(crate) fn room_in_pipeline(&self, request: Request<'_>) -> Option<Lease> {
        commands::room_in_pipeline(&self.context(&self.rules()), request)
    }

    pub(crate) fn hello(&self, requester: Requester<'_>) -> Result<Reply, Refusal> {
        commands::hello::reply(&self.context(&self.rules()), requester)
    }

    /// A packet that an EXCHANGE has promised, if the caller may still read it.
    pub(crate) async fn promised(
        &self,
        principal: &Principal,
        transfer: &Transfer,
    ) -> Result<Reply, Refusal> {
        let packet = transfer.packet(&self.context(&self.rules()), principal).await;
        packet.inspect(|packet| self.count_served(packet))
    }

    /// Room for a large packet that an EXCHANGE has asked for.
    pub(crate) async fn admit_offered(
        &self,
        principal: &Principal,
        head: &Head<'_>,
    ) -> Result<Lease, Refusal> {
        commands::exchange::admit_offered(&self.context(&self.rules()), principal, head).await
    }

    pub(crate) fn exchange_report(
        &self,
        transfers: &[Transfer],
        received: Vec<Result<(), Refusal>>,
    ) -> Result<Reply, Refusal> {
        commands::exchange::report(&self.memory, transfers, received)
    }

    /// Whether the segment at `address`, with `len` bytes so far, may go on being relayed.
    pub(crate) fn check_segment(
        &self,
        principal: &Principal,
        coordinate: &Coordinate,
        address: &str,
        len: usize,
    ) -> Result<(), Refusal> {
        let rules = self.rules();
        commands::stream_pub::check_segment(
            &self.context(&rules),
            principal,
            coordinate,
            address,
            len,
        )
    }

    pub(crate) async fn content(
        &self,
        urc: &Urc,
        principal: &Principal,
        requester: Requester<'_>,
    ) -> Result<Content, Refusal> {
        Content::at(&self.context_for(requester.asker(), &self.rules()), urc, principal).await
    }

    pub(crate) fn cached_content(&self, address: &str, principal: &Principal) -> Option<Content> {
        Content::cached_at(&self.context(&self.rules()), address, principal)
    }

    /// The content of one form of a file in `release`.
    pub(crate) async fn form_content(
        &self,
        release: &Content,
        form: &Form,
        principal: &Principal,
    ) -> Result<Content, Refusal> {
        release.of_form(&self.context(&self.rules()), form, principal).await
    }

    /// Take it before the read. `None` if a change could go unnoticed.
    pub(crate) fn stamp(&self, address: &Urc) -> Option<NameStamp> {
        let (Urc::Name(coordinate, selector), rules) = (address, self.rules()) else { return None };
        let origin = self.context(&rules).source.origin_of(coordinate, selector);
        let generation = match origin.zip(self.remote.get()) {
            Some((origin, remote)) => remote.generation(origin, address)?,
            None => self.local.reader.generation(coordinate),
        };
        Some(NameStamp { rules, origin, generation })
    }

    pub(crate) fn is_unchanged(&self, stamp: &NameStamp) -> bool {
        Rc::ptr_eq(&stamp.rules, &self.rules())
            && match stamp.origin.zip(self.remote.get()) {
                Some((origin, remote)) => remote.is_current(origin, stamp.generation),
                None => self.local.reader.is_current(stamp.generation),
            }
    }

    pub(crate) async fn next_piece(
        &self,
        pieces: &mut Pieces,
        principal: &Principal,
    ) -> Result<Option<Reply>, Refusal> {
        let piece = pieces.next(&self.context(&self.rules()), principal).await?;
        Ok(piece.inspect(|piece| self.count_served(piece)))
    }

    pub(crate) async fn is_alone_in_its_second(
        &self,
        plex: &PlexHead<'_>,
    ) -> Result<bool, Refusal> {
        Ok(self.context(&self.rules()).source.is_alone_in_its_second(plex).await?)
    }

    /// Tells the auditors of a request. A refused one may lack a command or a principal.
    pub(crate) async fn audit(
        &self,
        peer: Option<SocketAddr>,
        principal: Option<&Principal>,
        command: Option<Command>,
        argument: &[u8],
        refusal: Option<&Refusal>,
    ) {
        let target = command.and_then(|command| commands::target(command, argument));
        let record = Arc::new(AuditRecord::new(peer, principal, command, target, refusal));
        self.repository.broadcast(|| ShardMessage::Audit(record.clone())).await;
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.is_stopping.get()
    }

    /// Returns once a stop has begun.
    pub(crate) async fn stopping(&self) {
        self.stopping.wait_for(|| self.is_stopping().then_some(())).await;
    }

    /// Commits writes and hands `observer` the events, until `work` has ended on every shard.
    pub(crate) async fn run(
        self: &Rc<Self>,
        observer: impl Observer,
        work: impl Future<Output = ()>,
    ) {
        let _mailbox = spawn(self.clone().read_mailbox(observer));
        let committing = spawn(self.committer.clone().run());
        work.await;
        self.committer.finish().await;
        committing.await;
    }

    /// Never waits to send, so that a full mailbox always drains.
    async fn read_mailbox(self: Rc<Self>, mut observer: impl Observer) {
        let (mailbox, mut next_tick) = (&self.repository.mailboxes[self.number], Instant::now());
        let mut buffered_below = 0;
        loop {
            let is_tick =
                until(next_tick, mailbox.wait()).await.is_none() || Instant::now() >= next_tick;
            // Read before the messages: the events that come before them are in the mailbox by now.
            let (settled_below, rules) = (self.repository.store.settled_below(), self.rules());
            for message in mailbox.take_all() {
                match message {
                    ShardMessage::Events(batch) => observer.announce(&batch),
                    ShardMessage::Buffered => {}
                    ShardMessage::Audit(record) => observer.report(&record, &self.rules()),
                    ShardMessage::Wake(id) => observer.wake(id),
                    ShardMessage::Replicate(batch) => replicate(&self.writer, batch),
                    ShardMessage::Stop => {
                        self.is_stopping.set(true);
                        self.stopping.notify();
                    }
                }
            }
            let passed =
                self.repository.pass_on_buffered(self.number, buffered_below, &mut observer);
            buffered_below = passed.unwrap_or_default();
            observer.advance(&rules, passed.unwrap_or(settled_below));
            if is_tick {
                observer.tick();
                next_tick = Instant::now() + Duration::from_secs(1);
            }
        }
    }
}
