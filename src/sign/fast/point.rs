//! Points of the curve, one in each lane.

use super::element::Element;
use super::lanes::{Lanes, invert_all};

#[derive(Debug, Clone, Copy, PartialEq)]
#[repr(align(64))]
pub(super) struct Affine<L> {
    pub(super) x: L,
    pub(super) y: L,
}

/// One point, on one cache line.
pub(super) type Point = Affine<Element>;

/// A point, and whether it is negated.
pub(super) type Term<'a> = (&'a Point, bool);

impl<L: Lanes> Affine<L> {
    #[inline(always)]
    pub(super) fn gather<'a>(term_of_lane: impl Fn(usize) -> Term<'a>) -> Self {
        let mut lane_mask = 0;
        for lane in 0..L::COUNT {
            lane_mask |= u8::from(term_of_lane(lane).1) << lane;
        }
        let y = L::gather(|lane| term_of_lane(lane).0.y).negated_in(lane_mask);
        Self { x: L::gather(|lane| term_of_lane(lane).0.x), y }
    }

    #[inline(always)]
    pub(super) fn lane(&self, lane: usize) -> Point {
        Affine { x: self.x.lane(lane), y: self.y.lane(lane) }
    }

    #[inline(always)]
    pub(super) fn to_jacobian(self) -> Jacobian<L> {
        Jacobian { x: self.x, y: self.y, z: L::gather(|_| Element::ONE) }
    }

    /// `(x·factor², y·factor³)`.
    #[inline(always)]
    pub(super) fn scaled(&self, factor: &L) -> Self {
        let square = factor.squared();
        Self { x: self.x.times(&square), y: self.y.times(&square.times(factor)) }
    }
}

/// The point `(x / z², y / z³)`. Once a sum has met equal or opposite points, z is zero and stays
/// so, which is how such a sum is recognised.
#[derive(Clone, Copy)]
pub(super) struct Jacobian<L> {
    pub(super) x: L,
    pub(super) y: L,
    pub(super) z: L,
}

impl<L: Lanes> Jacobian<L> {
    #[inline(always)]
    pub(super) fn add(&mut self, other: &Affine<L>) {
        let other = other.scaled(&self.z);
        let (dx, dy) = (other.x.minus([&self.x]), other.y.minus([&self.y]));
        let dx2 = dx.squared();
        let (dx3, scaled_x) = (dx.times(&dx2), self.x.times(&dx2));
        self.x = dy.squared().minus([&dx3, &scaled_x, &scaled_x]);
        self.y = dy.times_difference(&scaled_x, &self.x).minus([&self.y.times(&dx3)]);
        self.z = self.z.times(&dx);
    }

    #[inline(always)]
    pub(super) fn double(&mut self) {
        let (x2, twice_y) = (self.x.squared(), L::sum([&self.y; 2]));
        let (slope, twice_y2) = (L::sum([&x2; 3]), self.y.times(&twice_y));
        let (scaled_x, four_y4) = (L::sum([&self.x; 2]).times(&twice_y2), twice_y2.squared());
        self.x = slope.squared().minus([&scaled_x; 2]);
        self.y = slope.times_difference(&scaled_x, &self.x).minus([&four_y4; 2]);
        self.z = self.z.times(&twice_y);
    }
}

/// Each lane of each sum in turn, with `None` where z is zero.
#[inline(always)]
pub(super) fn points_of<L: Lanes>(sums: &[Jacobian<L>]) -> Vec<Option<Point>> {
    let mut inverses = Vec::from_iter(sums.iter().map(|sum| sum.z));
    let has_zeros = invert_all(&mut inverses).is_none();
    if has_zeros {
        for z in &mut inverses {
            let lane_of = |lane| Some(z.lane(lane)).filter(|z| *z != Element::ZERO);
            *z = L::gather(|lane| lane_of(lane).unwrap_or(Element::ONE));
        }
        invert_all(&mut inverses);
    }
    let mut points = Vec::with_capacity(sums.len() * L::COUNT);
    for (sum, inverse) in sums.iter().zip(&inverses) {
        let affine = Affine { x: sum.x, y: sum.y }.scaled(inverse);
        for lane in 0..L::COUNT {
            let is_lost = has_zeros && sum.z.lane(lane) == Element::ZERO;
            points.push((!is_lost).then_some(affine.lane(lane)));
        }
    }
    points
}
