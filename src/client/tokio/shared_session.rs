//! A task that pipelines the requests of many callers on one session.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::Instant;
use zeroize::Zeroizing;

use super::driver::Driver;
use crate::client::channel::Outcome;
use crate::packet::Tai;
use crate::wire::session::Peer;
use crate::wire::{Command, IfTip};

struct Request {
    command: Command,
    /// An ADD's may hold a secret.
    argument: Zeroizing<Vec<u8>>,
    if_tip: Option<IfTip>,
    caller: oneshot::Sender<Outcome>,
}

/// The task ends with its connection, or once this is dropped and nobody waits for an answer.
pub(super) struct SharedSession {
    requests: mpsc::Sender<Request>,
    /// Without its login.
    pub(super) peer: Peer,
}

struct Task {
    driver: Driver,
    requests: mpsc::Receiver<Request>,
    /// In the order of their requests. One that has gone keeps its place until its answer has come.
    callers: VecDeque<oneshot::Sender<Outcome>>,
}

impl SharedSession {
    pub(super) fn start(mut driver: Driver, window: usize) -> Arc<Self> {
        driver.session.remember_reads();
        let (sender, requests) = mpsc::channel(window.min(Semaphore::MAX_PERMITS));
        let peer = driver.session.peer.without_login();
        let mut task = Task { driver, requests, callers: VecDeque::new() };
        tokio::spawn(poll_fn(move |context| task.poll(context)));
        Arc::new(Self { requests: sender, peer })
    }

    pub(super) fn has_ended(&self) -> bool {
        self.requests.is_closed()
    }

    /// Waits for room. The receiver gets nothing if the session ends before the request is sent.
    pub(super) async fn send(
        &self,
        command: Command,
        argument: &[u8],
        if_tip: Option<IfTip>,
    ) -> oneshot::Receiver<Outcome> {
        let (caller, answer) = oneshot::channel();
        if let Ok(room) = self.requests.reserve().await {
            room.send(Request { command, argument: argument.to_vec().into(), if_tip, caller });
        }
        answer
    }
}

impl Task {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<()> {
        loop {
            let session = &mut self.driver.session;
            while let Some((_, answer)) = session.poll() {
                // So that a caller who tries again at once gets a new connection.
                if session.is_closed() {
                    self.requests.close();
                }
                self.callers.pop_front().map(|caller| caller.send((answer, session.is_closed())));
            }
            if session.is_idle() && !session.is_reusable() {
                return Poll::Ready(());
            }
            while self.driver.session.has_room() {
                match self.requests.poll_recv(context) {
                    Poll::Ready(Some(request)) => self.send(request),
                    Poll::Ready(None) if self.callers.iter().all(oneshot::Sender::is_closed) => {
                        return Poll::Ready(());
                    }
                    _ => break,
                }
            }
            let session = &self.driver.session;
            if !session.has_rejection() {
                let limit = (!session.is_idle()).then(|| session.buffers.timeout());
                ready!(self.driver.poll_move(context, limit));
            }
        }
    }

    fn send(&mut self, Request { command, argument, if_tip, caller }: Request) {
        if caller.is_closed() {
            return;
        }
        if self.driver.session.is_idle() {
            self.driver.since = Instant::now();
        }
        self.driver.session.send(command, &argument, if_tip, Tai::now());
        self.callers.push_back(caller);
    }
}
