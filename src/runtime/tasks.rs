//! A shard's tasks, which glommio schedules, and the loop that turns the ring between them.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_lite::future::yield_now;

use super::remote_wake::RemoteWakes;
use super::ring::Ring;
use super::signal::Signal;

const SLICE: Duration = Duration::from_micros(100);
/// Tasks that keep waking each other hold up the ring for no more rounds than this.
const MAX_ROUNDS: usize = 8;

#[derive(Default)]
struct Turns {
    /// A task has been polled or dropped, and so may have woken another.
    has_run: Cell<bool>,
    /// A task has more to do after the next turn.
    is_awaited: Cell<bool>,
    count: Cell<u64>,
    turned: Signal,
}

thread_local! {
    static TURNS: Rc<Turns> = Rc::default();
}

/// Work that runs beside its parent on the same shard. Dropping it cancels the work.
pub(crate) type Task<T> = glommio::Task<T>;

/// A task that goes on by itself. Awaiting it gives its result.
pub(crate) type Detached<T> = glommio::task::JoinHandle<T>;

struct NoteRun;

impl NoteRun {
    fn note(&self) {
        let _ = TURNS.try_with(|turns| turns.has_run.set(true));
    }
}

impl Drop for NoteRun {
    fn drop(&mut self) {
        self.note();
    }
}

pub(crate) fn spawn<T: 'static>(work: impl Future<Output = T> + 'static) -> Task<T> {
    let (mut work, run) = (Box::pin(work), NoteRun);
    glommio::spawn_local(poll_fn(move |context| {
        run.note();
        work.as_mut().poll(context)
    }))
}

/// Lets the woken tasks run, and those that they wake. True if none is left to run.
async fn run_woken_tasks() -> bool {
    for _ in 0..MAX_ROUNDS {
        yield_now().await;
        if !TURNS.with(|turns| turns.has_run.replace(false)) {
            return true;
        }
    }
    false
}

/// Serves the shard's other tasks until `is_done`. The sends of all that ran together go in one
/// submission, and the same system call waits for more if none has anything to do.
pub(super) async fn drive(ring: &Ring, wakes: &RemoteWakes, is_done: impl Fn() -> bool) {
    loop {
        let is_idle = run_woken_tasks().await;
        if is_done() {
            return;
        }
        let is_awaited = TURNS.with(|turns| turns.is_awaited.replace(false));
        ring.turn(is_idle && !is_awaited && wakes.prepare_to_sleep());
        wakes.deliver();
        TURNS.with(|turns| {
            turns.count.update(|count| count + 1);
            turns.turned.notify();
        });
    }
}

/// A plain yield runs only tasks that are already woken. This also runs those whose sockets have
/// become ready.
async fn next_turn() {
    let turns = TURNS.with(Rc::clone);
    let count = turns.count.get();
    turns.is_awaited.set(true);
    turns.turned.wait_for(|| (turns.count.get() != count).then_some(())).await;
}

/// Cuts long work into slices, between which the shard serves everyone else.
pub(crate) struct Pace(Instant);

impl Pace {
    pub(crate) fn start() -> Self {
        Self(Instant::now())
    }

    pub(crate) fn is_due(&self) -> bool {
        self.0.elapsed() >= SLICE
    }

    pub(crate) async fn step(&mut self) {
        if self.is_due() {
            if Ring::current().is_some() {
                next_turn().await;
            }
            self.0 = Instant::now();
        }
    }
}
