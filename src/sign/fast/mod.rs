//! The fast verifier, which checks signatures in batches. It sees only public data.
//!
//! Whatever it cannot decide is left to libsecp256k1.

#[cfg(target_arch = "x86_64")]
mod avx2;
mod combined;
mod digits;
mod element;
mod equation;
#[cfg(target_arch = "x86_64")]
mod ifma;
mod kernel;
mod lanes;
#[cfg(test)]
mod lanes_tests;
mod multiples;
mod point;
mod portable;
mod returning;
mod side_by_side;
mod signers;
mod sum;
mod table;
#[cfg(test)]
mod tests;
mod verifier;
mod words;

pub(crate) use kernel::Kernel;
pub(crate) use signers::Signers;
pub(crate) use table::Table;
pub(crate) use verifier::BatchVerifier;
