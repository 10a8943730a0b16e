//! From a folder to the live release.

use std::collections::HashSet;
use std::io::{self, Read};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::sync_channel;
use std::time::{SystemTime, UNIX_EPOCH};

use super::diff::{Difference, compare};
use super::groups::{KnownGroups, nest, table_pieces};
use super::listings::listings;
use super::reading::{Reader, Take, piece_of};
use super::scan::Scan;
use super::switch::{Switch, SwitchOptions, Switched};
use super::upload::Upload;
use crate::client::folder::{Globs, Report};
use crate::client::{Client, Error, Failure, Outcome, Progress};
use crate::packet::release::{
    File, HEADERS_FILE, HeaderRules, Item, MAX_RULES_FILE_BYTES, Piece, REDIRECTS_FILE, Redirects,
    Release, ReleaseFacts, Role, Table,
};
use crate::packet::{Hash, MAX_DATA_BYTES, Packet, Prefix};
use crate::wire::{Flow, IfTip};

const MAX_THREADS: usize = 8;
const QUEUED_BLOBS: usize = 16;

/// How [`Client::deploy`] works. Patterns are those of [`crate::client::PublishOptions`].
#[derive(Default)]
pub struct DeployOptions {
    /// What it shares with a rollback.
    pub switch: SwitchOptions,
    /// Patterns for the names to leave out.
    pub exclude: Vec<String>,
    /// Patterns for the dot names to take.
    pub include: Vec<String>,
    /// Whether a folder without an `index.html` gets a page that lists it.
    pub listings: bool,
    /// Whether the server is also asked for the pieces of unchanged files.
    pub repair: bool,
    /// Whether to store nothing.
    pub dry_run: bool,
}

/// What a deploy did, or would do.
#[derive(Default)]
pub struct Deployed {
    /// `None` after a dry run or a failure.
    pub release: Option<Switched>,
    /// From the release before.
    pub differences: Vec<Difference>,
    /// How many files, links and empty folders are as they were.
    pub unchanged: u64,
    /// The bytes of content that the server lacked.
    pub bytes: u64,
    /// The dot names that were not taken.
    pub left_out: Vec<String>,
    /// If there is any, nothing has changed.
    pub failures: Vec<Failure>,
}

/// The release whose pieces a deploy builds on.
#[derive(Default)]
struct Base {
    hash: Option<Hash>,
    table: Table,
    groups: KnownGroups,
    blobs: HashSet<Hash>,
}

enum Found {
    Blob(Packet),
    File(usize, io::Result<File>),
}

impl Client {
    /// Makes `folder` the live release of `prefix`, in one step or not at all.
    #[doc(hidden)]
    pub fn deploy(
        &mut self,
        folder: &Path,
        prefix: &Prefix,
        options: &DeployOptions,
        mut progress: impl FnMut(Progress<'_>),
    ) -> Result<Deployed, Error> {
        if !options.dry_run {
            if !matches!(self.flow(), Flow::Session | Flow::Local) {
                return Err(Error::Unsupported(format!("{} does not take STORE", self.via())));
            }
            self.check_condition(IfTip::None)?;
        }
        let (switch, mut report) =
            (Switch::begin(self, prefix, &options.switch)?, Report::new(&mut progress));
        let mut scan =
            Scan::of(folder, &Globs::new(&options.exclude)?, &Globs::new(&options.include)?)?;
        let redirects = check_rules(&scan)?;
        let mut deployed =
            Deployed { left_out: std::mem::take(&mut scan.left_out), ..Deployed::default() };
        if scan.files.is_empty() && scan.failures.is_empty() {
            let but = if deployed.left_out.is_empty() { "" } else { ", apart from dot names" };
            return Err(Error::input(format!("{} has no files to deploy{but}", folder.display())));
        }
        let Base { hash, table: trusted, groups, mut blobs } =
            self.base(prefix, &switch, options, &mut report)?;
        // It is only compared with, so one that cannot be read counts as empty.
        let others = switch.live.as_ref().filter(|live| Some(live.version.hash) != hash);
        let others = others.map(|live| self.release_table(live).unwrap_or_default());
        let old = others.as_ref().unwrap_or(&trusted);
        blobs.retain(|_| !options.repair);
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let reader = Reader::new(old, Some(&trusted).filter(|_| !options.repair), now);
        let mut upload = Upload::new(self, blobs, options.dry_run);
        if scan.failures.is_empty() {
            read_files(&mut scan, &reader, &mut upload, &mut report)?;
            for name in scan.check_links() {
                report.warn(&format!("the link {name} leads to nothing that is deployed"));
            }
        }
        if !scan.failures.is_empty() {
            scan.failures
                .into_iter()
                .try_for_each(|(name, error)| report.record_outcome(&name, Err(error)))?;
            return Ok(Deployed { failures: report.summary.failures, ..deployed });
        }

        let mut table = scan.table;
        let mut take = |blob| Ok(upload.take(blob, &mut report)?);
        let (pieces, facts) = lay_out(&mut table, options.listings, &reader, &mut take)
            .map_err(|error| error.downcast().unwrap_or_else(Error::file(folder)))?;
        for path in redirects.fixed_rewrites() {
            let name = path.trim_matches('/');
            if [name, &format!("{name}.html")].iter().all(|name| table.find(name).is_none()) {
                report.warn(&format!("{REDIRECTS_FILE} serves {path}, which is not deployed"));
            }
        }
        let (links, manifests) = nest(pieces, &groups, (&switch.key, switch.next_tai()))?;
        upload.finish(manifests, &mut report)?;
        let warning = switch.warning();
        if !options.dry_run {
            deployed.release = Some(switch.finish(self, &Piece::manifest_of(links), facts)?);
        }
        if let Some(warning) =
            warning.filter(|_| deployed.release.as_ref().is_none_or(|it| it.is_new))
        {
            report.warn(&warning);
        }
        let (differences, unchanged) = compare(old, &table);
        Ok(Deployed { differences, unchanged, bytes: report.summary.bytes, ..deployed })
    }

    /// With a key it is that key's latest release, since the new one vouches for its compressed forms.
    fn base(
        &mut self,
        prefix: &Prefix,
        switch: &Switch<'_>,
        options: &DeployOptions,
        report: &mut Report<'_>,
    ) -> Result<Base, Error> {
        let release = match &options.switch.key {
            Some(key) => self.live_release(prefix, Some(key.verifier())),
            None => Ok(switch.live.clone()),
        };
        match release.and_then(|it| it.map_or(Ok(Base::default()), |it| self.read_base(&it))) {
            Err(error) if !error.affects_all_requests() => {
                report.warn(&format!("nothing is taken from the live release: {error}"));
                Ok(Base::default())
            }
            base => base,
        }
    }

    fn read_base(&mut self, release: &Release) -> Result<Base, Error> {
        let mut groups = KnownGroups::new();
        let blobs = self.release_blobs(release, u64::MAX, |hash, pieces| {
            groups.insert(pieces.into(), hash);
        })?;
        let blobs = HashSet::from_iter(blobs.iter().map(|piece| piece.hash));
        let table = self.release_table(release)?;
        if !file_pieces(&table).all(|piece| blobs.contains(&piece.hash)) {
            return Err(Error::BadManifest(
                "its table names a piece that it does not link to".into(),
            ));
        }
        Ok(Base { hash: Some(release.version.hash), table, groups, blobs })
    }
}

fn check_rules(scan: &Scan) -> Result<Redirects, Error> {
    let read = |name| {
        let mut bytes = Vec::new();
        let file = scan.files.iter().find(|file| file.0 == name);
        if let Some((_, path)) = file {
            let source = std::fs::File::open(path).map_err(Error::file(path))?;
            source
                .take(MAX_RULES_FILE_BYTES + 1)
                .read_to_end(&mut bytes)
                .map_err(Error::file(path))?;
        } else if let Some(Item::Link(_)) = scan.table.get(name) {
            return Err(Error::input(format!("{name}: it must be a regular file, and is a link")));
        }
        Ok(bytes)
    };
    HeaderRules::parse(&read(HEADERS_FILE)?).map_err(Error::input)?;
    Redirects::parse(&read(REDIRECTS_FILE)?).map_err(Error::input)
}

/// Other threads read, hash and compress, while this one uploads. After a failure it only reads on.
fn read_files(
    Scan { files, table, failures, .. }: &mut Scan,
    reader: &Reader<'_>,
    upload: &mut Upload<'_>,
    report: &mut Report<'_>,
) -> Result<(), Error> {
    report.found(files.len());
    let (files, next) = (&*files, &AtomicUsize::new(0));
    std::thread::scope(|scope| {
        let (sender, found) = sync_channel(QUEUED_BLOBS);
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS) {
            let sender = sender.clone();
            let work = move || {
                let mut take = |blob| {
                    sender.send(Found::Blob(blob)).map_err(|_| io::ErrorKind::BrokenPipe.into())
                };
                while let place = next.fetch_add(1, Relaxed)
                    && let Some((name, path)) = files.get(place)
                    && sender.send(Found::File(place, reader.read(name, path, &mut take))).is_ok()
                {
                }
            };
            let started = std::thread::Builder::new().spawn_scoped(scope, work);
            started.map_err(|cause| Error::input(format!("cannot start a thread: {cause}")))?;
        }
        drop(sender);
        for found in found {
            match found {
                Found::Blob(blob) if failures.is_empty() => upload.take(blob, report)?,
                Found::Blob(_) => {}
                Found::File(place, file) => {
                    let (name, path) = &files[place];
                    match file
                        .and_then(|it| table.insert(name, Item::File(it)).map_err(io::Error::other))
                    {
                        Ok(()) => report.record_outcome(name, Ok(Outcome::Unchanged))?,
                        Err(cause) => failures.push((name.clone(), Error::file(path)(cause))),
                    }
                }
            }
        }
        Ok(())
    })
}

fn files_of(table: &Table) -> impl Iterator<Item = &File> {
    table.sorted().into_iter().filter_map(|(_, item)| match item {
        Item::File(file) => Some(file),
        _ => None,
    })
}

fn file_pieces(table: &Table) -> impl Iterator<Item = Piece> {
    files_of(table).flat_map(File::forms).flat_map(|form| form.pieces())
}

/// Completes the table, and gives all Blobs in their order: the table's, and then each other once.
fn lay_out(
    table: &mut Table,
    has_listings: bool,
    reader: &Reader<'_>,
    take: Take<'_>,
) -> io::Result<(Vec<Piece>, ReleaseFacts)> {
    let mut facts = ReleaseFacts::default();
    for file in files_of(table) {
        facts.file_count += 1;
        facts.file_bytes += file.content.len;
    }
    for (path, text) in if has_listings { listings(table) } else { Vec::new() } {
        let page = reader.of_data(&path, Role::Listing, text.as_bytes(), take)?;
        table.insert(&path, Item::File(page)).map_err(io::Error::other)?;
    }
    let mut pieces = Vec::new();
    for text in table_pieces(table) {
        facts.table_len += text.len() as u64;
        for data in text.as_bytes().chunks(MAX_DATA_BYTES) {
            pieces.push(piece_of(data, take)?);
        }
    }
    let mut seen = HashSet::new();
    pieces.extend(file_pieces(table).filter(|piece| seen.insert(piece.hash)));
    Ok((pieces, facts))
}
