//! EXCHANGE on a connection: both directions run at once.

use std::cell::Cell;
use std::collections::VecDeque;

use futures_lite::FutureExt;
use futures_lite::future::zip;

use crate::packet::Head;
use crate::repo::{Reply, Transfer, may_overlap};
use crate::runtime::{Detached, Pace, Signal, spawn};
use crate::server::connection::{
    Connection, End, Input, Link, Output, SMALL_REQUEST_BYTES, TimeLimit,
};
use crate::server::pipeline::{OwnedRequest, Pipeline, Refused, take_body};
use crate::wire::{Command, Refusal, RefusalKind};

/// How much may be on its way to the disk before the next packet is read.
const MAX_STORES: usize = 256;
const MAX_STORING_BYTES: usize = 1 << 20;

type Outcome = Result<(), Refusal>;

pub(super) async fn serve(
    pipeline: &Pipeline,
    connection: &mut Connection<impl Link>,
    request: &OwnedRequest,
    verdicts: Reply,
    transfers: &[Transfer],
) -> Result<(), End> {
    let Connection { link, input, output, .. } = connection;
    output.send(link, verdicts).await?;
    if transfers.is_empty() {
        return Ok(());
    }

    let (is_broken, is_sent, changed) = (Cell::new(false), Cell::new(false), Signal::default());
    let sending = async {
        let sent = send_all(pipeline, link, output, request, transfers, &is_broken).await;
        if sent.is_err() {
            link.finish().await;
        }
        is_sent.set(true);
        changed.notify();
        sent
    };
    let receiving = async {
        let received = receive_all(pipeline, link, input, request, transfers).await;
        if received.is_err() {
            is_broken.set(true);
            // The packet that is going out must end first, and the peer may not read until it has written.
            let discard = async { drop(input.discard_all(link).await) };
            changed.wait_for(|| is_sent.get().then_some(())).or(discard).await;
        }
        received
    };
    let (sent, received) = zip(sending, receiving).await;
    sent?;
    let report = pipeline.repo.exchange_report(transfers, received?);
    output.send(link, report.map_err(|refusal| End::Fatal(refusal.into_fatal()))?).await?;
    Ok(())
}

async fn send_all(
    pipeline: &Pipeline,
    link: &impl Link,
    output: &mut Output,
    request: &OwnedRequest,
    transfers: &[Transfer],
    is_broken: &Cell<bool>,
) -> Result<(), End> {
    let mut pace = Pace::start();
    for transfer in
        transfers.iter().filter(|transfer| !transfer.is_incoming).take_while(|_| !is_broken.get())
    {
        match pipeline.repo.promised(&request.principal, transfer).await {
            Ok(packet) => output.send(link, packet).await?,
            Err(refusal) => {
                tracing::warn!("cannot send the promised {}: {refusal}", transfer.hash);
                output.flush(link).await?;
                return Err(End::Closed);
            }
        }
        pace.step().await;
    }
    Ok(output.flush(link).await?)
}

/// Stores that run side by side. They go on if the connection ends, so a cut keeps every whole
/// packet before it.
#[derive(Default)]
struct Storing {
    running: VecDeque<(Detached<Outcome>, usize)>,
    running_bytes: usize,
    outcomes: Vec<Outcome>,
}

impl Storing {
    /// Waits until at most `count` are running, and they hold little.
    async fn settle_to(&mut self, count: usize) {
        while (self.running.len() > count || self.running_bytes > MAX_STORING_BYTES)
            && let Some((store, len)) = self.running.pop_front()
        {
            self.outcomes.push(
                store.await.unwrap_or_else(|| {
                    Err(RefusalKind::Internal.because("the write was given up"))
                }),
            );
            self.running_bytes -= len;
        }
    }
}

async fn receive_all(
    pipeline: &Pipeline,
    link: &impl Link,
    input: &mut Input,
    request: &OwnedRequest,
    transfers: &[Transfer],
) -> Result<Vec<Outcome>, End> {
    let (mut storing, mut pace) = (Storing::default(), Pace::start());
    for transfer in transfers.iter().filter(|transfer| transfer.is_incoming) {
        let store = receive_one(pipeline, link, input, request, transfer).await?;
        let len = store.as_ref().map_or(0, |store| store.as_request().argument.len());
        let is_alone = store
            .as_ref()
            .is_ok_and(|store| !may_overlap(Command::Store, store.as_request().argument));
        storing.settle_to(if is_alone { 0 } else { MAX_STORES }).await;
        let mut room = None;
        // As in a pipeline, a small packet that finds no room waits for those ahead of it.
        while let Ok(small) = &store
            && !small.has_room()
            && let Some(fewer) = storing.running.len().checked_sub(1)
            && room.is_none()
        {
            room = pipeline.repo.room_in_pipeline(small.as_request());
            if room.is_none() {
                storing.settle_to(fewer).await;
            }
        }
        let repo = pipeline.repo.clone();
        let running = spawn(async move {
            let (store, _room) = (store?, room);
            repo.execute(store.as_request()).await.map(drop)
        });
        storing.running.push_back((running.detach(), len));
        storing.running_bytes += len;
        if is_alone {
            storing.settle_to(0).await;
        }
        pace.step().await;
    }
    storing.settle_to(0).await;
    Ok(storing.outcomes)
}

/// The STORE that the next packet comes to. A packet that can be framed fails alone.
async fn receive_one(
    pipeline: &Pipeline,
    link: &impl Link,
    input: &mut Input,
    request: &OwnedRequest,
    transfer: &Transfer,
) -> Result<Result<OwnedRequest, Refusal>, End> {
    let limit = &mut TimeLimit::new(&pipeline.settings());
    let len = loop {
        match input.frame()? {
            Some(frame) => break frame.total_len(),
            None => input.read_within(link, limit).await?,
        }
    };
    let admitted = async {
        let head = Head::parse(input.bytes())?;
        transfer.check_is(&head)?;
        if len <= SMALL_REQUEST_BYTES {
            Ok(None)
        } else {
            pipeline.repo.admit_offered(&request.principal, &head).await.map(Some)
        }
    };
    let taken = match admitted.await {
        Ok(None) => Ok((input.take(link, len, None, limit, None).await?.into(), None)),
        Ok(Some(room)) => Box::pin(take_body(
            &pipeline.repo,
            &pipeline.settings(),
            (link, input, limit),
            len,
            room.into(),
            None,
        ))
        .await?
        .map(|(bytes, room)| (bytes, Some(room))),
        Err(refusal) => Err(Refused { refusal, unread: len }),
    };
    match taken {
        Ok((packet, room)) => Ok(Ok(request.store_of(packet, room))),
        Err(Refused { refusal, unread }) => {
            input.discard(link, unread, limit).await.map(|()| Err(refusal))
        }
    }
}
