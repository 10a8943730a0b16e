//! Finds the active server among several.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use super::link::Link;
use super::transport::Endpoint;
use super::{Error, Identity, Options};
use crate::wire::{Flow, Hello, Via};

/// How long a via has to answer.
const TRIAL_TIME: Duration = Duration::from_secs(5);
/// How long the others still have, once a standby has answered.
const GRACE_TIME: Duration = Duration::from_millis(500);

/// All vias are asked at once, so that a dead machine holds nothing up. The first that is active
/// wins, or else a standby.
pub(super) struct Search {
    pub(super) endpoints: Vec<Endpoint>,
    pub(super) deadline: Instant,
    timeout: Duration,
    standby: Option<usize>,
    failures: Vec<(usize, Error)>,
}

pub(super) fn check_vias(vias: &[Via]) -> Result<(), Error> {
    if vias.is_empty() || vias.iter().any(|via| via.scheme().flow() == Flow::Udp) {
        return Err(Error::input("failing over needs at least one via, and none with udp"));
    }
    Ok(())
}

impl Search {
    pub(super) fn new(vias: &[Via], options: &Options) -> Self {
        let timeout = options.timeout.min(TRIAL_TIME);
        let endpoints =
            vias.iter().map(|via| Endpoint { timeout, ..Endpoint::at(via, options) }).collect();
        // A name that resolves slowly, and then a connection and a HELLO.
        let deadline = Instant::now() + 3 * timeout;
        Self { endpoints, deadline, timeout, standby: None, failures: Vec::new() }
    }

    /// Takes whether the endpoint at `place` is active, and gives its via if so.
    pub(super) fn handle_answer(
        &mut self,
        place: usize,
        is_active: Result<bool, Error>,
    ) -> Option<Via> {
        match is_active {
            Ok(true) => return Some(self.endpoints[place].via.clone()),
            Ok(false) => {
                self.standby.get_or_insert(place);
                self.deadline = self.deadline.min(Instant::now() + GRACE_TIME);
            }
            Err(error) => self.failures.push((place, error)),
        }
        None
    }

    /// Once all have answered, or at the deadline.
    pub(super) fn into_standby(self) -> Result<Via, Error> {
        let first =
            self.failures.into_iter().min_by_key(|(place, error)| (error.is_network(), *place));
        let standby = self.standby.map(|place| self.endpoints[place].via.clone());
        standby.ok_or_else(|| first.map_or(Error::Timeout(self.timeout), |failure| failure.1))
    }
}

/// Gives a server, and whether it is active.
pub(crate) fn find_server(vias: &[Via], options: &Options) -> Result<(Via, bool), Error> {
    let (mut search, (report, answers)) = (Search::new(vias, options), mpsc::channel());
    for (place, endpoint) in search.endpoints.iter().cloned().enumerate() {
        let ask = move || {
            Ok(Link::open(&endpoint, &Identity::Anyone)?.hello()?.is_none_or(Hello::is_active))
        };
        let report = report.clone();
        std::thread::Builder::new()
            .spawn(move || drop(report.send((place, ask()))))
            .map_err(|cause| Error::Connect { via: vias[place].clone(), cause })?;
    }
    drop(report);
    while let Ok((place, answer)) =
        answers.recv_timeout(search.deadline.duration_since(Instant::now()))
    {
        if let Some(via) = search.handle_answer(place, answer) {
            return Ok((via, true));
        }
    }
    Ok((search.into_standby()?, false))
}
