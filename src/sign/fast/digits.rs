//! Scalars as digits that pick odd multiples of a point.

use k256::Scalar;
use k256::elliptic_curve::scalar::IsHigh;

use super::element::Element;
use super::point::{Point, Term};
use super::words::{Words, bytes_of, product, words_of};
use crate::sign::verify::reduce;

/// λ·(x, y) is (β·x, y).
const LAMBDA: Words =
    [0xdf02_967c_1b23_bd72, 0x122e_22ea_2081_6678, 0xa526_1c02_8812_645a, 0x5363_ad4c_c05c_30e0];
pub(super) const BETA: Element = Element([
    0xc139_6c28_7195_01ee,
    0x9cf0_4975_12f5_8995,
    0x6e64_479e_ac34_34e9,
    0x7ae9_6a2b_657c_0710,
]);
/// Two short vectors (a, b) have a + b·λ = 0. The first has an odd a and b = −B1, and the second an
/// even a and b = B2.
const B1: u128 = 0xe443_7ed6_010e_8828_6f54_7fa9_0abf_e4c3;
const B2: u128 = 0x3086_d221_a7d4_6bcd_e86c_90e4_9284_eb15;
/// Each of them times 2³⁸⁴, over the group's order.
const B1_SHARE: Words =
    [0x1571_b4ae_8ac4_7f71, 0x2212_08ac_9df5_06c6, 0x6f54_7fa9_0abf_e4c4, 0xe443_7ed6_010e_8828];
const B2_SHARE: Words =
    [0xe893_209a_45db_b031, 0x3daa_8a14_71e8_ca7f, 0xe86c_90e4_9284_eb15, 0x3086_d221_a7d4_6bcd];

/// The most bits that [`Odd::halves`] gives.
pub(super) const HALF_BITS: usize = 130;

/// An odd number with a sign.
#[derive(Clone, Copy)]
pub(super) struct Odd {
    size: Words,
    is_negative: bool,
}

fn words(scalar: &Scalar) -> Words {
    words_of(&scalar.to_bytes().into())
}

impl Odd {
    /// `None` for zero.
    pub(super) fn of(scalar: &Scalar) -> Option<Self> {
        let is_negative = words(scalar)[0] & 1 == 0;
        let size = words(&if is_negative { -*scalar } else { *scalar });
        (size != [0; 4]).then_some(Self { size, is_negative })
    }

    /// `None` unless the scalar or its negative is a short odd number.
    pub(super) fn short(scalar: &Scalar) -> Option<Self> {
        Self::of(scalar).filter(|odd| odd.size[3] == 0 && odd.size[2] >> (HALF_BITS - 128) == 0)
    }

    /// Short numbers with `first + second·λ = scalar`.
    pub(super) fn halves(scalar: &Scalar) -> Option<[Self; 2]> {
        let rounded = |share| {
            let [.., below, low, high] = product(words(scalar), share);
            Scalar::from((u128::from(high) << 64 | u128::from(low)) + u128::from(below >> 63))
        };
        let (b1, b2, lambda) = (Scalar::from(B1), Scalar::from(B2), reduce(bytes_of(LAMBDA)));
        let is_even =
            |half: Scalar| words(&if half.is_high().into() { -half } else { half })[0] & 1 == 0;
        let mut second = rounded(B2_SHARE) * b1 - rounded(B1_SHARE) * b2;
        if is_even(*scalar - second * lambda) {
            second -= b1;
        }
        if is_even(second) {
            second += b2;
        }
        Some([Self::short(&(*scalar - second * lambda))?, Self::short(&second)?])
    }

    /// The digit of one of `count` windows, as a term. `multiples` are 1, 3, 5 … times a point.
    ///
    /// An odd k is the sum of the digits `2b + 1 − 2^bits`, where each b is a window of
    /// `k / 2 + 2^(all bits − 1)`. Such digits are never zero, so every sum has the same length.
    #[inline]
    pub(super) fn term<'a>(&self, window: usize, count: usize, multiples: &'a [Point]) -> Term<'a> {
        let half = multiples.len();
        let start = window * (half.trailing_zeros() as usize + 1) + 1;
        let word = |index: usize| u128::from(self.size.get(index).copied().unwrap_or(0));
        let digit = ((word(start / 64 + 1) << 64 | word(start / 64)) >> (start % 64)) as usize;
        let is_negative = digit & half == 0 && window + 1 < count;
        let index = (digit ^ usize::from(is_negative).wrapping_neg()) & (half - 1);
        (&multiples[index], is_negative != self.is_negative)
    }
}
