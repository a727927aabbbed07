//! The latest slow commands, each cut down to a bounded size.

use std::collections::VecDeque;

use super::redaction;
use crate::clock::Timestamp;
use crate::commands::CommandRef;
use crate::resp::Args;

const MAX_ARGUMENTS: usize = 32;
const MAX_ARGUMENT_LEN: usize = 128;

pub struct Entry {
    pub id: u64,
    pub time: Timestamp,
    pub micros: u64,
    pub arguments: Vec<Vec<u8>>,
    pub address: String,
    pub client_name: String,
}

#[derive(Default)]
pub struct SlowLog {
    entries: VecDeque<Entry>,
    next_id: u64,
}

impl SlowLog {
    pub fn newest_first(&self) -> impl ExactSizeIterator<Item = &Entry> {
        self.entries.iter()
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    /// Gives the entry the next id, and keeps the `most` newest.
    pub fn push(&mut self, entry: Entry, most: usize) {
        self.entries.push_front(Entry { id: self.next_id, ..entry });
        self.next_id += 1;
        self.entries.truncate(most);
    }
}

impl Entry {
    #[cold]
    pub fn new(
        command: CommandRef,
        args: Args,
        micros: u64,
        time: Timestamp,
        [address, client_name]: [String; 2],
    ) -> Self {
        let all = redaction::arguments(command, args);
        let count = all.len();
        let kept = if count > MAX_ARGUMENTS { MAX_ARGUMENTS - 1 } else { count };
        let mut arguments: Vec<_> = all.take(kept).map(abridge).collect();
        if kept < count {
            arguments.push(format!("... ({} more arguments)", count - kept).into());
        }
        Self { id: 0, time, micros, arguments, address, client_name }
    }
}

fn abridge(argument: &[u8]) -> Vec<u8> {
    match argument.split_at(argument.len().min(MAX_ARGUMENT_LEN)) {
        (whole, []) => whole.to_vec(),
        (start, rest) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
    }
}
