//! Checks for signers without a table, each in a lane of its own and with its own verdict.

use super::digits::Odd;
use super::equation::Equation;
use super::kernel::Kernel;
use super::multiples::{MultiplesAt, WINDOW_COUNT};
use super::sum::{Rows, WindowedRows};
use super::table::{GENERATOR, GENERATOR_WINDOWS};

/// `None` where s is zero, or the sum has met equal or opposite points.
pub(super) fn check(kernel: Kernel, equations: &[Equation]) -> Vec<Option<bool>> {
    let signers = Vec::from_iter(equations.iter().map(|equation| equation.signer));
    let multiples = kernel.run(signers.len(), MultiplesAt(&signers));
    let width = 2 * WINDOW_COUNT + GENERATOR_WINDOWS;
    let (mut terms, mut places) = (Vec::with_capacity(equations.len() * width), Vec::new());
    let mut verdicts = vec![None; equations.len()];
    for (place, (equation, multiples)) in equations.iter().zip(&multiples).enumerate() {
        match (multiples, Odd::halves(&equation.minus_e).zip(Odd::of(&equation.s))) {
            (None, _) => verdicts[place] = Some(false),
            (Some(multiples), Some((halves, s))) => {
                for window in (0..WINDOW_COUNT).rev() {
                    terms.extend(multiples.terms(&halves, window));
                }
                terms.extend(GENERATOR.terms(s));
                places.push(place);
            }
            (Some(_), None) => {}
        }
    }
    let rows = WindowedRows { rows: Rows { terms: &terms, width }, terms_per_window: 2 };
    for (&place, sum) in places.iter().zip(kernel.run(places.len(), rows)) {
        verdicts[place] = sum.map(|sum| equations[place].is_met_by(&sum));
    }
    verdicts
}
