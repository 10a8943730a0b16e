//! Writes from threads that are no shards: an edge's copies, and gc's detachments.

use std::rc::Rc;
use std::sync::mpsc::sync_channel;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::checks::Exemptions;
use super::messages::{ReplicaBatch, ReplicaWrite, ShardMessage};
use super::repository::Repository;
use super::writer::{Terms, Writer};
use crate::packet::{Hash, Head, Version};
use crate::runtime::spawn;
use crate::store::{Write, references};
use crate::wire::{Refusal, RefusalKind};

/// It owns an edge's one partition.
const ORDERED_SHARD: usize = 0;
const WRITE_TIME: Duration = Duration::from_secs(300);

impl Repository {
    /// Hands writes to a shard, and waits for their outcomes. `None` if it does not answer.
    pub(crate) fn write_from_thread(
        &self,
        writes: Vec<ReplicaWrite>,
        is_cancelled: &dyn Fn() -> bool,
    ) -> Option<Vec<Result<(), Refusal>>> {
        if writes
            .iter()
            .any(|write| matches!(write, ReplicaWrite::Store(_) | ReplicaWrite::Index(_)))
            && let Err(reason) = self.store.wait_for_local_room(is_cancelled)
        {
            return Some(vec![Err(RefusalKind::Busy.because(reason)); writes.len()]);
        }
        let (outcomes, done) = sync_channel(1);
        let message = ShardMessage::Replicate(ReplicaBatch { writes, outcomes });
        let deadline = Instant::now() + WRITE_TIME;
        let is_sent =
            !is_cancelled() && self.mailboxes[ORDERED_SHARD].send_blocking(message, deadline);
        is_sent.then(|| done.recv_timeout(WRITE_TIME).ok())?
    }
}

/// Starts the writes in order, and sends their outcomes when all have ended.
pub(crate) fn replicate(writer: &Rc<Writer>, batch: ReplicaBatch) {
    let writer = writer.clone();
    let run = async move {
        let mut writes = Vec::with_capacity(batch.writes.len());
        for write in batch.writes {
            // Here, so that no later write gets ahead while this waits for the disk.
            let plex = match &write {
                ReplicaWrite::Withdraw(version) => {
                    writer.repository.store.look_up(|view| view.plex_of(version)).await
                }
                _ => Ok(None),
            };
            let writer = writer.clone();
            writes.push(spawn(async move {
                match write {
                    ReplicaWrite::Store(packet) => {
                        writer
                            .save(&packet.head(), packet.bytes(), Exemptions::default(), None)
                            .await
                    }
                    ReplicaWrite::Index(packet) => index(&writer, packet).await,
                    ReplicaWrite::Withdraw(version) => withdraw(&writer, version, plex?).await,
                    ReplicaWrite::Detach { version, plex } => writer.detach(version, plex).await,
                }
            }));
        }
        let mut outcomes = Vec::with_capacity(writes.len());
        for write in writes {
            outcomes.push(write.await);
        }
        let _ = batch.outcomes.try_send(outcomes);
    };
    spawn(run).detach();
}

/// It does not wait before the write is queued, which keeps a batch in order.
async fn index(writer: &Writer, packet: Bytes) -> Result<(), Refusal> {
    let (head, exemptions) =
        (Head::parse(&packet)?, Exemptions { is_ring0: true, ..Exemptions::default() });
    // Or an origin could replay a right that this edge's operator has taken away.
    if head.version().is_some_and(|version| writer.followed().is_own_config(&version)) {
        return Err(
            RefusalKind::Forbidden.because("it is configuration sealed by this edge's own key")
        );
    }
    writer.check_content(&head, exemptions)?;
    let _pin = writer.pin(references(&head));
    writer.save_version(&head, &packet, Terms::from(exemptions)).await
}

async fn withdraw(writer: &Writer, version: Version, plex: Option<Hash>) -> Result<(), Refusal> {
    let Some(plex) = plex.filter(|_| !writer.followed().is_own_config(&version)) else {
        return Ok(());
    };
    match writer.committer.commit(Write::Detach { version, plex, is_alone: true }).await {
        Err(refusal) if refusal.kind != RefusalKind::NotFound => Err(refusal),
        _ => Ok(()),
    }
}
