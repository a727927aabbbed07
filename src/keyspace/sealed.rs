//! The commands of one turn of the loop, on their way to the AOF and the replicas.

use std::mem::replace;

use super::Batch;
use crate::clock::Micros;

/// An argument that is too long to be copied on the loop.
pub type LargeArgument = Box<dyn AsRef<[u8]> + Send>;

pub struct Sealed {
    pub batch: Batch,
    /// The commands, without their large arguments.
    pub(super) bytes: Vec<u8>,
    /// Each with its place in `bytes`, which is always inside a command.
    pub(super) large: Vec<(usize, LargeArgument)>,
    /// Where each AOF record ends in `bytes`, and when its last unit ran. Times only ever rise.
    pub(super) records: Vec<(usize, Micros)>,
    /// Commands that change no data, and go to the replicas alone.
    pub relayed: Vec<u8>,
}

impl Sealed {
    /// The length of all the commands.
    pub fn size(&self) -> u64 {
        self.pieces().map(|piece| piece.len() as u64).sum()
    }

    /// All the commands, cut anywhere.
    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        self.pieces_of(0, self.bytes.len())
    }

    /// The commands in AOF records of whole units, each with the time of its last.
    pub fn records(&self) -> impl Iterator<Item = (Micros, impl Iterator<Item = &[u8]> + Clone)> {
        let mut start = 0;
        let record = move |&(end, time)| (time, self.pieces_of(replace(&mut start, end), end));
        self.records.iter().map(record)
    }

    fn pieces_of(&self, mut start: usize, end: usize) -> impl Iterator<Item = &[u8]> + Clone {
        let count_before = |offset| self.large.partition_point(|(place, _)| *place < offset);
        let within = &self.large[count_before(start)..count_before(end)];
        let rest = &self.bytes[within.last().map_or(start, |(place, _)| *place)..end];
        let leading = within.iter().flat_map(move |(place, large)| {
            [&self.bytes[replace(&mut start, *place)..*place], (**large).as_ref()]
        });
        leading.chain([rest])
    }
}
