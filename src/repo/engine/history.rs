//! The numbered changes that watchers are told: the store's, or a cache edge's buffer.

use std::sync::Arc;
use std::sync::atomic::{Ordering::SeqCst, fence};
use std::time::Instant;

use super::change_buffer::Buffered;
use super::events::{Announcement, EventBatch, Notice, Observer, old_cursor};
use super::messages::ShardMessage;
use super::repository::Repository;
use crate::packet::Prefix;
use crate::repo::cursor::ParsedCursor;
use crate::repo::route::Route;
use crate::store::{BadCursor, Event};
use crate::wire::feed::FeedLine;
use crate::wire::{Refusal, RefusalKind};

/// How many changes one step of a replay reads.
const REPLAY_CHANGES: usize = 64;
/// How many buffered changes a shard passes on between two looks at its other work.
const PASSED_CHANGES: u64 = 1024;

/// One step of a replay.
pub(crate) struct Replayed {
    pub(crate) announcements: Vec<Announcement>,
    pub(crate) may_have_new_rules: bool,
    /// Where to go on.
    pub(crate) next: u64,
}

impl Repository {
    /// No change so far has this number or a higher one.
    pub(crate) fn next_change(&self) -> u64 {
        self.change_buffer.as_ref().map_or_else(|| self.store.next_seq(), |it| it.next_seq())
    }

    /// Every change below this number can be replayed.
    pub(crate) fn settled_below(&self) -> u64 {
        self.change_buffer.as_ref().map_or_else(|| self.store.settled_below(), |it| it.next_seq())
    }

    /// Waits for the writes in flight below `seq`.
    pub(crate) async fn settle_below(&self, seq: u64) -> Result<(), Refusal> {
        let deadline = Instant::now() + self.limits.latest().request_time;
        match self.change_buffer.is_some() || self.store.wait_until_settled(seq, deadline).await {
            true => Ok(()),
            false => Err(RefusalKind::Busy.because("a write is stuck on the disk")),
        }
    }

    /// Whether a takeover could lose what a watcher is told now. Its cursor must then say how far
    /// it has been told, before it is.
    pub(crate) fn may_lose_events(&self) -> bool {
        self.store.announces_before_upload()
    }

    /// The line from which a watcher can resume at `seq`.
    pub(crate) fn cursor_line(&self, seq: u64, told_below: u64) -> FeedLine {
        let (epoch, seq) = match &self.change_buffer {
            Some(buffer) => (buffer.epoch.clone(), seq),
            None => self.store.cursor_at(seq),
        };
        match self.may_lose_events() {
            true => FeedLine::new(format_args!("@ {epoch}-{told_below}.{seq}")),
            false => FeedLine::new(format_args!("@ {epoch}.{seq}")),
        }
    }

    /// Fails unless `prefix` can be watched, from `cursor` if any. Gives where that resumes.
    pub(crate) fn check_watch(
        &self,
        prefix: &Prefix,
        cursor: Option<ParsedCursor<'_>>,
    ) -> Result<Option<u64>, Refusal> {
        let foreign = || RefusalKind::NotFound.because("the cursor is from another history");
        match (&self.change_buffer, cursor) {
            (Some(buffer), Some(cursor)) if cursor.epoch != buffer.epoch => {
                buffer.check(prefix, None).and(Err(foreign()))
            }
            (Some(buffer), _) => {
                let seq = cursor.map(|cursor| cursor.seq);
                buffer.check(prefix, seq).map(|()| seq)
            }
            (None, None) => Ok(None),
            (None, Some(ParsedCursor { epoch, seq, told_below })) => {
                match self.store.resume_at(epoch, seq, told_below) {
                    Ok(seq) if seq < self.store.first_kept_change() => Err(old_cursor()),
                    Ok(seq) => Ok(Some(seq)),
                    Err(BadCursor::Foreign) => Err(foreign()),
                    Err(BadCursor::Ahead) => {
                        Err(RefusalKind::Busy
                            .because("this standby has not come as far as the cursor"))
                    }
                }
            }
        }
    }

    /// On a standby's own thread: does for changes that have come what a partition's writer does.
    pub(in crate::repo) fn announce_received(&self, events: &[Event]) {
        futures_lite::future::block_on(self.rules.apply(events.iter()));
        // Orders the index's new entries before the count is read. A new watcher does the reverse.
        fence(SeqCst);
        if self.watcher_count.load(SeqCst) > 0 && !events.is_empty() {
            let announcements = events.iter().map(Announcement::new).collect();
            let batch = Arc::new(EventBatch { rules: self.rules.current(), announcements });
            futures_lite::future::block_on(self.broadcast(|| ShardMessage::Events(batch.clone())));
        }
    }

    /// Whether this server hears of every change under `prefix` to what it can give.
    pub(crate) fn hears_of_all_changes(&self, prefix: &Prefix) -> bool {
        self.change_buffer.as_ref().is_none_or(|buffer| buffer.is_complete(prefix))
    }

    /// Some of the changes in `from..to`, all of which have settled, for a watcher of `prefix`.
    pub(crate) async fn replay(
        &self,
        prefix: &Prefix,
        from: u64,
        to: u64,
    ) -> Result<Replayed, Refusal> {
        let (mut announcements, mut may_have_new_rules) = (Vec::new(), false);
        let next = if let Some(buffer) = &self.change_buffer {
            let next = to.min(from + REPLAY_CHANGES as u64);
            buffer.check(prefix, Some(from))?;
            for entry in buffer.read(from, next).ok_or_else(old_cursor)? {
                match entry {
                    Buffered::Change(change) => announcements.push(change),
                    Buffered::Notice(Notice { route, ending, .. }) => {
                        may_have_new_rules |= ending.is_none() && route.concerns(prefix);
                    }
                }
            }
            next
        } else {
            let changes = self.store.look_up(|view| view.changes(from..to, REPLAY_CHANGES)).await?;
            let (events, next) = changes.ok_or_else(old_cursor)?;
            announcements.extend(events.iter().map(Announcement::new));
            next
        };
        may_have_new_rules |= announcements.iter().any(|announcement| announcement.is_config);
        Ok(Replayed { announcements, may_have_new_rules, next })
    }

    /// Has the shards look at the buffer. One whose mailbox is full does so anyway.
    pub(crate) fn announce_buffered(&self) {
        if self.watcher_count.load(SeqCst) > 0 {
            self.mailboxes.iter().for_each(|it| drop(it.try_send(ShardMessage::Buffered)));
        }
    }

    /// Tells a shard's observer of the buffered changes from `from` on. Gives where to go on.
    pub(in crate::repo) fn pass_on_buffered(
        &self,
        shard: usize,
        from: u64,
        observer: &mut impl Observer,
    ) -> Option<u64> {
        let buffer = self.change_buffer.as_ref()?;
        let end = buffer.next_seq();
        let to = end.min(from + PASSED_CHANGES);
        let Some(entries) = buffer.read(from, to) else {
            let route = Route { prefix: Prefix::root(), nested: Vec::new(), origin: String::new() };
            let ending =
                Some(RefusalKind::Busy.because("changes come faster than they can be told"));
            observer.notify(&Notice { seq: end - 1, route: route.into(), ending });
            return Some(end);
        };
        let mut batch = EventBatch { rules: self.rules.current(), announcements: Vec::new() };
        for entry in entries {
            match entry {
                Buffered::Change(change) => batch.announcements.push(change),
                Buffered::Notice(notice) => {
                    observer.announce(&batch);
                    batch.announcements.clear();
                    observer.notify(&notice);
                }
            }
        }
        observer.announce(&batch);
        if to < end {
            drop(self.mailboxes[shard].try_send(ShardMessage::Buffered));
        }
        Some(to)
    }
}
