//! Puts elements in a total order. Each gets a rank: an integer that never contradicts the order
//! of the weights. Sorting compares ranks, and looks further only where they tie.

use crate::commands::prelude::*;
use crate::resp::number::parse_score_bound;

const NOT_NUMBERS: Error = Error::fixed("ERR One or more scores can't be converted into double");

pub type Elements<'a> = Vec<&'a [u8]>;

/// The first eight bytes.
pub fn text_rank(text: &[u8]) -> u64 {
    let (mut prefix, len) = ([0; 8], text.len().min(8));
    prefix[..len].copy_from_slice(&text[..len]);
    u64::from_be_bytes(prefix)
}

/// The bits of the double, arranged to rise with it.
#[inline]
pub fn number_rank(text: &[u8]) -> Outcome<u64> {
    const SIGN: u64 = 1 << 63;
    let number = parse_integer(text).map(|integer| integer as f64).or_else(|| parse_weight(text));
    // Adding zero turns a negative zero into a positive one.
    let bits = (number.ok_or(NOT_NUMBERS)? + 0.0).to_bits();
    Ok(if bits & SIGN == 0 { bits | SIGN } else { !bits })
}

/// Looser than a score, as in Valkey: a weight ends at a NUL, may be empty, and may overflow.
fn parse_weight(text: &[u8]) -> Option<f64> {
    let text = text.split(|&byte| byte == 0).next()?;
    parse_score_bound(text).or_else(|| parse_double(text))
}

struct Ranked {
    rank: u64,
    index: usize,
}

pub struct Ranking<'a, 'b> {
    elements: &'b [&'a [u8]],
    ranked: Vec<Ranked>,
}

impl<'a, 'b> Ranking<'a, 'b> {
    pub fn new(
        elements: &'b [&'a [u8]],
        mut rank: impl FnMut(&[u8]) -> Outcome<u64>,
    ) -> Outcome<Self> {
        let mut ranked = Vec::with_capacity(elements.len());
        for (index, element) in elements.iter().enumerate() {
            ranked.push(Ranked { rank: rank(element)?, index });
        }
        Ok(Self { elements, ranked })
    }

    /// The elements that come at `window` in the order of rank, then of what `refine` gives for
    /// their index, then of their bytes. Those outside the window are never sorted.
    pub fn select<T: Ord>(self, window: Range<usize>, refine: impl Fn(usize) -> T) -> Elements<'a> {
        let Self { elements, mut ranked } = self;
        let in_full = |it: &Ranked| (it.rank, refine(it.index), elements[it.index]);
        for cut in [window.end, window.start] {
            if 0 < cut && cut < ranked.len() {
                ranked.select_nth_unstable_by_key(cut, in_full);
            }
            ranked.truncate(window.end);
        }
        let wanted = &mut ranked[window];
        wanted.sort_unstable_by_key(|it| it.rank);
        for tied in wanted.chunk_by_mut(|a, b| a.rank == b.rank) {
            tied.sort_unstable_by_key(in_full);
        }
        wanted.iter().map(|it| elements[it.index]).collect()
    }
}
