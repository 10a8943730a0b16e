//! Deals the chunks of many inputs to the lanes, and then their parent nodes.
#![cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]

use super::compress::{BLOCK_BYTES, Block, Compress, IV, State};

pub(super) const CHUNK_BYTES: usize = 1024;
/// How many chaining values one pass keeps on the stack.
pub(super) const MAX_CHUNKS: usize = 128;

const CHUNK_START: u32 = 1;
const CHUNK_END: u32 = 2;
const PARENT: u32 = 4;
const ROOT: u32 = 8;

/// [`hash_pass`] with one kind of vector.
pub(super) type Kernel = fn(&mut [Hashing<'_>]);

/// An input, and the place for its digest.
#[derive(Clone, Copy)]
pub struct Hashing<'a> {
    /// The bytes to hash.
    pub input: &'a [u8],
    /// Zeros until the input has been hashed.
    pub digest: [u8; 32],
}

impl<'a> Hashing<'a> {
    /// An input that is yet to be hashed.
    pub fn of(input: &'a [u8]) -> Self {
        Self { input, digest: [0; 32] }
    }

    /// An empty input is one empty chunk.
    pub(super) fn chunk_count(&self) -> usize {
        self.input.len().div_ceil(CHUNK_BYTES).max(1)
    }
}

/// Hashes inputs that have at most [`MAX_CHUNKS`] chunks in all.
pub(super) fn hash_pass<const LANES: usize>(compress: Compress<LANES>, inputs: &mut [Hashing<'_>]) {
    // An input's chunks have adjacent slots, and a parent takes the slot of its left child.
    let mut pass = Pass::new(compress);
    // Short chunks come last, where they fill the lanes that would idle.
    for takes_full in [true, false] {
        let mut first_slot = 0;
        for hashing in &*inputs {
            let (count, full) = (hashing.chunk_count(), hashing.input.len() / CHUNK_BYTES);
            for index in if takes_full { 0..full } else { full..count } {
                let rest = &hashing.input[index * CHUNK_BYTES..];
                let chunk = &rest[..rest.len().min(CHUNK_BYTES)];
                pass.add_chunk(chunk, index, count == 1, first_slot + index);
            }
            first_slot += count;
        }
    }
    pass.finish();

    let most_chunks = inputs.iter().map(Hashing::chunk_count).max().unwrap_or(1);
    for level in 0..most_chunks.next_power_of_two().ilog2() {
        let (width, mut first_slot) = (1 << level, 0);
        for count in inputs.iter().map(Hashing::chunk_count) {
            // A node without a right neighbour waits for a higher level.
            for right in (width..count).step_by(2 * width) {
                let right = first_slot + right;
                pass.add_parent(right - width, right, count <= 2 * width);
            }
            first_slot += count;
        }
        pass.finish();
    }

    let mut first_slot = 0;
    for hashing in inputs {
        hashing.digest = pass.slots[first_slot];
        first_slot += hashing.chunk_count();
    }
}

/// A lane's work: a chunk, or a parent node, which has only a last block.
#[derive(Clone, Copy, Default)]
struct Job<'a> {
    /// Those that are left before the last.
    blocks: &'a [Block],
    last_len: u32,
    last_flags: u32,
    slot: usize,
}

struct Pass<'a, const LANES: usize> {
    compress: Compress<LANES>,
    state: State<LANES>,
    jobs: [Job<'a>; LANES],
    /// Each job's last block, padded with zeros. An idle lane compresses a stale one.
    last_blocks: [Block; LANES],
    /// A bit for each lane that has a job.
    busy: u32,
    slots: [[u8; 32]; MAX_CHUNKS],
}

impl<'a, const LANES: usize> Pass<'a, LANES> {
    fn new(compress: Compress<LANES>) -> Self {
        let zeros = [0; LANES];
        Self {
            compress,
            state: State {
                chaining_values: [zeros; 8],
                counters: zeros,
                lengths: zeros,
                flags: zeros,
            },
            jobs: [Job::default(); LANES],
            last_blocks: [[0; BLOCK_BYTES]; LANES],
            busy: 0,
            slots: [[0; 32]; MAX_CHUNKS],
        }
    }

    fn add_chunk(&mut self, chunk: &'a [u8], index: usize, is_root: bool, slot: usize) {
        let (blocks, last) =
            chunk.split_at(chunk.len().saturating_sub(1) / BLOCK_BYTES * BLOCK_BYTES);
        let last_flags = CHUNK_END | if is_root { ROOT } else { 0 };
        let job =
            Job { blocks: blocks.as_chunks().0, last_len: last.len() as u32, last_flags, slot };
        let block = self.start(job, index as u32, CHUNK_START);
        *block = [0; BLOCK_BYTES];
        block[..last.len()].copy_from_slice(last);
    }

    fn add_parent(&mut self, left: usize, right: usize, is_root: bool) {
        let children = [self.slots[left], self.slots[right]];
        let last_flags = PARENT | if is_root { ROOT } else { 0 };
        let job = Job { blocks: &[], last_len: BLOCK_BYTES as u32, last_flags, slot: left };
        self.start(job, 0, 0).copy_from_slice(children.as_flattened());
    }

    /// Works until a lane is free for `job`, and gives the place for its last block.
    fn start(&mut self, job: Job<'a>, counter: u32, first_flags: u32) -> &mut Block {
        while self.busy == (1 << LANES) - 1 {
            self.step();
        }
        let lane = self.busy.trailing_ones() as usize;
        self.busy |= 1 << lane;
        self.jobs[lane] = job;
        for (words, value) in self.state.chaining_values.iter_mut().zip(IV) {
            words[lane] = value;
        }
        self.state.counters[lane] = counter;
        self.state.lengths[lane] = BLOCK_BYTES as u32;
        self.state.flags[lane] = first_flags;
        &mut self.last_blocks[lane]
    }

    fn finish(&mut self) {
        while self.busy != 0 {
            self.step();
        }
    }

    /// Compresses one block in each lane.
    fn step(&mut self) {
        let (mut blocks, mut ending) = (self.last_blocks.each_ref(), 0_u32);
        for (lane, job) in self.jobs.iter_mut().enumerate() {
            if let Some(block) = job.blocks.split_off_first() {
                blocks[lane] = block;
            } else if self.busy & 1 << lane != 0 {
                self.state.lengths[lane] = job.last_len;
                self.state.flags[lane] |= job.last_flags;
                ending |= 1 << lane;
            }
        }
        (self.compress)(&mut self.state, &blocks);
        self.state.flags = [0; LANES];
        self.busy &= !ending;
        while ending != 0 {
            let lane = ending.trailing_zeros() as usize;
            let slot = self.slots[self.jobs[lane].slot].as_chunks_mut().0;
            for (bytes, words) in slot.iter_mut().zip(&self.state.chaining_values) {
                *bytes = words[lane].to_le_bytes();
            }
            ending &= ending - 1;
        }
    }
}
