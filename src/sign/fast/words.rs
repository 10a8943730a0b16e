//! Numbers of 256 bits.

/// Little-endian.
pub(super) type Words = [u64; 4];

/// Reads a big-endian number.
pub(super) fn words_of(bytes: &[u8; 32]) -> Words {
    let (chunks, _) = bytes.as_chunks();
    std::array::from_fn(|index| u64::from_be_bytes(chunks[3 - index]))
}

pub(super) fn bytes_of(words: Words) -> [u8; 32] {
    std::array::from_fn(|index| words[3 - index / 8].to_be_bytes()[index % 8])
}

/// Adds `number × word` to `low`, and gives the word above it.
#[inline(always)]
pub(super) fn add_row(number: Words, word: u64, low: &mut [u64]) -> u64 {
    // All products first, so that each chain of carries runs unbroken.
    let products = number.map(|own| own.carrying_mul(word, 0));
    let (mut row, mut carry) = ([products[0].0, 0, 0, 0], false);
    for index in 1..4 {
        (row[index], carry) = products[index].0.carrying_add(products[index - 1].1, carry);
    }
    let top = products[3].1.wrapping_add(carry.into());
    carry = false;
    for (sum, part) in low.iter_mut().zip(row) {
        (*sum, carry) = sum.carrying_add(part, carry);
    }
    top.wrapping_add(carry.into())
}

#[inline(always)]
pub(super) fn product(first: Words, second: Words) -> [u64; 8] {
    let mut wide = [0; 8];
    for (index, word) in second.into_iter().enumerate() {
        wide[index + 4] = add_row(first, word, &mut wide[index..index + 4]);
    }
    wide
}
