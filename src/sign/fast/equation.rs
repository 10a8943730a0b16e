//! What an HSB3 signature claims: `s·G − e·P` has the x coordinate r and an even y.

use k256::Scalar;

use super::element::Element;
use super::point::Point;
use crate::packet::Verifier;
use crate::sign::Claim;
use crate::sign::verify::challenge;

#[derive(Clone, Copy)]
pub(super) struct Equation {
    pub(super) signer: Element,
    pub(super) r: Element,
    pub(super) s: Scalar,
    pub(super) minus_e: Scalar,
}

impl Equation {
    /// `None` if a number is out of its range.
    pub(super) fn of(claim: &Claim, signer: &Verifier) -> Option<Self> {
        let (r, s) = claim.parts()?;
        let minus_e = -challenge(&r, signer, &claim.digest);
        Some(Self {
            signer: Element::from_bytes(&signer.0)?,
            r: Element::from_bytes(&r)?,
            s,
            minus_e,
        })
    }

    pub(super) fn is_met_by(&self, sum: &Point) -> bool {
        sum.x == self.r && sum.y.is_even()
    }
}
