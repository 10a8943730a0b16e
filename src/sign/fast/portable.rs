//! The kernel for any processor: one element at a time.

use std::hint::select_unpredictable;

use super::element::{Element, FOLD, Field};
use super::lanes::Lanes;
use super::words::{add_row, bytes_of, product, words_of};

impl Lanes for Element {
    const COUNT: usize = 1;

    #[inline(always)]
    fn gather(element_of_lane: impl Fn(usize) -> Element) -> Self {
        element_of_lane(0)
    }

    #[inline(always)]
    fn lane(&self, _: usize) -> Element {
        *self
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn times(&self, other: &Self) -> Self {
        let [a, b, c, d, high @ ..] = product(self.0, other.0);
        let mut low = [a, b, c, d];
        let above = add_row(high, FOLD, &mut low);
        Self::folded(low, above)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn sum<const N: usize>(terms: [&Self; N]) -> Self {
        let (mut sum, mut above) = (*terms[0], 0);
        for term in &terms[1..] {
            let (next, carry) = sum.wrapping_plus(term.0);
            (sum, above) = (next, above + u64::from(carry));
        }
        Self::folded(sum.0, above)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn minus<const N: usize>(&self, terms: [&Self; N]) -> Self {
        let (mut difference, mut owed) = (*self, 0);
        for term in terms {
            let (next, borrow) = difference.wrapping_minus(term.0);
            (difference, owed) = (next, owed + select_unpredictable(borrow, FOLD, 0));
        }
        match difference.wrapping_minus([owed, 0, 0, 0]) {
            (difference, false) => difference,
            (wrapped, true) => wrapped.after_borrow(),
        }
    }

    #[inline(always)]
    fn negated_in(&self, lane_mask: u8) -> Self {
        select_unpredictable(lane_mask & 1 == 1, Self::ZERO.minus([self]), *self)
    }

    fn inverse(&self) -> Option<Self> {
        let field = Field::from_bytes(&bytes_of(self.reduced()).into()).into_option()?;
        Some(Self(words_of(&field.invert_vartime().into_option()?.to_bytes().into())))
    }
}
