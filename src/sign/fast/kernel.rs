//! The field arithmetic that the checks run on.

use std::fmt;
use std::str::FromStr;

use super::element::Element;
use super::lanes::Work;
#[cfg(target_arch = "x86_64")]
use super::{avx2, ifma};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kernel {
    /// Plain 64-bit words.
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Available),
    #[cfg(target_arch = "x86_64")]
    Ifma(ifma::Available),
}

impl Kernel {
    /// Every kernel that this processor can run, the fastest last.
    pub(crate) fn all() -> Vec<Self> {
        let kernels = [Self::Portable].into_iter();
        #[cfg(target_arch = "x86_64")]
        let kernels = kernels
            .chain(avx2::Available::detect().map(Self::Avx2))
            .chain(ifma::Available::detect().map(Self::Ifma));
        kernels.collect()
    }

    pub(crate) fn best() -> Self {
        // Unoptimised, each vector instruction is a function call.
        Self::all().pop().filter(|_| !cfg!(debug_assertions)).unwrap_or(Self::Portable)
    }

    /// `lane_count` is how many lanes the work can fill.
    pub(super) fn run<W: Work>(self, lane_count: usize, work: W) -> W::Output {
        match if self.gains_from(lane_count) { self } else { Self::Portable } {
            Self::Portable => work.run::<Element>(),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(available) => available.run(work),
            #[cfg(target_arch = "x86_64")]
            Self::Ifma(available) => available.run(work),
        }
    }

    /// Whether work that fills this many lanes is faster in them than one piece after another.
    pub(super) fn gains_from(self, lane_count: usize) -> bool {
        match self {
            Self::Portable => false,
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => lane_count >= 3,
            #[cfg(target_arch = "x86_64")]
            Self::Ifma(_) => lane_count >= 2,
        }
    }

    /// With fewer new signers, one combined check costs more than checking each.
    pub(super) fn fewest_to_combine(self) -> usize {
        match self {
            Self::Portable => 4,
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => 16,
            #[cfg(target_arch = "x86_64")]
            Self::Ifma(_) => usize::MAX,
        }
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            #[cfg(target_arch = "x86_64")]
            Self::Ifma(_) => "avx512-ifma",
        })
    }
}

impl FromStr for Kernel {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let names = Vec::from_iter(Self::all().iter().map(Self::to_string));
        match names.iter().position(|name| name == text) {
            Some(place) => Ok(Self::all()[place]),
            None if text == "auto" => Ok(Self::best()),
            None => Err(format!("this processor can run auto, {}", names.join(", "))),
        }
    }
}
