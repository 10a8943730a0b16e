//! Field elements in four words, as the tables hold them.
//!
//! k256 keeps five limbs and runs in constant time. For public data that costs about twice as much.

use k256::Secp256k1;
use k256::elliptic_curve::hazmat::FieldArithmetic;

use super::words::{Words, words_of};

pub(super) type Field = <Secp256k1 as FieldArithmetic>::FieldElement;

/// 2²⁵⁶ modulo the field's size p.
pub(super) const FOLD: u64 = 0x1_0000_03d1;

/// The value need not be below p.
#[derive(Debug, Clone, Copy)]
pub(super) struct Element(pub(super) Words);

impl PartialEq for Element {
    fn eq(&self, other: &Self) -> bool {
        self.reduced() == other.reduced()
    }
}

impl Element {
    pub(super) const ZERO: Self = Self([0; 4]);
    pub(super) const ONE: Self = Self([1, 0, 0, 0]);

    /// `None` if the big-endian number is not below p.
    pub(super) fn from_bytes(bytes: &[u8; 32]) -> Option<Self> {
        Some(Self(words_of(bytes))).filter(|element| element.reduced() == element.0)
    }

    /// `low + above × 2²⁵⁶`.
    #[inline(always)]
    pub(super) fn folded(low: Words, above: u64) -> Self {
        let (small, large) = above.carrying_mul(FOLD, 0);
        match Self(low).wrapping_plus([small, large, 0, 0]) {
            (sum, false) => sum,
            (wrapped, true) => wrapped.after_carry(),
        }
    }

    /// The value below p.
    pub(super) fn reduced(&self) -> Words {
        let (less_p, is_past_p) = self.wrapping_plus([FOLD, 0, 0, 0]);
        if is_past_p { less_p.0 } else { self.0 }
    }

    pub(super) fn is_even(&self) -> bool {
        self.reduced()[0] & 1 == 0
    }

    #[inline(always)]
    pub(super) fn wrapping_plus(self, other: Words) -> (Self, bool) {
        let (mut sum, mut carry) = (self.0, false);
        for (word, part) in sum.iter_mut().zip(other) {
            (*word, carry) = word.carrying_add(part, carry);
        }
        (Self(sum), carry)
    }

    #[inline(always)]
    pub(super) fn wrapping_minus(self, other: Words) -> (Self, bool) {
        let (mut difference, mut borrow) = (self.0, false);
        for (word, part) in difference.iter_mut().zip(other) {
            (*word, borrow) = word.borrowing_sub(part, borrow);
        }
        (Self(difference), borrow)
    }

    /// What has just wrapped round is small, so this cannot wrap again.
    #[cold]
    fn after_carry(self) -> Self {
        self.wrapping_plus([FOLD, 0, 0, 0]).0
    }

    /// What has just wrapped round is large, so this cannot wrap again.
    #[cold]
    pub(super) fn after_borrow(self) -> Self {
        self.wrapping_minus([FOLD, 0, 0, 0]).0
    }
}
