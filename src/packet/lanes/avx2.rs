//! Eight lanes in one AVX2 register.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::compress::{Block, State, Vector, compress};
use super::schedule::{Kernel, hash_pass};

const LANES: usize = 8;
type Words = [u32; LANES];

pub(super) fn kernel() -> Option<Kernel> {
    is_x86_feature_detected!("avx2").then_some(|inputs| {
        // SAFETY: this closure is given out only if AVX2 was detected.
        hash_pass(|state, blocks| unsafe { compress_avx2(state, blocks) }, inputs)
    })
}

/// The same code, for which AVX-512 gives the compiler rotations and twice the registers.
pub(super) fn kernel_with_rotations() -> Option<Kernel> {
    let is_usable = is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("avx512f")
        && is_x86_feature_detected!("avx512vl");
    is_usable.then_some(|inputs| {
        // SAFETY: this closure is given out only if all three features were detected.
        hash_pass(|state, blocks| unsafe { compress_with_rotations(state, blocks) }, inputs)
    })
}

#[target_feature(enable = "avx2")]
fn compress_avx2(state: &mut State<LANES>, blocks: &[&Block; LANES]) {
    compress::<Avx2, LANES>(state, blocks);
}

#[target_feature(enable = "avx2,avx512f,avx512vl")]
fn compress_with_rotations(state: &mut State<LANES>, blocks: &[&Block; LANES]) {
    compress::<Avx2, LANES>(state, blocks);
}

/// It is private, and only the two functions above use it. So its methods run only with AVX2.
#[derive(Clone, Copy)]
struct Avx2(__m256i);

impl Vector<LANES> for Avx2 {
    #[inline(always)]
    fn from_words(words: Words) -> Self {
        // SAFETY: both are 32 bytes, and every pattern is valid for each.
        Self(unsafe { std::mem::transmute::<Words, __m256i>(words) })
    }

    #[inline(always)]
    fn to_words(self) -> Words {
        // SAFETY: as in `from_words`.
        unsafe { std::mem::transmute(self.0) }
    }

    #[inline(always)]
    fn transpose(blocks: &[&Block; LANES]) -> [Self; 16] {
        let mut words = [Self::from_words([0; LANES]); 16];
        for (quarter, words) in words.as_chunks_mut().0.iter_mut().enumerate() {
            // SAFETY: the processor has AVX2, as the type's comment says.
            *words = unsafe { transpose_quarter(blocks, quarter) };
        }
        words
    }

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        // SAFETY: the processor has AVX2, as the type's comment says.
        Self(unsafe { _mm256_add_epi32(self.0, other.0) })
    }

    #[inline(always)]
    fn xor(self, other: Self) -> Self {
        // SAFETY: the processor has AVX2, as the type's comment says.
        Self(unsafe { _mm256_xor_si256(self.0, other.0) })
    }

    /// With a constant count the compiler makes it one shuffle or rotation, where there is one.
    #[inline(always)]
    fn rotate_right(self, bits: u32) -> Self {
        // SAFETY: the processor has AVX2, as the type's comment says.
        Self(unsafe {
            let low = _mm256_srl_epi32(self.0, _mm_cvtsi32_si128(bits as i32));
            _mm256_or_si256(low, _mm256_sll_epi32(self.0, _mm_cvtsi32_si128(32 - bits as i32)))
        })
    }
}

/// Four words of every block. Each half of a register transposes four lanes.
#[inline]
#[target_feature(enable = "avx2")]
fn transpose_quarter(blocks: &[&Block; LANES], quarter: usize) -> [Avx2; 4] {
    let half = |lane: usize| {
        // SAFETY: both are 16 bytes, and every pattern is valid for each.
        unsafe { std::mem::transmute::<[u8; 16], __m128i>(blocks[lane].as_chunks().0[quarter]) }
    };
    let row = |lane: usize| _mm256_set_m128i(half(lane + 4), half(lane));
    let (a, b, c, d) = (row(0), row(1), row(2), row(3));
    let (ab_low, ab_high) = (_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
    let (cd_low, cd_high) = (_mm256_unpacklo_epi32(c, d), _mm256_unpackhi_epi32(c, d));
    [
        Avx2(_mm256_unpacklo_epi64(ab_low, cd_low)),
        Avx2(_mm256_unpackhi_epi64(ab_low, cd_low)),
        Avx2(_mm256_unpacklo_epi64(ab_high, cd_high)),
        Avx2(_mm256_unpackhi_epi64(ab_high, cd_high)),
    ]
}
