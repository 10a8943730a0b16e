use super::compress::{BLOCK_BYTES, compress};
use super::schedule::hash_pass;
use super::*;

const PLAIN: Kernels = Kernels {
    narrow: |inputs| hash_pass(compress::<[u32; 8], 8>, inputs),
    wide: |inputs| hash_pass(compress::<[u32; 16], 16>, inputs),
};

fn every_kernel() -> Vec<Kernel> {
    let mut kernels = vec![PLAIN.narrow, PLAIN.wide];
    #[cfg(target_arch = "x86_64")]
    kernels.extend(
        [avx2::kernel(), avx2::kernel_with_rotations(), avx512::kernel()].into_iter().flatten(),
    );
    kernels
}

/// Hashes inputs of these lengths with `hash`, and compares them with the crate's digests.
#[track_caller]
fn assert_right(lengths: &[usize], hash: impl FnOnce(&mut [Hashing<'_>])) {
    let mut bytes = vec![0; lengths.len() + lengths.iter().max().unwrap_or(&0)];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    let input = |(start, &len)| Hashing::of(&bytes[start..][..len]);
    let mut inputs = Vec::from_iter((0..).zip(lengths).map(input));
    hash(&mut inputs);
    for (place, hashing) in inputs.iter().enumerate() {
        assert!(blake3::hash(hashing.input) == hashing.digest, "input {place} of {lengths:?}");
    }
}

fn around(edge: usize) -> [usize; 3] {
    [edge - 1, edge, edge + 1]
}

fn assert_every_length_is_right(longest: usize) {
    let lengths = Vec::from_iter(0..=longest);
    let inputs_in_a_pass = MAX_CHUNKS / longest.div_ceil(CHUNK_BYTES);
    for kernel in every_kernel() {
        lengths.chunks(inputs_in_a_pass).for_each(|lengths| assert_right(lengths, kernel));
    }
}

#[test]
fn every_length_up_to_the_third_chunk_is_right() {
    assert_every_length_is_right(2 * CHUNK_BYTES + BLOCK_BYTES + 1);
}

#[test]
#[ignore = "is slow unoptimised"]
fn every_length_that_the_lanes_take_is_right() {
    assert_every_length_is_right(MAX_INPUT_CHUNKS * CHUNK_BYTES + 1);
}

#[test]
fn idle_lanes_change_nothing() {
    for kernel in every_kernel() {
        for len in [0, 1, BLOCK_BYTES, CHUNK_BYTES, CHUNK_BYTES + 1] {
            (1..=17).for_each(|count| assert_right(&vec![len; count], kernel));
        }
    }
}

#[test]
fn every_shape_of_tree_is_right() {
    for kernel in every_kernel() {
        for chunks in 1..=2 * MAX_INPUT_CHUNKS + 1 {
            assert_right(&around(chunks * CHUNK_BYTES), kernel);
        }
        assert_right(&[MAX_CHUNKS * CHUNK_BYTES], kernel);
    }
}

#[test]
fn random_batches_are_right_with_and_without_lanes() {
    for kernels in [Kernels::best(), Some(PLAIN), None] {
        assert_right(&[], |it| hash_with(kernels, it));
        assert_right(&[1; 2 * MAX_CHUNKS + 1], |it| hash_with(kernels, it));
        assert_right(&[70, 900, 800, 2 * MAX_CHUNKS * CHUNK_BYTES, 5], |it| hash_with(kernels, it));
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20 {
            let count = random.usize(1..40);
            let length = |_| {
                let limit = match random.usize(..40) {
                    0..3 => 2 * MAX_INPUT_CHUNKS * CHUNK_BYTES,
                    3..20 => 3 * CHUNK_BYTES,
                    _ => 5 * BLOCK_BYTES,
                };
                random.usize(..limit)
            };
            assert_right(&Vec::from_iter((0..count).map(length)), |it| hash_with(kernels, it));
        }
    }
}
