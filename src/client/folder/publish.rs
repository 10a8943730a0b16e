use std::collections::BTreeMap;
use std::fs::File;
use std::path::Path;

use super::BATCH_FILES;
use super::escape::{is_escaped, unescape_key};
use super::globs::Globs;
use super::keys::KeyFolder;
use super::pieces::complete;
use super::plan::{Plan, plan};
use super::report::{Outcome, Progress, Report, Summary};
use super::scan::{Item, Scan};
use super::upload::Upload;
use crate::client::commands::{is_signed_as_asked, is_tip};
use crate::client::{Client, ContentOptions, Error, content_type};
use crate::packet::release::RELEASE_KEY;
use crate::packet::{MAX_DATA_BYTES, Prefix};
use crate::sign::SecretKey;
use crate::wire::Flow;

/// How [`Client::publish`] works.
///
/// A pattern without `/` matches a name at any depth, and any other matches from the top of the
/// folder. `*`, `?` and `[…]` stay within one part of a name, and `**` stands for any number of
/// parts. A closing `/` matches only folders. What matches a folder covers everything in it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PublishOptions {
    /// The key that seals each version.
    pub key: Option<SecretKey>,
    /// Whether keys under the prefix that have no file get a deletion mark.
    pub delete: bool,
    /// If more keys than this would be deleted, the call fails before it stores anything.
    pub max_delete: Option<usize>,
    /// Patterns for the names that are neither stored nor deleted.
    pub exclude: Vec<String>,
    /// Patterns for the files that go after the HTML, one pattern's after another's.
    pub last: Vec<String>,
    /// Whether a name that cannot be a key gets an escaped one, which `fetch` and sites undo.
    pub escape_names: bool,
    /// Whether to report what would change, and store nothing.
    pub dry_run: bool,
    /// A larger file is stored in pieces of this size: at most 32 MiB, which is the default.
    pub piece_bytes: usize,
}

impl Default for PublishOptions {
    fn default() -> Self {
        Self {
            key: None,
            delete: false,
            max_delete: None,
            exclude: Vec::new(),
            last: Vec::new(),
            escape_names: false,
            dry_run: false,
            piece_bytes: MAX_DATA_BYTES,
        }
    }
}

/// The order of a run. Each stage may refer to those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Assets,
    Pages,
    Last(usize),
    Deletions,
}

impl Stage {
    fn of(item: &Item, last: &Globs) -> Self {
        match (&item.path, last.position(&item.name, false), content_type(&item.name)) {
            (None, ..) => Self::Deletions,
            (_, Some(place), _) => Self::Last(place),
            (_, _, "text/html" | "application/xhtml+xml") => Self::Pages,
            _ => Self::Assets,
        }
    }
}

impl Client {
    /// Stores each changed file in `folder` under `prefix`, and checks that it became the tip and
    /// that the server has its pieces. What the server has lost of an unchanged file is stored again.
    ///
    /// HTML goes after the other files, then [`PublishOptions::last`], and then deletions, so that
    /// no page links to a file that is missing. A file that fails is listed in the summary. The
    /// others of its stage go on, and the later stages are held back.
    pub fn publish(
        &mut self,
        folder: &Path,
        prefix: &Prefix,
        options: &PublishOptions,
        mut progress: impl FnMut(Progress<'_>),
    ) -> Result<Summary, Error> {
        if !matches!(self.flow(), Flow::Session | Flow::Local) && !options.dry_run {
            return Err(Error::Unsupported(format!("{} does not take STORE", self.via())));
        }
        let keys = KeyFolder::new(prefix)?;
        let (exclude, last) = (Globs::new(&options.exclude)?, Globs::new(&options.last)?);
        let mut scan = Scan::of(folder, &keys, &exclude, options.escape_names)?;
        let mut report = Report::new(&mut progress);
        scan.warnings.iter().for_each(|warning| report.warn(warning));
        if self.live_release(prefix, None).is_ok_and(|release| release.is_some()) {
            report.warn(&match options.delete {
                true => format!("{prefix} has a release, which ends since it is no file here"),
                false => format!(
                    "sites show the release of {prefix}, and not its keys, until {RELEASE_KEY} there is removed"
                ),
            });
        }
        report.found(scan.files.len() + scan.failures.len());
        for (name, error) in scan.failures.drain(..) {
            report.record_outcome(&name, Err(error))?;
        }
        let mut gone = Vec::new();
        if options.delete {
            gone = self.deletions(&keys, &scan, &exclude, options, &mut report)?;
        }
        let mut stages: BTreeMap<Stage, Vec<Item>> = BTreeMap::new();
        for item in scan.files.into_iter().chain(gone) {
            stages.entry(Stage::of(&item, &last)).or_default().push(item);
        }
        for (stage, items) in stages {
            let is_held = stage != Stage::Assets && !report.summary.failures.is_empty();
            for batch in items.chunks(BATCH_FILES) {
                self.publish_batch(batch, is_held, options, &mut report)?;
            }
        }
        Ok(report.summary)
    }

    /// The keys that have no file, and no deletion mark yet.
    fn deletions(
        &mut self,
        keys: &KeyFolder,
        scan: &Scan,
        exclude: &Globs,
        options: &PublishOptions,
        report: &mut Report<'_>,
    ) -> Result<Vec<Item>, Error> {
        let (kept, others): (Vec<_>, Vec<_>) =
            keys.names(self)?.into_iter().partition(|key| scan.has_key(key));
        let coordinates: Vec<_> =
            others.iter().map(|key| keys.coordinate(key)).collect::<Result<_, _>>()?;
        let tips = self.headers_many(coordinates.iter().map(|it| it.clone().into()));
        let mut gone = Vec::new();
        for ((key, coordinate), tip) in others.into_iter().zip(&coordinates).zip(tips) {
            let may_be_escaped = match tip {
                Ok(tip) if !tip.head().is_deletion_mark() => is_escaped(&tip.head()),
                Ok(mark) if is_signed_as_asked(&mark, options.key.as_ref()) => continue,
                Err(error) if error.affects_all_requests() => return Err(error),
                _ => true,
            };
            let name = unescape_key(&key).filter(|_| may_be_escaped).unwrap_or(key);
            if !scan.is_unknown(&name) && !exclude.covers(&name, false) {
                let coordinate = coordinate.clone();
                gone.push(Item { name, coordinate, is_escaped: false, path: None });
            }
        }
        let (count, prefix) = (gone.len(), keys.prefix());
        if let Some(limit) = options.max_delete.filter(|&limit| count > limit) {
            return Err(Error::input(format!(
                "nothing was stored: {count} of the keys under {prefix} would be deleted, and the \
                 limit is {limit}"
            )));
        }
        if count > 0 && kept.is_empty() {
            report.warn(&format!(
                "everything under {prefix} is to be deleted: no key there has a file in the folder"
            ));
        }
        report.found(count);
        Ok(gone)
    }

    /// Reads and writes go in separate rounds, so that the writes can share their syncs.
    fn publish_batch(
        &mut self,
        items: &[Item],
        is_held: bool,
        options: &PublishOptions,
        report: &mut Report<'_>,
    ) -> Result<(), Error> {
        let plans = plan(self, items, options.key.as_ref())?;
        let content = ContentOptions {
            key: options.key.clone(),
            piece_bytes: options.piece_bytes,
            ..ContentOptions::default()
        };
        let (mut upload, mut sent) = (Upload::new(self, content), Vec::new());
        for (index, (item, plan)) in items.iter().zip(plans).enumerate() {
            match plan {
                Ok(Plan::Keep(_)) => report.record_outcome(&item.name, Ok(Outcome::Unchanged))?,
                Ok(_) if is_held => report.summary.held_back += 1,
                Ok(_) if options.dry_run => {
                    let result = size_of_file(item).map(|size| report.bytes(size));
                    report.record_outcome(&item.name, result.map(|()| outcome_of(item)))?;
                }
                plan => match plan.and_then(|plan| upload.item(index, item, plan, report)) {
                    Ok(hash) => sent.push((index, hash)),
                    Err(error) => report.record_outcome(&item.name, Err(error))?,
                },
            }
        }
        let mut failures = upload.finish()?;
        let addresses = sent.iter().map(|&(index, _)| items[index].coordinate.clone().into());
        let tips: Vec<_> = self.headers_many(addresses).collect();
        for ((index, hash), tip) in sent.into_iter().zip(tips) {
            let item = &items[index];
            let result =
                failures.remove(&index).map_or(tip, Err).and_then(|tip| match &item.path {
                    _ if !is_tip(&tip, hash) => Err(Error::NotTip(item.coordinate.clone())),
                    // gc keeps a piece for certain only once its manifest is stored.
                    Some(path) => complete(self, &tip.head(), path, report),
                    None => Ok(()),
                });
            report.record_outcome(&item.name, result.map(|()| outcome_of(item)))?;
        }
        Ok(())
    }
}

fn outcome_of(item: &Item) -> Outcome {
    if item.path.is_some() { Outcome::Copied } else { Outcome::Deleted }
}

/// Opens the file, so that a dry run finds one that cannot be read.
fn size_of_file(item: &Item) -> Result<u64, Error> {
    let Some(path) = &item.path else { return Ok(0) };
    Ok(File::open(path).and_then(|file| file.metadata()).map_err(Error::file(path))?.len())
}
