//! A full copy: a thread for each followed prefix keeps it in step with the origin.

mod compare;
mod context;
mod copier;
mod follower;
mod progress;
mod repair;
mod rescue;
mod sink;
mod state;

use std::sync::Arc;

pub(crate) use state::{end_following, followed_in};

use super::error::EdgeError;
use super::origin::Origin;
use crate::repo::Repository;
use context::{Context, Shared};
use follower::Follower;
use progress::Progress;
use state::State;

pub(crate) struct Mirror(Arc<Shared>);

impl Mirror {
    /// Call it before the shards serve, so that they know which first copies are unfinished.
    pub(crate) fn start(
        origins: Vec<Origin>,
        repository: Arc<Repository>,
    ) -> Result<Self, EdgeError> {
        let state = State::load(&repository, &origins)?;
        let (progress, stop) = (Progress::new(&origins), Default::default());
        let shared = Arc::new(Shared { origins, repository, state, progress, stop });
        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        let mut contexts = Vec::new();
        for origin in &shared.origins {
            let (repository, prefix) = (&shared.repository, origin.prefix());
            origin.warn_if_public(&repository.rules.current());
            repository.followed.set_uncopied(prefix, !shared.state.of(prefix).is_copied);
            let context = Arc::new(Context::new(shared.clone(), origin.clone()));
            contexts.push(context.clone());
            thread("hpprd-follow").spawn(move || Follower::new(&context).run())?;
        }
        let repairing = shared.clone();
        thread("hpprd-repair").spawn(move || repair::run(&repairing, &contexts))?;
        Ok(Self(shared))
    }

    pub(crate) fn progress(&self) -> &Progress {
        &self.0.progress
    }

    /// The threads end by themselves. Nothing waits for one, since it may be waiting for the origin.
    pub(super) fn stop(&self) {
        self.0.stop.set();
        self.0.repository.store.damage.reported.notify();
        self.0.state.save(&self.0.repository);
    }
}
