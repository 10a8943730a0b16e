//! One shard's reads of its origins' packets: from the cache if that can answer, and else by a fetch.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::context::Context;
use super::era::Era;
use super::fetcher::FETCH_TIME;
use super::flight::{Answer, Failure, Flight, Promise, Stamp};
use super::holdings::{Joined, is_blob};
use super::key::Key;
use super::local::{Known, LocalReader};
use super::queue::{Job, PageJob};
use super::upstream::Upstream;
use crate::packet::{Hash, Kind, Urc};
use crate::repo::{Asker, Page, PageRequest, Pending, RemoteSource, Wanted, network_of};
use crate::store::{LARGE_DATA_BYTES, Stored};
use crate::wire::{Refusal, RefusalKind};

/// How many of a shard's UDP requests may wait for origins.
pub(crate) const MAX_WAITING_DATAGRAMS: usize = 2048;
const MAX_WAITING_OTHERS: usize = 16_384;
/// How long an origin has for its answer, if something stale could stand in.
const STALE_PATIENCE: Duration = Duration::from_secs(2);
/// How long a reader waits for the vias to be tried.
const LINK_TIME: Duration = Duration::from_secs(6);
/// How long the feed may take to notice that its server is gone.
const RELINK_TIME: Duration = Duration::from_millis(250);
/// A reader looks at the cache again after each wait that may have changed it, but not for ever.
const MAX_LOOKS: usize = 4;

pub(super) struct CacheSource {
    local: LocalReader,
    waiting_datagrams: Cell<usize>,
    waiting_others: Cell<usize>,
}

struct Waiting<'a>(&'a Cell<usize>);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.update(|count| count - 1);
    }
}

enum Step {
    Done(Result<Answer, Refusal>),
    LookAgain,
}

fn overloaded() -> Refusal {
    RefusalKind::Busy.because("too many reads are waiting for the origin")
}

impl CacheSource {
    pub(super) fn new(local: LocalReader) -> Self {
        Self { local, waiting_datagrams: Cell::new(0), waiting_others: Cell::new(0) }
    }

    fn context(&self) -> &Context {
        &self.local.context
    }

    fn begin_waiting(&self, asker: Asker) -> Result<Waiting<'_>, Refusal> {
        let (count, limit) = match asker.is_datagram {
            true => (&self.waiting_datagrams, MAX_WAITING_DATAGRAMS),
            false => (&self.waiting_others, MAX_WAITING_OTHERS),
        };
        if count.get() >= limit {
            return Err(overloaded());
        }
        count.update(|count| count + 1);
        Ok(Waiting(count))
    }

    async fn read(&self, wanted: Wanted) -> Result<Option<Stored>, Refusal> {
        let key = self.context().holdings.keys.of(&wanted.address);
        let mut looks_left = MAX_LOOKS;
        let answer = loop {
            looks_left -= 1;
            let known = match self.local.look_up(&wanted.address, key).await {
                Some(known) if self.is_right(&wanted, &known) => {
                    break Ok(self.local.serve(key, known));
                }
                known => known,
            };
            let _waiting = self.begin_waiting(wanted.asker)?;
            if let Step::Done(answer) =
                Box::pin(self.ask_origins(&wanted, key, known, looks_left > 0)).await
            {
                break answer;
            }
        };
        match answer? {
            Answer::Packet(stored) => Ok(Some(stored)),
            Answer::Absent => Ok(None),
            Answer::Forbidden(refusal) => Err(refusal),
        }
    }

    fn is_right(&self, wanted: &Wanted, known: &Known) -> bool {
        let origin =
            known.held().map(|held| held.origin as usize).or(wanted.origins.first().copied());
        is_blob(&wanted.address)
            || origin.is_some_and(|it| self.context().upstreams[it].vouches_for(known.era()))
    }

    /// A name has one origin. A hash is asked of each in turn, first where it was last found.
    async fn ask_origins(
        &self,
        wanted: &Wanted,
        key: Key,
        mut known: Option<Known>,
        may_look_again: bool,
    ) -> Step {
        let upstreams = &self.context().upstreams;
        let last_found = known.as_ref().and_then(Known::held).map(|held| held.origin as usize);
        let mut origins = wanted.origins.clone();
        origins.sort_by_key(|&origin| {
            (Some(origin) != last_found, upstreams[origin].link().is_none())
        });
        let (mut outcome, mut asked) = (Ok(Answer::Absent), Vec::new());
        for origin in origins {
            // Prefixes may share a server, which has one answer for a Blob.
            let server = &upstreams[origin].origin.vias;
            if is_blob(&wanted.address) && asked.contains(&server) {
                continue;
            }
            asked.push(server);
            let its_known = known.take().filter(|_| last_found.is_none_or(|it| it == origin));
            match (self.ask(wanted, key, origin, its_known, may_look_again).await, &wanted.address)
            {
                (Step::Done(Ok(Answer::Packet(stored))), Urc::Hash(_))
                    if !self.may_come_from(wanted, origin, &stored) => {}
                (Step::Done(Ok(Answer::Absent | Answer::Forbidden(_))), Urc::Hash(_)) => {}
                (Step::Done(Err(refusal)), _) => outcome = Err(refusal),
                (step, _) => return step,
            }
        }
        Step::Done(outcome)
    }

    /// The edge's rules for a name are meant for its own origin's packets. Only a manifest can
    /// bring in another, and none in the edge's own group.
    fn may_come_from(&self, wanted: &Wanted, origin: usize, stored: &Stored) -> bool {
        stored.head().version().is_none_or(|version| {
            self.context().upstreams[origin].origin.route.owns(&version.to_string())
                || (wanted.piece_len.is_some() && version.coordinate.group() != "repo")
        })
    }

    async fn ask(
        &self,
        wanted: &Wanted,
        key: Key,
        origin: usize,
        known: Option<Known>,
        may_look_again: bool,
    ) -> Step {
        let upstream = &self.context().upstreams[origin];
        if upstream.settle().await && may_look_again {
            return Step::LookAgain;
        }
        let has_stale = known.as_ref().is_some_and(|known| upstream.allows_stale(known.era()));
        let failure = match upstream.stamp() {
            None if has_stale || !may_look_again => {
                upstream.ask_for_link();
                upstream.away()
            }
            None => {
                upstream.wait_for_link(None, Instant::now() + LINK_TIME).await;
                if upstream.link().is_some() {
                    return Step::LookAgain;
                }
                upstream.away()
            }
            Some(stamp) => {
                match self.start(wanted, key, origin, stamp, known.as_ref(), may_look_again) {
                    Ok(None) => return Step::LookAgain,
                    Err(refusal) => refusal,
                    Ok(Some(flight)) => {
                        let patience = if has_stale { STALE_PATIENCE } else { FETCH_TIME };
                        match flight.promise.wait_until(Instant::now() + patience).await {
                            Some(Ok(answer)) => {
                                self.context().holdings.memory.forget_uses(key);
                                self.local.counts.disk_misses.add(1);
                                return Step::Done(Ok(answer));
                            }
                            Some(Err(failure)) if failure.is_link_lost && may_look_again => {
                                upstream
                                    .wait_for_link(
                                        Some(stamp.link_id),
                                        Instant::now() + RELINK_TIME,
                                    )
                                    .await;
                                return Step::LookAgain;
                            }
                            Some(Err(failure)) => failure.refusal,
                            None => upstream.away(),
                        }
                    }
                }
            }
        };
        Step::Done(self.stand_in(upstream, key, known).ok_or(failure))
    }

    fn stand_in(&self, upstream: &Upstream, key: Key, known: Option<Known>) -> Option<Answer> {
        let stale = known.filter(|known| upstream.allows_stale(known.era()));
        let counts = &self.local.counts;
        if stale.is_some() { &counts.stale_hits } else { &counts.disk_misses }.add(1);
        Some(self.local.serve(key, stale?))
    }

    /// The fetch to wait for. `None` if the cache has the answer by now.
    fn start(
        &self,
        wanted: &Wanted,
        key: Key,
        origin: usize,
        stamp: Stamp,
        known: Option<&Known>,
        may_look_again: bool,
    ) -> Result<Option<Arc<Flight>>, Refusal> {
        let Context { holdings, upstreams, absence_rate, options, .. } = self.context();
        let network =
            wanted.asker.address.filter(|it| !it.to_canonical().is_loopback()).map(network_of);
        let admitted =
            || match network
                .is_none_or(|it| absence_rate.has_left(it, 1, options.absences_per_second))
            {
                true => Ok(()),
                false => Err(RefusalKind::Busy
                    .because("this network has asked for too much that is not there")),
            };
        let (address, held) = (wanted.address.clone(), known.and_then(Known::held).cloned());
        let flight = Flight { address, key, origin, stamp, held, network, promise: Promise::new() };
        let flight = match holdings.join(flight, may_look_again, admitted)? {
            Joined::Running(flight) => return Ok(Some(flight)),
            Joined::Answered => return Ok(None),
            Joined::New(flight) => flight,
        };
        let is_large = wanted.piece_len.is_some_and(|len| len > LARGE_DATA_BYTES as u64);
        let job = if is_large {
            Job::LargePiece(flight.clone())
        } else {
            Job::Fetches(vec![flight.clone()])
        };
        if !upstreams[origin].queue.push(job) {
            holdings.end(&flight);
            flight.promise.fulfil(Err(overloaded().into()));
        }
        Ok(Some(flight))
    }

    async fn fetch_page(&self, upstream: &Upstream, request: PageRequest) -> Result<Page, Refusal> {
        let mut lost = None;
        let job = |request: &PageRequest| {
            Arc::new(PageJob { request: request.clone(), promise: Promise::new() })
        };
        loop {
            if lost.is_some() || upstream.link().is_none() {
                let wait = if lost.is_some() { RELINK_TIME } else { LINK_TIME };
                upstream.wait_for_link(lost, Instant::now() + wait).await;
            }
            let (link, job) = (upstream.link().ok_or_else(|| upstream.away())?, job(&request));
            if !upstream.queue.push(Job::Page(job.clone())) {
                return Err(overloaded());
            }
            match job
                .promise
                .wait_until(Instant::now() + FETCH_TIME)
                .await
                .ok_or_else(|| upstream.away())?
            {
                Err(Failure { is_link_lost: true, .. }) if lost.is_none() => lost = Some(link.id),
                page => return page.map_err(|failure| failure.refusal),
            }
        }
    }
}

impl RemoteSource for CacheSource {
    fn cached_tip(&self, text: &str) -> Option<Stored> {
        self.local.at_hand(self.context().holdings.keys.of_tip(text), false)
    }

    fn cached_packet(&self, hash: Hash) -> Option<Stored> {
        self.local.at_hand(self.context().holdings.keys.of(&hash.into()), hash.kind == Kind::Blob)
    }

    fn find(&self, wanted: Wanted) -> Pending<'_, Option<Stored>> {
        Box::pin(self.read(wanted))
    }

    fn generation(&self, origin: usize, address: &Urc) -> Option<(u64, u64)> {
        let Context { holdings, upstreams, .. } = self.context();
        let era = upstreams[origin].stamp().filter(|stamp| stamp.is_watched)?.era;
        let (counter, value) = holdings.memory.generation_of(holdings.keys.of(address));
        Some((counter as u64, u64::from(era.0) << 32 | u64::from(value)))
    }

    fn is_current(&self, origin: usize, (counter, value): (u64, u64)) -> bool {
        let Context { holdings, upstreams, .. } = self.context();
        holdings.memory.has_generation(counter as usize, value as u32)
            && upstreams[origin].vouches_for(Era((value >> 32) as u32))
    }

    fn read_ahead(&self, wanted: Wanted) {
        let Context { holdings, upstreams, .. } = self.context();
        let Some(&origin) = wanted.origins.first() else { return };
        let key = holdings.keys.of(&wanted.address);
        if let Some(stamp) = upstreams[origin].stamp().filter(|stamp| stamp.is_watched)
            && let Ok(Some(_)) = self.start(&wanted, key, origin, stamp, None, true)
        {
            holdings.memory.note_fetched_ahead(key);
        }
    }

    fn page(&self, origin: usize, request: PageRequest) -> Pending<'_, Page> {
        Box::pin(self.fetch_page(&self.context().upstreams[origin], request))
    }
}
