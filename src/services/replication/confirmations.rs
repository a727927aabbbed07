//! The writes that have run on this primary, and that too few replicas have synced as yet.

use std::collections::VecDeque;
use std::time::Duration;

use crate::clock::Micros;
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

    pub fn stop_waiting(&mut self) {
        self.waiting.clear();
    }

    pub fn first_batch(&self) -> Option<Batch> {
        self.waiting.front().map(|first| first.batch)
    }

    /// The offset that would confirm them all.
    pub fn awaited_offset(&self) -> Option<u64> {
        self.waiting.back().map(|last| last.end)
    }

    pub fn writes(&self) -> u64 {
        self.waiting.iter().map(|waiting| waiting.writes).sum()
    }

    pub fn is_full(&self) -> bool {
        let ends = self.waiting.front().zip(self.waiting.back());
        ends.is_some_and(|(first, last)| last.end - first.start >= MAX_UNCONFIRMED)
    }

    /// How long the first has waited.
    pub fn age(&self, now: Micros) -> Duration {
        self.waiting.front().map_or(Duration::ZERO, |first| now.since(first.since))
    }

    pub fn is_overdue(&self, now: Micros, config: &Config) -> bool {
        self.age(now).as_millis() as i64 >= config.min_replicas_ack_timeout
    }
}
