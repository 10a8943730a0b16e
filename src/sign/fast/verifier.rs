//! Picks the way in which each claim of a batch is checked.

use super::equation::Equation;
use super::kernel::Kernel;
use super::table::Table;
use super::{combined, returning, side_by_side};
use crate::packet::Verifier;
use crate::sign::Claim;

/// What a good signature earns when a batch has saved time on it. Alone it earns 1.
const SAVING: usize = 32;
const MAX_CREDIT: usize = 1024 * SAVING;
/// Kept for checks side by side, which lose nothing to an ordinary bad signature.
const KEPT_CREDIT: usize = 64 * SAVING;

/// A batch that gives no verdict is wasted work, and so only good signatures can pay for one.
/// Under a flood of bad ones the credit runs out, and each costs no more than it does alone.
pub(crate) struct BatchVerifier {
    kernel: Kernel,
    credit: usize,
}

impl BatchVerifier {
    pub(crate) fn new(kernel: Kernel) -> Self {
        Self { kernel, credit: MAX_CREDIT }
    }

    /// `None` for a claim that is left to libsecp256k1.
    pub(crate) fn check<'t>(
        &mut self,
        claims: &[Claim],
        table_of: impl Fn(&Verifier) -> Option<&'t Table>,
    ) -> Vec<Option<bool>> {
        let mut verdicts = vec![None; claims.len()];
        let (mut known_places, mut known) = (Vec::new(), Vec::with_capacity(claims.len()));
        let (mut new_places, mut new) = (Vec::new(), Vec::new());
        for (place, claim) in claims.iter().enumerate() {
            let Some(signer) = claim.signer.verifier() else { continue };
            match (Equation::of(claim, &signer), table_of(&signer)) {
                (None, _) => verdicts[place] = Some(false),
                (Some(equation), Some(table)) => {
                    known_places.push(place);
                    known.push((equation, table));
                }
                (Some(equation), None) => {
                    new_places.push(place);
                    new.push(equation);
                }
            }
        }
        let mut set = |places: Vec<usize>, found: Vec<_>| {
            places.into_iter().zip(found).for_each(|(place, verdict)| verdicts[place] = verdict);
        };
        if !known.is_empty() {
            set(known_places, returning::check(self.kernel, &known));
        }
        // A shard must not wait for G's table.
        if !new.is_empty() && Table::of_anonymous().is_some() {
            set(new_places, self.check_new(&new));
        }
        verdicts
    }

    /// libsecp256k1 has found a signature good.
    pub(crate) fn note_good_alone(&mut self) {
        self.earn(1);
    }

    fn earn(&mut self, credit: usize) {
        self.credit = MAX_CREDIT.min(self.credit + credit);
    }

    fn check_new(&mut self, equations: &[Equation]) -> Vec<Option<bool>> {
        let (count, stake) = (equations.len(), 2 * SAVING * equations.len());
        if count >= self.kernel.fewest_to_combine() && self.credit >= KEPT_CREDIT + stake {
            if combined::are_all_met(self.kernel, equations) {
                self.earn(SAVING * count);
                return vec![Some(true); count];
            }
            self.credit -= stake;
            let (first, second) = equations.split_at(count / 2);
            return [self.check_new(first), self.check_new(second)].concat();
        }
        if !self.kernel.gains_from(count) || self.credit < SAVING * count {
            return vec![None; count];
        }
        let verdicts = side_by_side::check(self.kernel, equations);
        let number_of = |wanted| verdicts.iter().filter(|&&verdict| verdict == wanted).count();
        self.credit -= SAVING * number_of(None);
        self.earn(SAVING * number_of(Some(true)));
        verdicts
    }
}
