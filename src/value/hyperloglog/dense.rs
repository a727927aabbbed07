//! The dense encoding: six bits to a register, lowest bit first, and so four to three bytes.

use super::{Mark, REGISTERS};

pub const LEN: usize = REGISTERS / 4 * 3;

fn unpack([low, middle, high]: [u8; 3]) -> [u8; 4] {
    let bits = u32::from_le_bytes([low, middle, high, 0]);
    (bits & 0x3f | bits << 2 & 0x3f00 | bits << 4 & 0x3f_0000 | bits << 6 & 0x3f00_0000)
        .to_le_bytes()
}

pub fn pack([first, second, third, fourth]: [u8; 4]) -> [u8; 3] {
    [first | second << 6, second >> 2 | third << 4, third >> 4 | fourth << 2]
}

/// All the registers, four at a time.
pub fn quads(body: &[u8]) -> impl Iterator<Item = [u8; 4]> {
    body.as_chunks().0.iter().copied().map(unpack)
}

pub fn get(body: &[u8], index: usize) -> u8 {
    unpack(body.as_chunks().0[index / 4])[index % 4]
}

pub fn set(body: &mut [u8], Mark { index, rank }: Mark) {
    let packed = &mut body.as_chunks_mut().0[index / 4];
    let mut quad = unpack(*packed);
    quad[index % 4] = rank;
    *packed = pack(quad);
}
