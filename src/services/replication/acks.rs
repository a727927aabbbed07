//! What a replica tells its primary that it has. An offset is reported only once the writes up to
//! it are safe, and neither figure ever falls.

use std::collections::VecDeque;

use crate::keyspace::Batch;

/// The offsets of a `REPLCONF ACK`. Zero stands for none.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Ack {
    pub applied: u64,
    pub synced: u64,
}

/// How far the replica's own AOF is.
#[derive(Clone, Copy)]
pub struct AofProgress {
    pub has_aof: bool,
    /// The last batch that is stored as `appendfsync` promises, and the last that is synced, if any is.
    pub released: Option<Batch>,
    pub synced: Option<Batch>,
    /// Whether every batch will be synced before long.
    pub expects_syncs: bool,
}

#[derive(Default)]
pub struct Acks {
    /// Offsets that have been reached, each with the last batch that has to be safe for it.
    reached: VecDeque<(Batch, u64)>,
    safe: Ack,
    /// The offset that needs no further report.
    settled: u64,
    reported: Option<Ack>,
    asked_for: Option<u64>,
    is_unprompted: bool,
}

impl Acks {
    /// For a primary that wants to hear of all progress, always.
    pub fn unprompted() -> Self {
        Self { is_unprompted: true, ..Self::default() }
    }

    /// The primary wants to hear of all progress until `offset` is safe.
    pub fn ask(&mut self, offset: u64) {
        self.asked_for = Some(offset);
    }

    /// The stream has been applied up to `offset`, and its last write is in `batch`.
    pub fn advance(&mut self, offset: u64, batch: Batch, progress: AofProgress) {
        match self.reached.back_mut() {
            Some((last_batch, last)) if *last_batch == batch => *last = offset,
            _ => self.reached.push_back((batch, offset)),
        }
        self.safe = Ack {
            applied: self.safe.applied.max(self.within(progress.released)),
            synced: self.safe.synced.max(self.within(progress.synced)),
        };
        // Where syncs are not coming, old offsets are not kept for them.
        self.settled = if progress.expects_syncs { self.safe.synced } else { self.safe.applied };
        let stale = self.reached.partition_point(|(_, offset)| *offset < self.settled);
        self.reached.drain(..stale);
    }

    fn within(&self, limit: Option<Batch>) -> u64 {
        let count = self.reached.partition_point(|(batch, _)| Some(*batch) <= limit);
        count.checked_sub(1).map_or(0, |last| self.reached[last].1)
    }

    /// What to send, if the primary is waiting for news or a report `is_due`.
    pub fn take(&mut self, is_due: bool) -> Option<Ack> {
        let is_awaited = self.is_unprompted || self.asked_for.is_some();
        if !is_due && (!is_awaited || self.reported == Some(self.safe)) {
            return None;
        }
        self.asked_for.take_if(|asked| *asked <= self.settled);
        self.reported = Some(self.safe);
        self.reported
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_primary_that_asks_hears_of_each_step_until_its_offset_is_synced() {
        let mut acks = Acks::default();
        acks.ask(20);
        let mut step = |offset, batch, released: Option<u64>, synced: Option<u64>| {
            let (released, synced) = (released.map(Batch), synced.map(Batch));
            let progress = AofProgress { has_aof: true, released, synced, expects_syncs: true };
            acks.advance(offset, Batch(batch), progress);
            acks.take(false).map(|ack| (ack.applied, ack.synced))
        };
        assert_eq!(step(10, 0, None, None), Some((0, 0)));
        assert_eq!(step(20, 1, None, None), None);
        assert_eq!(step(30, 2, Some(1), Some(0)), Some((20, 10)));
        assert_eq!(step(30, 2, Some(2), Some(1)), Some((30, 20)));
        assert_eq!(step(30, 2, Some(2), Some(2)), None);
        assert_eq!(acks.take(true), Some(Ack { applied: 30, synced: 30 }));
        assert_eq!(acks.reached.len(), 1);
    }
}
