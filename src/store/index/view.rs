//! The index as one look-up sees it.

use std::cell::{OnceCell, RefCell};

use super::Index;
use super::table::Table;
use crate::store::StoreError;

/// It keeps old pages from being reused, so it must not last: never hold one across an `await`.
pub(crate) struct View<'a> {
    pub(super) index: &'a Index,
    pub(super) may_wait: bool,
    /// Most look-ups need one partition.
    first: OnceCell<(usize, Table)>,
    others: OnceCell<Box<[OnceCell<Table>]>>,
    /// The folders that are being listed, outermost first.
    pub(super) levels: RefCell<Vec<Level>>,
}

/// A folder that is being listed. Going on in it costs a seek in one partition, and not in all.
pub(super) struct Level {
    pub(super) path: String,
    pub(super) after: String,
    /// Each partition that has a row after `after`, with the first one.
    pub(super) heads: Vec<(usize, String)>,
}

impl Index {
    /// Unless it `may_wait`, a look-up that needs the disk gives [`StoreError::Uncached`].
    pub(in crate::store) fn view(&self, may_wait: bool) -> Result<View<'_>, StoreError> {
        self.check_whole().map(|()| View::new(self, may_wait))
    }
}

impl<'a> View<'a> {
    pub(super) fn new(index: &'a Index, may_wait: bool) -> Self {
        let (first, others, levels) = Default::default();
        Self { index, may_wait, first, others, levels }
    }

    pub(super) fn in_partition<T>(
        &self,
        number: usize,
        read: impl FnOnce(&Table) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let partitions = &self.index.partitions;
        let open = || partitions[number].table(self.may_wait);
        let table = match self.first.get_or_init(|| (number, open())) {
            (first, table) if *first == number => table,
            _ => {
                let none = || partitions.iter().map(|_| OnceCell::new()).collect();
                self.others.get_or_init(none)[number].get_or_init(open)
            }
        };
        self.index.checked(read(table))
    }

    /// `read` also gets what the coordinate's keys start with.
    pub(super) fn at_coordinate<T>(
        &self,
        coordinate: &str,
        read: impl FnOnce(&Table, &[u8]) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let ids = &self.index.ids;
        let number = self.index.partition_of(ids.of_name(coordinate));
        self.in_partition(number, |table| read(table, &ids.node(coordinate)))
    }

    /// How many bytes a group's indexed versions come to.
    pub(crate) fn usage(&self, group: &str) -> Result<u64, StoreError> {
        let of_partition = |number| self.in_partition(number, |table| table.usage(group));
        (0..self.index.partition_count()).map(of_partition).sum()
    }
}
