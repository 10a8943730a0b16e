//! What each write comes to, given the index. One batch is planned while another syncs.

use bytes::Bytes;
use futures_util::future::join_all;

use super::change::{Change, Name};
use super::index::{Known, Status};
use super::quota::{Demand, Reservation};
use super::{Put, Store, StoreError, Urgency, View, Write};
use crate::packet::{Hash, Kind, Selector, Version};
use crate::runtime::{Pace, on_shard};
use crate::wire::IfTip;

/// How much is checksummed between two yields.
const STEP_BYTES: usize = 256 << 10;
/// A write needs a leaf and a block, for its names and for its detachments. What is still cold
/// after this many rounds of loading side by side is loaded a page at a time.
const LOADING_ROUNDS: usize = 4;

/// A change on its way into a log.
pub(crate) struct Planned {
    pub(super) urgency: Urgency,
    pub(super) change: Change,
    pub(super) body: Bytes,
    pub(super) body_crc: u32,
    pub(super) known: Option<Known>,
}

impl Planned {
    /// What it adds to its group's usage.
    fn new_bytes(&self) -> u64 {
        let Some((name, known)) = self.change.name.as_ref().zip(self.known.as_ref()) else {
            return 0;
        };
        let new = name.layers().zip(&known.layers).filter(|(_, status)| !status.is_indexed());
        new.map(|((hash, _), _)| self.change.counted_bytes(hash, self.body.len() as u64)).sum()
    }
}

/// `None` for a duplicate, which changes nothing.
type Step = Result<Option<Planned>, StoreError>;

pub(crate) struct Plan {
    /// One for each write.
    pub(crate) steps: Vec<Step>,
    /// To be kept until the steps have been committed.
    pub(crate) reservation: Option<Reservation>,
}

impl Store {
    /// Nothing that these writes rest on may be in flight: see [`Write::digest`] and
    /// [`Write::is_conditional`].
    pub(crate) async fn plan(&self, writes: &[&Write]) -> Plan {
        let mut steps = self.steps_of(writes).await;
        let reservation = self.reserve_quotas(writes, &mut steps).await;
        let mut pace = Pace::start();
        for planned in steps.iter_mut().flatten().flatten() {
            for (number, piece) in planned.body.chunks(STEP_BYTES).enumerate() {
                planned.body_crc = crc32c::crc32c_append(planned.body_crc, piece);
                if number > 0 || piece.len() > STEP_BYTES / 64 {
                    pace.step().await;
                }
            }
        }
        Plan { steps, reservation }
    }

    /// Refuses the steps that would take a group past its quota.
    async fn reserve_quotas(&self, writes: &[&Write], steps: &mut [Step]) -> Option<Reservation> {
        let demand_of = |position: usize| {
            let (Write::Put(put), Ok(Some(planned))) = (writes[position], &steps[position]) else {
                return None;
            };
            let (limit, group) = (put.quota?, put.change.name.as_ref()?.coordinate.group());
            Some((
                position,
                Demand { group, bytes: planned.new_bytes(), limit, urgency: put.urgency },
            ))
        };
        let (positions, demands): (Vec<_>, Vec<_>) =
            (0..writes.len()).filter_map(demand_of).unzip();
        if demands.is_empty() {
            return None;
        }
        let (reservation, refusals) =
            match self.look_up(|view| self.quotas.reserve(&demands, view)).await {
                Ok((reservation, refusals)) => (Some(reservation), refusals),
                Err(error) => (None, vec![Some(error); demands.len()]),
            };
        for (position, refusal) in positions.into_iter().zip(refusals) {
            if let Some(refusal) = refusal {
                steps[position] = Err(refusal);
            }
        }
        reservation
    }

    async fn steps_of(&self, writes: &[&Write]) -> Vec<Step> {
        let (mut steps, mut pace) = (Vec::<Step>::with_capacity(writes.len()), Pace::start());
        let try_all = |writes: &[&Write]| {
            let view = self.index.view(!on_shard());
            Vec::from_iter(
                writes.iter().map(|write| step(write, view.as_ref().map_err(Clone::clone)?)),
            )
        };
        for writes in writes.chunks(64) {
            steps.extend(try_all(writes));
            pace.step().await;
        }
        let miss_of = |step: &Step| match step {
            Err(StoreError::Uncached(miss)) => Some(miss.clone()),
            _ => None,
        };
        for round in 0..=LOADING_ROUNDS {
            if steps.iter().all(|step| miss_of(step).is_none()) {
                break;
            }
            join_all(steps.iter().filter_map(miss_of).map(|miss| miss.load())).await;
            for (old, write) in steps.iter_mut().zip(writes).filter(|it| miss_of(it.0).is_some()) {
                *old = match round {
                    LOADING_ROUNDS => self.look_up(|view| step(write, view)).await,
                    _ => self.index.view(false).and_then(|view| step(write, &view)),
                };
                pace.step().await;
            }
        }
        steps
    }
}

fn step(write: &Write, view: &View<'_>) -> Step {
    let (change, known) = match write {
        Write::Put(put) => return put_step(put, view),
        Write::Renew(blob) => {
            (Change { renewed_blob: Some(blob.digest), ..Change::default() }, None)
        }
        Write::Detach { version, plex, is_alone } => {
            let Some(name) = detached_name(version, *plex, *is_alone, view)? else {
                return Ok(None);
            };
            let known = Some(view.known(&name)?);
            (Change { detach: true, mirrored: true, name: Some(name), ..Change::default() }, known)
        }
    };
    Ok(Some(Planned { urgency: write.urgency(), change, body: Bytes::new(), body_crc: 0, known }))
}

fn put_step(put: &Put, view: &View<'_>) -> Step {
    let known = put.change.name.as_ref().map(|name| view.known(name)).transpose()?;
    let mut is_new = put.is_repair;
    if let Some((name, known)) = put.change.name.as_ref().zip(known.as_ref()) {
        for ((hash, _), status) in name.layers().zip(&known.layers) {
            match status {
                Status::Indexed { .. } => {}
                Status::Detached { .. } if !put.may_reindex => {
                    return Err(StoreError::Detached(hash));
                }
                _ => is_new = true,
            }
        }
        // A packet that is indexed already succeeds, so that a retry is safe.
        if let Some(condition) = put.if_tip.filter(|_| is_new) {
            check_tip(condition, name, view)?;
        }
    } else if let Some(digest) = put.change.blob.filter(|_| !is_new) {
        is_new = !view.has_blob(Hash { kind: Kind::Blob, digest })?;
    }
    Ok(is_new.then(|| {
        let (change, body) = (put.change.clone(), put.body.clone());
        Planned { urgency: put.urgency, change, body, body_crc: 0, known }
    }))
}

fn check_tip(condition: IfTip, name: &Name, view: &View<'_>) -> Result<(), StoreError> {
    let tip = view.tip(&name.coordinate, &Selector::default())?;
    let holds = match (condition, tip) {
        (IfTip::Is(hash), Some(tip)) => {
            tip.hash == hash || view.plex_of(&tip.at(&name.coordinate))? == Some(hash)
        }
        (condition, tip) => condition == IfTip::None && tip.is_none(),
    };
    let own_rank = name.layers().next_back().map(|(hash, _)| (name.tai, hash));
    match holds {
        false => Err(StoreError::Conflict),
        true if own_rank <= tip.map(|tip| tip.rank()) => Err(StoreError::BehindTip),
        true => Ok(()),
    }
}

/// What detaching `version` takes out of the index, if anything.
fn detached_name(
    version: &Version,
    plex: Hash,
    is_alone: bool,
    view: &View<'_>,
) -> Result<Option<Name>, StoreError> {
    if !view.status(version)?.is_indexed() {
        return Err(StoreError::NotIndexed(version.hash));
    }
    let Version { coordinate, signer, tai, hash } = version.clone();
    let mut seals = view.seals_around(&coordinate, tai, &plex.digest)?;
    if is_alone && signer.is_none() && !seals.is_empty() {
        return Ok(None);
    }
    let with_plex = signer.is_none() || (seals.len() <= 1 && !is_alone);
    seals.retain(|seal| signer.is_none() || seal.0 == hash.digest);
    Ok(Some(Name { coordinate, tai, plex: plex.digest, with_plex, seals: seals.into() }))
}
