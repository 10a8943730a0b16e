//! A thread with one connection to an origin, which does the jobs in that origin's queue.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::context::Context;
use super::era::Era;
use super::flight::{Answer, Failure, Flight};
use super::holdings::is_blob;
use super::queue::{Job, PageJob, Taken};
use super::upstream::Upstream;
use super::{large_data, listing};
use crate::client::{Client, Error};
use crate::edge::error::is_shut_out;
use crate::packet::{Packet, Urc};
use crate::repo::Page;
use crate::store::Stored;
use crate::wire::{Command, RefusalKind};

/// No reader waits longer, so a job that has lain this long is not begun.
pub(super) const FETCH_TIME: Duration = Duration::from_secs(60);
/// After this long without a job, the connection is closed.
const IDLE_TIME: Duration = Duration::from_secs(60);
const LOG_EVERY: Duration = Duration::from_secs(10);

pub(super) fn run(context: &Context, origin: usize) {
    let upstream = &context.upstreams[origin];
    let (mut fetcher, mut connection) =
        (Fetcher { context, upstream, link_id: 0, logged_at: None }, None);
    let mut was_long = false;
    loop {
        let taken = upstream.queue.take(was_long, IDLE_TIME);
        was_long = matches!(taken, Taken::Job(Job::LargePiece(_) | Job::Page(_)));
        match taken {
            Taken::Job(Job::Fetches(flights)) => fetcher.fetch(&mut connection, flights),
            Taken::Job(Job::LargePiece(flight)) => fetcher.fetch(&mut connection, vec![flight]),
            Taken::Job(Job::Page(job)) => job.promise.fulfil(fetcher.page(&mut connection, &job)),
            Taken::Nothing => connection = None,
            Taken::Closed => return,
        }
    }
}

struct Fetcher<'a> {
    context: &'a Context,
    upstream: &'a Upstream,
    /// Of the link that the connection belongs to.
    link_id: u64,
    logged_at: Option<Instant>,
}

/// What becomes of the cache's entry for an answer.
enum Keeping {
    Now,
    /// Once the origin has granted these requests.
    After(Vec<(Command, String)>),
    Nothing,
    AsBefore,
}

/// An answer that waits for [`Keeping::After`].
struct Unchecked {
    flight: Arc<Flight>,
    answer: Answer,
    questions: Vec<(Command, String)>,
}

impl Fetcher<'_> {
    fn connect<'c>(
        &mut self,
        connection: &'c mut Option<Client>,
    ) -> Result<&'c mut Client, Failure> {
        let link = self
            .upstream
            .link()
            .ok_or_else(|| Failure { refusal: self.upstream.away(), is_link_lost: true })?;
        let kept = connection.take().filter(|_| link.id == self.link_id);
        self.link_id = link.id;
        let client = kept.map_or_else(|| self.upstream.origin.connect(&link.contact), Ok);
        Ok(connection.insert(client.map_err(|error| self.failure(&error))?))
    }

    /// Readers are told nothing of the origin's address, or of the edge's login.
    fn failure(&mut self, error: &Error) -> Failure {
        let prefix = self.upstream.origin.prefix();
        let internal =
            |fault| RefusalKind::Internal.because(format_args!("the origin of {prefix} {fault}"));
        let refusal = match error {
            _ if error.is_network() || matches!(error, Error::WrongRepository { .. }) => {
                self.upstream.away()
            }
            _ if error.refusal_kind() == Some(RefusalKind::Forbidden) => {
                return RefusalKind::Forbidden
                    .because(format_args!(
                        "the origin of {prefix} does not let this edge have that"
                    ))
                    .into();
            }
            _ if is_shut_out(error) => internal("does not accept this edge's login"),
            Error::Refused(refusal)
                if matches!(refusal.kind, RefusalKind::Busy | RefusalKind::TooLarge) =>
            {
                refusal
                    .kind
                    .because(format_args!("the origin of {prefix} says: {}", refusal.detail))
            }
            _ if error.is_unverified() => internal("has given an answer that does not verify"),
            _ => internal("has failed"),
        };
        if self.logged_at.is_none_or(|time| time.elapsed() > LOG_EVERY)
            && !self.context.stop.is_set()
        {
            tracing::warn!("a request to the origin of {prefix} has failed: {error}");
            self.logged_at = Some(Instant::now());
        }
        Failure {
            refusal,
            is_link_lost: matches!(error, Error::Connect { .. } | Error::Disconnected(_)),
        }
    }

    fn page(&mut self, connection: &mut Option<Client>, job: &PageJob) -> Result<Page, Failure> {
        if job.promise.made_at.elapsed() > FETCH_TIME {
            return Err(self.upstream.away().into());
        }
        listing::fetch_page(self.connect(connection)?, &job.request)
            .map_err(|error| self.failure(&error))
    }

    fn fetch(&mut self, connection: &mut Option<Client>, mut flights: Vec<Arc<Flight>>) {
        for flight in flights.extract_if(.., |it| it.promise.made_at.elapsed() > FETCH_TIME) {
            self.fail(&flight, self.upstream.away().into());
        }
        let origin = match self.connect(connection) {
            Ok(origin) => origin,
            Err(failure) => return flights.iter().for_each(|it| self.fail(it, failure.clone())),
        };
        let mut unchecked = Vec::new();
        // Large data that is here need not come again.
        let large =
            |flight: &Flight| flight.held.clone().map(|it| it.stored).filter(|it| !it.is_whole());
        let known = Vec::from_iter(flights.extract_if(.., |flight| large(flight).is_some()));
        for (flight, head) in
            known.iter().zip(origin.headers_many(known.iter().map(|it| it.address.clone())))
        {
            match large(flight)
                .filter(|held| head.is_ok_and(|head| head.bytes() == held.head_bytes()))
            {
                Some(held) => unchecked.extend(self.take(flight, Answer::Packet(held))),
                None => flights.push(flight.clone()),
            }
        }
        for (flight, packet) in
            flights.iter().zip(origin.get_many(flights.iter().map(|it| it.address.clone())))
        {
            match self.answer_of(packet) {
                Ok(answer) => unchecked.extend(self.take(flight, answer)),
                Err(failure) => self.fail(flight, failure),
            }
        }
        let questions =
            unchecked.iter().flat_map(|it| &it.questions).map(|(command, text)| (*command, text));
        let mut replies = origin.call_many(questions);
        for Unchecked { flight, answer, questions } in &unchecked {
            let mut is_covered = true;
            for ((command, _), reply) in questions.iter().zip(&mut replies) {
                is_covered &= reply.is_ok()
                    || (*command == Command::List && reply.is_err_and(|it| it.is_absent()));
            }
            self.context.holdings.end_with(flight, answer, is_covered.then(|| self.era_of(flight)));
            flight.promise.fulfil(Ok(answer.clone()));
        }
    }

    fn answer_of(&mut self, fetched: Result<Packet, Error>) -> Result<Answer, Failure> {
        let packet = match fetched {
            Err(error) if error.is_absent() && !is_shut_out(&error) => return Ok(Answer::Absent),
            Err(error) => match self.failure(&error) {
                Failure { refusal, .. } if refusal.kind == RefusalKind::Forbidden => {
                    return Ok(Answer::Forbidden(refusal));
                }
                failure => return Err(failure),
            },
            Ok(packet) => packet,
        };
        self.context.counts.bytes.fetch_add(packet.bytes().len() as u64, Relaxed);
        let malformed = || RefusalKind::Internal.because("a fetched packet does not parse");
        let mut stored = Stored::from_bytes(packet.bytes().clone()).ok_or_else(malformed)?;
        if !stored.is_whole() {
            stored.attached_data = Some(large_data::place(self.context, &packet)?.into());
        }
        Ok(Answer::Packet(stored))
    }

    fn fail(&self, flight: &Arc<Flight>, failure: Failure) {
        self.context.counts.errors.fetch_add(1, Relaxed);
        self.context.holdings.end(flight);
        flight.promise.fulfil(Err(failure));
    }

    /// The feed vouches only for what its own server has said.
    fn era_of(&self, flight: &Flight) -> Era {
        let stamp = flight.stamp;
        match is_blob(&flight.address) {
            true => Era::NONE,
            false if stamp.is_watched && stamp.link_id != self.link_id => stamp.era.unwatched(),
            false => stamp.era,
        }
    }

    /// Keeps an answer and hands it to its readers, unless it needs more questions first.
    fn take(&self, flight: &Arc<Flight>, answer: Answer) -> Option<Unchecked> {
        let Context { holdings, counts, options, absence_rate, .. } = self.context;
        let stored = if let Answer::Packet(stored) = &answer { Some(stored) } else { None };
        if stored.is_some() { &counts.hits } else { &counts.misses }.fetch_add(1, Relaxed);
        if let Some(network) = flight.network.filter(|_| stored.is_none()) {
            absence_rate.spend(network, 1, options.absences_per_second);
        }
        match self.keeping(flight, stored) {
            Keeping::Now => holdings.end_with(flight, &answer, Some(self.era_of(flight))),
            Keeping::After(questions) => {
                return Some(Unchecked { flight: flight.clone(), answer, questions });
            }
            Keeping::Nothing => holdings.end_with(flight, &answer, None),
            Keeping::AsBefore => holdings.end(flight),
        }
        flight.promise.fulfil(Ok(answer));
        None
    }

    /// Only what the feed would tell of a change to is kept.
    fn keeping(&self, flight: &Flight, stored: Option<&Stored>) -> Keeping {
        let is_unchanged = flight.held.as_ref().zip(stored).is_some_and(|(held, stored)| {
            held.stored.bytes == stored.bytes && self.upstream.allows_stale(held.era)
        });
        // It is good again once the feed has resumed.
        if is_unchanged && !flight.stamp.is_watched {
            return Keeping::AsBefore;
        }
        let (coordinate, mut questions) =
            match (&flight.address, stored.map(|it| it.head().version())) {
                (Urc::Name(coordinate, _), _) => (coordinate.clone(), Vec::new()),
                (_, Some(None)) => return Keeping::Now,
                // It must be indexed, since no event tells when a detached packet is collected.
                (_, Some(Some(version)))
                    if self.upstream.origin.route.owns(&version.to_string()) =>
                {
                    (version.coordinate.clone(), vec![(Command::Headers, version.to_string())])
                }
                _ if flight.held.is_some() => return Keeping::Nothing,
                // No event tells of a new Blob, or of a packet that is not this origin's.
                _ => return Keeping::AsBefore,
            };
        if flight.stamp.checks_listing {
            questions.push((Command::List, format!("{coordinate}/|/")));
        }
        if questions.is_empty() { Keeping::Now } else { Keeping::After(questions) }
    }
}
