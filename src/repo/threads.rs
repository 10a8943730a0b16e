//! Starts and stops the threads that a repository needs: its shards, and those that save the index.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::commands::ServerInfo;
use super::engine::{Repository, ShardMessage};
use super::shard::ShardRepo;
use crate::runtime::{ShardError, start_shard};

/// Only a shard that is stuck leaves its mailbox full for this long.
const SEND_TIME: Duration = Duration::from_secs(3600);

pub(crate) struct Threads {
    repository: Arc<Repository>,
    shards: Vec<JoinHandle<()>>,
    indexer: JoinHandle<()>,
}

impl Threads {
    /// `main_of` gives each shard's work, which must call [`ShardRepo::run`]. The shards take
    /// `cpus` in turn.
    pub(crate) fn start<M, F>(
        repository: Arc<Repository>,
        server: ServerInfo,
        cpus: &[usize],
        mut main_of: impl FnMut(usize) -> M,
    ) -> Result<Self, ShardError>
    where
        M: FnOnce(Rc<ShardRepo>) -> F + Send + 'static,
        F: Future<Output = ()> + 'static,
    {
        let (store, server) = (repository.store.clone(), Arc::new(server));
        let (report, started) = std::sync::mpsc::sync_channel(1);
        let indexer = std::thread::Builder::new()
            .name("hpprd-index".into())
            .spawn(move || store.run_indexing(|outcome| drop(report.send(outcome))))
            .and_then(|indexer| started.recv().map_err(io::Error::other)?.map(|()| indexer))
            .map_err(|error: io::Error| ShardError::Other(error.to_string()))?;
        let start = |number| {
            let (repository, server, main) = (repository.clone(), server.clone(), main_of(number));
            let cpu = cpus.iter().copied().cycle().nth(number);
            start_shard(format!("hpprd-shard-{number}"), cpu, move || {
                main(Rc::new(ShardRepo::new(repository, server, number)))
            })
        };
        let shards = (0..repository.shard_count()).map(start).collect::<Result<_, _>>()?;
        Ok(Self { repository, shards, indexer })
    }

    /// Has the shards finish their work, closes the logs and saves the index.
    pub(crate) fn stop(self) {
        for mailbox in &self.repository.mailboxes {
            mailbox.send_blocking(ShardMessage::Stop, Instant::now() + SEND_TIME);
        }
        for shard in self.shards {
            let _ = shard.join();
        }
        self.repository.store.stop_indexing();
        let _ = self.indexer.join();
    }
}
