//! Writes a release to a folder.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::path::Path;

use super::contents::data_of;
use super::history::{pick, release_key};
use crate::client::folder::{FetchOptions, Globs, Report, Target};
use crate::client::{Client, Error, Outcome, Summary};
use crate::packet::release::{File, Form, Item, Release, Resolved, Role, Table};
use crate::packet::{Hash, Prefix};

/// How much is asked for at once, unless it is one file.
const BATCH_BYTES: u64 = 64 << 20;

impl Client {
    /// The release that a fetch is about, if it is about one.
    pub(in crate::client) fn release_to_fetch(
        &mut self,
        prefix: &Prefix,
        options: &FetchOptions,
    ) -> Result<Option<Release>, Error> {
        let release = match &options.release {
            Some(name) => Some(pick(&self.release_history(&release_key(prefix)?)?, name)?.clone()),
            None => match self.live_release(prefix, options.signer)? {
                None if options.signer.is_some() => self.live_release(prefix, None)?,
                live => live,
            },
        };
        match (release, options.signer) {
            (Some(release), Some(signer)) if release.version.signer != Some(signer) => {
                Err(Error::NotSignedBy { address: Box::new(release.version.into()), signer })
            }
            (release, _) => Ok(release),
        }
    }

    pub(in crate::client) fn fetch_release(
        &mut self,
        release: &Release,
        folder: &Path,
        options: &FetchOptions,
        mut report: Report<'_>,
    ) -> Result<Summary, Error> {
        let (table, exclude) = (self.release_table(release)?, Globs::new(&options.exclude)?);
        let mut items = table.sorted();
        items.retain(|(path, item)| {
            let is_listing = matches!(item, Item::File(File { role: Role::Listing, .. }));
            !is_listing && !exclude.covers(path, **item == Item::Folder)
        });
        let (folders, others): (Vec<_>, Vec<_>) =
            items.iter().partition(|it| *it.1 == Item::Folder);
        let names = BTreeSet::from_iter(others.iter().map(|it: &(&str, &Item)| it.0.to_owned()));
        report.found(names.len());
        let mut target = Target::open(folder, &names, &exclude, options.delete)?;
        for (path, _) in folders {
            if let Err(error) = target.make_folder(path) {
                report.record_outcome(path, Err(error))?;
            }
        }
        let (mut wanted, mut wanted_bytes) = (Vec::new(), 0);
        for (path, item) in others {
            match item {
                Item::File(file) => match keep_if_same(&mut target, path, file) {
                    Some(outcome) => report.record_outcome(path, outcome)?,
                    None => {
                        wanted.push((path, file));
                        wanted_bytes += file.content.len;
                    }
                },
                Item::Link(to) => {
                    report.record_outcome(path, link(&mut target, &table, path, to))?
                }
                Item::Folder => {}
            }
            if wanted_bytes >= BATCH_BYTES {
                self.download(&std::mem::take(&mut wanted), &mut target, &mut report)?;
                wanted_bytes = 0;
            }
        }
        self.download(&wanted, &mut target, &mut report)?;
        target.finish(report)
    }

    fn download(
        &mut self,
        files: &[(&str, &File)],
        target: &mut Target<'_>,
        report: &mut Report<'_>,
    ) -> Result<(), Error> {
        let pieces = files.iter().flat_map(|(_, file)| file.content.pieces());
        let mut blobs = self.get_many(pieces.map(|piece| piece.hash.into()));
        for (path, file) in files {
            let mut download = target.start(path);
            // Every answer is taken, also after a failure, since the next file's come behind them.
            for (piece, blob) in file.content.pieces().zip(&mut blobs) {
                download = download.and_then(|mut download| {
                    download.write(data_of(&piece, &blob?)?)?;
                    report.bytes(piece.len);
                    Ok(download)
                });
            }
            let done = download.and_then(|download| {
                download.set_executable(file.role == Role::Executable)?;
                target.commit(download)
            });
            report.record_outcome(path, done.map(|()| Outcome::Copied))?;
        }
        Ok(())
    }
}

/// `None` if the file has to be fetched.
fn keep_if_same(
    target: &mut Target<'_>,
    path: &str,
    file: &File,
) -> Option<Result<Outcome, Error>> {
    let there = target.existing_file(path)?;
    has_content(&there, &file.content).unwrap_or(false).then(|| {
        let is_changed = Target::set_executable(&there, file.role == Role::Executable)?;
        Ok(if is_changed { Outcome::Copied } else { Outcome::Unchanged })
    })
}

fn has_content(path: &Path, content: &Form) -> io::Result<bool> {
    let mut file = std::fs::File::open(path)?;
    if file.metadata()?.len() != content.len {
        return Ok(false);
    }
    for piece in content.pieces() {
        let mut hasher = Hash::blob_hasher(piece.len);
        if hasher.update_reader(file.by_ref().take(piece.len))?.finalize() != piece.hash.digest {
            return Ok(false);
        }
    }
    Ok(true)
}

fn link(target: &mut Target<'_>, table: &Table, path: &str, to: &str) -> Result<Outcome, Error> {
    match table.resolve(path) {
        Resolved::Found(..) | Resolved::Missing => target.make_link(path, to),
        _ => Err(Error::BadManifest("the link leads out of the folder, or makes a loop".into())),
    }
}
