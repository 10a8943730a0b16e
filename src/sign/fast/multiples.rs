//! The few multiples that are worth making of a point that is used once.

use k256::AffinePoint;

use super::digits::{BETA, HALF_BITS, Odd};
use super::element::Element;
use super::lanes::{Lanes, Work, root_candidate};
use super::point::{Affine, Point, Term, points_of};
use super::table::point_of;

pub(super) const WINDOW_BITS: usize = 4;
pub(super) const WINDOW_COUNT: usize = HALF_BITS.div_ceil(WINDOW_BITS);
const ODD_COUNT: usize = 1 << (WINDOW_BITS - 1);

/// 1, 3 … 15 times a point, and the same times λ.
pub(super) struct Multiples([[Point; ODD_COUNT]; 2]);

impl Multiples {
    /// One window's term for each of a scalar's halves.
    pub(super) fn terms(&self, halves: &[Odd], window: usize) -> impl Iterator<Item = Term<'_>> {
        let term = move |(half, multiples)| Odd::term(half, window, WINDOW_COUNT, multiples);
        halves.iter().zip(self.0.iter().map(|multiples| &multiples[..])).map(term)
    }
}

/// The multiples of the point with each x and an even y. `None` where there is no such point.
pub(super) struct MultiplesAt<'a>(pub(super) &'a [Element]);

impl Work for MultiplesAt<'_> {
    type Output = Vec<Option<Multiples>>;

    #[inline(always)]
    fn run<L: Lanes>(self) -> Self::Output {
        let lifted = lift::<L>(self.0);
        // It stands in for a missing point, so that all lanes stay on the curve.
        let generator = point_of(&AffinePoint::GENERATOR);
        let mut sums = Vec::with_capacity(lifted.len().div_ceil(L::COUNT) * (ODD_COUNT - 1));
        for group in lifted.chunks(L::COUNT) {
            let own = |lane| group.get(lane).and_then(Option::as_ref).unwrap_or(&generator);
            let point = Affine::<L>::gather(|lane| (own(lane), false));
            let mut twice = point.to_jacobian();
            twice.double();
            // On the curve that is scaled by its z, the double is affine. Addition is the same there.
            let (step, mut sum) =
                (Affine { x: twice.x, y: twice.y }, point.scaled(&twice.z).to_jacobian());
            for _ in 1..ODD_COUNT {
                sum.add(&step);
                let mut unscaled = sum;
                unscaled.z = sum.z.times(&twice.z);
                sums.push(unscaled);
            }
        }
        let others = points_of(&sums);
        let multiples = |(place, point): (usize, Option<Point>)| {
            let first = place / L::COUNT * (ODD_COUNT - 1) * L::COUNT + place % L::COUNT;
            let mut odd = [point?; ODD_COUNT];
            for (step, multiple) in odd[1..].iter_mut().enumerate() {
                *multiple = others[first + step * L::COUNT].expect("the curve has no small orders");
            }
            Some(Multiples([odd, odd.map(|Point { x, y }| Point { x: x.times(&BETA), y })]))
        };
        lifted.into_iter().enumerate().map(multiples).collect()
    }
}

#[inline(always)]
fn lift<L: Lanes>(xs: &[Element]) -> Vec<Option<Point>> {
    let mut points = Vec::with_capacity(xs.len());
    for group in xs.chunks(L::COUNT) {
        let x = L::gather(|lane| group.get(lane).copied().unwrap_or(Element::ZERO));
        let square = L::sum([&x.squared().times(&x), &L::gather(|_| Element([7, 0, 0, 0]))]);
        let root = root_candidate(&square);
        let squared_again = root.squared();
        for (lane, &x) in group.iter().enumerate() {
            let (y, is_root) = (root.lane(lane), squared_again.lane(lane) == square.lane(lane));
            points.push(is_root.then(|| Point { x, y: y.negated_in((!y.is_even()).into()) }));
        }
    }
    points
}
