//! The register and rank of an element. They are part of the format: any other hash would count
//! again the elements that Redis had added.

use super::{INDEX_BITS, Mark, REGISTERS};

const SEED: u64 = 0xadc8_3b19;

/// The hash's low bits choose the register. The rank is the place of the next bit that is set.
pub fn mark(element: &[u8]) -> Mark {
    let hash = murmur_64a(element);
    let zeros = (hash >> INDEX_BITS).trailing_zeros().min(u64::BITS - INDEX_BITS);
    Mark { index: hash as usize % REGISTERS, rank: zeros as u8 + 1 }
}

fn murmur_64a(bytes: &[u8]) -> u64 {
    let multiply = |value: u64| value.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let stir = |value: u64| value ^ value >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = words.iter().fold(SEED ^ multiply(bytes.len() as u64), |hash, word| {
        multiply(hash ^ multiply(stir(multiply(u64::from_le_bytes(*word)))))
    });
    if !tail.is_empty() {
        hash = multiply(hash ^ tail.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    stir(multiply(stir(hash)))
}
