//! The latest slow commands, each cut down to a bounded size.

use std::collections::VecDeque;

use super::redaction;
use crate::clock::Timestamp;
use crate::commands::CommandRef;
use crate::engine::Engine;
use crate::engine::client::Client;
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
}

#[cold]
pub fn record(engine: &mut Engine, client: &Client, command: CommandRef, args: Args, micros: u64) {
    let all = redaction::arguments(command, args);
    let count = all.len();
    let kept = if count > MAX_ARGUMENTS { MAX_ARGUMENTS - 1 } else { count };
    let mut arguments: Vec<_> = all.take(kept).map(abridge).collect();
    if kept < count {
        arguments.push(format!("... ({} more arguments)", count - kept).into());
    }
    let log = &mut engine.monitoring.slow_log;
    log.entries.push_front(Entry {
        id: log.next_id,
        time: engine.clock.now(),
        micros,
        arguments,
        address: client.endpoint.remote.clone(),
        client_name: client.name.clone(),
    });
    log.next_id += 1;
    log.entries.truncate(engine.config.slowlog_max_len);
}

fn abridge(argument: &[u8]) -> Vec<u8> {
    match argument.split_at(argument.len().min(MAX_ARGUMENT_LEN)) {
        (whole, []) => whole.to_vec(),
        (start, rest) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
    }
}
