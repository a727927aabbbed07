//! The longest common subsequence of two strings.
//!
//! The usual table holds the answer's length for every pair of prefixes. Along a row that length
//! rises by one or not at all, so a cell fits in a bit, and one addition computes 64 of them.

use crate::commands::prelude::*;

const NOT_STRINGS: Error = Error::fixed("ERR The specified keys must contain string values");
const LEN_AND_IDX: Error =
    Error::fixed("ERR If you want both the length and indexes, please just use IDX.");
const TOO_LARGE: Error =
    Error::fixed("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len");
/// What a cell counts for against `proto-max-bulk-len`. It is Redis's figure and far above ours,
/// and so also bounds the time for which the command holds the loop.
const CELL_BYTES: usize = 4;

pub fn lcs(call: &mut Call, mut args: Args) -> Outcome {
    let mut hold = |key| call.keys.hold(Str, key).map_err(|_| NOT_STRINGS);
    let held = [hold(args.bytes()?)?, hold(args.bytes()?)?];
    let [left, right] = held.each_ref().map(|held| held.as_ref().map_or(&[][..], |it| it.view()));
    let (mut len_only, mut indexes, mut with_lengths, mut shortest) = (false, false, false, 0);
    while let Some(word) = args.word() {
        match &*word {
            "LEN" => len_only = true,
            "IDX" => indexes = true,
            "WITHMATCHLEN" => with_lengths = true,
            "MINMATCHLEN" => shortest = args.integer()?.try_into().unwrap_or(0),
            _ => return Err(error::SYNTAX),
        }
    }
    refuse_if(len_only && indexes, LEN_AND_IDX)?;
    let cells = (left.len() + 1).saturating_mul(right.len() + 1);
    refuse_if(cells > call.config.proto_max_bulk_len / CELL_BYTES, TOO_LARGE)?;
    let mut runs = common_runs(left, right);
    let len: usize = runs.iter().map(|run| run.len).sum();
    if indexes {
        runs.retain(|run| run.len >= shortest);
        call.reply.map(2);
        call.reply.field("matches").array(runs.len());
        runs.iter().for_each(|run| run.write(call.reply, with_lengths));
        call.reply.field("len").with_integer(len)
    } else if len_only {
        call.reply.with_integer(len)
    } else {
        let parts = runs.iter().rev().flat_map(|run| &left[run.starts[0]..][..run.len]);
        call.reply.with_bulk(parts.copied().collect::<Vec<_>>())
    }
}

/// A part of the subsequence that is unbroken in both strings.
struct Run {
    starts: [usize; 2],
    len: usize,
}

impl Run {
    fn write(&self, reply: &mut Reply, with_length: bool) {
        reply.array(2 + usize::from(with_length));
        for start in self.starts {
            reply.array(2);
            reply.integer(start);
            reply.integer(start + self.len - 1);
        }
        if with_length {
            reply.integer(self.len);
        }
    }
}

/// The runs, last first. Of several longest subsequences, this finds the one that Redis does.
fn common_runs(left: &[u8], right: &[u8]) -> Vec<Run> {
    let (table, mut runs) = (Table::new(left, right), Vec::<Run>::new());
    let (mut row, mut column) = (left.len(), right.len());
    while row > 0 && column > 0 {
        if left[row - 1] == right[column - 1] {
            let (after, starts) = ([row, column], [row - 1, column - 1]);
            match runs.last_mut().filter(|run| run.starts == after) {
                Some(run) => *run = Run { starts, len: run.len + 1 },
                None => runs.push(Run { starts, len: 1 }),
            }
            [row, column] = starts;
        } else if table.rises(row, column) {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    runs
}

/// A row for each prefix of the left string. A clear bit is a column at which the length rises.
struct Table {
    bits: Vec<u64>,
    row_words: usize,
}

impl Table {
    fn new(left: &[u8], right: &[u8]) -> Self {
        let row_words = right.len().div_ceil(64);
        // Where each byte stands in the right string, if the left one has it at all.
        let mut places = [const { Vec::<u64>::new() }; 256];
        left.iter().for_each(|&byte| places[usize::from(byte)].resize(row_words, 0));
        for (column, &byte) in right.iter().enumerate() {
            if let Some(word) = places[usize::from(byte)].get_mut(column / 64) {
                *word |= 1 << (column % 64);
            }
        }
        let mut bits = Vec::with_capacity((left.len() + 1) * row_words);
        bits.resize(row_words, u64::MAX);
        for &byte in left {
            let mut carry = 0;
            for &equal in &places[usize::from(byte)] {
                let above = bits[bits.len() - row_words];
                let sum = u128::from(above) + u128::from(above & equal) + carry;
                bits.push(sum as u64 | above & !equal);
                carry = sum >> 64;
            }
        }
        Self { bits, row_words }
    }

    /// Whether the length for these two prefixes needs the last byte of the right one.
    fn rises(&self, row: usize, column: usize) -> bool {
        self.bits[row * self.row_words + (column - 1) / 64] >> ((column - 1) % 64) & 1 == 0
    }
}
