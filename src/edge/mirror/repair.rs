//! Fetches again each packet whose record a read has found damaged.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::context::{Context, Shared};
use crate::client::Error;
use crate::edge::error::is_shut_out;
use crate::packet::Hash;
use crate::repo::ReplicaWrite;

const RETRY_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

pub(super) fn run(context: &Shared, origins: &[Arc<Context>]) {
    let damage = &context.repository.store.damage;
    let has_work = || (context.is_stopping() || damage.take_new_report()).then_some(());
    let mut last_trouble = String::new();
    while !context.is_stopping() {
        let trouble =
            repair_all(context, origins).err().map(|it| it.to_string()).unwrap_or_default();
        if !trouble.is_empty() && trouble != last_trouble {
            tracing::warn!("cannot repair a damaged record yet, and keeps trying: {trouble}");
        }
        last_trouble = trouble;
        // Also after a success, so that reads of what the origin lacks cannot flood it.
        context.stop.pause(RETRY_PAUSE);
        if last_trouble.is_empty() {
            damage.reported.block_until(Instant::now() + LONGEST_WAIT, has_work);
        }
    }
}

/// Gives the last failure.
fn repair_all(context: &Shared, origins: &[Arc<Context>]) -> Result<(), Error> {
    let damage = &context.repository.store.damage;
    let (mut damaged, mut outcome) = (damage.faulty_hashes(), Ok(()));
    for origin in origins {
        if !damaged.is_empty() {
            outcome = repair_from(origin, &mut damaged).and(outcome);
        }
    }
    for hash in damaged.into_iter().filter(|_| outcome.is_ok()) {
        tracing::warn!("the origin does not offer the damaged {hash}");
        damage.end([hash]);
    }
    outcome
}

/// Leaves in `damaged` what this origin does not give.
fn repair_from(context: &Context, damaged: &mut Vec<Hash>) -> Result<(), Error> {
    let (mut origin, mut outcome) = (context.connect()?, Ok(()));
    for hash in damaged.clone() {
        match origin.get(&hash.into()) {
            Ok(packet) => {
                context.write(vec![ReplicaWrite::Store(packet)])?;
                tracing::info!("fetched the damaged {hash} from the origin again");
                context.repository.store.damage.end([hash]);
                damaged.retain(|other| *other != hash);
            }
            Err(error) if error.is_absent() || is_shut_out(&error) => {}
            Err(error) if error.is_network() => return Err(error),
            Err(error) => outcome = Err(error),
        }
    }
    outcome
}
