//! Odd multiples of a point, for each window of a scalar.

use std::sync::{Arc, LazyLock, Mutex, OnceLock, PoisonError, Weak};

use foldhash::HashMap;
use k256::elliptic_curve::BatchNormalize;
use k256::elliptic_curve::point::{AffineCoordinates, DecompactPoint};
use k256::{AffinePoint, ProjectivePoint};

use super::digits::Odd;
use super::element::Element;
use super::point::{Point, Term};
use super::words::words_of;
use crate::packet::{Verifier, prefetch};
use crate::sign::SecretKey;

/// 5 MiB, once for the process.
const GENERATOR_BITS: usize = 13;
/// 256 KiB for each signer.
const SIGNER_BITS: usize = 8;
pub(super) const GENERATOR_WINDOWS: usize = 256_usize.div_ceil(GENERATOR_BITS);
pub(super) const SIGNER_WINDOWS: usize = 256_usize.div_ceil(SIGNER_BITS);

pub(super) static GENERATOR: LazyLock<Table> =
    LazyLock::new(|| Table::new(ProjectivePoint::GENERATOR, GENERATOR_BITS));
static ANONYMOUS: OnceLock<Option<Arc<Table>>> = OnceLock::new();
/// Shards that keep a table for the same signer share it.
static IN_USE: LazyLock<Mutex<HashMap<Verifier, Weak<Table>>>> = LazyLock::new(Mutex::default);

pub(crate) struct Table {
    bits: usize,
    points: Vec<Point>,
}

pub(super) fn point_of(point: &AffinePoint) -> Point {
    Point { x: Element(words_of(&point.x().into())), y: Element(words_of(&point.y().into())) }
}

impl Table {
    pub(crate) const SIGNER_BYTES: usize =
        (SIGNER_WINDOWS << (SIGNER_BITS - 1)) * size_of::<Point>();

    /// Builds the tables of G and of the anonymous key, which stay. It takes a tenth of a second.
    pub(crate) fn build_permanent() {
        ANONYMOUS.get_or_init(|| Self::of_signer(&SecretKey::anonymous().verifier()));
    }

    /// `None` until the permanent tables are there.
    pub(super) fn of_anonymous() -> Option<&'static Self> {
        ANONYMOUS.get()?.as_deref()
    }

    /// Takes milliseconds. `None` if the verifier is no point.
    pub(crate) fn of_signer(signer: &Verifier) -> Option<Arc<Self>> {
        // Whoever builds the first table pays for G's too, so that no check has to.
        LazyLock::force(&GENERATOR);
        let mut in_use = IN_USE.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(table) = in_use.get(signer).and_then(Weak::upgrade) {
            return Some(table);
        }
        let point = AffinePoint::decompact(&signer.0.into()).into_option()?;
        let table = Arc::new(Self::new(point.into(), SIGNER_BITS));
        in_use.retain(|_, table| table.strong_count() > 0);
        in_use.insert(*signer, Arc::downgrade(&table));
        Some(table)
    }

    fn new(mut base: ProjectivePoint, bits: usize) -> Self {
        let (windows, per_window) = (256_usize.div_ceil(bits), 1 << (bits - 1));
        let mut points = Vec::with_capacity(windows * per_window);
        for _ in 0..windows {
            let twice = base.double();
            let odd: Vec<_> = std::iter::successors(Some(base), |multiple| Some(multiple + &twice))
                .take(per_window)
                .collect();
            base += odd[per_window - 1];
            let odd = <ProjectivePoint as BatchNormalize<[ProjectivePoint]>>::batch_normalize(&odd);
            points.extend(odd.iter().map(point_of));
        }
        Self { bits, points }
    }

    /// Terms that add up to `factor` times the point.
    pub(super) fn terms(&self, factor: Odd) -> impl Iterator<Item = Term<'_>> {
        let windows = self.points.chunks_exact(1 << (self.bits - 1));
        let count = windows.len();
        let terms = windows
            .enumerate()
            .map(move |(window, multiples)| factor.term(window, count, multiples));
        terms.inspect(|(point, _)| prefetch(*point))
    }
}
