//! The latest refusals, for `ACL LOG`. Repeats share an entry, and its size is bounded.

use std::collections::VecDeque;

use crate::clock::Timestamp;

/// A repeat joins one of this many newest entries, if that began no longer ago than this.
const GROUPED_ENTRIES: usize = 10;
const GROUPED_MILLIS: i64 = 60_000;
/// How much of a key's, channel's or user's name an entry keeps.
const MAX_NAME_LEN: usize = 4096;

/// In the order of the checks.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Auth,
    Certificate,
    Database,
    Command,
    Key,
    Channel,
}

impl Reason {
    pub fn name(self) -> &'static str {
        ["auth", "tls-cert", "database", "command", "key", "channel"][self as usize]
    }
}

#[derive(PartialEq)]
pub struct Incident {
    pub reason: Reason,
    pub context: &'static str,
    pub object: Vec<u8>,
    pub user: Vec<u8>,
}

impl Incident {
    pub fn new(reason: Reason, context: &'static str, object: &[u8], user: &[u8]) -> Self {
        let [object, user] = [object, user].map(|it| it[..it.len().min(MAX_NAME_LEN)].to_vec());
        Self { reason, context, object, user }
    }
}

pub struct Entry {
    pub id: u64,
    pub incident: Incident,
    pub count: u64,
    /// The last one that was refused, as `CLIENT LIST` showed it.
    pub client: String,
    pub created: Timestamp,
    pub updated: Timestamp,
}

#[derive(Default)]
pub struct Log {
    /// The newest first.
    pub entries: VecDeque<Entry>,
    next_id: u64,
    totals: [u64; 6],
}

impl Log {
    pub fn total(&self, reason: Reason) -> u64 {
        self.totals[reason as usize]
    }

    pub fn record(&mut self, incident: Incident, client: String, now: Timestamp, limit: usize) {
        self.totals[incident.reason as usize] += 1;
        let repeated = self.entries.iter().take(GROUPED_ENTRIES).position(|entry| {
            entry.incident == incident && now.millis_since(entry.created) <= GROUPED_MILLIS
        });
        let entry = match repeated.and_then(|index| self.entries.remove(index)) {
            Some(entry) => Entry { count: entry.count + 1, client, updated: now, ..entry },
            None => {
                let id = self.next_id;
                self.next_id += 1;
                Entry { id, incident, count: 1, client, created: now, updated: now }
            }
        };
        self.entries.push_front(entry);
        self.entries.truncate(limit);
    }
}
