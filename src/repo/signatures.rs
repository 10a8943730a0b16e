//! One shard's signature checks: in batches, and alone for what a batch leaves over.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::time::Instant;

use futures_lite::future::yield_now;
use smallvec::SmallVec;

use crate::packet::{DigestCheck, Head, PacketError, Verifier};
use crate::runtime::{Pace, spawn, unblock};
use crate::sign::{BadSignature, BatchVerifier, Claim, Kernel, Signers, Table};
use crate::store::LARGE_DATA_BYTES;
use crate::wire::Refusal;

/// This many fill the vector lanes by themselves, and gain nothing from a larger batch.
const FULL_BATCH: usize = 16;
/// Bounds the time that one batch holds the shard.
const MAX_BATCH: usize = 64;
const MAX_QUEUED_TABLES: usize = 64;

/// One for each claim. A connection's few need no allocation.
type Verdicts<T> = SmallVec<[T; FULL_BATCH]>;

/// The claims of the tasks that were ready together.
#[derive(Default)]
struct Batch {
    claims: RefCell<Vec<Claim>>,
    verdicts: OnceCell<Vec<Option<bool>>>,
}

pub(crate) struct SignatureChecker {
    verifier: RefCell<BatchVerifier>,
    signers: RefCell<Signers>,
    open_batch: RefCell<Rc<Batch>>,
    queued_tables: RefCell<Vec<Verifier>>,
    is_building: Cell<bool>,
}

impl SignatureChecker {
    pub(super) fn new(kernel: Kernel, table_bytes: usize) -> Rc<Self> {
        Rc::new(Self {
            verifier: BatchVerifier::new(kernel).into(),
            signers: Signers::new(table_bytes).into(),
            open_batch: RefCell::default(),
            queued_tables: RefCell::default(),
            is_building: Cell::new(false),
        })
    }

    fn verify_now(self: &Rc<Self>, claims: &[Claim]) -> Vec<Option<bool>> {
        let (signers, now, has_new) = (self.signers.borrow(), Instant::now(), Cell::new(false));
        let table_of = |signer: &_| {
            let table = signers.table(signer, now);
            has_new.update(|has_new| has_new || table.is_none());
            table
        };
        let verdicts = self.verifier.borrow_mut().check(claims, table_of);
        drop(signers);
        if has_new.get() {
            let good = claims.iter().zip(&verdicts).filter(|(_, verdict)| **verdict == Some(true));
            good.for_each(|(claim, _)| self.count_good(claim, now));
        }
        verdicts
    }

    /// Lets every other task that is ready add its claims, and waits for nothing else. Whichever
    /// of them goes on first checks them all.
    async fn verify_batched(self: &Rc<Self>, claims: &[Claim]) -> Verdicts<Option<bool>> {
        if self.open_batch.borrow().claims.borrow().len() + claims.len() > MAX_BATCH {
            self.open_batch.take();
        }
        let batch = self.open_batch.borrow().clone();
        let start = batch.claims.borrow().len();
        batch.claims.borrow_mut().extend_from_slice(claims);
        yield_now().await;
        if Rc::ptr_eq(&batch, &self.open_batch.borrow()) {
            self.open_batch.take();
        }
        let verdicts = batch.verdicts.get_or_init(|| self.verify_now(&batch.claims.borrow()));
        Verdicts::from_slice(&verdicts[start..][..claims.len()])
    }

    fn verify_alone(self: &Rc<Self>, claim: &Claim) -> bool {
        let is_valid = claim.is_signature_valid();
        if is_valid {
            self.verifier.borrow_mut().note_good_alone();
            self.count_good(claim, Instant::now());
        }
        is_valid
    }

    fn count_good(self: &Rc<Self>, claim: &Claim, now: Instant) {
        if let Some(signer) = claim.signer.verifier()
            && self.signers.borrow_mut().should_build_table(&signer, now)
        {
            self.build_table(signer);
        }
    }

    /// A table takes milliseconds, so it is built off the shard, one at a time.
    fn build_table(self: &Rc<Self>, signer: Verifier) {
        let mut queued_tables = self.queued_tables.borrow_mut();
        if queued_tables.len() < MAX_QUEUED_TABLES && !queued_tables.contains(&signer) {
            queued_tables.push(signer);
        }
        drop(queued_tables);
        if self.is_building.replace(true) {
            return;
        }
        let checker = self.clone();
        let build_all = async move {
            let next = || checker.queued_tables.borrow().first().copied();
            while let Some(signer) = next() {
                if let Some(table) = unblock(move || Table::of_signer(&signer)).await {
                    checker.signers.borrow_mut().insert(signer, table, Instant::now());
                }
                checker.queued_tables.borrow_mut().remove(0);
            }
            checker.is_building.set(false);
        };
        spawn(build_all).detach();
    }

    /// Whether each claim is true. A false one has no effect on the others.
    pub(crate) async fn verify(self: &Rc<Self>, claims: &[Claim]) -> Verdicts<bool> {
        let quick = match claims.len() {
            0 => return Verdicts::new(),
            FULL_BATCH.. => self.verify_now(claims).into(),
            _ => self.verify_batched(claims).await,
        };
        let (mut verdicts, mut pace) = (Verdicts::with_capacity(claims.len()), None);
        for (claim, verdict) in claims.iter().zip(quick) {
            if verdict.is_none() {
                pace.get_or_insert_with(Pace::start).step().await;
            }
            verdicts.push(verdict.unwrap_or_else(|| self.verify_alone(claim)));
        }
        verdicts
    }

    /// Passes also if nothing is claimed.
    pub(crate) async fn check(self: &Rc<Self>, claim: Option<Claim>) -> Result<(), Refusal> {
        let is_valid = !self.verify(claim.as_slice()).await.contains(&false);
        if is_valid { Ok(()) } else { Err(BadSignature.into()) }
    }

    /// Checks a payload's hashes and its signature.
    pub(super) async fn check_packet(
        self: &Rc<Self>,
        head: &Head<'_>,
        packet: &[u8],
    ) -> Result<(), Refusal> {
        check_hashes(head, packet).await?;
        self.check(Claim::of(head)).await
    }
}

/// Checks the hashes of a whole packet, in slices if it is large.
async fn check_hashes(head: &Head<'_>, packet: &[u8]) -> Result<(), PacketError> {
    if packet.len() <= LARGE_DATA_BYTES {
        return head.check_hashes(packet);
    }
    head.frame.check_len(packet.len())?;
    let (mut check, mut pace) = (Box::new(DigestCheck::new(head)), Pace::start());
    while check.step(packet) {
        pace.step().await;
    }
    check.finish(packet)
}
