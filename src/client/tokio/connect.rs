//! Opens connections that are logged in, to whichever of a client's servers should have them.

use std::sync::{Mutex, MutexGuard, PoisonError};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{timeout, timeout_at};

use super::driver::Driver;
use super::socket::unblock;
use crate::client::failover::Search;
use crate::client::link::{MAX_TRIALS, TRIAL_TIME};
use crate::client::transport::Endpoint;
use crate::client::{Error, Identity, Options};
use crate::wire::{Hello, Via};

pub(super) struct Connector {
    pub(super) identity: Identity,
    pub(super) options: Options,
    /// The servers that it fails over among.
    pub(super) vias: Vec<Via>,
    /// The one that was used last.
    pub(super) endpoint: Mutex<Endpoint>,
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

async fn is_active(place: usize, endpoint: Endpoint) -> (usize, Result<bool, Error>) {
    (
        place,
        Driver::open(&endpoint)
            .await
            .map(|it| it.session.peer.hello().is_none_or(Hello::is_active)),
    )
}

impl Connector {
    pub(super) fn via(&self) -> Via {
        lock(&self.endpoint).via.clone()
    }

    pub(super) async fn connect(&self) -> Result<Driver, Error> {
        let mut endpoint = match self.vias.len() {
            0 | 1 => lock(&self.endpoint).clone(),
            _ => Endpoint::at(&self.find_server().await?, &self.options),
        };
        endpoint.peer().check_flow(&self.identity)?;
        let mut driver = Driver::open(&endpoint).await?;
        if let Some(better) = self.find_better(&endpoint, &mut driver).await {
            (endpoint, driver) = better;
        }
        *lock(&self.endpoint) = endpoint.clone();
        let mut driver = driver.log_in(&self.identity).await?;
        if let Some(other_form) =
            driver.session.peer.hello().and_then(|it| self.identity.reference_form(it))
            && !driver.is_login_taken().await?
            && let mut other = Driver::open(&endpoint).await?.log_in(&other_form).await?
            && other.is_login_taken().await?
        {
            return Ok(other);
        }
        Ok(driver)
    }

    /// For a bare host: the first endpoint that its HELLO prefers, and that soon answers.
    async fn find_better(
        &self,
        endpoint: &Endpoint,
        driver: &mut Driver,
    ) -> Option<(Endpoint, Driver)> {
        let verifier = driver.session.peer.hello().and_then(Hello::verifier);
        for transport in
            driver.session.peer.better_transports(&self.identity).into_iter().take(MAX_TRIALS)
        {
            let current = endpoint.clone();
            let named = unblock(move || Ok(current.named(transport, verifier))).await.ok()?;
            if let Ok(Ok(better)) = timeout(TRIAL_TIME, Driver::open(&named)).await
                && better.session.peer.hello().is_some_and(Hello::has_session)
            {
                return Some((named, better));
            }
        }
        None
    }

    async fn find_server(&self) -> Result<Via, Error> {
        let (mut search, mut answers) =
            (Search::new(&self.vias, &self.options), FuturesUnordered::new());
        answers.extend(
            search.endpoints.iter().cloned().enumerate().map(|(place, it)| is_active(place, it)),
        );
        while let Ok(Some((place, answer))) =
            timeout_at(search.deadline.into(), answers.next()).await
        {
            if let Some(via) = search.handle_answer(place, answer) {
                return Ok(via);
            }
        }
        search.into_standby()
    }
}
