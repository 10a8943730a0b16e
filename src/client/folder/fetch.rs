use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::BATCH_FILES;
use super::compare::has_content;
use super::escape::{is_escaped, unescape_key};
use super::globs::Globs;
use super::keys::KeyFolder;
use super::report::{Outcome, Progress, Report, Summary};
use super::target::Target;
use crate::client::commands::narrowed;
use crate::client::{Client, Error};
use crate::packet::release::RELEASE_KEY;
use crate::packet::{Packet, Prefix, Urc, Verifier};

/// How [`Client::fetch`] works.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct FetchOptions {
    /// Takes the tip among this key's Seals. A live key without one is a failure.
    pub signer: Option<Verifier>,
    /// Whether files that have no live key are removed, once every other file has been fetched.
    /// [`Outcome::Deleted`] then stands for such a file, and not for a deletion mark.
    pub delete: bool,
    /// Patterns, as in [`super::PublishOptions`], for names that are neither fetched nor removed.
    pub exclude: Vec<String>,
    /// The hash of a release, or the start of that, to take in place of the live one.
    pub release: Option<String>,
    /// Whether to take the keys although the prefix has a release.
    pub keys: bool,
}

struct Wanted<'a> {
    name: &'a str,
    /// The coordinate, whoever signed it.
    tip: Urc,
    address: Urc,
}

struct Fetch<'a, 'p> {
    target: Target<'a>,
    options: &'a FetchOptions,
    report: Report<'p>,
}

impl Client {
    /// Writes the content of each key under `prefix` to a file in `folder`. If the prefix has a
    /// release, it writes that, with its links, empty folders and executable bits.
    ///
    /// A file is replaced only by a whole, checked one, and no link below `folder` is followed.
    /// A file that fails is listed in the summary, and the others go on.
    pub fn fetch(
        &mut self,
        prefix: &Prefix,
        folder: &Path,
        options: &FetchOptions,
        mut progress: impl FnMut(Progress<'_>),
    ) -> Result<Summary, Error> {
        let (keys, exclude) = (KeyFolder::new(prefix)?, Globs::new(&options.exclude)?);
        let mut report = Report::new(&mut progress);
        let listed = keys.names(self);
        // A release can be read without the right to list it.
        let may_have_release = match &listed {
            Ok(listed) => listed.is_empty() || listed.contains(RELEASE_KEY),
            Err(error) => error.is_denial(),
        };
        if (options.release.is_some() || (may_have_release && !options.keys))
            && let Some(release) = self.release_to_fetch(prefix, options)?
        {
            return self.fetch_release(&release, folder, options, report);
        }
        let mut listed = listed?;
        listed.retain(|key| !options.keys || key != RELEASE_KEY);
        let mut key_of = self.keys_by_name(&keys, listed, options.signer, &mut report)?;
        key_of.retain(|name, _| !exclude.covers(name, false));
        report.found(key_of.len());
        let names: BTreeSet<_> = key_of.keys().cloned().collect();
        let target = Target::open(folder, &names, &exclude, options.delete)?;
        let mut fetch = Fetch { target, options, report };
        // A key that is also a folder goes last, when it is known whether the keys below it live.
        let (parents, leaves): (Vec<_>, Vec<_>) = names.iter().rev().partition(|name| {
            let below = format!("{name}/");
            names.range::<String, _>(&below..).next().is_some_and(|next| next.starts_with(&below))
        });
        for batch in leaves.rchunks(BATCH_FILES).chain(parents.chunks(1)) {
            let mut wanted = Vec::new();
            for &name in batch.iter().rev() {
                let tip = keys.coordinate(&key_of[name])?.into();
                wanted.push(Wanted { name, address: narrowed(&tip, options.signer), tip });
            }
            let wanted = fetch.without_unchanged(self, wanted)?;
            fetch.batch(self, &wanted)?;
        }
        fetch.target.finish(fetch.report)
    }

    /// Every key below the prefix, by the name of its file.
    fn keys_by_name(
        &mut self,
        keys: &KeyFolder,
        listed: BTreeSet<String>,
        signer: Option<Verifier>,
        report: &mut Report<'_>,
    ) -> Result<BTreeMap<String, String>, Error> {
        if listed.is_empty() {
            return Err(Error::EmptyPrefix(keys.prefix().clone()));
        }
        let (mut key_of, mut unsure, mut addresses) = (BTreeMap::new(), Vec::new(), Vec::new());
        for key in listed {
            if let Some(name) = unescape_key(&key) {
                addresses.push(narrowed(&keys.coordinate(&key)?.into(), signer));
                unsure.push((name, key));
            } else {
                key_of.insert(key.clone(), key);
            }
        }
        for ((name, key), tip) in unsure.into_iter().zip(self.headers_many(addresses)) {
            match tip.map(|tip| is_escaped(&tip.head()) || tip.head().is_deletion_mark()) {
                Err(error) if !error.is_absent() => {
                    report.found(1);
                    report.record_outcome(&key, Err(error))?;
                }
                Ok(true) => drop(key_of.insert(name, key)),
                _ => drop(key_of.insert(key.clone(), key)),
            }
        }
        Ok(key_of)
    }
}

impl Fetch<'_, '_> {
    fn without_unchanged<'w>(
        &mut self,
        client: &mut Client,
        wanted: Vec<Wanted<'w>>,
    ) -> Result<Vec<Wanted<'w>>, Error> {
        let (mut changed, mut present) = (Vec::new(), Vec::new());
        for file in wanted {
            match self.target.existing_file(file.name) {
                Some(path) => present.push((file, path)),
                None => changed.push(file),
            }
        }
        let addresses: Vec<_> = present.iter().map(|(file, _)| file.address.clone()).collect();
        for ((file, path), tip) in present.into_iter().zip(client.headers_many(addresses)) {
            match tip.and_then(|tip| has_content(&tip, &path)) {
                Ok(true) => self.record_outcome(file.name, Ok(Outcome::Unchanged))?,
                Err(error) if error.affects_all_requests() => return Err(error),
                _ => changed.push(file),
            }
        }
        Ok(changed)
    }

    fn batch(&mut self, client: &mut Client, wanted: &[Wanted<'_>]) -> Result<(), Error> {
        // These need further requests, which have to wait until the pipeline is empty.
        let (mut manifests, mut unsigned) = (Vec::new(), Vec::new());
        let packets = client.get_many(wanted.iter().map(|file| file.address.clone()));
        for (file, packet) in wanted.iter().zip(packets) {
            match (packet, self.options.signer) {
                (Ok(packet), _) if packet.head().is_deletion_mark() => {
                    self.record_outcome(file.name, Ok(Outcome::Deleted))?;
                }
                (Ok(packet), _) if packet.head().headers().get("Chunk+Link").is_some() => {
                    if packet.data().is_empty() {
                        manifests.push((file, packet));
                    } else {
                        let error = Error::BadManifest("it has data of its own".into());
                        self.record_outcome(file.name, Err(error))?;
                    }
                }
                (Err(error), Some(signer)) if error.is_absent() => unsigned.push((file, signer)),
                (packet, _) => {
                    let result = packet.and_then(|packet| {
                        let mut download = self.target.start(file.name)?;
                        download.write(packet.data())?;
                        self.report.bytes(packet.data().len() as u64);
                        self.target.commit(download).map(|()| Outcome::Copied)
                    });
                    self.record_outcome(file.name, result)?;
                }
            }
        }
        for (file, manifest) in manifests {
            let result = self.pieces(client, &manifest, file.name);
            self.record_outcome(file.name, result)?;
        }
        let tips = client.headers_many(unsigned.iter().map(|(file, _)| file.tip.clone()));
        for (&(file, signer), tip) in unsigned.iter().zip(tips) {
            let result = tip.and_then(|tip| match tip.head().is_deletion_mark() {
                true => Ok(Outcome::Deleted),
                false => Err(Error::NotSignedBy { address: file.tip.clone().into(), signer }),
            });
            self.record_outcome(file.name, result)?;
        }
        Ok(())
    }

    fn pieces(
        &mut self,
        client: &mut Client,
        manifest: &Packet,
        name: &str,
    ) -> Result<Outcome, Error> {
        let mut content = client.read_content(manifest)?;
        let mut download = self.target.start(name)?;
        loop {
            let piece = content.next_piece()?;
            if piece.is_empty() {
                return self.target.commit(download).map(|()| Outcome::Copied);
            }
            download.write(&piece)?;
            self.report.bytes(piece.len() as u64);
        }
    }

    fn record_outcome(&mut self, name: &str, result: Result<Outcome, Error>) -> Result<(), Error> {
        if matches!(result, Ok(Outcome::Deleted)) {
            self.target.note_deleted(name);
            if self.options.delete {
                return Ok(());
            }
        }
        self.report.record_outcome(name, result)
    }
}
