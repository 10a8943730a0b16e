//! BLAKE3 of many short inputs, side by side in vector lanes.
//!
//! The blake3 crate fills its lanes with the whole chunks of one input, so it takes a small
//! packet's layers one block at a time.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod compress;
mod schedule;
#[cfg(test)]
mod tests;

pub use schedule::Hashing;
use schedule::{CHUNK_BYTES, Kernel, MAX_CHUNKS};

/// A longer input fills the crate's own lanes, which are a little faster.
const MAX_INPUT_CHUNKS: usize = 8;
const _: () = assert!(MAX_INPUT_CHUNKS <= MAX_CHUNKS);
const NARROW_LANES: usize = 8;

#[derive(Clone, Copy)]
struct Kernels {
    /// Its steps are quicker, so it takes the passes that would leave wider lanes idle.
    narrow: Kernel,
    wide: Kernel,
}

impl Kernels {
    #[cfg(target_arch = "x86_64")]
    fn best() -> Option<Self> {
        let narrow = avx2::kernel_with_rotations().or_else(avx2::kernel)?;
        Some(Self { narrow, wide: avx512::kernel().unwrap_or(narrow) })
    }

    #[cfg(not(target_arch = "x86_64"))]
    fn best() -> Option<Self> {
        None
    }

    /// `None` if the crate is faster. A step in the lanes takes as long as the crate does for up to
    /// two blocks, and a pass has at least a step for each block of its longest chunk.
    fn for_pass(self, inputs: &[Hashing<'_>]) -> Option<Kernel> {
        let lengths = || inputs.iter().map(|hashing| hashing.input.len());
        let (total, longest) = (lengths().sum::<usize>(), lengths().max()?.min(CHUNK_BYTES));
        let kernel = if total > NARROW_LANES * longest { self.wide } else { self.narrow };
        (inputs.len() > 1 && total > 2 * longest).then_some(kernel)
    }
}

/// Sets the digest of each input. It allocates nothing.
pub fn hash_all(inputs: &mut [Hashing<'_>]) {
    // Unoptimised, the lanes are a hundred times slower than the crate's assembly.
    hash_with(Kernels::best().filter(|_| !cfg!(debug_assertions)), inputs);
}

fn hash_with(kernels: Option<Kernels>, mut inputs: &mut [Hashing<'_>]) {
    while !inputs.is_empty() {
        let mut chunks = 0;
        let fits = |hashing: &&Hashing<'_>| {
            chunks += hashing.chunk_count();
            hashing.chunk_count() <= MAX_INPUT_CHUNKS && chunks <= MAX_CHUNKS
        };
        let count = inputs.iter().take_while(fits).count();
        let pass;
        (pass, inputs) = inputs.split_at_mut(count.max(1));
        match kernels.and_then(|kernels| kernels.for_pass(pass)) {
            Some(kernel) => kernel(pass),
            None => pass.iter_mut().for_each(|it| it.digest = blake3::hash(it.input).into()),
        }
    }
}
