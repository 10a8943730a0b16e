//! A standby: it follows the tails, watches the lease, and takes over.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::claim::fence_off;
use super::gate::Role;
use super::lease::{LONE_POLL_TIME, Lease, Registration, rank_of};
use super::receiver::Receiver;
use super::state::Failover;
use super::tail::{Fence, READ_AT_ONCE, Tail};
use crate::runtime::lock;
use crate::store::catalog::{Catalog, random_name};
use crate::store::sequence::SEQ_GAP;
use crate::store::tier::{Durability, UploadError, Uploader, read_catalog};
use crate::store::{Event, Store, StoreError};

const TAIL_POLL_TIME: Duration = Duration::from_millis(250);
const LEASE_POLL_TIME: Duration = Duration::from_millis(500);
const PROMOTION_POLL_TIME: Duration = Duration::from_millis(20);
/// An active server that has been asked to hand over may be silent this long, and take this long.
const ANSWER_TIME: Duration = Duration::from_secs(2);
const HANDOVER_TIME: Duration = Duration::from_secs(10);
/// A step that finds more and more tails still ends, so that the lease gets its turn.
const MAX_FETCHES: usize = 64;
const REGISTER_EVERY_RENEWALS: u64 = 10;
const SAVE_TIME: Duration = Duration::from_secs(1);

/// Is given the events of what has just become visible.
type Announce<'a> = &'a mut dyn FnMut(&[Event]);

pub(crate) struct Standby {
    store: Arc<Store>,
    receiver: Receiver,
    server: String,
    /// The rank and the renewal that were last seen, and when the lease was last read.
    seen: Option<((u64, u64), Instant)>,
    /// For how long the lease has been seen unchanged.
    silence: Duration,
    /// When a promotion was asked for, and when the active server last sent a tail after that.
    promotion: Option<(Instant, Instant)>,
    /// By then the active server has seen this standby, and reads the lease often.
    known_from: Instant,
    saved_at: Instant,
}

impl Standby {
    /// `None` unless the store was opened as a standby's.
    pub(crate) fn new(store: &Arc<Store>) -> Option<Self> {
        let failover = store.failover.as_ref()?;
        Some(Self {
            receiver: lock(&failover.receiver).take()?,
            store: store.clone(),
            server: failover.marker().server,
            seen: None,
            silence: Duration::ZERO,
            promotion: None,
            known_from: Instant::now(),
            saved_at: Instant::now(),
        })
    }

    /// How long to wait before the next step.
    pub(crate) fn pause(&self) -> Duration {
        if self.promotion.is_some() { PROMOTION_POLL_TIME } else { TAIL_POLL_TIME }
    }

    /// Follows, and takes over if that is due. True once this server is the active one.
    pub(crate) fn step(
        &mut self,
        uploader: &Uploader,
        now: Instant,
        announce: Announce<'_>,
    ) -> Result<bool, UploadError> {
        let store = self.store.clone();
        let Some(failover) = &store.failover else { return Ok(false) };
        let outcome = self.follow(failover, now, announce).and_then(|reason| match reason {
            Some(reason) => self.take_over(failover, uploader, reason, announce),
            None => Ok(false),
        });
        if outcome.is_err() {
            // The active server may have been cut off just as long, and be back just as soon.
            (self.seen, self.silence) = (None, Duration::ZERO);
        }
        if let Err(UploadError::Behind) = &outcome {
            failover.restart();
            failover.update_marker(&*store.segments.disk, |marker| marker.needs_copy = true)?;
        }
        outcome
    }

    /// Gives a reason to take over, if there is one.
    fn follow(
        &mut self,
        failover: &Failover,
        now: Instant,
        announce: Announce<'_>,
    ) -> Result<Option<&'static str>, UploadError> {
        let Failover { gate, options, .. } = failover;
        let is_asked = gate.wants_promotion.load(SeqCst);
        self.promotion = is_asked.then(|| self.promotion.unwrap_or((now, now)));
        let poll_time = LEASE_POLL_TIME.min(options.lease_time / 6);
        let is_lease_due = self.seen.is_none_or(|(_, at)| now.duration_since(at) >= poll_time)
            || self.promotion.is_some_and(|(asked, _)| asked == now);
        let lease = is_lease_due.then(|| self.watch_lease(failover, now)).transpose()?;
        if !self.read_to_end(failover, now, announce)? {
            return Ok(None);
        }
        let position = &self.receiver.position;
        if now.duration_since(self.saved_at) >= SAVE_TIME {
            self.saved_at = now;
            self.save_position()?;
        }
        if let Some(lease) = &lease {
            if lease.next_tail > position.mark.next {
                return Err(UploadError::Behind);
            } else if !lease.is_lagging {
                gate.rules_until.set(Some(now + options.lease_time));
            }
            self.note_published(failover, lease.published_tail)?;
        }
        let lease_time = lease.map(|it| options.lease_time.max(Duration::from_millis(it.millis)));
        let is_overdue = |(asked, heard)| {
            now.duration_since(self.known_from.max(heard)) >= ANSWER_TIME
                || now.duration_since(asked) >= HANDOVER_TIME
        };
        Ok(if position.successor.as_ref().is_some_and(|id| id.is_empty() || *id == self.server) {
            Some("the active server has handed over")
        } else if failover.marker().takes_over {
            Some("this folder has caught up with the bucket")
        } else if self.promotion.is_some_and(is_overdue) {
            Some("it is being promoted, and the active server does not hand over")
        } else {
            lease_time
                .filter(|&time| self.silence >= time)
                .map(|_| "the lease has not been renewed")
        })
    }

    /// Reads the lease, and puts this standby and its wish into it.
    fn watch_lease(&mut self, failover: &Failover, now: Instant) -> Result<Lease, UploadError> {
        let (bucket, mark) = (&*failover.bucket, &self.receiver.position.mark);
        let (mut lease, tag) = Lease::read(bucket, &mark.chain)?;
        if lease.chain != mark.chain {
            return Err(UploadError::Taken);
        }
        failover.gate.set_active_vias(&lease.vias);
        let (state, registered) = ((lease.rank, lease.renewal), lease.standbys.get(&self.server));
        if registered.is_none() {
            self.known_from = now + LONE_POLL_TIME;
        }
        self.silence = match self.seen.replace((state, now)) {
            // A slow request says little of the time that it took.
            Some((seen, at)) if seen == state && registered.is_some() => {
                self.silence + now.duration_since(at).min(failover.options.lease_time / 3)
            }
            _ => Duration::ZERO,
        };
        let must_ask =
            self.promotion.is_some() && lease.successor.is_none() && lease.rank == rank_of(mark);
        if must_ask
            || registered
                .is_none_or(|it| lease.renewal.abs_diff(it.renewal) >= REGISTER_EVERY_RENEWALS)
        {
            let registration = Registration { renewal: lease.renewal, next_tail: mark.next };
            lease.standbys.insert(self.server.clone(), registration);
            lease.successor = lease.successor.or(must_ask.then(|| self.server.clone()));
            // If another write has come between, the next look sees that this one is missing.
            lease.write(bucket, tag.as_deref())?;
        }
        Ok(lease)
    }

    /// False if there may be more.
    fn read_to_end(
        &mut self,
        failover: &Failover,
        now: Instant,
        announce: Announce<'_>,
    ) -> Result<bool, UploadError> {
        let mut count = 1;
        for _ in 0..MAX_FETCHES {
            let tails = self.receiver.fetch(&*failover.bucket, count)?;
            if !tails.is_empty() {
                self.promotion = self.promotion.map(|(asked, _)| (asked, now));
                self.apply(failover, &tails, announce)?;
            }
            if tails.iter().any(|tail| tail.head.fence.is_some()) {
                self.silence = Duration::ZERO;
            }
            if tails.len() < count {
                return Ok(true);
            }
            count = READ_AT_ONCE.min(count * 2);
        }
        Ok(false)
    }

    fn apply(
        &mut self,
        failover: &Failover,
        tails: &[Tail],
        announce: Announce<'_>,
    ) -> Result<(), UploadError> {
        let (store, receiver) = (&self.store, &mut self.receiver);
        let bytes = tails.iter().map(|tail| tail.head.data_len() as u64).sum();
        if bytes > 0 && !store.has_room_for(bytes) {
            return Err(StoreError::Full.into());
        }
        let mut apply = || -> Result<(), StoreError> {
            let mut received = receiver.append(&store.segments, tails)?;
            store.apply_received(&mut received.entries, &received.progress, announce)?;
            store.follow_epochs(&receiver.position.epochs, receiver.position.mark.below);
            receiver.close(&store.segments, &received.closed)?;
            received.removed.iter().try_for_each(|&id| store.remove_received(id))
        };
        // A start recovers from whatever has been done of it.
        Ok(apply().inspect_err(|_| failover.restart())?)
    }

    /// Learns which segments the bucket has, so that they may leave the disk.
    fn note_published(&self, failover: &Failover, published_tail: u64) -> io::Result<()> {
        let (segments, own) = (&self.store.segments, &self.receiver.position.mark);
        if segments
            .with_catalog(|local| local.tail_mark().is_some_and(|it| it.next >= published_tail))
        {
            return Ok(());
        }
        let Some((remote, _)) = read_catalog(&*failover.bucket)? else { return Ok(()) };
        let is_held = |local: &Catalog| {
            remote.tail_mark().is_some_and(|it| it.chain == own.chain && it.next <= own.next)
                && remote.next_segment <= local.next_segment
                && local.segments.range(..remote.next_segment).all(|(id, it)| {
                    remote.segments.get(id).is_some_and(|theirs| theirs.end == it.end)
                })
        };
        match segments.with_catalog(is_held) {
            true => segments.update(|local| local.published = remote.published),
            false => Ok(()),
        }
    }

    fn take_over(
        &mut self,
        failover: &Failover,
        uploader: &Uploader,
        reason: &str,
        announce: Announce<'_>,
    ) -> Result<bool, UploadError> {
        let (store, mut position) = (self.store.clone(), self.receiver.position.clone());
        let prefix = &mut *lock(&uploader.prefix);
        prefix.probe()?;
        let (mut head, mut epochs) =
            (self.receiver.closing_head(&store.segments), position.epochs.clone());
        head.term = random_name();
        epochs.end_all_by(position.mark.below);
        epochs.begin(head.term.clone(), position.mark.below, &position.history);
        let start_seq =
            store.next_seq().max(store.segments.with_catalog(|it| it.start_seq)) + SEQ_GAP;
        let (server, history) = (self.server.clone(), position.history.clone());
        (head.below, head.fence) =
            (start_seq, Some(Fence { server, history, epochs: epochs.clone() }));
        position.mark.has_had_takeover |= !failover.marker().takes_over;
        let position = match fence_off(failover, prefix, position, &head) {
            // The next step reads what has taken the name, or finds that this standby is behind.
            Err(UploadError::Replaced) => return self.check_not_behind(failover).map(|()| false),
            fenced => fenced?,
        };
        let parts = vec![Default::default(); head.pieces.len()];
        self.apply(failover, &[Tail { head, parts }], announce)?;
        let saved =
            store.segments.update(|local| (local.start_seq, local.epochs) = (start_seq, epochs));
        let saved = saved.and_then(|()| {
            failover.update_marker(&*store.segments.disk, |marker| {
                (marker.is_standby, marker.takes_over, marker.has_standby) = (false, false, false);
                marker.position = Some(position.clone());
            })
        });
        saved.inspect_err(|_| failover.restart())?;
        store.dated_below.fetch_max(start_seq, SeqCst);
        prefix.is_claimed = true;
        failover.backlog.begin(Some(position), false);
        failover.gate.rules_until.set(None);
        failover.gate.has_standby.store(false, SeqCst);
        failover.gate.set_role(Role::Active);
        failover.gate.open_until(Durability::Bucket, None);
        store.segments.note_change();
        tracing::info!("this server is the active one now, since {reason}");
        Ok(true)
    }

    fn check_not_behind(&self, failover: &Failover) -> Result<(), UploadError> {
        let (remote, own) = (read_catalog(&*failover.bucket)?, &self.receiver.position.mark);
        let is_ahead =
            |(remote, _): (Catalog, _)| remote.tail_mark().is_some_and(|it| it.next > own.next);
        if remote.is_some_and(is_ahead) { Err(UploadError::Behind) } else { Ok(()) }
    }

    fn save_position(&self) -> io::Result<()> {
        let Some(failover) = &self.store.failover else { return Ok(()) };
        let position = Some(self.receiver.position.clone());
        failover.update_marker(&*self.store.segments.disk, |marker| marker.position = position)
    }

    /// For a clean stop: the active server no longer has to reckon with this one.
    pub(crate) fn leave(self) -> io::Result<()> {
        let Some(failover) = self.store.failover.as_ref().filter(|_| self.store.is_standby())
        else {
            return Ok(());
        };
        self.save_position()?;
        for _ in 0..3 {
            let (mut lease, tag) =
                Lease::read(&*failover.bucket, &self.receiver.position.mark.chain)?;
            lease.successor.take_if(|id| *id == self.server);
            if lease.standbys.remove(&self.server).is_none()
                || lease.write(&*failover.bucket, tag.as_deref())?
            {
                break;
            }
        }
        Ok(())
    }
}
