//! The latest slow commands, each cut down to a bounded size.

use std::collections::VecDeque;

use super::redaction;
use crate::clock::Timestamp;
use crate::commands::Query;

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

    pub fn keep(&mut self, most: usize) {
        self.entries.truncate(most);
    }

    #[cold]
    pub fn record(&mut self, query: Query, micros: u64, time: Timestamp, sender: [&str; 2]) {
        let (all, count) = (redaction::arguments(query), query.args.len());
        let kept = if count > MAX_ARGUMENTS { MAX_ARGUMENTS - 1 } else { count };
        let mut arguments: Vec<_> = all.take(kept).map(abridge).collect();
        if kept < count {
            arguments.push(format!("... ({} more arguments)", count - kept).into());
        }
        let (id, [address, client_name]) = (self.next_id, sender.map(String::from));
        self.entries.push_front(Entry { id, time, micros, arguments, address, client_name });
        self.next_id += 1;
    }
}

fn abridge(argument: &[u8]) -> Vec<u8> {
    match argument.split_at(argument.len().min(MAX_ARGUMENT_LEN)) {
        (whole, []) => whole.to_vec(),
        (start, rest) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
    }
}
