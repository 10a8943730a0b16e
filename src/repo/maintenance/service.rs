//! Runs gc and backups one at a time, on threads of their own, when asked and on the schedule.

use std::io::{self, BufReader};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant, SystemTime};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};

use super::control::{CONTROL_SOCKET, Request, receive, send};
use super::gc::{self, GcTask};
use crate::packet::PacketError;
use crate::repo::engine::Repository;
use crate::runtime::{Notifier, SocketFile, StopFlag, listen_at_path};
use crate::store::{Collected, Role};

const MAX_CALLERS: usize = 8;
/// How long a caller may be silent, or take nothing.
const CALLER_TIME: Duration = Duration::from_secs(600);
/// How long a task waits for the one before it.
const QUEUE_TIME: Duration = Duration::from_secs(6 * 3600);
/// How soon a caller that has hung up leaves the queue, and how long a stop waits for a task.
const CANCEL_TIME: Duration = Duration::from_secs(1);
const ERROR_PAUSE: Duration = Duration::from_millis(250);
const CLOCK_EVERY: Duration = Duration::from_secs(60);
const FIRST_RULES_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_RULES_PAUSE: Duration = Duration::from_secs(16);
/// In the data folder: when the schedule last began a gc, so that restarts do not put it off.
const SCHEDULE_FILE: &str = "LAST_GC";

/// Dropping it removes the socket's file, which must happen while the folder is still locked.
pub(crate) struct Service {
    worker: Arc<Worker>,
    /// The listening thread ends when this is shut down.
    keep_listening: UnixStream,
    _file: SocketFile,
}

struct Worker {
    repository: Arc<Repository>,
    is_busy: AtomicBool,
    turn_ended: Notifier,
    stop: StopFlag,
}

/// No other gc or backup runs while it lives.
struct Turn<'a>(&'a Worker);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.is_busy.store(false, SeqCst);
        self.0.turn_ended.notify();
    }
}

fn start_thread(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name("hpprd-maintain".into()).spawn(work).map(drop)
}

fn has_hung_up(caller: &UnixStream) -> bool {
    let peeked = recv(caller, &mut [0], RecvFlags::PEEK | RecvFlags::DONTWAIT);
    !matches!(peeked, Err(Errno::AGAIN | Errno::INTR) | Ok((1.., _)))
}

impl Service {
    /// The repository's shards must be running.
    pub(crate) fn start(repository: Arc<Repository>) -> io::Result<Self> {
        let (listener, file) =
            listen_at_path(&repository.folder.path().join(CONTROL_SOCKET), true)?;
        let (is_busy, turn_ended, stop) = Default::default();
        let worker = Arc::new(Worker { repository, is_busy, turn_ended, stop });
        let [listening, scheduling, retrying] = [(); 3].map(|()| worker.clone());
        let (keep_listening, stopped) = UnixStream::pair()?;
        start_thread(move || listening.listen(&listener.into(), &stopped))?;
        start_thread(move || scheduling.keep_schedule())?;
        start_thread(move || retrying.retry_rules())?;
        Ok(Self { worker, keep_listening, _file: file })
    }

    /// Gives a task a moment to end. It is safe to cut one off.
    pub(crate) fn stop(&self) {
        let worker = &self.worker;
        worker.stop.set();
        let _ = self.keep_listening.shutdown(std::net::Shutdown::Both);
        worker.repository.limits_changed.notify();
        worker.repository.rules.changed.notify();
        worker.turn_ended.block_until(Instant::now() + CANCEL_TIME, || worker.try_turn());
    }
}

impl Worker {
    fn try_turn(&self) -> Option<Turn<'_>> {
        (!self.is_busy.swap(true, SeqCst)).then(|| Turn(self))
    }

    fn take_turn(&self, is_cancelled: &dyn Fn() -> bool) -> Result<Turn<'_>, String> {
        if let Some(gate) = self.repository.store.gate().filter(|it| it.role() == Role::Standby) {
            let vias = gate.active_vias().join(",");
            return Err(format!("this server is a standby. Run it on the active one, at {vias}"));
        }
        let deadline = Instant::now() + QUEUE_TIME;
        while !is_cancelled() && Instant::now() < deadline {
            if let Some(turn) =
                self.turn_ended.block_until(Instant::now() + CANCEL_TIME, || self.try_turn())
            {
                return Ok(turn);
            }
        }
        Err("another gc or backup is still running, or the server is stopping".into())
    }

    fn listen(self: Arc<Self>, listener: &UnixListener, stopped: &UnixStream) {
        // Each caller's thread holds a clone.
        let callers = Arc::new(());
        loop {
            let mut awaited =
                [PollFd::new(stopped, PollFlags::IN), PollFd::new(listener, PollFlags::IN)];
            if poll(&mut awaited, None).is_ok() && !awaited[0].revents().is_empty() {
                return;
            }
            match listener.accept() {
                Ok((caller, _)) if Arc::strong_count(&callers) <= MAX_CALLERS => {
                    let (worker, slot) = (self.clone(), callers.clone());
                    let _ = start_thread(move || {
                        let _slot = slot;
                        let _ = worker.serve(&caller).inspect_err(|error| {
                            tracing::warn!("a gc or backup lost its caller or its data: {error}")
                        });
                    });
                }
                Ok((caller, _)) => drop(send(&mut &caller, &Err::<(), _>("too many chores wait"))),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(_) => _ = self.stop.pause(ERROR_PAUSE),
            }
        }
    }

    fn serve(&self, mut caller: &UnixStream) -> io::Result<()> {
        caller.set_read_timeout(Some(CALLER_TIME))?;
        caller.set_write_timeout(Some(CALLER_TIME))?;
        let mut input = BufReader::new(caller);
        let is_cancelled = || self.stop.is_set() || has_hung_up(caller);
        let (task, is_dry_run) = match receive(&mut input)? {
            None => return Ok(()),
            Some(Request::Backup) => return self.serve_backup(input, &is_cancelled),
            Some(Request::Promote) => {
                return send(&mut caller, &self.repository.promote(&is_cancelled));
            }
            Some(Request::Collect { grace, keep, is_dry_run }) => {
                let keep = keep.iter().map(|rule| rule.parse()).collect::<Result<_, _>>();
                (keep.map(|keep| GcTask::Collect { grace, keep }), is_dry_run)
            }
            Some(Request::Purge { hashes, is_dry_run }) => {
                let hashes =
                    hashes.iter().map(|hash| hash.parse()).collect::<Result<_, PacketError>>();
                (hashes.map(GcTask::Purge).map_err(|error| error.to_string()), is_dry_run)
            }
        };
        let outcome = task.and_then(|task| self.collect(&task, is_dry_run, &is_cancelled));
        send(&mut caller, &outcome)
    }

    fn collect(
        &self,
        task: &GcTask,
        is_dry_run: bool,
        is_cancelled: &dyn Fn() -> bool,
    ) -> Result<Collected, String> {
        let _turn = self.take_turn(is_cancelled)?;
        let outcome = gc::run(&self.repository, task, is_dry_run, is_cancelled);
        match &outcome {
            Ok(_) if is_dry_run => {}
            Ok(report) => {
                report.warnings.iter().for_each(|warning| tracing::warn!("gc: {warning}"));
                tracing::info!("gc: {report}");
            }
            Err(refusal) => tracing::warn!("gc stopped early: {}", refusal.detail),
        }
        outcome.map_err(|refusal| refusal.detail)
    }

    fn serve_backup(
        &self,
        mut input: BufReader<&UnixStream>,
        is_cancelled: &dyn Fn() -> bool,
    ) -> io::Result<()> {
        let (mut caller, repository) = (*input.get_ref(), &self.repository);
        let turn = self.take_turn(is_cancelled);
        let snapshot = turn.as_ref().map_err(Clone::clone).and_then(|_| {
            repository.store.snapshot(&|| repository.wake_logs()).map_err(|error| error.to_string())
        });
        send(&mut caller, &snapshot)?;
        while snapshot.is_ok()
            && let Some(id) = receive(&mut input)?
        {
            repository.store.send_segment(id, &mut caller)?;
        }
        Ok(())
    }

    /// An error of the disk may pass, and the accounts that it hid must then come back.
    fn retry_rules(&self) {
        let (rules, mut pause) = (&self.repository.rules, FIRST_RULES_PAUSE);
        let has_work = || (self.stop.is_set() || !rules.current().is_complete()).then_some(());
        loop {
            while rules.changed.block_until(Instant::now() + QUEUE_TIME, has_work).is_none() {}
            if !self.stop.pause(pause) {
                return;
            }
            pause = match rules.retry_unreadable() {
                true => FIRST_RULES_PAUSE,
                false => (pause * 2).min(LONGEST_RULES_PAUSE),
            };
        }
    }

    fn keep_schedule(&self) {
        let Repository { folder, store, limits, limits_changed, .. } = &*self.repository;
        let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let saved = folder.read(SCHEDULE_FILE).ok().flatten().and_then(|text| text.parse().ok());
        let (mut last_gc, mut next_mark) = (saved.map(Duration::from_secs), Instant::now());
        while !self.stop.is_set() {
            if Instant::now() >= next_mark {
                let _ = store.note_time();
                next_mark = Instant::now() + CLOCK_EVERY;
            }
            let (in_force, mut next_look) = (limits.latest(), next_mark);
            if let Some(schedule) = &in_force.gc {
                let since = last_gc.map_or(schedule.every, |last| now().abs_diff(last));
                let wait = schedule.every.saturating_sub(since);
                next_look = next_look.min(Instant::now() + wait.min(CLOCK_EVERY));
                if wait.is_zero() {
                    let _ =
                        folder.write(SCHEDULE_FILE, &last_gc.insert(now()).as_secs().to_string());
                    let task =
                        GcTask::Collect { grace: schedule.grace, keep: schedule.keep.clone() };
                    let _ = self.collect(&task, false, &|| self.stop.is_set());
                }
            }
            let has_news = || self.stop.is_set() || !Arc::ptr_eq(&in_force, &limits.latest());
            limits_changed.block_until(next_look, || has_news().then_some(()));
        }
    }
}
