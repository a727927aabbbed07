//! What the loop knows of the AOF's thread: how far behind it is, and whether it has room.

use std::time::Duration;

use crate::clock::Micros;
use crate::config::Fsync;
use crate::keyspace::{Batch, Sealed};
use crate::persist::{AofHandle, Order, Progress, Volume};

/// Writers wait while this many bytes are queued for the disk.
const MAX_BUFFERED: u64 = 32 * 1024 * 1024;
/// Under `everysec`, writers wait while an older write than this is not synced.
const MAX_UNSYNCED_AGE: Duration = Duration::from_secs(1);
/// Room that a write needs beyond its request, for headers and for what it may add to it.
const MARGIN: u64 = 16 * 1024;
/// For how long a write is refused without asking the disk again, after one as large found no room.
const DENIAL_LASTS: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Writer {
    /// Absent until the data is loaded.
    pub handle: Option<AofHandle>,
    pub progress: Progress,
    /// Batches up to this one were promised a sync, whatever `appendfsync` says now.
    pub promised: Batch,
    /// How often writers have had to wait for a late sync.
    pub delays: u64,
    /// The last batch that was sent, and the bytes of commands up to it.
    last_sent: Batch,
    bytes_sent: Volume,
    reserves_ordered: u64,
    /// When the thread last found a write too large for the disk.
    denied_at: Micros,
    is_overdue: bool,
}

impl Writer {
    pub fn send(&self, order: Order) {
        if let Some(handle) = &self.handle {
            handle.send(order);
        }
    }

    pub fn append(&mut self, sealed: Sealed, fsync: Fsync) {
        self.last_sent = sealed.batch;
        self.bytes_sent.add(&sealed);
        if fsync == Fsync::Always {
            self.promised = sealed.batch;
        }
        self.send(Order::Append(sealed));
    }

    /// Takes the thread's latest report, and returns the one before.
    pub fn refresh(&mut self, fsync: Fsync, now: Micros) -> Option<Progress> {
        let old = std::mem::replace(&mut self.progress, self.handle.as_ref()?.progress());
        match (&old.refusal, &self.progress.refusal) {
            (None, Some(it)) => log::warn!("Refusing writes until the AOF can be written: {it}"),
            (Some(_), None) => log::warn!("The AOF can be written again"),
            _ => {}
        }
        let is_late = |since| now.since(since) > MAX_UNSYNCED_AGE;
        let is_overdue =
            fsync == Fsync::Everysec && self.progress.unsynced_since.is_some_and(is_late);
        self.delays += u64::from(is_overdue && !self.is_overdue);
        self.is_overdue = is_overdue;
        if self.progress.denials != old.denials {
            self.denied_at = now;
        }
        Some(old)
    }

    /// The last batch that replies may show. Without `always`, a reply waits until the kernel has
    /// its write, so that only a crash of the machine loses it. As in Redis, it does not wait
    /// behind a sync, unless that is overdue, or the writer is stuck, has failed or lacks a base.
    pub fn releasable(&self, fsync: Fsync, lacks_base: bool) -> Batch {
        let progress = &self.progress;
        let will_write = !progress.is_stuck && progress.fatal.is_none() && !lacks_base;
        let skips_sync = progress.is_syncing && fsync != Fsync::Always && !self.is_overdue;
        if progress.synced < self.promised {
            progress.synced
        } else if skips_sync && will_write {
            self.last_sent
        } else {
            progress.written
        }
    }

    /// Bytes that are queued for the disk.
    pub fn buffered(&self) -> u64 {
        self.bytes_sent.all - self.progress.consumed.all
    }

    pub fn buffered_copies(&self) -> u64 {
        self.bytes_sent.copies - self.progress.consumed.copies
    }

    /// Whether a write must wait, with `unsealed` bytes ahead of it. One that there is no room for
    /// waits while room is sought, and then has a `denial` if none was found.
    #[inline]
    pub fn must_wait(&mut self, unsealed: usize, bytes: usize, now: Micros) -> bool {
        let (buffered, needed) = (self.buffered(), (unsealed + bytes) as u64 + MARGIN);
        if buffered + unsealed as u64 > MAX_BUFFERED || self.is_overdue {
            return true;
        }
        if buffered + needed <= self.progress.room || self.denial(unsealed + bytes, now).is_some() {
            return false;
        }
        if self.has_answered_reserves() {
            self.reserve(needed);
        }
        true
    }

    /// Why there is no room for this many more bytes, if that has just been found.
    pub fn denial(&self, bytes: usize, now: Micros) -> Option<&str> {
        let (denied, cause) = self.progress.denied.as_ref()?;
        (bytes as u64 + MARGIN >= *denied && now.since(self.denied_at) < DENIAL_LASTS)
            .then_some(cause)
    }

    /// Has the thread look at its files, set room aside, and report.
    pub fn reserve(&mut self, bytes: u64) {
        self.reserves_ordered += 1;
        self.send(Order::Reserve(bytes));
    }

    pub fn has_answered_reserves(&self) -> bool {
        self.reserves_ordered == self.progress.reserves
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_goes_ahead_of_a_sync_only_if_its_write_will_follow() {
        let syncing = Progress { written: Batch(1), is_syncing: true, ..Progress::default() };
        let stuck = Progress { is_stuck: true, ..syncing.clone() };
        let failed = Progress { fatal: Some("I/O error".into()), ..syncing.clone() };
        for (progress, expected) in [(syncing, Batch(2)), (stuck, Batch(1)), (failed, Batch(1))] {
            let writer = Writer { progress, last_sent: Batch(2), ..Writer::default() };
            assert_eq!(writer.releasable(Fsync::Everysec, false), expected);
            assert_eq!(writer.releasable(Fsync::No, false), expected);
        }
    }
}
