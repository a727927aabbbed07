//! LZF, the compression of strings in RDB.
//!
//! ```text
//! 000LLLLL, bytes                 L + 1 literal bytes
//! LLLDDDDD, DDDDDDDD              L + 2 bytes again, from D + 1 bytes back
//! 111DDDDD, LLLLLLLL, DDDDDDDD    L + 9 bytes again
//! ```
//!
//! Most strings are short, so neither direction sets anything up or allocates for one.

use std::cell::RefCell;

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const LONG_MATCH: usize = 7;
const MAX_MATCH: usize = 2 + LONG_MATCH + 255;
/// Three bytes stand for at most one longest match.
const MAX_EXPANSION: usize = MAX_MATCH / 3;

/// Matches are found by this many bytes. One of three bytes would rarely save anything.
const WORD: usize = 4;
const TABLE_BITS: u32 = 12;
/// A compressed string has a longer header, which it must earn back.
const MIN_SAVING: usize = 4;
/// The search speeds up over bytes without a match, to this stride. It is a prime, so that it
/// does not keep step with records of a round size.
const MAX_STRIDE: usize = 31;
const SHORT_STRING: usize = 256;

/// Where each hash of a word was last seen. Positions count on from string to string, so that
/// those of earlier strings lie below `base` and the table needs no clearing.
pub struct Compressor {
    seen: Box<[u32; 1 << TABLE_BITS]>,
    base: u32,
}

thread_local! {
    static SPARE: RefCell<Option<Compressor>> = const { RefCell::new(None) };
}

impl Compressor {
    /// The one that this thread last put back, or else a new one.
    pub fn take() -> Self {
        SPARE.take().unwrap_or_else(|| Self { seen: Box::new([0; _]), base: 1 })
    }

    pub fn put_back(self) {
        SPARE.set(Some(self));
    }

    /// Replaces `out` with `input` compressed, and says whether that is worth using. The result
    /// depends on `input` alone.
    #[inline]
    pub fn compress(&mut self, input: &[u8], out: &mut Vec<u8>) -> bool {
        let Some(base) = self.claim(input.len()) else { return false };
        let haste = if input.len() < SHORT_STRING { 3 } else { 5 };
        let trial = SHORT_STRING.max(input.len() / 4);
        let (mut done, mut at) = (0, 0);
        out.clear();
        while let Some(word) = input.get(at..).and_then(<[u8]>::first_chunk::<WORD>) {
            let hash = u32::from_le_bytes(*word).wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS);
            let seen = std::mem::replace(&mut self.seen[hash as usize], base + at as u32);
            let distance = (base + at as u32 - seen) as usize;
            if distance > at.min(MAX_DISTANCE) || !input[at - distance..].starts_with(word) {
                at += MAX_STRIDE.min(1 + ((at - done) >> haste));
                continue;
            }
            // The stride may have passed the match's start. The match still covers the word, so
            // the search goes on beyond every position in the table.
            let earliest = done.max(distance).max(at.saturating_sub(MAX_MATCH - WORD));
            while at > earliest && input[at - 1] == input[at - 1 - distance] {
                at -= 1;
            }
            let len = match_len(&input[at..], &input[at - distance..]);
            push_literals(&input[done..at], out);
            push_match(distance, len, out);
            at += len;
            done = at;
            if done > trial && out.len() > done - done / 16 {
                return false;
            }
        }
        let rest = &input[done..];
        let is_worthwhile = out.len() + rest.len().div_ceil(MAX_LITERALS) + MIN_SAVING <= done;
        if is_worthwhile {
            push_literals(rest, out);
        }
        is_worthwhile
    }

    /// Sets aside positions for a string, and returns the first.
    #[inline]
    fn claim(&mut self, len: usize) -> Option<u32> {
        let len = u32::try_from(len).ok()?;
        if self.base.checked_add(len).is_none() {
            self.seen.fill(0);
            self.base = 1;
        }
        let base = self.base;
        self.base = base.checked_add(len)?;
        Some(base)
    }
}

fn match_len(here: &[u8], earlier: &[u8]) -> usize {
    let here = &here[..here.len().min(MAX_MATCH)];
    let words = here.as_chunks::<8>().0.iter().zip(earlier.as_chunks::<8>().0);
    let whole = 8 * words.take_while(|(a, b)| a == b).count();
    whole + here[whole..].iter().zip(&earlier[whole..]).take_while(|(a, b)| a == b).count()
}

fn push_literals(literals: &[u8], out: &mut Vec<u8>) {
    for run in literals.chunks(MAX_LITERALS) {
        out.push(run.len() as u8 - 1);
        out.extend_from_slice(run);
    }
}

fn push_match(distance: usize, len: usize, out: &mut Vec<u8>) {
    let ([high, low], len) = ((distance as u16 - 1).to_be_bytes(), len - 2);
    match len.checked_sub(LONG_MATCH) {
        None => out.extend([(len as u8) << 5 | high, low]),
        Some(more) => out.extend([(LONG_MATCH as u8) << 5 | high, more as u8, low]),
    }
}

/// Replaces `out` with what `input` stands for, unless that is not exactly `len` bytes.
pub fn decompress(mut input: &[u8], len: usize, out: &mut Vec<u8>) -> Option<()> {
    if len / MAX_EXPANSION > input.len() {
        return None;
    }
    out.clear();
    out.reserve_exact(len);
    while let Some(&control) = input.split_off_first() {
        let (mut count, low_bits) = (usize::from(control >> 5), usize::from(control & 31));
        if count == 0 {
            out.extend_from_slice(input.split_off(..=low_bits)?);
        } else {
            if count == LONG_MATCH {
                count += usize::from(*input.split_off_first()?);
            }
            let distance = 1 + (low_bits << 8 | usize::from(*input.split_off_first()?));
            let (start, end) = (out.len().checked_sub(distance)?, out.len() + count + 2);
            // A match that overlaps itself repeats a pattern, which each copy doubles.
            while out.len() < end {
                out.extend_from_within(start..out.len().min(start + end - out.len()));
            }
        }
        if out.len() > len {
            return None;
        }
    }
    (out.len() == len).then_some(())
}
