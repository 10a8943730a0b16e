//! Brings segments that are only in the bucket onto the local disk.

use std::io;

use crate::store::Store;

const STEP_BYTES: u64 = 8 << 20;
const DRAFT_FILE: &str = "incoming.new";

impl Store {
    /// Newest first, while `goes_on` holds and the disk keeps its reserve.
    pub(super) fn download_cold(&self, goes_on: impl Fn() -> bool) -> io::Result<()> {
        let (segments, mut buffer) = (&self.segments, Vec::new());
        let (local, catalog) = (segments.local_ids()?, segments.catalog());
        for &id in catalog.segments.keys().rev().filter(|id| !local.contains(id)) {
            let cold = match segments.file(id) {
                Err(_) if segments.listing().was_removed(id) => continue,
                cold => cold?,
            };
            let len = cold.len()?;
            if !self.has_room_for(2 * len) {
                tracing::warn!("the disk has no room for every segment, so the oldest stay cold");
                break;
            }
            let draft = segments.disk.create(DRAFT_FILE)?;
            for offset in (0..len).step_by(STEP_BYTES as usize) {
                if !goes_on() {
                    return segments.disk.remove(DRAFT_FILE);
                }
                buffer.resize((len - offset).min(STEP_BYTES) as usize, 0);
                cold.read(&mut buffer, offset)?;
                draft.write(&buffer, offset)?;
            }
            draft.sync()?;
            segments.bring_back(id, DRAFT_FILE)?;
        }
        Ok(())
    }
}
