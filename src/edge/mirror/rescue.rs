//! Saves what an origin has lost, since the edge may hold the only copy and is about to withdraw it.

use super::context::Context;
use crate::client::{Client, Error};
use crate::edge::error::{is_shut_out, local_failure, store_failure};
use crate::packet::{Prefix, Urc, Version};
use crate::repo::RescueFile;
use crate::store::OpenError;
use crate::wire::RefusalKind;

pub(super) struct Rescue<'a> {
    prefix: Prefix,
    file: RescueFile<'a>,
}

fn failure(error: OpenError) -> Error {
    match error {
        OpenError::Store(error) => store_failure(error),
        error => local_failure(error),
    }
}

impl<'a> Rescue<'a> {
    pub(super) fn new(context: &'a Context, prefix: Prefix) -> Self {
        Self { prefix, file: RescueFile::new(&context.repository) }
    }

    /// Durably saves those of `unlisted` that the origin has neither hidden nor detached.
    pub(super) fn save_lost(
        &mut self,
        origin: &mut Client,
        unlisted: &[Version],
    ) -> Result<(), Error> {
        // A hidden version is refused by name, and a detached one is still found by its hash.
        let absent = not_found(origin, unlisted.iter().collect(), |it| it.clone().into())?;
        let mut lost = not_found(origin, absent, |version| version.hash.into())?;
        lost.sort_by_key(|version| version.signer.is_none());
        lost.iter().try_for_each(|version| self.file.save(version.hash)).map_err(failure)?;
        if lost.is_empty() { Ok(()) } else { self.file.sync().map_err(failure) }
    }
}

impl Drop for Rescue<'_> {
    fn drop(&mut self) {
        if let Some(path) = self.file.path() {
            tracing::warn!(
                "the origin has gone back in time, and lacks {} versions under {}. They are \
                 withdrawn here, and saved in {}. `hppr import` stores that file at the origin",
                self.file.version_count,
                self.prefix,
                path.display()
            );
        }
    }
}

/// Those for whose address the origin says `NOT_FOUND`.
fn not_found<'v>(
    origin: &mut Client,
    versions: Vec<&'v Version>,
    address: impl Fn(&Version) -> Urc,
) -> Result<Vec<&'v Version>, Error> {
    let heads = origin.headers_many(versions.iter().map(|version| address(version)));
    let mut absent = Vec::new();
    for (&version, head) in versions.iter().zip(heads) {
        match head {
            Ok(_) => {}
            Err(error) if is_shut_out(&error) => {}
            // What is damaged there may be whole here.
            Err(error)
                if error.is_absent() || error.refusal_kind() == Some(RefusalKind::Internal) =>
            {
                absent.push(version)
            }
            Err(error) => return Err(error),
        }
    }
    Ok(absent)
}
