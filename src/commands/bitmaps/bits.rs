//! Counts and finds bits, a word or more at a time. Ranges are of bits, and lie within the bytes.

use std::ops::Range;

/// Bits past the end are clear.
pub fn get(bytes: &[u8], position: usize) -> bool {
    bytes.get(position / 8).is_some_and(|byte| byte & 0x80 >> (position % 8) != 0)
}

/// The bits before the range's first whole byte, its whole bytes, and the bits after them.
fn split(bytes: &[u8], range: Range<usize>) -> (Range<usize>, &[u8], Range<usize>) {
    let start = range.start.next_multiple_of(8).min(range.end);
    let end = (range.end / 8 * 8).max(start);
    (range.start..start, &bytes[start / 8..end / 8], end..range.end)
}

pub fn count(bytes: &[u8], range: Range<usize>) -> usize {
    let (head, whole, tail) = split(bytes, range);
    let (words, rest) = whole.as_chunks();
    head.chain(tail).filter(|&position| get(bytes, position)).count()
        + count_in_words(words)
        + rest.iter().map(|byte| byte.count_ones() as usize).sum::<usize>()
}

/// Harley and Seal's method: add eight words column by column, and count only the carries. A
/// build for any x86 cannot use the instruction that counts a word's bits, and this needs none.
fn count_in_words(words: &[[u8; 8]]) -> usize {
    fn add(sum: &mut u64, left: u64, right: u64) -> u64 {
        let odd = left ^ right;
        let carry = left & right | odd & *sum;
        *sum ^= odd;
        carry
    }
    let weight = |word: u64| word.count_ones() as usize;
    let (blocks, rest) = words.as_chunks::<8>();
    let (mut ones, mut twos, mut fours, mut eights) = (0, 0, 0, 0);
    for block in blocks {
        let word = |index: usize| u64::from_ne_bytes(block[index]);
        let mut add_four = |first| {
            let left = add(&mut ones, word(first), word(first + 1));
            add(&mut twos, left, add(&mut ones, word(first + 2), word(first + 3)))
        };
        eights += weight(add(&mut fours, add_four(0), add_four(4)));
    }
    let rest: usize = rest.iter().map(|word| weight(u64::from_ne_bytes(*word))).sum();
    8 * eights + 4 * weight(fours) + 2 * weight(twos) + weight(ones) + rest
}

pub fn find(bytes: &[u8], range: Range<usize>, sought: bool) -> Option<usize> {
    const BLOCK: usize = 32;
    let (mut head, whole, tail) = split(bytes, range);
    let (start, other) = (head.end, if sought { 0 } else { u8::MAX });
    let is_sought = |position: &usize| get(bytes, *position) == sought;
    head.find(is_sought).or_else(|| {
        let blocks = whole.as_chunks().0.iter().take_while(|block| **block == [other; BLOCK]);
        let skipped = blocks.count() * BLOCK;
        let skipped = skipped + whole[skipped..].iter().take_while(|&&byte| byte == other).count();
        (start + skipped * 8..tail.end).find(is_sought)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_gives_what_a_walk_over_its_bits_does() {
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..600 {
            let mut bytes = vec![0; random.usize(1..300)];
            match round % 3 {
                0 => random.fill(&mut bytes),
                kind => bytes.fill([0, u8::MAX][kind - 1]),
            }
            let odd_one = random.usize(..bytes.len());
            bytes[odd_one] = random.u8(..);
            let start = random.usize(..=bytes.len() * 8);
            let end = random.usize(start..=bytes.len() * 8);
            let end = if random.bool() { end } else { end.min(start + 10) };
            let set = (start..end).filter(|&position| get(&bytes, position)).count();
            assert_eq!(count(&bytes, start..end), set);
            for sought in [false, true] {
                let first = (start..end).find(|&position| get(&bytes, position) == sought);
                assert_eq!(find(&bytes, start..end, sought), first);
            }
        }
    }
}
