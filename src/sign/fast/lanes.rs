//! What a kernel must offer: field arithmetic on several elements at once.
//!
//! All that is generic over it is inlined into [`Work::run`], and so compiled for the kernel's
//! instructions.

use super::element::Element;

pub(super) trait Lanes: Copy {
    const COUNT: usize;

    fn gather(element_of_lane: impl Fn(usize) -> Element) -> Self;
    fn lane(&self, lane: usize) -> Element;
    fn times(&self, other: &Self) -> Self;
    /// Of two or three terms.
    fn sum<const N: usize>(terms: [&Self; N]) -> Self;
    /// Takes away up to three terms.
    fn minus<const N: usize>(&self, terms: [&Self; N]) -> Self;
    /// Each bit of the mask stands for a lane.
    fn negated_in(&self, lane_mask: u8) -> Self;

    #[inline(always)]
    fn squared(&self) -> Self {
        self.times(self)
    }

    /// `self × (first − second)`.
    #[inline(always)]
    fn times_difference(&self, first: &Self, second: &Self) -> Self {
        self.times(&first.minus([second]))
    }

    /// `None` if some lane is zero.
    #[inline(always)]
    fn inverse(&self) -> Option<Self> {
        let mut lanes = Vec::from_iter((0..Self::COUNT).map(|lane| self.lane(lane)));
        invert_all(&mut lanes)?;
        Some(Self::gather(|lane| lanes[lane]))
    }
}

/// A computation that any kernel can do.
pub(super) trait Work {
    type Output;

    /// Must be `#[inline(always)]`.
    fn run<L: Lanes>(self) -> Self::Output;
}

/// Montgomery's trick: one inversion of the product gives the inverse of each factor. `None`, and
/// no change, if one is zero.
#[inline(always)]
pub(super) fn invert_all<L: Lanes>(factors: &mut [L]) -> Option<()> {
    let (mut product, mut before) =
        (L::gather(|_| Element::ONE), Vec::with_capacity(factors.len()));
    for factor in &*factors {
        before.push(product);
        product = product.times(factor);
    }
    let mut inverse = product.inverse()?;
    for (factor, before) in factors.iter_mut().zip(&before).rev() {
        (*factor, inverse) = (inverse.times(before), inverse.times(factor));
    }
    Some(())
}

/// `square` to the power (p + 1) / 4, which is a root if there is one.
#[inline(always)]
pub(super) fn root_candidate<L: Lanes>(square: &L) -> L {
    // Each step squares the last power some times and multiplies it by an earlier one. The
    // exponents are runs of 2, 3, 6, 9, 11, 22, 44, 88, 176, 220 and 223 ones, and then the rest.
    const STEPS: [(usize, usize); 13] = [
        (1, 0),
        (1, 0),
        (3, 2),
        (3, 2),
        (2, 1),
        (11, 5),
        (22, 6),
        (44, 7),
        (88, 8),
        (44, 7),
        (3, 2),
        (23, 6),
        (6, 1),
    ];
    let mut powers = [*square; STEPS.len() + 1];
    for (step, (squarings, earlier)) in STEPS.into_iter().enumerate() {
        let mut power = powers[step];
        for _ in 0..squarings {
            power = power.squared();
        }
        powers[step + 1] = power.times(&powers[earlier]);
    }
    powers[STEPS.len()].squared().squared()
}

/// Implements [`Lanes`] by a vector kernel's functions, since a trait's methods cannot be compiled
/// for a processor feature. The type must reach no code but through a checked [`Work::run`].
#[cfg(target_arch = "x86_64")]
macro_rules! forward {
    ($(fn $name:ident$(<const $count:ident>)?($($this:ident)?; $($argument:ident: $kind:ty),*);)*) => {$(
        #[inline(always)]
        fn $name$(<const $count: usize>)?($(&$this,)? $($argument: $kind),*) -> Self {
            // SAFETY: the type is used only after its features have been detected.
            unsafe { $name($($this,)? $($argument),*) }
        }
    )*};
}
#[cfg(target_arch = "x86_64")]
pub(super) use forward;
