//! The writes that have run on this primary, and that too few replicas have synced as yet.

use std::collections::VecDeque;

use crate::clock::{Micros, Timestamp};
use crate::config::Config;
use crate::histogram::Histogram;
use crate::keyspace::Batch;

/// New writes wait while this many bytes of the stream are unconfirmed.
const MAX_UNCONFIRMED: u64 = 32 * 1024 * 1024;

struct Waiting {
    batch: Batch,
    /// Where its writes lie in the stream.
    start: u64,
    end: u64,
    writes: u64,
    since: Micros,
}

#[derive(Default)]
pub struct Confirmations {
    waiting: VecDeque<Waiting>,
    is_overdue: bool,
    /// Enough replicas have synced the stream up to here.
    pub offset: u64,
    /// For each batch, the microseconds from its end to its confirmation.
    pub times: Histogram,
}

impl Confirmations {
    pub fn add(&mut self, batch: Batch, bytes: std::ops::Range<u64>, writes: u64, now: Micros) {
        let (start, end) = (bytes.start, bytes.end);
        self.waiting.push_back(Waiting { batch, start, end, writes, since: now });
    }

    pub fn confirm(&mut self, offset: u64, now: Micros) {
        self.offset = self.offset.max(offset);
        while let Some(first) = self.waiting.front().filter(|first| first.end <= self.offset) {
            self.times.record(now.since(first.since).as_micros() as u64);
            self.waiting.pop_front();
        }
    }

    pub fn forget_all(&mut self) {
        self.waiting.clear();
    }

    pub fn first_batch(&self) -> Option<Batch> {
        self.waiting.front().map(|first| first.batch)
    }

    pub fn writes(&self) -> u64 {
        self.waiting.iter().map(|waiting| waiting.writes).sum()
    }

    pub fn is_full(&self) -> bool {
        let ends = self.waiting.front().zip(self.waiting.back());
        ends.is_some_and(|(first, last)| last.end - first.start >= MAX_UNCONFIRMED)
    }

    /// When the first began to wait.
    pub fn since(&self) -> Option<Timestamp> {
        self.waiting.front().map(|first| first.since.timestamp())
    }

    /// Says whether the first has waited for `min-replicas-ack-timeout`.
    pub fn review_age(&mut self, now: Micros, config: &Config) -> bool {
        let age = self.since().map(|since| now.timestamp().millis_since(since));
        let is_overdue = age >= Some(config.min_replicas_ack_timeout);
        match (std::mem::replace(&mut self.is_overdue, is_overdue), is_overdue) {
            (false, true) => log::warn!(
                "Refusing writes, since too few replicas have synced one within \
                 min-replicas-ack-timeout. A replica with appendfsync no never does"
            ),
            (true, false) => log::warn!("No write is overdue any more"),
            _ => {}
        }
        is_overdue
    }

    /// As of the last `review_age`.
    pub fn is_overdue(&self) -> bool {
        self.is_overdue
    }
}
