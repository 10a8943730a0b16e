//! One shard's streams: it opens each, and passes the engine's events on to them.

use std::rc::Rc;
use std::sync::Arc;

use super::broadcast::{Relay, Wakeups};
use super::exchange;
use super::feed::Subscription;
use super::hub::Hub;
use super::publish::Publication;
use super::subscribe::Subscriber;
use crate::access::Rules;
use crate::repo::{AuditRecord, EventBatch, Notice, Reply, Stream, Transfer};
use crate::server::connection::{Connection, End, Link};
use crate::server::metrics::Dropped;
use crate::server::pipeline::{OwnedRequest, Pipeline};
use crate::wire::{Refusal, ResultMode};

pub(crate) struct Streams {
    pipeline: Rc<Pipeline>,
    hub: Hub,
    relay: Arc<Relay>,
    wakeups: Wakeups,
}

/// A stream that has been granted, and that there is room for.
enum Opened<'a> {
    Feed(Subscription<'a>),
    Exchange(Reply, Vec<Transfer>),
    Publish(Publication<'a>),
    Subscribe(Subscriber<'a>),
}

impl Streams {
    pub(crate) fn new(pipeline: Rc<Pipeline>, relay: Arc<Relay>) -> Self {
        Self { pipeline, relay, hub: Hub::default(), wakeups: Wakeups::default() }
    }

    /// Returns only if the session goes on: after a refusal, which it gives, or after an EXCHANGE.
    pub(crate) async fn serve(
        &self,
        connection: &mut Connection<impl Link>,
        request: OwnedRequest,
    ) -> Result<Option<Refusal>, End> {
        let (pipeline, mode) = (&self.pipeline, request.command.result_mode());
        // The others have no end that a stop could wait for.
        let _guard = (mode == ResultMode::Exchange).then(|| pipeline.begin_work()).transpose()?;
        // Opened before the audit line, which is all that can tell anyone that a subscriber is there.
        let opened = pipeline.repo.open(request.as_request()).await.and_then(|it| self.open(it));
        pipeline.conclude(request.as_request(), request.arrival, opened.as_ref().err()).await;
        match opened {
            Err(refusal) if mode == ResultMode::Subscribe => Err(End::FatalLine(refusal)),
            Err(refusal) if refusal.fatal => Err(End::Fatal(refusal)),
            Err(refusal) => Ok(Some(refusal)),
            Ok(Opened::Feed(subscription)) => {
                subscription.serve(connection, request).await.map(Some)
            }
            Ok(Opened::Exchange(verdicts, transfers)) => {
                exchange::serve(pipeline, connection, &request, verdicts, &transfers)
                    .await
                    .map(|()| None)
            }
            Ok(Opened::Publish(publication)) => Err(publication.serve(connection, request).await),
            Ok(Opened::Subscribe(subscriber)) => {
                Err(subscriber.serve(connection, &request.principal).await)
            }
        }
    }

    fn open(&self, stream: Stream) -> Result<Opened<'_>, Refusal> {
        let Self { pipeline, hub, relay, wakeups } = self;
        Ok(match stream {
            Stream::Watch { prefix, since, extras } => {
                Opened::Feed(Subscription::watch(pipeline, hub, prefix, since, extras)?)
            }
            Stream::Audit(filter) => Opened::Feed(Subscription::audit(pipeline, hub, filter)?),
            Stream::Exchange { verdicts, transfers } => Opened::Exchange(verdicts, transfers),
            Stream::Publish(prefix) => {
                Opened::Publish(Publication::start(pipeline, relay, prefix)?)
            }
            Stream::Subscribe(prefix) => {
                Opened::Subscribe(Subscriber::attach(pipeline, relay, wakeups, prefix)?)
            }
        })
    }

    pub(crate) fn announce(&self, batch: &EventBatch) {
        self.hub.announce(batch);
    }

    pub(crate) fn notify(&self, notice: &Notice) {
        self.hub.notify(notice);
    }

    pub(crate) fn report(&self, record: &AuditRecord, rules: &Rules) {
        self.hub.report(record, rules);
    }

    pub(crate) fn wake(&self, id: u64) {
        self.wakeups.wake(id);
    }

    pub(crate) fn advance(&self, rules: &Rules, settled_below: u64) {
        self.hub.apply_rules(rules);
        self.hub.advance_cursor(settled_below);
    }

    pub(crate) fn tick(&self) {
        self.hub.tick();
        self.wakeups.tick();
        self.pipeline.meters.count_drops(Dropped::SlowWatcher, self.hub.take_dropped_count());
    }
}
