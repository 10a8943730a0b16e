//! Four field elements at once, on AVX2's 32-bit multiplier. No library offers this field on it.
#![allow(unsafe_code)]

use std::arch::x86_64::{
    __m256i, _mm256_add_epi64 as add, _mm256_and_si256 as and, _mm256_blendv_epi8 as blend,
    _mm256_cmpeq_epi64 as equal, _mm256_mul_epu32 as multiply, _mm256_or_si256 as or,
    _mm256_permute2x128_si256 as pick_halves, _mm256_set1_epi64x as splat,
    _mm256_slli_epi64 as shift_left, _mm256_srli_epi64 as shift_right,
    _mm256_sub_epi64 as subtract, _mm256_unpackhi_epi64 as odd_words,
    _mm256_unpacklo_epi64 as even_words,
};
use std::hint::black_box;

use super::element::Element;
use super::lanes::{Lanes, Work, forward};

const LIMB: i64 = (1 << 29) - 1;
/// 2²⁶¹ modulo the field's size p is this, and 256 in the next limb.
const FOLD: i64 = 977 << 5;
const THIRTY_TWO_P: [i64; 9] =
    [LIMB + 1 - FOLD, LIMB - 256, LIMB, LIMB, LIMB, LIMB, LIMB, LIMB, LIMB];

/// Proof that the processor has the instructions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Available(());

impl Available {
    pub(super) fn detect() -> Option<Self> {
        (is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2")).then_some(Self(()))
    }

    pub(super) fn run<W: Work>(self, work: W) -> W::Output {
        #[target_feature(enable = "avx2,bmi2")]
        fn run<W: Work>(work: W) -> W::Output {
            work.run::<Elements>()
        }
        // SAFETY: `self` exists only if both features were detected.
        unsafe { run(work) }
    }
}

fn vector(lanes: [u64; 4]) -> __m256i {
    // SAFETY: both are 32 bytes, and every pattern is valid for each.
    unsafe { std::mem::transmute(lanes) }
}

fn lanes(vector: __m256i) -> [u64; 4] {
    // SAFETY: as in `vector`.
    unsafe { std::mem::transmute(vector) }
}

type Limbs = [__m256i; 9];

/// In base 2²⁹. Each limb is below 2²⁹ + 2¹⁸.
#[derive(Clone, Copy)]
struct Elements(Limbs);

impl Lanes for Elements {
    const COUNT: usize = 4;

    forward! {
        fn gather(; element_of_lane: impl Fn(usize) -> Element);
        fn times(self; other: &Self);
        fn squared(self;);
        fn times_difference(self; first: &Self, second: &Self);
        fn sum<const N>(; terms: [&Self; N]);
        fn minus<const N>(self; terms: [&Self; N]);
        fn negated_in(self; lane_mask: u8);
    }

    #[inline]
    fn lane(&self, lane: usize) -> Element {
        let limb = |index: usize| u128::from(lanes(self.0[index])[lane]);
        let a = limb(0) + (limb(1) << 29) + (limb(2) << 58);
        let b = (a >> 64) + (limb(3) << 23) + (limb(4) << 52);
        let c = (b >> 64) + (limb(5) << 17) + (limb(6) << 46);
        let d = (c >> 64) + (limb(7) << 11) + (limb(8) << 40);
        Element::folded([a as u64, b as u64, c as u64, d as u64], (d >> 64) as u64)
    }
}

#[inline]
#[target_feature(enable = "avx2")]
fn gather(element_of_lane: impl Fn(usize) -> Element) -> Elements {
    let row = |lane| vector(element_of_lane(lane).0);
    let (w, x, y, z, mask) = (row(0), row(1), row(2), row(3), splat(LIMB));
    let (even, odd) = ([even_words(w, x), even_words(y, z)], [odd_words(w, x), odd_words(y, z)]);
    let (a, c) = (pick_halves::<0x20>(even[0], even[1]), pick_halves::<0x31>(even[0], even[1]));
    let (b, d) = (pick_halves::<0x20>(odd[0], odd[1]), pick_halves::<0x31>(odd[0], odd[1]));
    Elements([
        and(a, mask),
        and(shift_right::<29>(a), mask),
        and(or(shift_right::<58>(a), shift_left::<6>(b)), mask),
        and(shift_right::<23>(b), mask),
        and(or(shift_right::<52>(b), shift_left::<12>(c)), mask),
        and(shift_right::<17>(c), mask),
        and(or(shift_right::<46>(c), shift_left::<18>(d)), mask),
        and(shift_right::<11>(d), mask),
        shift_right::<40>(d),
    ])
}

/// Takes limbs of up to five times an element's.
#[inline]
#[target_feature(enable = "avx2")]
fn carried(limbs: &Limbs) -> Elements {
    let (mut out, above) = (*limbs, shift_right::<29>(limbs[8]));
    out[0] = add(and(limbs[0], splat(LIMB)), multiply(above, splat(FOLD)));
    for index in 1..9 {
        out[index] = add(and(limbs[index], splat(LIMB)), shift_right::<29>(limbs[index - 1]));
    }
    out[1] = add(out[1], shift_left::<8>(above));
    Elements(out)
}

/// Not carried. A multiple of p keeps each limb above zero.
#[inline]
#[target_feature(enable = "avx2")]
fn difference<const N: usize>(from: &Elements, terms: [&Elements; N]) -> Limbs {
    let mut limbs = from.0;
    for index in 0..9 {
        limbs[index] = add(limbs[index], splat((N as i64 + 1) * THIRTY_TWO_P[index]));
        for term in terms {
            limbs[index] = subtract(limbs[index], term.0[index]);
        }
    }
    limbs
}

#[inline]
#[target_feature(enable = "avx2")]
fn minus<const N: usize>(from: &Elements, terms: [&Elements; N]) -> Elements {
    carried(&difference(from, terms))
}

#[inline]
#[target_feature(enable = "avx2")]
fn sum<const N: usize>(terms: [&Elements; N]) -> Elements {
    let mut limbs = terms[0].0;
    for term in &terms[1..] {
        for (limb, part) in limbs.iter_mut().zip(term.0) {
            *limb = add(*limb, part);
        }
    }
    carried(&limbs)
}

#[inline]
#[target_feature(enable = "avx2")]
fn negated_in(elements: &Elements, lane_mask: u8) -> Elements {
    let bits = vector([1, 2, 4, 8]);
    let is_negated = equal(and(splat(lane_mask.into()), bits), bits);
    let mut limbs = difference(&Elements([splat(0); 9]), [elements]);
    for (limb, own) in limbs.iter_mut().zip(elements.0) {
        *limb = blend(own, *limb, is_negated);
    }
    carried(&limbs)
}

/// The element with the 17 columns that `$column::<N>` gives, each below 2⁶³ and the last below 2⁶⁰.
macro_rules! reduce {
    ($column:ident($($operand:expr),*)) => {{
        let (mask, fold, mut carry) = (splat(LIMB), splat(FOLD), splat(0));
        let mut limb = |column| {
            let sum = add(column, carry);
            carry = shift_right::<29>(sum);
            and(sum, mask)
        };
        // The upper columns are carried first, so that they fit the multiplier.
        let (c7, c8) = (limb($column::<7>($($operand),*)), limb($column::<8>($($operand),*)));
        let mut high = [
            limb($column::<9>($($operand),*)),
            limb($column::<10>($($operand),*)),
            limb($column::<11>($($operand),*)),
            limb($column::<12>($($operand),*)),
            limb($column::<13>($($operand),*)),
            limb($column::<14>($($operand),*)),
            limb($column::<15>($($operand),*)),
            limb($column::<16>($($operand),*)),
        ];
        let top = std::mem::replace(&mut carry, splat(0));
        let folded = |own, below| add(multiply(own, fold), shift_left::<8>(below));
        let c8 = add(c8, folded(top, high[7]));
        high[0] = add(high[0], shift_right::<29>(c8));
        let mut limb = |column, folded| {
            let sum = add(add(column, folded), carry);
            carry = shift_right::<29>(sum);
            and(sum, mask)
        };
        // The 256 that `top` leaves above the last limb is folded once more.
        let first = add(multiply(high[0], fold), multiply(top, splat(FOLD << 8)));
        Elements([
            limb($column::<0>($($operand),*), first),
            limb($column::<1>($($operand),*), add(folded(high[1], high[0]), shift_left::<16>(top))),
            limb($column::<2>($($operand),*), folded(high[2], high[1])),
            limb($column::<3>($($operand),*), folded(high[3], high[2])),
            limb($column::<4>($($operand),*), folded(high[4], high[3])),
            limb($column::<5>($($operand),*), folded(high[5], high[4])),
            limb($column::<6>($($operand),*), folded(high[6], high[5])),
            limb(c7, folded(high[7], high[6])),
            add(and(c8, mask), carry),
        ])
    }};
}

#[inline]
#[target_feature(enable = "avx2")]
fn product_column<const N: usize>(first: &Limbs, second: &Limbs) -> __m256i {
    // Otherwise the compiler loads all 18 limbs at once, and then has to spill them.
    let (mut sum, second) = (splat(0), black_box(second));
    for index in N.saturating_sub(8)..N.min(8) + 1 {
        sum = add(sum, multiply(first[index], second[N - index]));
    }
    sum
}

#[inline]
#[target_feature(enable = "avx2")]
fn square_column<const N: usize>(limbs: &Limbs) -> __m256i {
    let mut sum = splat(0);
    for index in N.saturating_sub(8)..N.div_ceil(2) {
        sum = add(sum, multiply(limbs[index], limbs[N - index]));
    }
    let middle = if N.is_multiple_of(2) { multiply(limbs[N / 2], limbs[N / 2]) } else { splat(0) };
    add(add(sum, sum), middle)
}

/// `second` may have limbs of three times an element's.
#[inline(never)]
#[target_feature(enable = "avx2")]
fn product(first: &Limbs, second: &Limbs) -> Elements {
    reduce!(product_column(first, second))
}

#[inline]
#[target_feature(enable = "avx2")]
fn times(first: &Elements, second: &Elements) -> Elements {
    product(&first.0, &second.0)
}

#[inline]
#[target_feature(enable = "avx2")]
fn times_difference(factor: &Elements, first: &Elements, second: &Elements) -> Elements {
    product(&factor.0, &difference(first, [second]))
}

#[inline(never)]
#[target_feature(enable = "avx2")]
fn squared(elements: &Elements) -> Elements {
    reduce!(square_column(&elements.0))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sign::fast::lanes_tests::assert_agrees;

    /// Arithmetic on elements seldom makes the largest limbs, so these are made directly.
    #[test]
    #[ignore = "needs a processor with AVX2"]
    fn nothing_overflows_with_limbs_at_their_limits() {
        const LIMIT: u64 = (1 << 29) + (1 << 18);
        let mut rng = fastrand::Rng::with_seed(4);
        assert!(Available::detect().is_some(), "this processor lacks AVX2");
        for round in 0..300 {
            let mut limb = |_| if rng.usize(..10) > round % 10 { LIMIT - 1 } else { 0 };
            let operands =
                [(); 3].map(|()| Elements([(); 9].map(|()| vector([(); 4].map(&mut limb)))));
            for result in assert_agrees(operands) {
                assert!(result.0.into_iter().flat_map(lanes).all(|limb| limb < LIMIT));
            }
        }
    }
}
