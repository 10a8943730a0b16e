//! Sixteen lanes in one AVX-512 register.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::compress::{Block, State, Vector, compress};
use super::schedule::{Kernel, hash_pass};

const LANES: usize = 16;
type Words = [u32; LANES];

pub(super) fn kernel() -> Option<Kernel> {
    is_x86_feature_detected!("avx512f").then_some(|inputs| {
        // SAFETY: this closure is given out only if AVX-512F was detected.
        hash_pass(|state, blocks| unsafe { compress_avx512(state, blocks) }, inputs)
    })
}

#[target_feature(enable = "avx512f")]
fn compress_avx512(state: &mut State<LANES>, blocks: &[&Block; LANES]) {
    compress::<Avx512, LANES>(state, blocks);
}

/// It is private, and only the function above uses it. So its methods run only with AVX-512F.
#[derive(Clone, Copy)]
struct Avx512(__m512i);

impl Vector<LANES> for Avx512 {
    #[inline(always)]
    fn from_words(words: Words) -> Self {
        // SAFETY: both are 64 bytes, and every pattern is valid for each.
        Self(unsafe { std::mem::transmute::<Words, __m512i>(words) })
    }

    #[inline(always)]
    fn to_words(self) -> Words {
        // SAFETY: as in `from_words`.
        unsafe { std::mem::transmute(self.0) }
    }

    /// Interleaving the first half of the rows with the second turns an element's eight bits of
    /// row and column by one place. After four times, row and column have changed places.
    #[inline(always)]
    fn transpose(blocks: &[&Block; LANES]) -> [Self; 16] {
        let mut rows = [Self::from_words([0; LANES]); 16];
        for (row, block) in rows.iter_mut().zip(blocks) {
            // SAFETY: as in `from_words`.
            row.0 = unsafe { std::mem::transmute::<Block, __m512i>(**block) };
        }
        interleave(interleave(interleave(interleave(rows))))
    }

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        // SAFETY: the processor has AVX-512F, as the type's comment says.
        Self(unsafe { _mm512_add_epi32(self.0, other.0) })
    }

    #[inline(always)]
    fn xor(self, other: Self) -> Self {
        // SAFETY: the processor has AVX-512F, as the type's comment says.
        Self(unsafe { _mm512_xor_si512(self.0, other.0) })
    }

    #[inline(always)]
    fn rotate_right(self, bits: u32) -> Self {
        // SAFETY: the processor has AVX-512F, as the type's comment says.
        Self(unsafe { _mm512_rorv_epi32(self.0, _mm512_set1_epi32(bits as i32)) })
    }
}

#[inline(always)]
fn interleave(rows: [Avx512; 16]) -> [Avx512; 16] {
    let low = Avx512::from_words([0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23]);
    let high = low.add(Avx512::from_words([8; LANES]));
    let mut mixed = rows;
    for (index, row) in mixed.iter_mut().enumerate() {
        let order = if index % 2 == 0 { low } else { high };
        // SAFETY: the processor has AVX-512F, as the comment of `Avx512` says.
        row.0 =
            unsafe { _mm512_permutex2var_epi32(rows[index / 2].0, order.0, rows[index / 2 + 8].0) };
    }
    mixed
}
