//! Hashes the layers of the connections that are ready together in one pass.

use std::cell::{OnceCell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use futures_lite::future::yield_now;

use crate::packet::{Hashing, hash_all};

/// This many layers, or this many bytes in them, fill the lanes by themselves.
const FULL_LAYERS: usize = 16;
const FULL_BYTES: usize = 8 << 10;
/// A round with this many is closed. That bounds its copies, and the time that it holds the shard.
const ROUND_LAYERS: usize = 96;

/// One for each shard.
#[derive(Default)]
pub(super) struct SharedLanes {
    open_round: RefCell<Rc<Round>>,
}

/// The layers of the tasks that joined another. They are copies, since a task can be dropped with
/// its input while it waits.
#[derive(Default)]
struct Round {
    bytes: RefCell<Vec<u8>>,
    layers: RefCell<Vec<Range<usize>>>,
    digests: OnceCell<Vec<[u8; 32]>>,
}

impl SharedLanes {
    /// Lets every other task that is ready add its layers, and waits for nothing else. Whichever of
    /// them goes on first hashes them all. The first to come copies and allocates nothing, so a
    /// lone request pays only for the turn.
    pub(super) async fn hash_all(&self, layers: &mut [Hashing<'_>]) {
        let bytes: usize = layers.iter().map(|layer| layer.input.len()).sum();
        if layers.is_empty() || layers.len() >= FULL_LAYERS || bytes >= FULL_BYTES {
            return hash_all(layers);
        }
        if self.open_round.borrow().layers.borrow().len() >= ROUND_LAYERS {
            self.open_round.take();
        }
        let has_company = Rc::strong_count(&self.open_round.borrow()) > 1;
        let round = self.open_round.borrow().clone();
        let start = has_company.then(|| round.join(layers));
        yield_now().await;
        if start.is_none() && (round.layers.borrow().is_empty() || round.digests.get().is_some()) {
            return hash_all(layers);
        }
        if Rc::ptr_eq(&round, &self.open_round.borrow()) {
            self.open_round.take();
        }
        let uncopied = if start.is_none() { &*layers } else { &[] };
        let digests = round.digests.get_or_init(|| round.hash_with(uncopied));
        let start = start.unwrap_or(round.layers.borrow().len());
        layers.iter_mut().zip(&digests[start..]).for_each(|(layer, digest)| layer.digest = *digest);
    }
}

impl Round {
    /// Gives the place of the first of `layers`.
    fn join(&self, layers: &[Hashing<'_>]) -> usize {
        let (mut bytes, mut places) = (self.bytes.borrow_mut(), self.layers.borrow_mut());
        let (start, mut copied) = (places.len(), [].as_ptr_range());
        for layer in layers {
            // An inner layer is the end of the outer one, so one copy serves a whole request.
            let range = layer.input.as_ptr_range();
            if range.end != copied.end || range.start < copied.start {
                bytes.extend_from_slice(layer.input);
                copied = range;
            }
            places.push(bytes.len() - layer.input.len()..bytes.len());
        }
        start
    }

    /// The digests of the copies, and then those of `uncopied`.
    fn hash_with(&self, uncopied: &[Hashing<'_>]) -> Vec<[u8; 32]> {
        let (bytes, places) = (self.bytes.borrow(), self.layers.borrow());
        let copies = places.iter().map(|place| Hashing::of(&bytes[place.clone()]));
        let mut layers = Vec::from_iter(copies.chain(uncopied.iter().copied()));
        hash_all(&mut layers);
        layers.iter().map(|layer| layer.digest).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::pin::Pin;

    use futures_lite::future::{block_on, poll_once};

    use super::*;

    type Task<'a> = Pin<Box<dyn Future<Output = ()> + 'a>>;

    /// A task that has had its first turn, and checks its digests in its second.
    fn waiting(lanes: &SharedLanes, number: u8) -> Task<'_> {
        let mut task: Task<'_> = Box::pin(async move {
            let bytes = Vec::from_iter((0..=255).map(|byte| byte ^ number));
            let inputs = [&bytes[9..], &bytes[70..], &bytes[256..], &bytes[..], &bytes[5..99]];
            let mut layers = inputs.map(Hashing::of);
            lanes.hash_all(&mut layers).await;
            assert!(layers.iter().all(|it| blake3::hash(it.input) == it.digest), "task {number}");
        });
        assert!(block_on(poll_once(&mut task)).is_none());
        task
    }

    fn finish(task: Task<'_>) {
        assert!(block_on(poll_once(task)).is_some(), "it waits for a second turn");
    }

    #[test]
    fn a_lone_task_copies_nothing_and_the_first_of_several_hashes_for_all() {
        let lanes = SharedLanes::default();
        finish(waiting(&lanes, 0));
        let first = waiting(&lanes, 1);
        assert_eq!(lanes.open_round.borrow().bytes.borrow().capacity(), 0);

        let others = [2, 3].map(|number| waiting(&lanes, number));
        let round = lanes.open_round.borrow().clone();
        assert_eq!(round.bytes.borrow().len(), 2 * (247 + 256 + 94));
        finish(first);
        assert_eq!(round.digests.get().unwrap().len(), 3 * 5);
        others.into_iter().for_each(finish);
    }

    #[test]
    fn tasks_get_their_own_digests_however_they_come_go_on_and_are_dropped() {
        let (lanes, mut random) = (SharedLanes::default(), fastrand::Rng::with_seed(1));
        let mut tasks = Vec::new();
        for _ in 0..2000 {
            match random.usize(..5) {
                0 | 1 => tasks.push(waiting(&lanes, random.u8(..))),
                _ if tasks.is_empty() => {}
                2 => drop(tasks.swap_remove(random.usize(..tasks.len()))),
                _ => finish(tasks.swap_remove(random.usize(..tasks.len()))),
            }
        }
    }

    #[test]
    fn a_crowd_is_split_into_rounds_and_a_full_batch_does_not_wait() {
        let lanes = SharedLanes::default();
        let tasks = Vec::from_iter((0..100).map(|number| waiting(&lanes, number)));
        assert!(lanes.open_round.borrow().layers.borrow().len() < ROUND_LAYERS + FULL_LAYERS);
        for (count, len) in [(0, 0), (FULL_LAYERS, 1), (1, FULL_BYTES)] {
            let bytes = vec![7; len];
            let mut layers = vec![Hashing::of(&bytes); count];
            assert!(block_on(poll_once(lanes.hash_all(&mut layers))).is_some());
            assert!(layers.iter().all(|layer| blake3::hash(&bytes) == layer.digest));
        }
        tasks.into_iter().for_each(finish);
    }
}
