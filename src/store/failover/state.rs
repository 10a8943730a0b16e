//! What a store with tails shares between its logs and the threads of failover.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use super::backlog::Backlog;
use super::gate::{Gate, Role};
use super::marker::Marker;
use super::receiver::Receiver;
use super::tail::Head;
use crate::runtime::{Notifier, lock};
use crate::store::disk::Disk;
use crate::store::tier::{Bucket, FailoverOptions};

/// A tail is sent again as it is, since an earlier try may have arrived.
pub(super) struct Outgoing {
    pub(super) name: String,
    pub(super) head: Head,
    pub(super) bytes: Bytes,
    pub(super) ticket: u64,
}

#[derive(Default)]
pub(super) struct Shipping {
    pub(super) outgoing: Option<Outgoing>,
    /// How many segments gc had removed when a tail last listed the rest.
    pub(super) removed_count: Option<usize>,
}

pub(in crate::store) struct Failover {
    pub(in crate::store) options: FailoverOptions,
    pub(super) bucket: Arc<dyn Bucket>,
    pub(in crate::store) gate: Gate,
    pub(in crate::store) backlog: Backlog,
    /// Held while a tail is sent.
    pub(super) shipping: Mutex<Shipping>,
    /// As it is on the disk.
    marker: Mutex<Marker>,
    /// From a standby's start until it follows.
    pub(super) receiver: Mutex<Option<Receiver>>,
    /// No catalog and no standby needs the tails below this number.
    pub(super) needed_from: AtomicU64,
    pub(super) needed_from_changed: Notifier,
}

impl Failover {
    pub(in crate::store) fn new(
        options: FailoverOptions,
        bucket: Arc<dyn Bucket>,
        marker: Marker,
        receiver: Option<Receiver>,
    ) -> Self {
        let role = if receiver.is_some() { Role::Standby } else { Role::Active };
        Self {
            gate: Gate::new(role, options.durability, marker.has_standby),
            options,
            bucket,
            backlog: Backlog::default(),
            shipping: Mutex::default(),
            marker: marker.into(),
            receiver: receiver.into(),
            needed_from: 0.into(),
            needed_from_changed: Notifier::default(),
        }
    }

    pub(super) fn marker(&self) -> Marker {
        lock(&self.marker).clone()
    }

    pub(super) fn update_marker(
        &self,
        disk: &dyn Disk,
        change: impl FnOnce(&mut Marker),
    ) -> io::Result<()> {
        let mut saved = lock(&self.marker);
        let mut marker = saved.clone();
        change(&mut marker);
        if marker != *saved {
            marker.save(disk)?;
            *saved = marker;
        }
        Ok(())
    }

    /// Notes how far an active server's tails have come.
    pub(super) fn save_position(&self, disk: &dyn Disk) -> io::Result<()> {
        self.update_marker(disk, |marker| {
            marker.position = self.backlog.position().or(marker.position.take());
            marker.has_standby = self.gate.has_standby.load(SeqCst);
        })
    }

    /// Only a new start can go on, as a standby. The writes that wait for the bucket end.
    pub(in crate::store) fn restart(&self) {
        self.gate.set_role(Role::Restarting);
        self.backlog.shipped.notify();
    }
}
