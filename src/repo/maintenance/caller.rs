//! Asks a server for a chore. Without a running one, the engine is started for a gc or a backup.

use std::io::BufReader;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::control::{CONTROL_SOCKET, Request, receive, send};
use super::offline::{MaintenanceError, Target};
use crate::client::connect_unix;
use crate::packet::Hash;
use crate::repo::engine::KEY_FILE;
use crate::repo::options::Keep;
use crate::store::{BackedUp, Collected, Destination, OpenError, read_line_file};
use crate::wire::RING0_KEY_FILE;

/// What a copy needs beside the logs. An edge's copy has no cursors, and so compares in full.
const SMALL_FILES: [&str; 2] = [KEY_FILE, RING0_KEY_FILE];

type Link = BufReader<UnixStream>;

/// `target` is asked for only if no server is running, since it may need the keys of a bucket.
fn with_link<T>(
    path: &Path,
    target: impl FnOnce() -> Result<Target, String>,
    work: impl FnOnce(&mut Link) -> Result<T, MaintenanceError>,
) -> Result<T, MaintenanceError> {
    let socket = path.join(CONTROL_SOCKET);
    if let Ok(stream) = connect_unix(&socket) {
        return work(&mut BufReader::new(stream));
    }
    let owner = match path.join("log").metadata() {
        Ok(log) => log.uid(),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
            return Err(OpenError::Absent(path.into()).into());
        }
        Err(source) => return Err(OpenError::Path { path: path.into(), source }.into()),
    };
    if owner != rustix::process::geteuid().as_raw() {
        return Err(format!(
            "no server is running, and {} belongs to another user, who could not open the files \
             that this would make. Run it as that user",
            path.display()
        )
        .into());
    }
    target()?.with_engine(|| work(&mut BufReader::new(connect_unix(&socket)?)))?
}

fn ask<T: DeserializeOwned>(link: &mut Link, request: &Request) -> Result<T, MaintenanceError> {
    send(link.get_mut(), request)?;
    let answer: Option<Result<T, String>> = receive(link)?;
    Ok(answer.unwrap_or_else(|| Err("the server stopped first. Run this again".into()))?)
}

/// Erases `purged`, or without any, trims and collects by `grace` and `keep`.
pub(crate) fn gc(
    path: &Path,
    target: impl FnOnce() -> Result<Target, String>,
    (grace, keep): (Duration, &[Keep]),
    purged: &[Hash],
    is_dry_run: bool,
) -> Result<Collected, MaintenanceError> {
    let request = match purged {
        [] => {
            let keep = keep.iter().map(ToString::to_string).collect();
            Request::Collect { grace, keep, is_dry_run }
        }
        _ => Request::Purge { hashes: purged.iter().map(Hash::to_string).collect(), is_dry_run },
    };
    with_link(path, target, |link| ask(link, &request))
}

/// Makes `to` a copy of the repository, or brings such a copy up to date.
pub(crate) fn backup(
    path: &Path,
    target: impl FnOnce() -> Result<Target, String>,
    to: &Path,
) -> Result<BackedUp, MaintenanceError> {
    with_link(path, target, |link| {
        let read = |name| Ok::<_, OpenError>((name, read_line_file(&path.join(name))?));
        let files = SMALL_FILES.into_iter().map(read).collect::<Result<Vec<_>, _>>()?;
        let destination = Destination::open(to, ask(link, &Request::Backup)?)?;
        let copied = destination.fill(link, |link, id| send(link.get_mut(), &id), &files);
        Ok(copied.map_err(|error| {
            format!(
                "the backup to {} stopped, and an earlier one there is unharmed: {error}",
                to.display()
            )
        })?)
    })
}

/// Makes the standby that runs on `path` the active server. False if it was that already.
pub(crate) fn promote(path: &Path) -> Result<bool, MaintenanceError> {
    let stream = connect_unix(&path.join(CONTROL_SOCKET)).map_err(|error| {
        format!("no server answers in {}: {error}. Name a running standby's --path", path.display())
    })?;
    ask(&mut BufReader::new(stream), &Request::Promote)
}
