//! Executors, sockets, files and deadlines. No other module names glommio.

mod blocking;
mod budget;
mod clock;
mod counter;
mod datagram;
mod executor;
mod fault;
mod file;
mod inbox;
mod listen;
mod lock;
mod notify;
mod reloadable;
mod remote_wake;
mod ring;
mod signal;
mod socket;
mod tasks;

pub(crate) use blocking::unblock;
pub(crate) use budget::{Budget, Lease};
pub(crate) use clock::{sleep, until, within};
pub(crate) use counter::Counter;
pub(crate) use datagram::{DatagramSocket, Outgoing, Received, Route};
pub(crate) use executor::{ShardError, allowed_cpus, exit_on_panic, on_shard, start_shard};
pub(crate) use fault::{FaultScope, mark_on_fault};
pub(crate) use file::{load_range, read_file, read_up_to, warm_file, write_durably};
pub(crate) use inbox::Inbox;
pub(crate) use listen::{BACKLOG, SocketFile, is_in_use, listen_at_path, once_released};
pub(crate) use lock::{lock, read_lock, write_lock};
pub(crate) use notify::{Notifier, StopFlag};
pub(crate) use reloadable::{Reloadable, ShardCopy, Snapshot};
pub(crate) use signal::Signal;
pub(crate) use socket::{Listener, Stream};
pub(crate) use tasks::{Detached, Pace, Task, spawn};
