//! One connection's state, as its sessions and its task share it.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;

use quinn_proto::StreamId;

use crate::runtime::{Lease, Signal};
use crate::wire::quib::{WINDOW_BYTES, stream};

/// What a connection may hold each way until it has shown a need for more.
pub(super) const NARROW_WINDOW_BYTES: u32 = 64 << 10;

pub(super) struct Peer {
    pub(super) quic: RefCell<quinn_proto::Connection>,
    /// The address that the handshake proved. A later one may be forged.
    pub(super) address: SocketAddr,
    /// The streams that a session is serving.
    pub(super) streams: RefCell<Vec<StreamId>>,
    /// A stream may be able to move.
    pub(super) moved: Signal,
    pub(super) has_work: Cell<bool>,
    pub(super) work: Signal,
    pub(super) is_winding_down: Cell<bool>,
    bytes_carried: Cell<usize>,
    wide_permit: RefCell<Lease>,
    _permit: Lease,
}

impl Peer {
    pub(super) fn new(quic: quinn_proto::Connection, permit: Lease, wide_permit: Lease) -> Self {
        Self {
            address: quic.remote_address(),
            quic: quic.into(),
            streams: RefCell::default(),
            moved: Signal::default(),
            has_work: Cell::new(false),
            work: Signal::default(),
            is_winding_down: Cell::new(false),
            bytes_carried: Cell::new(0),
            wide_permit: wide_permit.into(),
            _permit: permit,
        }
    }

    /// Changes the connection, and has its task act on that.
    pub(super) fn change(&self, change: impl FnOnce(&mut quinn_proto::Connection)) {
        change(&mut self.quic.borrow_mut());
        self.has_work.set(true);
        self.work.notify();
    }

    /// A session has read or written. A busy connection gets wide windows while there is room.
    pub(super) fn carried(&self, bytes: usize) {
        self.bytes_carried.update(|total| total.saturating_add(bytes));
        self.change(|quic| {
            if self.bytes_carried.get() >= NARROW_WINDOW_BYTES as usize {
                self.bytes_carried.set(0);
                if self.wide_permit.borrow_mut().resize(1) {
                    quic.set_receive_window(WINDOW_BYTES.into());
                    quic.set_send_window(WINDOW_BYTES.into());
                }
            }
        });
    }

    pub(super) fn release(&self, id: StreamId) {
        self.streams.borrow_mut().retain(|&served| served != id);
        self.change(|quic| stream::release(quic, id));
    }

    /// Ends every stream, and closes once the client has all that was written.
    pub(super) fn wind_down(&self) {
        self.is_winding_down.set(true);
        self.change(|quic| self.streams.borrow().iter().for_each(|&id| stream::release(quic, id)));
    }

    pub(super) fn is_closed(&self) -> bool {
        self.quic.borrow().is_closed()
    }
}
