//! How a cache edge stands with the origin of one prefix.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};

use super::era::{Era, Eras};
use super::flight::Stamp;
use super::queue::JobQueue;
use crate::client::Cursor;
use crate::edge::origin::{Contact, Origin};
use crate::edge::status::{OriginState, OriginStatus};
use crate::runtime::{Notifier, lock};
use crate::wire::{Refusal, RefusalKind};

/// After a start or the loss of the feed, readers wait this long for it to open.
const SETTLING_TIME: Duration = Duration::from_secs(1);
const NO_ERA: u32 = u32::MAX;

/// What a checkpoint keeps.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Saved {
    /// All of this holds only for this reader, with the same prefixes left to other origins.
    scope: String,
    /// That of the server whose word it is.
    key: Option<String>,
    cursor: Option<String>,
    pub(super) era: Era,
    /// What is older may have been withdrawn, so it is not even served stale.
    usable_from: Era,
    in_step_at: Option<SystemTime>,
}

/// The server that fetches go to. While there is a feed, it is the feed's.
#[derive(Clone)]
pub(super) struct Link {
    pub(super) id: u64,
    pub(super) contact: Contact,
}

struct State {
    saved: Saved,
    link: Option<Link>,
    link_count: u64,
    /// Never `Stale`, which only time tells from `Away`.
    state: OriginState,
    is_complete: bool,
    settles_by: Option<Instant>,
    failed_rounds: u64,
    has_ever_been_in_step: bool,
}

pub(super) struct Upstream {
    pub(super) origin: Origin,
    pub(super) queue: JobQueue,
    stale_time: Duration,
    started: Instant,
    /// The present era while the edge is in step, for hits to read without a lock.
    watched_era: AtomicU32,
    state: Mutex<State>,
    changed: Notifier,
    /// A reader has come while there was no link.
    pub(super) is_wanted: AtomicBool,
    pub(super) wanted: Notifier,
}

impl Upstream {
    pub(super) fn new(
        origin: Origin,
        saved: Option<Saved>,
        eras: &Eras,
        stale_time: Duration,
    ) -> Self {
        let nested = origin.route.nested.iter().map(|prefix| format!("\n{prefix}"));
        let scope = origin.reader() + &String::from_iter(nested);
        let is_its_key = |saved: &Saved| {
            origin.verifiers.is_empty()
                || origin.verifiers.iter().any(|key| saved.key == Some(key.to_string()))
        };
        let saved =
            saved.filter(|saved| saved.scope == scope && is_its_key(saved)).unwrap_or_else(|| {
                let era = eras.next();
                Saved { scope, era, usable_from: era.unwatched(), ..Saved::default() }
            });
        let (started, (queue, changed, is_wanted, wanted)) = (Instant::now(), Default::default());
        let state = State {
            saved,
            link: None,
            link_count: 0,
            state: OriginState::CatchingUp,
            is_complete: false,
            settles_by: Some(started + SETTLING_TIME),
            failed_rounds: 0,
            has_ever_been_in_step: false,
        };
        let (watched_era, state) = (NO_ERA.into(), state.into());
        Self { origin, queue, stale_time, started, watched_era, state, changed, is_wanted, wanted }
    }

    /// Whether what was fetched in `era` is still the origin's word.
    pub(super) fn vouches_for(&self, era: Era) -> bool {
        self.watched_era.load(SeqCst) == era.0
    }

    fn has_stale_time(&self, saved: &Saved) -> bool {
        let age = saved.in_step_at.map(|time| time.elapsed().unwrap_or_default());
        age.is_some_and(|age| age < self.stale_time)
    }

    /// Whether what was fetched in `era` may stand in for an answer that the origin does not give.
    pub(super) fn allows_stale(&self, era: Era) -> bool {
        let saved = &lock(&self.state).saved;
        era >= saved.usable_from && self.has_stale_time(saved)
    }

    /// `None` without a link.
    pub(super) fn stamp(&self) -> Option<Stamp> {
        let state = lock(&self.state);
        let (era, is_watched) = (state.saved.era, state.state == OriginState::InStep);
        Some(Stamp {
            era: if is_watched { era } else { era.unwatched() },
            is_watched,
            link_id: state.link.as_ref()?.id,
            checks_listing: is_watched && !state.is_complete,
        })
    }

    pub(super) fn link(&self) -> Option<Link> {
        lock(&self.state).link.clone()
    }

    pub(super) fn saved(&self) -> Saved {
        lock(&self.state).saved.clone()
    }

    pub(super) fn cursor(&self) -> Option<Cursor> {
        lock(&self.state).saved.cursor.as_ref()?.parse().ok()
    }

    pub(super) fn away(&self) -> Refusal {
        let prefix = self.origin.prefix();
        RefusalKind::Busy.because(format_args!("the origin of {prefix} does not answer this edge"))
    }

    /// True if it has waited for a feed that is about to open.
    pub(super) async fn settle(&self) -> bool {
        let deadline = lock(&self.state).settles_by.filter(|&deadline| Instant::now() < deadline);
        let Some(deadline) = deadline else { return false };
        let has_settled = || lock(&self.state).settles_by.is_none().then_some(());
        self.changed.wait_until(deadline, has_settled).await;
        true
    }

    /// Has the feed's thread cut its pause short.
    pub(super) fn ask_for_link(&self) {
        if !self.is_wanted.swap(true, SeqCst) {
            self.wanted.notify();
        }
    }

    /// Waits for a link other than `lost`, or until every via has been tried in vain.
    pub(super) async fn wait_for_link(&self, lost: Option<u64>, deadline: Instant) {
        let failed_rounds = lock(&self.state).failed_rounds;
        self.ask_for_link();
        let has_news = || {
            let state = lock(&self.state);
            let is_new = state.link.as_ref().is_some_and(|link| Some(link.id) != lost);
            (is_new || state.failed_rounds > failed_rounds).then_some(())
        };
        self.changed.wait_until(deadline, has_news).await;
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = lock(&self.state);
        let outcome = change(&mut state);
        let era = if state.state == OriginState::InStep { state.saved.era.0 } else { NO_ERA };
        if self.watched_era.load(SeqCst) != era {
            self.watched_era.store(era, SeqCst);
        }
        drop(state);
        self.changed.notify();
        outcome
    }

    /// Whether all that is cached, and the cursor, came from the server at `contact`.
    pub(super) fn is_from(&self, contact: &Contact) -> bool {
        lock(&self.state).saved.key == contact.key.map(|key| key.to_string())
    }

    /// Fetches go to `contact` from now on. Unless it `is_watched`, it is as good as it will get.
    pub(super) fn note_link(&self, contact: &Contact, is_watched: bool) {
        self.change(|state| {
            if state.link.as_ref().is_none_or(|link| link.contact != *contact) {
                state.link_count += 1;
                state.link = Some(Link { id: state.link_count, contact: contact.clone() });
            }
            state.saved.key = contact.key.map(|key| key.to_string());
            state.state = if is_watched { OriginState::CatchingUp } else { OriginState::Unwatched };
            state.settles_by = is_watched.then(|| Instant::now() + SETTLING_TIME);
        });
    }

    /// From here on, nothing that was fetched before is vouched for. If it `is_withdrawn`, it is
    /// not served stale either.
    pub(super) fn begin_era(&self, eras: &Eras, is_withdrawn: bool) {
        self.change(|State { saved, is_complete, .. }| {
            (saved.era, *is_complete) = (eras.next(), false);
            if is_withdrawn {
                saved.usable_from = saved.era.unwatched();
            }
        });
    }

    /// After a new era: the feed starts anew, if at all, and nothing is stale before it has.
    pub(super) fn forget_feed(&self) {
        self.change(|State { saved, .. }| (saved.cursor, saved.in_step_at) = (None, None));
    }

    /// Every change before `cursor` has been applied.
    pub(super) fn note_progress(
        &self,
        cursor: Option<&Cursor>,
        is_in_step: bool,
        is_complete: bool,
    ) {
        self.change(|state| {
            (state.saved.cursor, state.is_complete) = (cursor.map(Cursor::to_string), is_complete);
            if is_in_step {
                (state.state, state.settles_by) = (OriginState::InStep, None);
                state.has_ever_been_in_step = true;
                state.saved.in_step_at = Some(SystemTime::now());
            }
        });
    }

    pub(super) fn note_feed_lost(&self) {
        self.change(|state| {
            (state.state, state.link) = (OriginState::CatchingUp, None);
            state.settles_by = Some(Instant::now() + SETTLING_TIME);
        });
    }

    /// Every via has been tried in vain.
    pub(super) fn note_away(&self, has_wrong_key: bool) {
        self.change(|state| {
            let has_wrong_key = has_wrong_key || state.state == OriginState::WrongKey;
            state.state = if has_wrong_key { OriginState::WrongKey } else { OriginState::Away };
            (state.link, state.settles_by, state.failed_rounds) =
                (None, None, state.failed_rounds + 1);
        });
    }

    /// Since the start.
    pub(super) fn has_ever_been_in_step(&self) -> bool {
        lock(&self.state).has_ever_been_in_step
    }

    /// Whether it has been in step since its names were last dropped.
    pub(super) fn has_names(&self) -> bool {
        lock(&self.state).saved.in_step_at.is_some()
    }

    pub(super) fn is_serving_stale(&self) -> bool {
        self.has_stale_time(&lock(&self.state).saved)
    }

    pub(super) fn status(&self) -> OriginStatus {
        let State { saved, link, state, .. } = &*lock(&self.state);
        let is_stale = *state == OriginState::Away && self.has_stale_time(saved);
        OriginStatus {
            prefix: self.origin.prefix().clone(),
            via: link
                .as_ref()
                .map_or(self.origin.route.origin.clone(), |it| it.contact.via.to_string()),
            state: if is_stale { OriginState::Stale } else { *state },
            lag: saved
                .in_step_at
                .map_or(self.started.elapsed(), |it| it.elapsed().unwrap_or_default()),
        }
    }
}
