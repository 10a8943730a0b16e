//! A record's body in an open file, which gc can no longer take away.

use smallvec::SmallVec;

use super::record::Location;
use super::records::Record;
use super::{LARGE_DATA_BYTES, Store, StoreError};
use crate::packet::Hash;
use crate::runtime::Pace;

impl Record {
    pub(super) fn location(&self) -> Location {
        self.entry.location
    }

    pub(super) fn is_cold(&self) -> bool {
        self.file.is_in_bucket(self.offset, self.location().len as usize)
    }

    /// False if the disk cannot give these bytes, which is damage like any other.
    pub(super) async fn read_at(&self, skip: usize, buffer: &mut [u8]) -> bool {
        let read = self.file.read_async(buffer, self.offset + skip as u64).await;
        let segment = self.location().segment;
        read.inspect_err(|error| tracing::error!("cannot read segment {segment}: {error}")).is_ok()
    }

    /// `None` if it is damaged.
    pub(super) async fn read(&mut self) -> Option<Vec<u8>> {
        let body = match self.body.take() {
            Some(body) => body,
            None => {
                let mut body = vec![0; self.location().len as usize];
                self.read_at(0, &mut body).await.then_some(body)?
            }
        };
        (crc32c::crc32c(&body) == self.location().crc).then_some(body)
    }

    pub(super) async fn has_right_crc(&self) -> bool {
        if let Some(body) = &self.body {
            return crc32c::crc32c(body) == self.location().crc;
        }
        let len = self.location().len as usize;
        let (mut buffer, mut crc, mut pace) =
            (vec![0; len.min(LARGE_DATA_BYTES)], 0, Pace::start());
        for done in (0..len).step_by(LARGE_DATA_BYTES) {
            let piece = &mut buffer[..LARGE_DATA_BYTES.min(len - done)];
            if !self.read_at(done, piece).await {
                return false;
            }
            crc = crc32c::crc32c_append(crc, piece);
            pace.step().await;
        }
        crc == self.location().crc
    }
}

impl Store {
    /// As [`Self::records`], with each cold one fetched and checked.
    pub(super) async fn local_records(
        &self,
        hash: Hash,
    ) -> Result<SmallVec<[Record; 2]>, StoreError> {
        let mut records = self.records(hash).await?;
        for record in records.iter_mut().filter(|record| record.is_cold()) {
            let (cold, object) =
                self.cold.as_ref().zip(record.file.object_name()).ok_or(StoreError::Cold)?;
            let fetched = Box::pin(cold.fetch(record.location(), object)).await?;
            (record.file, record.offset) =
                (fetched.ok_or_else(|| self.report_damage(hash, hash))?, 0);
        }
        Ok(records)
    }

    /// The record of a packet, and its second copy if it has one.
    pub(super) async fn records(&self, hash: Hash) -> Result<SmallVec<[Record; 2]>, StoreError> {
        match self.look_up(|view| view.records(hash)).await {
            Err(StoreError::Damaged(_)) => Err(self.report_damage(hash, hash)),
            records => records,
        }
    }
}
