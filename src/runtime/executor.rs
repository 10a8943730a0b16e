//! One pinned executor for each shard.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::Once;
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::Duration;

use glommio::{LocalExecutorBuilder, Placement};
use rustix::process::{Resource, getrlimit};

use super::blocking::BlockingThreads;
use super::clock;
use super::remote_wake::RemoteWakes;
use super::ring::Ring;
use super::tasks::{drive, spawn};

/// glommio refuses to start below this.
const MIN_MEMLOCK_BYTES: u64 = 512 << 10;
/// Long work yields through `Pace`. If glommio's timer fired at the wrong moment, it would go to
/// sleep with tasks to run.
const NEVER: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
/// How long an ending shard waits for the kernel to let go of its sockets and buffers.
const RELEASE_TIME: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub(crate) enum ShardError {
    #[error(
        "the memlock limit is {found_kib} KiB, too low for io_uring. Raise it to 8 MiB or more: \
         `ulimit -l 8192`, LimitMEMLOCK=8M in systemd, or `--ulimit memlock=8388608` in Docker"
    )]
    Memlock { found_kib: u64 },
    #[error(
        "io_uring is not available ({0}). It needs Linux 5.8 or later with the sysctl \
         kernel.io_uring_disabled=0. In Docker, allow the io_uring calls in the seccomp profile, \
         or run with `--security-opt seccomp=unconfined`"
    )]
    Blocked(io::Error),
    #[error("cannot start a shard: {0}. Try fewer --shards, or raise `ulimit -n` and `ulimit -l`")]
    Other(String),
}

impl ShardError {
    /// Finds the usual obstacles before anything is created, in words that name the remedy.
    pub(crate) fn check_system() -> Result<(), Self> {
        let found = getrlimit(Resource::Memlock).current.unwrap_or(u64::MAX);
        let memlock = Self::Memlock { found_kib: found >> 10 };
        if found < MIN_MEMLOCK_BYTES {
            return Err(memlock);
        }
        match io_uring::IoUring::new(2) {
            Ok(_) => Ok(()),
            Err(error) if error.kind() == io::ErrorKind::OutOfMemory => Err(memlock),
            Err(error) => Err(Self::Blocked(error)),
        }
    }
}

/// The CPUs that this process may run on.
pub(crate) fn allowed_cpus() -> Vec<usize> {
    let set = rustix::thread::sched_getaffinity(None).unwrap_or_default();
    (0..rustix::thread::CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu)).collect()
}

/// Runs `main` on a new thread pinned to `cpu`. Returns once its executor is known to work.
pub(crate) fn start_shard<F: Future<Output = ()> + 'static>(
    name: String,
    cpu: Option<usize>,
    main: impl FnOnce() -> F + Send + 'static,
) -> Result<JoinHandle<()>, ShardError> {
    let (report, started) = mpsc::sync_channel(1);
    let run = move || -> io::Result<()> {
        let executor = LocalExecutorBuilder::new(Placement::Unbound)
            .io_memory(64 << 10)
            .ring_depth(16)
            .preempt_timer(NEVER)
            .make()?;
        let _blocking = BlockingThreads::start()?;
        // Pinned only now, so that the shard's other threads do not inherit the pin.
        if let Some(cpu) = cpu {
            let mut set = rustix::thread::CpuSet::new();
            set.set(cpu);
            rustix::thread::sched_setaffinity(None, &set)?;
        }
        executor.run(run_shard(move || {
            let _ = report.send(());
            main()
        }))
    };
    let (fail, failure) = mpsc::sync_channel(1);
    let thread = std::thread::Builder::new()
        .name(name)
        .spawn(move || drop(run().map_err(|error| fail.send(error.to_string()))))
        .map_err(|error| ShardError::Other(error.to_string()))?;
    match started.recv() {
        Ok(()) => Ok(thread),
        Err(_) => {
            Err(ShardError::Other(failure.recv().unwrap_or_else(|_| "its thread ended".into())))
        }
    }
}

async fn run_shard<F: Future<Output = ()> + 'static>(main: impl FnOnce() -> F) -> io::Result<()> {
    let (ring, obstacle) = Ring::install()?;
    let (wakes, watch_wakes) = RemoteWakes::install()?;
    let drivers = (spawn(watch_wakes), spawn(clock::driver()?));
    log_socket_path(obstacle);
    let has_ended = Rc::new(Cell::new(false));
    let (main, ended, own_ring) = (main(), has_ended.clone(), ring.clone());
    let _main = spawn(async move {
        main.await;
        let released = async {
            loop {
                clock::sleep(Duration::from_millis(1)).await;
                if !own_ring.has_abandoned_work() {
                    break;
                }
            }
        };
        clock::within(RELEASE_TIME, released).await;
        drop(drivers);
        ended.set(true);
    });
    drive(&ring, &wakes, || has_ended.get()).await;
    ring.turn(false);
    RemoteWakes::uninstall();
    Ring::uninstall();
    Ok(())
}

fn log_socket_path(obstacle: Option<io::Error>) {
    static LOGGED: Once = Once::new();
    LOGGED.call_once(|| match obstacle {
        None => tracing::info!("sockets use completion I/O"),
        Some(error) => tracing::info!(
            "sockets use readiness and system calls, which is slower: completion I/O needs \
             Linux 6.1 or later, and the kernel says: {error}"
        ),
    });
}

pub(crate) fn on_shard() -> bool {
    Ring::current().is_some()
}

/// Makes any panic end the process, since the other shards would wait for ever on one that had
/// died. Nothing that was acknowledged is lost.
pub(crate) fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        signal_hook::low_level::exit(70);
    }));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::blocking::unblock;

    #[test]
    fn a_shard_outlives_blocking_work_whose_caller_has_left() {
        let (done, finished) = mpsc::channel();
        let shard = start_shard("ending".into(), None, move || async move {
            let work = unblock(move || {
                std::thread::sleep(Duration::from_millis(300));
                done.send(()).unwrap();
            });
            clock::within(Duration::from_millis(10), work).await;
        });
        shard.unwrap().join().unwrap();
        assert_eq!(finished.try_recv(), Ok(()));
    }

    /// Runs itself again as a child, in which a shard's task panics.
    #[test]
    fn a_panic_on_a_shard_ends_the_process() {
        if std::env::var_os("HPPR_TEST_PANIC").is_some() {
            exit_on_panic();
            let _shard = start_shard("panicking".into(), None, || async {
                spawn(async { panic!("on purpose") }).detach();
                std::future::pending().await
            });
            return std::thread::sleep(Duration::from_secs(30));
        }
        let mut child = std::process::Command::new(std::env::current_exe().unwrap());
        let output = child
            .args(["a_panic_on_a_shard_ends_the_process", "--nocapture"])
            .env("HPPR_TEST_PANIC", "1")
            .output()
            .unwrap();
        assert!(String::from_utf8_lossy(&output.stderr).contains("on purpose"));
        assert_eq!(output.status.code(), Some(70));
    }
}
