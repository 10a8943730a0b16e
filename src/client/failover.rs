//! Finds the active server among several.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use super::link::Link;
use super::transport::Endpoint;
use super::{Error, Identity, Options};
use crate::wire::{Hello, Via};

/// How long a via has to answer.
const TRIAL_TIME: Duration = Duration::from_secs(5);
/// How long the others still have, once a standby has answered.
const GRACE_TIME: Duration = Duration::from_millis(500);

/// Asks all `vias` at once, so that a dead machine holds nothing up. Gives the first that is
/// active, or else a standby, and which of the two it is.
pub(crate) fn find_server(vias: &[Via], options: &Options) -> Result<(Via, bool), Error> {
    let (report, answers) = mpsc::channel();
    let timeout = options.timeout.min(TRIAL_TIME);
    for (place, via) in vias.iter().enumerate() {
        let endpoint = Endpoint::new(via.clone(), via.path().map(Into::into), options);
        let (endpoint, report) = (Endpoint { timeout, ..endpoint }, report.clone());
        let ask = move || {
            let mut link = Link::open(&endpoint, &Identity::Anyone)?;
            Ok(link.hello()?.is_none_or(Hello::is_active))
        };
        std::thread::Builder::new()
            .spawn(move || drop(report.send((place, ask()))))
            .map_err(|cause| Error::Connect { via: via.clone(), cause })?;
    }
    drop(report);
    // A name that resolves slowly, and then a connection and a HELLO.
    let (mut deadline, mut standby, mut failures) =
        (Instant::now() + 3 * timeout, None, Vec::new());
    while let Ok((place, answer)) = answers.recv_timeout(deadline.duration_since(Instant::now())) {
        match answer {
            Ok(true) => return Ok((vias[place].clone(), true)),
            Ok(false) => {
                standby.get_or_insert((vias[place].clone(), false));
                deadline = deadline.min(Instant::now() + GRACE_TIME);
            }
            Err(error) => failures.push((place, error)),
        }
    }
    let first =
        failures.into_iter().min_by_key(|failure: &(_, Error)| (failure.1.is_network(), failure.0));
    standby.ok_or_else(|| first.map_or(Error::Timeout(timeout), |failure| failure.1))
}
