//! Keeps one prefix in step with the origin: compare in full, then follow the changes.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::compare::Comparison;
use super::context::Context;
use super::copier::{BATCH_VERSIONS, Copier};
use crate::client::{Client, Cursor, Error, Event, Watch};
use crate::edge::error::{is_shut_out, local_failure};
use crate::edge::origin::position;
use crate::packet::{Hash, Packet, Prefix, Version};
use crate::wire::feed::{OLD_CURSOR, WatchExtras};
use crate::wire::{Command, Via};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const SAVE_EVERY: Duration = Duration::from_secs(2);
/// Without `watch-resume` the origin says nothing of changed rules, or of being alive.
const COMPARE_EVERY: Duration = Duration::from_secs(60);
/// How often what could not be copied is asked for again, such as a manifest without its pieces.
const RETRY_EVERY: Duration = Duration::from_secs(2);

pub(super) struct Follower<'a> {
    context: &'a Context,
    prefix: Prefix,
    copier: Copier<'a>,
    pause: Duration,
    /// The place of the via that is in use, or is tried next.
    via: usize,
    is_caught_up: bool,
    /// The last that was logged for each via, so that an outage is one line and not thousands.
    troubles: HashMap<usize, String>,
    /// The reader and its public key, once the origin has been met.
    login: String,
}

/// The events that had come at one time. Only the last word on each version counts.
#[derive(Default)]
struct Changes {
    /// In the origin's order.
    added: Vec<Version>,
    removed: Vec<Version>,
    /// The packets that came along.
    pushed: HashMap<Hash, Packet>,
    have_rules_changed: bool,
    is_all: bool,
}

impl Changes {
    fn read(watch: &mut Watch) -> Result<Self, Error> {
        let (mut changes, mut wait) = (Self::default(), Duration::from_millis(200));
        let (mut last_words, mut count) = (HashMap::new(), 0);
        while count < BATCH_VERSIONS
            && let Some(event) = watch.next_within(std::mem::take(&mut wait))?
        {
            count += 1;
            changes.pushed.extend(watch.take_pushed().map(|packet| (packet.hash(), packet)));
            match event {
                Event::Added(version) => drop(last_words.insert(version, Some(count))),
                Event::Removed(version) => drop(last_words.insert(version, None)),
                Event::RulesChanged => changes.have_rules_changed = true,
                Event::Cursor(_) => {}
            }
        }
        let mut last_words = Vec::from_iter(last_words);
        last_words.sort_by_key(|word| word.1);
        for (version, place) in last_words {
            if place.is_some() { &mut changes.added } else { &mut changes.removed }.push(version);
        }
        Ok(Self { is_all: count < BATCH_VERSIONS, ..changes })
    }
}

impl<'a> Follower<'a> {
    pub(super) fn new(context: &'a Context) -> Self {
        let prefix = context.origin.prefix().clone();
        Self {
            copier: Copier::new(context, &context.state.of(&prefix).incomplete),
            context,
            prefix,
            pause: FIRST_PAUSE,
            via: 0,
            is_caught_up: false,
            troubles: HashMap::new(),
            login: String::new(),
        }
    }

    pub(super) fn run(mut self) {
        while !self.context.is_stopping() {
            let Err(mut error) = self.follow() else { continue };
            if is_shut_out(&error) {
                error = self.withdraw_unreadable().err().unwrap_or(error);
            }
            self.report(&error);
            self.context.state.save(&self.context.repository);
            // Another server would need a full comparison, so one that has worked gets a second try.
            if !std::mem::take(&mut self.is_caught_up) {
                self.via = (self.via + 1) % self.context.origin.vias.len();
            }
            if self.via == 0 || is_shut_out(&error) {
                self.context.stop.pause(self.pause);
                self.pause = (self.pause * 2).min(LONGEST_PAUSE);
            }
        }
    }

    fn via(&self) -> &'a Via {
        &self.context.origin.vias[self.via]
    }

    fn report(&mut self, error: &Error) {
        let (prefix, via, trouble) = (&self.prefix, self.via(), error.to_string());
        let is_wrong_origin = matches!(error, Error::WrongRepository { .. });
        self.context.progress.note_failure(prefix, is_wrong_origin);
        if self.troubles.get(&self.via) == Some(&trouble) || self.context.is_stopping() {
            return;
        }
        if is_wrong_origin {
            tracing::error!(
                "the origin has another key, so {prefix} is no longer followed and stays as it is: \
                 {error}. To follow the new origin, start this server with its key as \
                 --follow-verifier. It answers at {via}"
            );
        } else {
            tracing::warn!("cannot follow {prefix} at {via}, and keeps trying: {trouble}");
        }
        self.troubles.insert(self.via, trouble);
    }

    fn note_in_step(&self) {
        self.context.progress.note_in_step(
            &self.prefix,
            self.via(),
            self.copier.incomplete().len(),
        );
    }

    fn follow(&mut self) -> Result<(), Error> {
        let (context, state) = (self.context, &self.context.state);
        let contact = context.meet(self.via())?;
        let extras = WatchExtras { packets: true, ..WatchExtras::default() };
        let watch = |since| context.origin.watch(&contact, since, extras);
        let mut origin = context.connect()?;
        let hello = origin.hello()?;
        if self.login.is_empty() {
            self.login = self.context.origin.login(&hello)?;
        }
        if !hello.accepts(Command::Watch) {
            self.compare(&mut origin, true, None)?;
            self.note_in_step();
            self.context.stop.pause(LONGEST_PAUSE);
            return Ok(());
        }
        let saved = state.cursor(&self.prefix).filter(|_| hello.has_extension("watch-resume"));
        let goal = saved.as_ref().and_then(|_| context.origin.present_position(&contact).ok()?);
        let may_have_lost = match saved.map(|cursor| watch(Some(cursor))) {
            Some(Ok(watch)) if !state.of(&self.prefix).must_compare => {
                state.note_accepted(&self.prefix, &self.login);
                return self.apply_changes(watch, goal, &mut origin);
            }
            Some(Ok(_)) => false,
            Some(Err(error)) if !error.is_absent() || is_shut_out(&error) => return Err(error),
            Some(Err(Error::Refused(refusal))) if refusal.detail == OLD_CURSOR => false,
            Some(Err(error)) => {
                tracing::warn!("{} is compared in full: {error}", self.prefix);
                true
            }
            None => true,
        };
        // The watch comes first, so that nothing falls between it and the comparison.
        let watch = watch(None)?;
        self.compare(&mut origin, may_have_lost, watch.cursor())?;
        self.apply_changes(watch, None, &mut origin)
    }

    /// The old cursor stays until a comparison has ended, since it shows which past the edge has seen.
    fn require_comparison(&self) -> Result<(), Error> {
        self.context.state.update(&self.prefix, |saved| saved.must_compare = true);
        self.context.state.try_save(&self.context.repository).map_err(local_failure)
    }

    fn comparison<'c>(&'c mut self, origin: &'c mut Client) -> Comparison<'a, 'c> {
        let Self { context, prefix, copier, login, .. } = self;
        Comparison { context, copier, origin, prefix, login }
    }

    /// `cursor` is from before the comparison.
    fn compare(
        &mut self,
        origin: &mut Client,
        may_have_lost: bool,
        cursor: Option<&Cursor>,
    ) -> Result<(), Error> {
        self.require_comparison()?;
        self.comparison(origin).run(may_have_lost)?;
        let (state, repository) = (&self.context.state, &self.context.repository);
        self.note_cursor(cursor);
        state.update(&self.prefix, |saved| {
            (saved.is_copied, saved.may_lack_pieces) = (true, false);
            saved.must_compare = self.copier.has_forgotten;
        });
        state.save(repository);
        repository.followed.set_uncopied(&self.prefix, false);
        Ok(())
    }

    fn withdraw_unreadable(&mut self) -> Result<(), Error> {
        self.require_comparison()?;
        let (mut origin, start) = (self.context.connect()?, Instant::now());
        self.comparison(&mut origin).withdraw_unreadable()?;
        // It is repeated for as long as this lasts, so a large prefix must leave the origin time.
        self.pause = self.pause.max(start.elapsed() * 4);
        Ok(())
    }

    /// What is missing before the cursor is saved with it.
    fn note_cursor(&self, cursor: Option<&Cursor>) {
        let incomplete = self.copier.incomplete().map(Version::to_string).collect();
        self.context.state.advance(&self.prefix, cursor, incomplete, self.copier.has_forgotten);
    }

    fn apply_changes(
        &mut self,
        mut watch: Watch,
        goal: Option<u64>,
        origin: &mut Client,
    ) -> Result<(), Error> {
        let (context, start) = (self.context, Instant::now());
        self.is_caught_up = false;
        let (mut saved_at, mut retry_at) = (start, start);
        while !context.is_stopping() {
            let changes = Changes::read(&mut watch)?;
            if Instant::now() >= retry_at {
                retry_at = self.retry_incomplete(origin)?;
            }
            // Additions first, so that a key whose tip is replaced is never absent.
            self.copier.pushed = changes.pushed;
            self.copier.copy(origin, &changes.added, false)?;
            self.copier.withdraw(&changes.removed)?;
            if changes.have_rules_changed {
                self.compare(origin, false, watch.cursor())?;
            }
            let is_save_due = saved_at.elapsed() > SAVE_EVERY;
            // A long list is not written out again for each batch.
            if is_save_due || self.copier.incomplete().len() == 0 {
                self.note_cursor(watch.cursor());
            }
            if is_save_due {
                context.state.save(&context.repository);
                saved_at = Instant::now();
            }
            if changes.is_all && watch.cursor().and_then(position) >= goal {
                self.note_in_step();
                if !std::mem::replace(&mut self.is_caught_up, true) {
                    self.announce_caught_up();
                }
            }
            let is_blind = watch.cursor().is_none() || self.copier.has_forgotten;
            if is_blind && start.elapsed() > COMPARE_EVERY {
                return self.require_comparison();
            }
        }
        Ok(())
    }

    /// Gives the time for the next try, which leaves most of the time to new changes.
    fn retry_incomplete(&mut self, origin: &mut Client) -> Result<Instant, Error> {
        let (mut versions, start) =
            (Vec::from_iter(self.copier.incomplete().cloned()), Instant::now());
        versions.sort_by_key(|version| version.tai);
        self.copier.copy(origin, &versions, true)?;
        Ok(Instant::now() + RETRY_EVERY.max(start.elapsed() * 4))
    }

    fn announce_caught_up(&mut self) {
        let (prefix, via) = (&self.prefix, self.via());
        match self.copier.incomplete().len() {
            0 => tracing::info!("caught up with {prefix} at {via}"),
            count => tracing::warn!(
                "caught up with {prefix} at {via}, but for {count} versions that cannot be copied yet"
            ),
        }
        (self.pause, self.troubles) = (FIRST_PAUSE, HashMap::new());
    }
}
