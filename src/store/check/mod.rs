//! Verifies a whole data folder, and changes nothing in its logs.

mod packets;
mod report;
mod segment;

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use report::{Finding, Report, Verdict};

use super::catalog::{CATALOG_FILE, Catalog, random_name};
use super::disk::{Disk, LocalDisk};
use super::segments::{Segments, first_line, id_of};
use super::tier::Bucket;
use super::{Folder, OpenError};
use packets::Packets;
use report::name_of;

impl Folder {
    pub(crate) fn check(&self, bucket: Option<Arc<dyn Bucket>>) -> Result<Report, OpenError> {
        let (mut report, path) = (Report::default(), self.path());
        let indexed = self.index().verify().unwrap_or_else(|(name, fault)| {
            // A start does not read all of a large index.
            self.index().mark_damaged();
            let what = format!("{}; the next start rebuilds the index", fault.what);
            report.note(Verdict::Damaged, &format!("index/{name}"), fault.offset, what);
            Default::default()
        });
        let Some(mut catalog) = check_catalog(path, &mut report) else { return Ok(report) };
        catalog.adopt_spares();
        note_unlisted(path, &catalog, &mut report)
            .map_err(|source| OpenError::Path { path: path.join("log"), source })?;
        let segments =
            Segments::new(Arc::new(LocalDisk(path.join("log"))), bucket, catalog.clone());
        let mut packets = Packets::new(&segments);
        for (&id, segment) in &catalog.segments {
            let progress = indexed.of(id);
            let file = segments.file_in_order(id);
            // A bucket that cannot be reached is no damage.
            if let Some(cold) = file.as_ref().ok().filter(|file| file.is_in_bucket(0, 1)) {
                let bucket = segments.bucket.as_ref().ok_or(OpenError::NoBucket)?;
                if cold.read(&mut [0], 0).is_err() {
                    let found = bucket.get(CATALOG_FILE).map_err(OpenError::Bucket)?;
                    found.ok_or(OpenError::NothingUploaded)?;
                }
            }
            let checked = file.and_then(|file| {
                segment::check(&*file, id, segment, progress, &mut packets, &mut report)
            });
            match checked {
                Ok(()) => report.segments += 1,
                Err(error) => drop(report.note(Verdict::Damaged, &name_of(id), 0u32, why(&error))),
            }
        }
        packets.finish(&catalog, &mut report);
        report.findings.sort_by(|a, b| (&a.file, a.offset).cmp(&(&b.file, b.offset)));
        Ok(report)
    }
}

fn why(error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::NotFound => "the file is missing".into(),
        _ => format!("the file cannot be read: {error}"),
    }
}

fn check_catalog(path: &Path, report: &mut Report) -> Option<Catalog> {
    let name = format!("log/{CATALOG_FILE}");
    let mut copies = fs::read(path.join(&name)).map(|bytes| Catalog::valid_copies(&bytes));
    let what = match copies.as_deref() {
        Ok([]) => Some("both copies are damaged, so no segment can be checked".into()),
        Ok([_]) => Some("one of the two copies is damaged; the next start rewrites it".into()),
        Ok([first, second]) if first == second => None,
        Ok(_) => Some("the copies differ".into()),
        Err(error) => Some(why(error)),
    };
    if let Some(what) = what {
        report.note(Verdict::Damaged, &name, 0u32, what);
    }
    copies.as_mut().ok()?.drain(..).next()
}

fn note_unlisted(path: &Path, catalog: &Catalog, report: &mut Report) -> io::Result<()> {
    let log: PathBuf = path.join("log");
    for id in LocalDisk(log).list()?.iter().filter_map(|name| id_of(name)) {
        // One without records is a crash's leftover.
        let has_records =
            |file: fs::Metadata| file.len() > first_line(id, &random_name()).len() as u64;
        if !catalog.segments.contains_key(&id)
            && !catalog.leftovers.contains(&id)
            && path.join(name_of(id)).metadata().is_ok_and(has_records)
        {
            report.note(
                Verdict::Damaged,
                &name_of(id),
                0u32,
                "the manifest does not list this segment",
            );
        }
    }
    Ok(())
}
