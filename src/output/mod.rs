//! A client's unsent replies, and how many of them are safe to send.

mod connections;
pub mod outbox;

use std::collections::VecDeque;

#[cfg(test)]
pub use self::connections::Recorded;
pub use self::connections::{Address, Connections, Purpose, Traffic};
pub use self::outbox::Outbox;
use crate::clock::Timestamp;
use crate::config::OutputLimit;
use crate::keyspace::Batch;
use crate::resp::chain::{Offset, Pieces};
use crate::resp::{Error, Reply, SharedBytes};

/// From an offset on, nothing goes out until a batch is released.
struct Hold {
    from: Offset,
    until: Batch,
    /// How many requests are answered between here and the next hold.
    replies: usize,
}

#[derive(Default)]
pub struct Output {
    pub reply: Reply,
    /// Their offsets and their batches only rise.
    holds: VecDeque<Hold>,
    /// Whether the client has ever been sent something other than one reply to each request.
    pub has_pushes: bool,
    /// About how many bytes of requests the unsent replies answer.
    pub asked: usize,
    /// Bytes that are kept for the client elsewhere, and count towards its limit.
    pub deferred: usize,
    /// What lies before this offset does not count towards the limit: a replica's snapshot.
    pub counted_from: Offset,
    over_soft_limit_since: Option<Timestamp>,
}

impl Output {
    /// The offset at which the next reply starts.
    pub fn end(&self) -> Offset {
        self.reply.chain.end()
    }

    /// Takes back what was written from `offset` on, during the present command.
    pub fn truncate(&mut self, offset: Offset) {
        self.reply.chain.truncate(offset);
    }

    pub fn unsent(&self) -> usize {
        self.reply.chain.len()
    }

    /// Whether replies have been lost, so that the connection can only be closed.
    pub fn has_overflowed(&self) -> bool {
        self.reply.chain.has_overflowed()
    }

    /// Has what is written next wait for a batch.
    pub fn hold(&mut self, until: Batch) {
        self.hold_from(self.end(), until, 0);
    }

    /// Has the reply that was written from `start` on wait for a batch.
    pub fn hold_reply(&mut self, start: Offset, until: Batch) {
        self.hold_from(start, until, usize::from(self.end() > start));
    }

    #[inline]
    fn hold_from(&mut self, from: Offset, until: Batch, replies: usize) {
        match self.holds.back_mut() {
            Some(last) if last.until >= until => last.replies += replies,
            _ => self.holds.push_back(Hold { from, until, replies }),
        }
    }

    pub fn is_held(&self) -> bool {
        self.holds.front().is_some_and(|hold| hold.from < self.end())
    }

    /// Lets go of what waited for `released` or an earlier batch.
    pub fn release(&mut self, released: Batch) {
        while self.holds.front().is_some_and(|hold| hold.until <= released) {
            self.holds.pop_front();
        }
    }

    /// Puts `error` in place of each reply that is held. Messages among them are lost.
    pub fn refuse_held(&mut self, error: &Error) {
        let Some(first) = self.holds.front() else { return };
        self.reply.chain.truncate(first.from);
        let replies: usize = self.holds.drain(..).map(|hold| hold.replies).sum();
        (0..replies.max(1)).for_each(|_| self.reply.error(error));
    }

    /// The bytes that may be sent.
    pub fn ready(&self) -> Pieces<'_> {
        self.reply.chain.pieces(self.holds.front().map_or(self.end(), |hold| hold.from))
    }

    /// `release` gets each large value that has been sent in full.
    pub fn mark_sent(&mut self, bytes: usize, release: impl FnMut(SharedBytes)) {
        self.reply.chain.advance(bytes, release);
        self.asked = self.asked.min(self.unsent());
    }

    pub fn exceeds(&mut self, limit: &OutputLimit, now: Timestamp) -> bool {
        let counted = self.unsent().min(self.end().saturating_sub(self.counted_from) as usize);
        let is_over = |limit| limit != 0 && counted + self.deferred >= limit;
        let (hard, soft) = (is_over(limit.hard), is_over(limit.soft));
        self.over_soft_limit_since = soft.then(|| self.over_soft_limit_since.unwrap_or(now));
        let too_long = |since| now.seconds_since(since) > limit.soft_seconds;
        hard || self.over_soft_limit_since.is_some_and(too_long)
    }
}
