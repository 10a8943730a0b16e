//! BLAKE3's compression of unrelated blocks, one in each lane of any vector.
#![cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]

pub(super) const BLOCK_BYTES: usize = 64;
pub(super) const IV: [u32; 8] = [
    0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19,
];
const PERMUTATION: [usize; 16] = [2, 6, 3, 10, 7, 0, 4, 13, 1, 11, 12, 5, 9, 14, 15, 8];

/// The order in which each round takes a block's words.
const SCHEDULE: [[usize; 16]; 7] = {
    let mut rounds = [[0; 16]; 7];
    let mut index = 0;
    while index < 7 * 16 {
        let (round, place) = (index / 16, index % 16);
        rounds[round][place] =
            if round == 0 { place } else { rounds[round - 1][PERMUTATION[place]] };
        index += 1;
    }
    rounds
};

pub(super) type Block = [u8; BLOCK_BYTES];
/// [`compress`], compiled for one kind of vector.
pub(super) type Compress<const LANES: usize> = fn(&mut State<LANES>, &[&Block; LANES]);

/// All that a compression takes apart from its blocks.
#[repr(C, align(64))]
pub(super) struct State<const LANES: usize> {
    pub(super) chaining_values: [[u32; LANES]; 8],
    /// The low half. No input here has 2³² chunks.
    pub(super) counters: [u32; LANES],
    pub(super) lengths: [u32; LANES],
    pub(super) flags: [u32; LANES],
}

pub(super) trait Vector<const LANES: usize>: Copy {
    fn from_words(words: [u32; LANES]) -> Self;
    fn to_words(self) -> [u32; LANES];
    /// The vector at each index has that word of every block.
    fn transpose(blocks: &[&Block; LANES]) -> [Self; 16];
    fn add(self, other: Self) -> Self;
    fn xor(self, other: Self) -> Self;
    fn rotate_right(self, bits: u32) -> Self;
}

/// Replaces each lane's chaining value. It is inlined to get its caller's target features.
#[inline(always)]
pub(super) fn compress<V: Vector<LANES>, const LANES: usize>(
    state: &mut State<LANES>,
    blocks: &[&Block; LANES],
) {
    let message = V::transpose(blocks);
    let mut v = [V::from_words([0; LANES]); 16];
    for (word, value) in v.iter_mut().zip(state.chaining_values) {
        *word = V::from_words(value);
    }
    for (word, value) in v[8..12].iter_mut().zip(IV) {
        *word = V::from_words([value; LANES]);
    }
    v[12] = V::from_words(state.counters);
    v[14] = V::from_words(state.lengths);
    v[15] = V::from_words(state.flags);
    // Written out, so that every index is a constant.
    round(&mut v, &message, &SCHEDULE[0]);
    round(&mut v, &message, &SCHEDULE[1]);
    round(&mut v, &message, &SCHEDULE[2]);
    round(&mut v, &message, &SCHEDULE[3]);
    round(&mut v, &message, &SCHEDULE[4]);
    round(&mut v, &message, &SCHEDULE[5]);
    round(&mut v, &message, &SCHEDULE[6]);
    for (index, value) in state.chaining_values.iter_mut().enumerate() {
        *value = v[index].xor(v[index + 8]).to_words();
    }
}

#[inline(always)]
fn round<V: Vector<LANES>, const LANES: usize>(
    v: &mut [V; 16],
    message: &[V; 16],
    order: &[usize; 16],
) {
    let columns = [[0, 4, 8, 12], [1, 5, 9, 13], [2, 6, 10, 14], [3, 7, 11, 15]];
    let diagonals = [[0, 5, 10, 15], [1, 6, 11, 12], [2, 7, 8, 13], [3, 4, 9, 14]];
    mix(v, columns, message, [order[0], order[2], order[4], order[6]], [16, 12]);
    mix(v, columns, message, [order[1], order[3], order[5], order[7]], [8, 7]);
    mix(v, diagonals, message, [order[8], order[10], order[12], order[14]], [16, 12]);
    mix(v, diagonals, message, [order[9], order[11], order[13], order[15]], [8, 7]);
}

/// Half of the specification's G, for four sets of words that do not wait for each other.
#[inline(always)]
fn mix<V: Vector<LANES>, const LANES: usize>(
    v: &mut [V; 16],
    sets: [[usize; 4]; 4],
    message: &[V; 16],
    words: [usize; 4],
    bits: [u32; 2],
) {
    for ([a, b, c, d], word) in sets.into_iter().zip(words) {
        v[a] = v[a].add(message[word]).add(v[b]);
        v[d] = v[d].xor(v[a]).rotate_right(bits[0]);
        v[c] = v[c].add(v[d]);
        v[b] = v[b].xor(v[c]).rotate_right(bits[1]);
    }
}

/// Slower than the blake3 crate. It lets every processor test the code that uses lanes.
#[cfg(test)]
impl<const LANES: usize> Vector<LANES> for [u32; LANES] {
    fn from_words(words: [u32; LANES]) -> Self {
        words
    }

    fn to_words(self) -> [u32; LANES] {
        self
    }

    fn transpose(blocks: &[&Block; LANES]) -> [Self; 16] {
        std::array::from_fn(|word| blocks.map(|it| u32::from_le_bytes(it.as_chunks().0[word])))
    }

    fn add(self, other: Self) -> Self {
        std::array::from_fn(|lane| self[lane].wrapping_add(other[lane]))
    }

    fn xor(self, other: Self) -> Self {
        std::array::from_fn(|lane| self[lane] ^ other[lane])
    }

    fn rotate_right(self, bits: u32) -> Self {
        self.map(|word| word.rotate_right(bits))
    }
}
