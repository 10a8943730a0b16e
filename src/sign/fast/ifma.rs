//! Eight field elements at once, on AVX-512's 52-bit multiplier. No library has this field on it.
#![allow(unsafe_code)]

use std::arch::x86_64::{
    __m512i, _mm512_add_epi64 as add, _mm512_and_si512 as and, _mm512_madd52hi_epu64 as add_high,
    _mm512_madd52lo_epu64 as add_low, _mm512_mask_blend_epi64 as blend, _mm512_or_si512 as or,
    _mm512_set1_epi64 as splat, _mm512_slli_epi64 as shift_left, _mm512_srli_epi64 as shift_right,
    _mm512_sub_epi64 as subtract,
};

use super::element::{self, Element};
use super::lanes::{Lanes, Work, forward};

const LANES: usize = 8;
const LIMB: i64 = (1 << 52) - 1;
const TOP_LIMB: i64 = (1 << 48) - 1;
const FOLD: i64 = element::FOLD as i64;
/// Each limb is at least three of any element's, so that no difference goes below zero.
const FOUR_P: [i64; 5] = [4 * (LIMB + 1 - FOLD), 4 * LIMB, 4 * LIMB, 4 * LIMB, 4 * TOP_LIMB];

/// Proof that the processor has the instructions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Available(());

impl Available {
    pub(super) fn detect() -> Option<Self> {
        (is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512ifma"))
            .then_some(Self(()))
    }

    pub(super) fn run<W: Work>(self, work: W) -> W::Output {
        #[target_feature(enable = "avx512f,avx512ifma")]
        fn run<W: Work>(work: W) -> W::Output {
            work.run::<Elements>()
        }
        // SAFETY: `self` exists only if both features were detected.
        unsafe { run(work) }
    }
}

fn vector(lanes: [u64; LANES]) -> __m512i {
    // SAFETY: both are 64 bytes, and every pattern is valid for each.
    unsafe { std::mem::transmute(lanes) }
}

fn lanes(vector: __m512i) -> [u64; LANES] {
    // SAFETY: as in `vector`.
    unsafe { std::mem::transmute(vector) }
}

/// In base 2⁵². Each limb is below 2⁵², and the last below 2⁴⁸ + 2¹².
#[derive(Clone, Copy)]
struct Elements([__m512i; 5]);

impl Lanes for Elements {
    const COUNT: usize = LANES;

    forward! {
        fn gather(; element_of_lane: impl Fn(usize) -> Element);
        fn times(self; other: &Self);
        fn sum<const N>(; terms: [&Self; N]);
        fn minus<const N>(self; terms: [&Self; N]);
        fn negated_in(self; lane_mask: u8);
    }

    #[inline]
    fn lane(&self, lane: usize) -> Element {
        let [a, b, c, d, e] = self.0.map(|limb| lanes(limb)[lane]);
        let low = [a | b << 52, b >> 12 | c << 40, c >> 24 | d << 28, d >> 36 | e << 16];
        Element::folded(low, e >> 48)
    }
}

#[inline]
#[target_feature(enable = "avx512f,avx512ifma")]
fn gather(element_of_lane: impl Fn(usize) -> Element) -> Elements {
    let mut words = [[0; LANES]; 4];
    for lane in 0..LANES {
        for (word, value) in words.iter_mut().zip(element_of_lane(lane).0) {
            word[lane] = value;
        }
    }
    let ([a, b, c, d], mask) = (words.map(vector), splat(LIMB));
    Elements([
        and(a, mask),
        and(or(shift_right::<52>(a), shift_left::<12>(b)), mask),
        and(or(shift_right::<40>(b), shift_left::<24>(c)), mask),
        and(or(shift_right::<28>(c), shift_left::<36>(d)), mask),
        shift_right::<16>(d),
    ])
}

/// Takes limbs below 2⁵⁷, and `above` times 2²⁵⁶, which must be below 2⁴⁸.
#[inline]
#[target_feature(enable = "avx512f,avx512ifma")]
fn carried(mut limbs: [__m512i; 5], above: __m512i) -> Elements {
    let above = add(above, shift_right::<48>(limbs[4]));
    limbs[4] = and(limbs[4], splat(TOP_LIMB));
    limbs[0] = add_low(limbs[0], above, splat(FOLD));
    limbs[1] = add_high(limbs[1], above, splat(FOLD));
    for index in 0..4 {
        limbs[index + 1] = add(limbs[index + 1], shift_right::<52>(limbs[index]));
        limbs[index] = and(limbs[index], splat(LIMB));
    }
    Elements(limbs)
}

#[inline]
#[target_feature(enable = "avx512f,avx512ifma")]
fn times(first: &Elements, second: &Elements) -> Elements {
    // Two sets of sums, which halves the chains of dependent instructions.
    let (mut columns, mut highs) = ([splat(0); 10], [splat(0); 10]);
    for i in 0..5 {
        for j in 0..5 {
            columns[i + j] = add_low(columns[i + j], first.0[i], second.0[j]);
            highs[i + j + 1] = add_high(highs[i + j + 1], first.0[i], second.0[j]);
        }
    }
    for index in 1..10 {
        columns[index] = add(columns[index], highs[index]);
    }
    // The multiplier ignores the bits above 52, so the upper columns need no mask once carried.
    for index in 5..9 {
        columns[index + 1] = add(columns[index + 1], shift_right::<52>(columns[index]));
    }
    let (fold, mut low) =
        (splat(FOLD << 4), [columns[0], columns[1], columns[2], columns[3], columns[4], splat(0)]);
    for index in 0..5 {
        low[index] = add_low(low[index], columns[index + 5], fold);
        low[index + 1] = add_high(low[index + 1], columns[index + 5], fold);
    }
    carried([low[0], low[1], low[2], low[3], low[4]], shift_left::<4>(low[5]))
}

#[inline]
#[target_feature(enable = "avx512f,avx512ifma")]
fn sum<const N: usize>(terms: [&Elements; N]) -> Elements {
    let mut limbs = terms[0].0;
    for term in &terms[1..] {
        for (limb, part) in limbs.iter_mut().zip(term.0) {
            *limb = add(*limb, part);
        }
    }
    carried(limbs, splat(0))
}

#[inline]
#[target_feature(enable = "avx512f,avx512ifma")]
fn minus<const N: usize>(from: &Elements, terms: [&Elements; N]) -> Elements {
    let mut limbs = from.0;
    for index in 0..5 {
        limbs[index] = add(limbs[index], splat(FOUR_P[index]));
        for term in terms {
            limbs[index] = subtract(limbs[index], term.0[index]);
        }
    }
    carried(limbs, splat(0))
}

#[inline]
#[target_feature(enable = "avx512f,avx512ifma")]
fn negated_in(elements: &Elements, lane_mask: u8) -> Elements {
    let mut negated = minus(&Elements([splat(0); 5]), [elements]);
    for (limb, own) in negated.0.iter_mut().zip(elements.0) {
        *limb = blend(lane_mask, own, *limb);
    }
    negated
}
