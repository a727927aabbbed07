//! The latest commands that were slow, or had a large request or reply. Each is cut down to a
//! bounded size.

use std::collections::VecDeque;

use super::redaction;
use crate::clock::Timestamp;
use crate::commands::Query;
use crate::config::Config;

/// There is a log for each.
#[derive(Clone, Copy, PartialEq)]
pub enum Excess {
    Slow,
    LargeRequest,
    LargeReply,
}

impl Excess {
    pub const ALL: [Self; 3] = [Self::Slow, Self::LargeRequest, Self::LargeReply];

    pub fn name(self) -> &'static str {
        ["slow", "large-request", "large-reply"][self as usize]
    }

    /// The least microseconds or bytes that count. -1, for never, becomes the most there are.
    #[inline(always)]
    pub(super) fn threshold(self, config: &Config) -> u64 {
        (match self {
            Self::Slow => config.slowlog_log_slower_than,
            Self::LargeRequest => config.commandlog_request_larger_than,
            Self::LargeReply => config.commandlog_reply_larger_than,
        }) as u64
    }

    fn max_entries(self, config: &Config) -> usize {
        match self {
            Self::Slow => config.slowlog_max_len,
            Self::LargeRequest => config.commandlog_large_request_max_len,
            Self::LargeReply => config.commandlog_large_reply_max_len,
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Sender<'a> {
    pub address: &'a str,
    pub name: &'a str,
    /// Whether a script sends the command, for the client of that address and name.
    pub is_script: bool,
}

pub struct Entry {
    pub id: u64,
    pub time: Timestamp,
    /// Microseconds or bytes.
    pub amount: u64,
    pub arguments: Vec<Vec<u8>>,
    pub address: String,
    pub client_name: String,
}

pub struct CommandLog {
    excess: Excess,
    entries: VecDeque<Entry>,
    next_id: u64,
}

impl CommandLog {
    pub(super) fn new(excess: Excess) -> Self {
        Self { excess, entries: VecDeque::new(), next_id: 0 }
    }

    pub fn newest_first(&self) -> impl ExactSizeIterator<Item = &Entry> {
        self.entries.iter()
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }

    pub(super) fn record(
        &mut self,
        config: &Config,
        query: Query,
        amount: u64,
        time: Timestamp,
        sender: Sender,
    ) {
        let (count, most) = (query.args.len(), config.slowlog_entry_max_argc);
        let kept = if count > most { most - 1 } else { count };
        let shown = redaction::arguments(query).take(kept);
        let mut arguments =
            Vec::from_iter(shown.map(|it| abridge(it, config.slowlog_entry_max_string_len)));
        if kept < count {
            arguments.push(format!("... ({} more arguments)", count - kept).into());
        }
        let (address, client_name) = (sender.address.into(), sender.name.into());
        self.entries.push_front(Entry {
            id: self.next_id,
            time,
            amount,
            arguments,
            address,
            client_name,
        });
        self.entries.truncate(self.excess.max_entries(config));
        self.next_id += 1;
    }
}

fn abridge(argument: &[u8], most: usize) -> Vec<u8> {
    match argument.split_at(argument.len().min(most)) {
        (whole, []) => whole.to_vec(),
        (start, rest) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
    }
}
