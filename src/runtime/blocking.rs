//! Blocking work, on threads that each shard keeps for it. glommio's own answer through its ring,
//! in which the shard does not sleep.

use std::cell::RefCell;
use std::io;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use crossbeam_channel::{Sender, TrySendError};

use super::lock::lock;
use super::notify::Notifier;

/// Two, so that closing a segment holds nothing else up.
const THREAD_COUNT: usize = 2;
const MAX_QUEUED: usize = 256;

type Job = Box<dyn FnOnce() + Send>;

struct Queue {
    jobs: Sender<Job>,
    taken: Arc<Notifier>,
}

thread_local! {
    static QUEUE: RefCell<Option<Queue>> = const { RefCell::new(None) };
}

/// Dropping it waits for the work that is queued.
pub(super) struct BlockingThreads(Vec<JoinHandle<()>>);

impl BlockingThreads {
    pub(super) fn start() -> io::Result<Self> {
        let (jobs, queued) = crossbeam_channel::bounded::<Job>(MAX_QUEUED);
        let taken = Arc::new(Notifier::default());
        let start = |_| {
            let (queued, taken) = (queued.clone(), taken.clone());
            std::thread::Builder::new().name("hpprd-blocking".into()).spawn(move || {
                for job in queued {
                    taken.notify();
                    job();
                }
            })
        };
        let threads = (0..THREAD_COUNT).map(start).collect::<io::Result<_>>()?;
        QUEUE.set(Some(Queue { jobs, taken }));
        Ok(Self(threads))
    }
}

impl Drop for BlockingThreads {
    fn drop(&mut self) {
        QUEUE.take();
        self.0.drain(..).for_each(|thread| drop(thread.join()));
    }
}

/// Runs blocking work off the shard, to its end even if the caller leaves. On any other thread it
/// runs in place.
pub(crate) async fn unblock<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let Some(taken) = QUEUE.with_borrow(|queue| Some(queue.as_ref()?.taken.clone())) else {
        return work();
    };
    let outcome = Arc::new((Mutex::new(None), Notifier::default()));
    let shared = outcome.clone();
    let mut unsent: Option<Job> = Some(Box::new(move || {
        let result = work();
        *lock(&shared.0) = Some(result);
        shared.1.notify();
    }));
    let is_queued = || {
        QUEUE.with_borrow(|queue| {
            unsent =
                queue.as_ref()?.jobs.try_send(unsent.take()?).err().map(TrySendError::into_inner);
            unsent.is_none().then_some(())
        })
    };
    taken.wait(is_queued).await;
    outcome.1.wait(|| lock(&outcome.0).take()).await
}
