//! Checks for signers with a table: 52 point additions each, and no doublings.

use super::digits::Odd;
use super::equation::Equation;
use super::kernel::Kernel;
use super::sum::Rows;
use super::table::{GENERATOR, GENERATOR_WINDOWS, SIGNER_WINDOWS, Table};

/// `None` where a scalar is zero, or the sum has met equal or opposite points.
pub(super) fn check(kernel: Kernel, checks: &[(Equation, &Table)]) -> Vec<Option<bool>> {
    let width = GENERATOR_WINDOWS + SIGNER_WINDOWS;
    let (mut terms, mut places) = (Vec::with_capacity(checks.len() * width), Vec::new());
    for (place, (equation, table)) in checks.iter().enumerate() {
        if let Some((s, minus_e)) = Odd::of(&equation.s).zip(Odd::of(&equation.minus_e)) {
            terms.extend(GENERATOR.terms(s));
            terms.extend(table.terms(minus_e));
            places.push(place);
        }
    }
    let mut verdicts = vec![None; checks.len()];
    let sums = kernel.run(places.len(), Rows { terms: &terms, width });
    for (place, sum) in places.into_iter().zip(sums) {
        verdicts[place] = sum.map(|sum| checks[place].0.is_met_by(&sum));
    }
    verdicts
}
