//! The sparse encoding: runs of registers that share a rank.
//!
//! | Bits | Registers |
//! | --- | --- |
//! | `00nnnnnn` | n + 1 zeros |
//! | `01nnnnnn nnnnnnnn` | n + 1 zeros |
//! | `1rrrrrnn` | n + 1 of rank r + 1 |
//!
//! Runs are split and joined just where Redis would, so the same elements give the same bytes.

use std::ops::Range;

use super::{CORRUPT, Mark, REGISTERS};
use crate::resp::Error;

pub const MAX_RANK: u8 = 32;
const MAX_RANKED_LEN: usize = 4;
const MAX_SHORT_ZEROS: usize = 64;
/// How many places are tried for a join after a change, from the run before it.
const JOIN_ATTEMPTS: usize = 5;

#[derive(Clone, Copy)]
struct Run {
    rank: u8,
    len: usize,
}

impl Run {
    /// The run at `offset`, and the offset of the next.
    #[inline]
    fn at(body: &[u8], offset: usize) -> Option<(Self, usize)> {
        let code = *body.get(offset)?;
        let (rank, extra, end) = match code {
            0x80.. => ((code >> 2 & 0x1f) + 1, usize::from(code & 3), offset + 1),
            0x40.. => {
                let low = body.get(offset + 1).copied().unwrap_or(0);
                (0, u16::from_be_bytes([code & 0x3f, low]).into(), body.len().min(offset + 2))
            }
            _ => (0, code.into(), offset + 1),
        };
        Some((Self { rank, len: extra + 1 }, end))
    }

    /// No bytes for an empty run.
    fn encoded(self) -> impl Iterator<Item = u8> {
        let [high, low] = (self.len.saturating_sub(1) as u16).to_be_bytes();
        let (bytes, width) = match self {
            Self { len: 0, .. } => ([0, 0], 0),
            Self { rank: 0, len: ..=MAX_SHORT_ZEROS } => ([low, 0], 1),
            Self { rank: 0, .. } => ([0x40 | high, low], 2),
            Self { rank, .. } => ([0x80 | (rank - 1) << 2 | low, 0], 1),
        };
        bytes.into_iter().take(width)
    }
}

/// Shows `visitor` each run's registers and rank. Fails unless they cover all registers exactly.
pub fn visit(body: &[u8], mut visitor: impl FnMut(Range<usize>, u8)) -> Result<(), Error> {
    let (mut offset, mut first) = (0, 0);
    while let Some((run, next)) = Run::at(body, offset) {
        if first + run.len > REGISTERS {
            return Err(CORRUPT);
        }
        visitor(first..first + run.len, run.rank);
        offset = next;
        first += run.len;
    }
    if first == REGISTERS { Ok(()) } else { Err(CORRUPT) }
}

/// The runs in Redis's notation: `z:len`, `Z:len` if that takes two bytes, and `v:rank,len`. They
/// need not cover the registers, but no more runs are shown than a whole sketch could have.
pub fn describe(body: &[u8]) -> String {
    let (mut offset, mut words) = (0, Vec::new());
    while let Some((Run { rank, len }, next)) = Run::at(body, offset)
        && words.len() < REGISTERS
    {
        words.push(match body[offset] {
            0x80.. => format!("v:{rank},{len}"),
            0x40.. => format!("Z:{len}"),
            _ => format!("z:{len}"),
        });
        offset = next;
    }
    words.join(" ")
}

/// Three runs to take the place of one: a raised register, and those on either side of it.
pub struct Patch {
    runs: [Run; 3],
    replaced: Range<usize>,
    /// The offset of the run before.
    previous: usize,
}

/// What it takes to raise a register, unless it is high enough. The rank is at most `MAX_RANK`.
pub fn patch(body: &[u8], mark: Mark) -> Result<Option<Patch>, Error> {
    let (mut previous, mut offset, mut before) = (0, 0, mark.index);
    while let Some((run, next)) = Run::at(body, offset) {
        if before < run.len {
            let runs = [
                Run { len: before, ..run },
                Run { len: 1, rank: mark.rank },
                Run { len: run.len - before - 1, ..run },
            ];
            let patch = Patch { runs, replaced: offset..next, previous };
            return Ok((run.rank < mark.rank).then_some(patch));
        }
        previous = offset;
        offset = next;
        before -= run.len;
    }
    Err(CORRUPT)
}

impl Patch {
    fn encoded(&self) -> impl Iterator<Item = u8> {
        self.runs.into_iter().flat_map(Run::encoded)
    }

    /// Bytes that it adds, before any runs are joined.
    pub fn growth(&self) -> usize {
        self.encoded().count().saturating_sub(self.replaced.len())
    }

    /// Changes a string whose runs begin at `body_start`.
    pub fn apply(&self, string: &mut Vec<u8>, body_start: usize) {
        let replaced = body_start + self.replaced.start..body_start + self.replaced.end;
        string.splice(replaced, self.encoded());
        let mut offset = body_start + self.previous;
        for _ in 0..JOIN_ATTEMPTS {
            let Some((run, next)) = Run::at(string, offset) else { return };
            let twin = Run::at(string, next).filter(|(it, _)| run.rank > 0 && run.rank == it.rank);
            match twin {
                Some((other, end)) if run.len + other.len <= MAX_RANKED_LEN => {
                    string.splice(offset..end, Run { len: run.len + other.len, ..run }.encoded());
                }
                _ => offset = next,
            }
        }
    }
}
