//! One check for many signatures: a random linear combination of their equations.
//!
//! If one is wrong, the combination holds for at most one in 2¹²⁷ choices of its weight.

use foldhash::HashMap;
use k256::{AffinePoint, Scalar};

use super::digits::Odd;
use super::element::Element;
use super::equation::Equation;
use super::kernel::Kernel;
use super::multiples::{MultiplesAt, WINDOW_COUNT};
use super::sum::{Rows, WindowedRows};
use super::table::{GENERATOR, point_of};
use crate::sign::random_bytes;

/// True only if all are met. False also, though seldom, if a sum meets equal or opposite points.
pub(super) fn are_all_met(kernel: Kernel, equations: &[Equation]) -> bool {
    let mut weights = blake3::Hasher::new_keyed(&random_bytes()).finalize_xof();
    // One G too many, so that the total is G and not the point at infinity.
    let (mut of_generator, mut of_points) = (Scalar::ONE, HashMap::<_, Scalar>::default());
    for equation in equations {
        let mut bytes = [0; 16];
        weights.fill(&mut bytes);
        let weight = Scalar::from(u128::from_le_bytes(bytes) | 1);
        of_generator += weight * equation.s;
        *of_points.entry(equation.signer.0).or_default() += weight * equation.minus_e;
        *of_points.entry(equation.r.0).or_default() -= weight;
    }
    let (xs, factors): (Vec<_>, Vec<_>) =
        of_points.into_iter().map(|(x, k)| (Element(x), k)).unzip();
    total_is_generator(kernel, &of_generator, &xs, &factors).unwrap_or(false)
}

fn total_is_generator(
    kernel: Kernel,
    of_generator: &Scalar,
    xs: &[Element],
    factors: &[Scalar],
) -> Option<bool> {
    let halves_of = |factor| match Odd::short(factor) {
        Some(short) => Some(vec![short]),
        None => Odd::halves(factor).map(Vec::from),
    };
    let halves: Vec<_> = factors.iter().map(halves_of).collect::<Option<_>>()?;
    let multiples: Vec<_> =
        kernel.run(xs.len(), MultiplesAt(xs)).into_iter().collect::<Option<_>>()?;

    // Each window is added up over all points, so that they share the doublings.
    let width = halves.iter().map(Vec::len).sum();
    let mut terms = Vec::with_capacity(width * WINDOW_COUNT);
    for window in (0..WINDOW_COUNT).rev() {
        for (multiples, halves) in multiples.iter().zip(&halves) {
            terms.extend(multiples.terms(halves, window));
        }
    }
    let windows = kernel.run(WINDOW_COUNT, Rows { terms: &terms, width });
    let mut terms: Vec<_> =
        windows.iter().map(|sum| Some((sum.as_ref()?, false))).collect::<Option<_>>()?;
    terms.extend(GENERATOR.terms(Odd::of(of_generator)?));
    let row =
        WindowedRows { rows: Rows { terms: &terms, width: terms.len() }, terms_per_window: 1 };
    Some(kernel.run(1, row).pop()?? == point_of(&AffinePoint::GENERATOR))
}
