//! Makes a folder's logs what the bucket has, before its store is opened.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::marker::Marker;
use super::position::Position;
use super::receiver::Receiver;
use super::tail::READ_AT_ONCE;
use crate::store::catalog::{CATALOG_FILE, Catalog};
use crate::store::disk::Disk;
use crate::store::index::IndexFolder;
use crate::store::segments::{Segments, id_of};
use crate::store::tier::{Bucket, UploadError, read_catalog};
use crate::store::{OpenError, Options};

/// A busy server can publish a catalog and delete its tails while they are being read.
const ATTEMPTS: usize = 8;
/// For a standby that is started together with a new active server.
const FIRST_UPLOAD_TIME: Duration = Duration::from_secs(60);
const POLL_TIME: Duration = Duration::from_millis(250);

/// Makes `catalog` the folder's. Of the files, only those stay that it lists as they are.
fn reset_to(disk: &dyn Disk, catalog: &Catalog) -> io::Result<()> {
    let local = Catalog::load(disk).ok().flatten().map(|it| it.segments).unwrap_or_default();
    let is_kept = |id: u32| {
        let both = local.get(&id).zip(catalog.segments.get(&id));
        both.is_some_and(|(ours, theirs)| (&ours.salt, ours.end) == (&theirs.salt, theirs.end))
    };
    for name in disk.list()? {
        if id_of(&name.replace(".stub", ".seg")).is_some_and(|id| !is_kept(id)) {
            disk.remove(&name)?;
        }
    }
    disk.sync()?;
    catalog.save(disk)
}

/// False if the tails have been deleted meanwhile.
fn replay(
    segments: &Segments,
    bucket: &dyn Bucket,
    receiver: &mut Receiver,
) -> Result<bool, OpenError> {
    loop {
        let tails = match receiver.fetch(bucket, READ_AT_ONCE) {
            Err(UploadError::Failed(error)) => return Err(OpenError::Bucket(error)),
            Err(_) => return Ok(false),
            Ok(tails) => tails,
        };
        let received = receiver.append(segments, &tails)?;
        receiver.close(segments, &received.closed)?;
        let (below, removed) = (receiver.position.mark.below, received.removed);
        let note_highest = |local: &mut Catalog| local.start_seq = local.start_seq.max(below);
        removed.into_iter().try_for_each(|id| segments.remove(id, note_highest))?;
        if tails.len() < READ_AT_ONCE {
            let remote = read_catalog(bucket).map_err(OpenError::Bucket)?;
            let next = remote.and_then(|(remote, _)| Some(remote.tail_mark()?.next));
            return Ok(next.is_some_and(|next| next <= receiver.position.mark.next));
        }
    }
}

/// Copies the catalog that `fetch` gives, as `adjust` changes it, and the tails after it.
fn copy(
    disk: &Arc<dyn Disk>,
    bucket: &dyn Bucket,
    fetch: impl Fn() -> Result<Catalog, OpenError>,
    adjust: impl Fn(Catalog) -> Catalog,
) -> Result<(Segments, Option<Receiver>), OpenError> {
    for _ in 0..ATTEMPTS {
        let remote = fetch()?;
        let (position, catalog) = (Position::after(&remote), adjust(remote));
        reset_to(&**disk, &catalog)?;
        let segments = Segments::new(disk.clone(), None, catalog);
        let Some(position) = position else { return Ok((segments, None)) };
        if let Some(mut receiver) = Receiver::resume(&segments, position)?
            && replay(&segments, bucket, &mut receiver)?
        {
            return Ok((segments, Some(receiver)));
        }
    }
    Err(OpenError::Bucket(io::Error::other("the tails in the bucket do not follow its catalog")))
}

/// For `hpprd restore`. The folder gets a history of its own, and is no standby.
pub(in crate::store) fn restore(
    disk: &Arc<dyn Disk>,
    bucket: &dyn Bucket,
) -> Result<(), OpenError> {
    let fetch = || {
        let found = read_catalog(bucket).map_err(OpenError::Bucket)?;
        found.map(|it| it.0).filter(|it| it.initialised).ok_or(OpenError::NothingUploaded)
    };
    let unfinished_copy = |remote: Catalog| {
        let (history, published) = (remote.history.clone(), remote.published.clone());
        Catalog { published, initialised: false, ..remote.into_copy_of(&history) }
    };
    let (segments, mut receiver) = copy(disk, bucket, fetch, unfinished_copy)?;
    if let Some(receiver) = &mut receiver {
        let pieces = receiver.closing_head(&segments).pieces.into_iter();
        receiver.close(&segments, &Vec::from_iter(pieces.map(|it| (it.id, it.segment))))?;
    }
    Marker { position: receiver.map(|it| it.position), ..Marker::new() }.save(&**disk)?;
    Ok(segments.update(|local| {
        local.initialised = true;
        local.original.iter_mut().for_each(|it| it.next_segment = local.next_segment);
    })?)
}

fn await_tails(bucket: &dyn Bucket, chain: Option<&str>) -> Result<Catalog, OpenError> {
    let (deadline, mut has_waited) = (Instant::now() + FIRST_UPLOAD_TIME, false);
    loop {
        let remote = read_catalog(bucket).map_err(OpenError::Bucket)?.map(|found| found.0);
        match (remote.as_ref().and_then(Catalog::tail_mark), chain) {
            (found, Some(chain)) if found.is_none_or(|mark| mark.chain != chain) => {
                return Err(OpenError::OtherTails);
            }
            (None, _) if Instant::now() < deadline => {}
            (None, _) => return Err(OpenError::NoTails),
            (Some(_), _) => return remote.ok_or(OpenError::NoTails),
        }
        if !std::mem::replace(&mut has_waited, true) {
            tracing::info!("waiting for the active server's first upload");
        }
        std::thread::sleep(POLL_TIME);
    }
}

/// Gives a receiver if the folder is to be opened as a standby's.
pub(in crate::store) fn prepare(
    disk: &Arc<dyn Disk>,
    index: &IndexFolder,
    options: &Options,
) -> Result<(Marker, Option<Receiver>), OpenError> {
    let mut marker = Marker::load(&**disk)?;
    let Some((tier, failover)) = options.tier.as_ref().and_then(|it| Some((it, it.failover?)))
    else {
        if marker.is_standby {
            if !options.accept_loss || marker.needs_copy {
                return Err(OpenError::Standby);
            }
            marker.is_standby = false;
            marker.save(&**disk)?;
        }
        return Ok((marker, None));
    };
    if failover.is_standby && !disk.list()?.iter().any(|name| name == CATALOG_FILE) {
        (marker.is_standby, marker.needs_copy) = (true, true);
    }
    if !marker.is_standby {
        return Ok((marker, None));
    }
    if let Some(position) = marker.position.clone().filter(|_| !marker.needs_copy)
        && let Some(local) = Catalog::load(&**disk)?
    {
        match Receiver::resume(&Segments::new(disk.clone(), None, local), position)? {
            Some(receiver) => return Ok((marker, Some(receiver))),
            None => tracing::warn!("this standby's log is damaged, and is copied again"),
        }
    }
    marker.needs_copy = true;
    let chain = marker.position.as_ref().map(|position| position.mark.chain.as_str());
    let fetch = || {
        let remote = await_tails(&*tier.bucket, chain)?;
        marker.save(&**disk)?;
        Ok(remote)
    };
    let receiver =
        copy(disk, &*tier.bucket, fetch, |remote| remote)?.1.ok_or(OpenError::NoTails)?;
    if marker.has_diverged {
        index.clear()?;
    }
    marker.position = Some(receiver.position.clone());
    (marker.needs_copy, marker.has_diverged) = (false, false);
    marker.save(&**disk)?;
    Ok((marker, Some(receiver)))
}
