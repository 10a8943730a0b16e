//! One shard's life: it puts the pipeline, the streams and the transports together.

use std::rc::Rc;
use std::sync::Arc;

use super::metrics::Heartbeat;
use super::pipeline::Pipeline;
use super::state::ServerState;
use super::streams::Streams;
use super::transport::{Context, Endpoint, Listeners, SharedPorts};
use super::web::Web;
use crate::access::Rules;
use crate::edge::Edge;
use crate::repo::{AuditRecord, EventBatch, Notice, Observer, ShardRepo};
use crate::runtime::within;

struct ShardObserver {
    server: Arc<ServerState>,
    number: usize,
    streams: Rc<Streams>,
    web: Rc<Web>,
    heartbeat: Heartbeat,
}

impl Observer for ShardObserver {
    fn announce(&mut self, batch: &EventBatch) {
        self.streams.announce(batch);
    }

    fn notify(&mut self, notice: &Notice) {
        self.streams.notify(notice);
    }

    fn report(&mut self, record: &AuditRecord, rules: &Rules) {
        self.streams.report(record, rules);
    }

    fn wake(&mut self, id: u64) {
        self.streams.wake(id);
    }

    fn advance(&mut self, rules: &Rules, settled_below: u64) {
        self.streams.advance(rules, settled_below);
    }

    fn tick(&mut self) {
        self.streams.tick();
        self.web.tick();
        self.heartbeat.beat(&self.server.meters.shards[self.number], self.server.started);
    }
}

pub(super) async fn run(
    server: Arc<ServerState>,
    ports: Arc<SharedPorts>,
    endpoints: Vec<Endpoint>,
    repo: Rc<ShardRepo>,
) {
    let (number, settings) = (repo.number, server.settings.for_shard());
    if let Some(Edge::Cache(cache)) = &server.edge {
        repo.attach(cache.source_for_shard(repo.read_counts.clone()));
    }
    let pipeline =
        Rc::new(Pipeline::new(repo.clone(), settings, server.meters.shards[number].clone()));
    let streams = Rc::new(Streams::new(pipeline.clone(), server.relay.clone()));
    let web = Rc::new(Web::new(pipeline.clone(), &server.web, server.https_port));
    let context = Rc::new(Context::new(web.clone(), streams.clone(), server.connections.clone()));
    let mut listeners = Listeners::start(&context, endpoints, &ports);
    let serve = async {
        repo.stopping().await;
        listeners.stop_accepting();
        within(pipeline.settings().drain_time(), pipeline.drained()).await;
    };
    repo.run(ShardObserver { server, number, streams, web, heartbeat: Heartbeat::start() }, serve)
        .await;
    listeners.stop().await;
}
