//! Adds up rows of terms, a row in each lane. A row that meets equal or opposite points has no sum.

use super::element::Element;
use super::lanes::{Lanes, Work};
use super::multiples::{WINDOW_BITS, WINDOW_COUNT};
use super::point::{Affine, Point, Term, points_of};

/// Additions that share an inversion cost six multiplications and not eleven. Fewer than this do
/// not pay for the inversion.
const FEWEST_SHARING: usize = 24;
/// This many points stay in the processor's cache.
const POINTS_AT_ONCE: usize = 1700;

/// Rows of `width` terms, back to back.
#[derive(Clone, Copy)]
pub(super) struct Rows<'a> {
    pub(super) terms: &'a [Term<'a>],
    pub(super) width: usize,
}

impl Rows<'_> {
    fn count(&self) -> usize {
        self.terms.len() / self.width
    }

    /// One column of the rows from `first` on. Spare lanes repeat the last row.
    #[inline(always)]
    fn gather<L: Lanes>(&self, first: usize, column: usize) -> Affine<L> {
        let last = self.terms.len() - self.width;
        Affine::gather(|lane| self.terms[last.min((first + lane) * self.width) + column])
    }
}

/// The plain sum of each row.
impl Work for Rows<'_> {
    type Output = Vec<Option<Point>>;

    #[inline(always)]
    fn run<L: Lanes>(self) -> Self::Output {
        let groups_at_once = (POINTS_AT_ONCE / self.width / L::COUNT).max(1);
        let group_count = self.count().div_ceil(L::COUNT);
        let mut points = Vec::with_capacity(groups_at_once.min(group_count) * self.width);
        let mut products = Vec::with_capacity(points.capacity() / 2);
        let mut sums = Vec::with_capacity(group_count);
        for first_group in (0..group_count).step_by(groups_at_once) {
            let groups = first_group..group_count.min(first_group + groups_at_once);
            points.clear();
            for group in groups.clone() {
                for column in 0..self.width {
                    points.push(self.gather::<L>(group * L::COUNT, column));
                }
            }
            let mut width = self.width;
            while groups.len() * (width / 2) >= FEWEST_SHARING
                && add_pairs(&mut points, self.width, width, &mut products).is_some()
            {
                width = width.div_ceil(2);
            }
            for row in points.chunks(self.width) {
                let mut sum = row[0].to_jacobian();
                for point in &row[1..width] {
                    sum.add(point);
                }
                sums.push(sum);
            }
        }
        let mut sums = points_of(&sums);
        sums.truncate(self.count());
        sums
    }
}

/// Adds the back half of each row's first `width` points to the front half. `None`, and no change,
/// if the points of some pair are equal or opposite.
#[inline(always)]
fn add_pairs<L: Lanes>(
    points: &mut [Affine<L>],
    row_len: usize,
    width: usize,
    products: &mut Vec<L>,
) -> Option<()> {
    let (pairs, back) = (width / 2, width.div_ceil(2));
    // As `invert_all`, without storing the factors.
    let mut product = L::gather(|_| Element::ONE);
    products.clear();
    for row in points.chunks(row_len) {
        for (a, b) in row.iter().zip(&row[back..width]) {
            products.push(product);
            product = product.times_difference(&b.x, &a.x);
        }
    }
    let mut inverse = product.inverse()?;
    for (row, products) in points.chunks_mut(row_len).zip(products.chunks(pairs)).rev() {
        let (front, rest) = row.split_at_mut(back);
        for ((a, b), before) in front.iter_mut().zip(&*rest).zip(products).rev() {
            let own_inverse = inverse.times(before);
            inverse = inverse.times_difference(&b.x, &a.x);
            let slope = own_inverse.times_difference(&b.y, &a.y);
            let x = slope.squared().minus([&a.x, &b.x]);
            a.y = slope.times_difference(&a.x, &x).minus([&a.y]);
            a.x = x;
        }
    }
    Some(())
}

/// Horner's rule: each row starts with its windows from the highest down, and ends in plain terms.
pub(super) struct WindowedRows<'a> {
    pub(super) rows: Rows<'a>,
    pub(super) terms_per_window: usize,
}

impl Work for WindowedRows<'_> {
    type Output = Vec<Option<Point>>;

    #[inline(always)]
    fn run<L: Lanes>(self) -> Self::Output {
        let Self { rows, terms_per_window } = self;
        let mut sums = Vec::with_capacity(rows.count().div_ceil(L::COUNT));
        for first in (0..rows.count()).step_by(L::COUNT) {
            let mut sum = rows.gather::<L>(first, 0).to_jacobian();
            for column in 1..rows.width {
                if column % terms_per_window == 0 && column / terms_per_window < WINDOW_COUNT {
                    for _ in 0..WINDOW_BITS {
                        sum.double();
                    }
                }
                sum.add(&rows.gather(first, column));
            }
            sums.push(sum);
        }
        let mut sums = points_of(&sums);
        sums.truncate(rows.count());
        sums
    }
}
