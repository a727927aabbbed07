//! A client's unsent replies, and how many of them are safe to send.

use std::collections::VecDeque;

use crate::clock::Timestamp;
use crate::config::OutputLimit;
use crate::keyspace::Batch;
use crate::resp::Reply;

/// Sent bytes are moved out of the way once there are this many, and more than unsent ones.
const COMPACT_AFTER: usize = 1024 * 1024;

#[derive(Default)]
pub struct Output {
    pub reply: Reply,
    sent: usize,
    /// From each offset on, nothing goes out until that batch is released. Both only rise.
    holds: VecDeque<(usize, Batch)>,
    /// Bytes that are kept for the client elsewhere, and count towards its limit.
    pub deferred: usize,
    over_soft_limit_since: Option<Timestamp>,
    /// Whether the client is in the list of those to flush, and of those waiting for the disk.
    pub is_listed: bool,
    pub is_listed_as_held: bool,
}

impl Output {
    /// The offset at which the next reply starts.
    #[inline]
    pub fn end(&self) -> usize {
        self.reply.encoded().len()
    }

    /// Takes back what was written from `offset` on, during the present command.
    pub fn truncate(&mut self, offset: usize) {
        self.reply.buffer().truncate(offset);
    }

    #[inline]
    pub fn unsent(&self) -> usize {
        self.end() - self.sent
    }

    #[inline]
    pub fn hold(&mut self, from: usize, until: Batch) {
        if self.holds.back().is_none_or(|(_, last)| *last < until) {
            self.holds.push_back((from, until));
        }
    }

    pub fn capacity(&self) -> usize {
        self.reply.capacity()
    }

    pub fn is_held(&self) -> bool {
        self.holds.front().is_some_and(|(from, _)| *from < self.end())
    }

    /// The bytes that may be sent, now that `released` is safe.
    #[inline]
    pub fn ready(&mut self, released: Batch) -> &[u8] {
        while self.holds.front().is_some_and(|(_, until)| *until <= released) {
            self.holds.pop_front();
        }
        let end = self.holds.front().map_or(self.end(), |(from, _)| *from);
        &self.reply.encoded()[self.sent..end]
    }

    #[inline]
    pub fn mark_sent(&mut self, bytes: usize) {
        self.sent += bytes;
        if self.unsent() == 0 || self.sent > COMPACT_AFTER.max(8 * self.unsent()) {
            let sent = std::mem::take(&mut self.sent);
            self.reply.buffer().drain(..sent);
            self.holds.iter_mut().for_each(|(from, _)| *from -= sent);
        }
    }

    pub fn exceeds(&mut self, limit: &OutputLimit, now: Timestamp) -> bool {
        let is_over = |limit| limit != 0 && self.unsent() + self.deferred >= limit;
        let (hard, soft) = (is_over(limit.hard), is_over(limit.soft));
        self.over_soft_limit_since = soft.then(|| self.over_soft_limit_since.unwrap_or(now));
        let too_long = |since| now.seconds_since(since) > limit.soft_seconds;
        hard || self.over_soft_limit_since.is_some_and(too_long)
    }
}
