//! How long a sync waits for more writers.
//!
//! A client that a sync has just released is soon back with its next write. If the first one back
//! began a sync alone, the clients would fall into two groups that take turns, and each write would
//! take two syncs. So a sync waits until it has as many writers as the last one released or left
//! waiting, for about as long as a sync takes at most. A lone writer makes up that number by itself.
//!
//! Where writes come at their own pace, waiting only delays them. So each wait is judged by what
//! it saved and cost, and after one that did not pay, more and more syncs go without.

use std::time::{Duration, Instant};

use foldhash::HashSet;

use crate::client_id::ClientId;

/// The longest wait, however slow the disk is.
const MAX_WAIT: Duration = Duration::from_millis(20);
/// A sync of more bytes takes its time for them, so sharing it saves little.
const MAX_BYTES: u64 = 1024 * 1024;
/// About what a writer's reply and its next request take. A group that needs longer than a sync to
/// come back keeps the processors busy during the syncs of its parts, and is better left in parts.
const ROUND_TRIP: Duration = Duration::from_micros(25);
/// Even when waiting never pays, it is tried again once in this many syncs.
const MAX_REST: u32 = 64;

/// The writers of the next sync.
#[derive(Default)]
pub struct Group {
    writers: HashSet<ClientId>,
    bytes: u64,
    /// The writers of the last sync.
    released: HashSet<ClientId>,
    /// How many there were when it ended, with those that it had kept waiting.
    expected: usize,
    synced_at: Option<Instant>,
    /// Of the last sync and the one before.
    sync_times: [Duration; 2],
    wait: Option<Wait>,
    /// Syncs to sit out after the next wait that does not pay, and those left to sit out now.
    rest: u32,
    resting: u32,
}

struct Wait {
    since: Instant,
    /// How many writers there were then.
    delayed: usize,
}

impl Group {
    pub fn join(&mut self, writers: &[ClientId], bytes: u64) {
        self.writers.extend(writers);
        self.bytes += bytes;
    }

    /// One slow sync says little about the next.
    fn sync_time(&self) -> Duration {
        self.sync_times[0].min(self.sync_times[1])
    }

    pub fn is_whole(&self) -> bool {
        self.writers.len() >= self.expected || self.bytes >= MAX_BYTES
    }

    /// How much longer to wait for it to be whole, if at all.
    pub fn time_to_wait(&mut self, now: Instant) -> Option<Duration> {
        let deadline = self.synced_at? + self.sync_time().min(MAX_WAIT);
        let is_too_large = ROUND_TRIP * self.expected as u32 > self.sync_time();
        if self.is_whole() || is_too_large || now >= deadline || self.resting > 0 {
            return None;
        }
        self.wait.get_or_insert(Wait { since: now, delayed: self.writers.len() });
        Some(deadline - now)
    }

    /// The writers so far go into a sync now.
    pub fn close(&mut self, now: Instant) {
        self.resting = self.resting.saturating_sub(1);
        if let Some(Wait { since, delayed }) = self.wait.take() {
            // Those who came meanwhile would have had to sit through the rest of a sync first.
            let (waited, joined) = (now - since, self.writers.len() - delayed);
            let saved = self.sync_time().saturating_sub(waited) * joined as u32;
            if saved >= waited * delayed as u32 {
                self.rest /= 2;
            } else {
                self.resting = self.rest;
                self.rest = (self.rest * 2 + 1).min(MAX_REST);
            }
        }
        std::mem::swap(&mut self.released, &mut self.writers);
        self.writers.clear();
        self.bytes = 0;
    }

    /// Call before the sync's writers are released, so that one that comes back on another
    /// connection does not count twice.
    pub fn note_sync(&mut self, started: Instant, ended: Instant) {
        self.expected = self.released.union(&self.writers).count();
        self.synced_at = Some(ended);
        self.sync_times = [ended - started, self.sync_times[0]];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SYNC: Duration = Duration::from_millis(2);
    const MOMENT: Duration = Duration::from_micros(50);

    struct Disk {
        group: Group,
        now: Instant,
    }

    impl Disk {
        /// One that has synced these writers twice.
        fn after(writers: &[usize]) -> Self {
            let mut disk = Self { group: Group::default(), now: Instant::now() };
            for _ in 0..2 {
                disk.join(writers);
                disk.sync(&[]);
            }
            disk
        }

        /// Says whether the sync waits for more.
        fn join(&mut self, writers: &[usize]) -> bool {
            let id = |&slot: &usize| ClientId { slot, ..ClientId::FIRST };
            self.now += MOMENT;
            self.group.join(&Vec::from_iter(writers.iter().map(id)), 100);
            self.group.time_to_wait(self.now).is_some()
        }

        fn sync(&mut self, meanwhile: &[usize]) {
            let started = self.now;
            self.group.close(started);
            self.join(meanwhile);
            self.now = started + SYNC;
            self.group.note_sync(started, self.now);
        }
    }

    #[test]
    fn a_lone_writer_never_waits_on_any_connection() {
        let mut disk = Disk::after(&[1]);
        for (writer, pipelined) in [(1, &[][..]), (2, &[]), (3, &[3]), (3, &[]), (1, &[])] {
            assert!(!disk.join(&[writer]));
            disk.sync(pipelined);
        }
    }

    #[test]
    fn writers_that_take_turns_are_brought_into_one_sync() {
        let mut disk = Disk::after(&[1]);
        disk.join(&[1]);
        disk.sync(&[2, 3]);
        assert!(disk.join(&[]));
        assert!(!disk.join(&[1]));
        disk.sync(&[]);
        assert_eq!([2, 1, 3].map(|writer| disk.join(&[writer])), [true, true, false]);
    }

    #[test]
    fn a_writer_that_has_left_is_waited_for_once_and_for_one_sync_at_most() {
        let mut disk = Disk::after(&[1, 2]);
        assert!(disk.join(&[1]));
        disk.now += SYNC;
        assert!(!disk.join(&[]));
        disk.sync(&[]);
        assert!(!disk.join(&[1]));
    }

    #[test]
    fn more_writers_than_could_come_back_within_a_sync_are_not_waited_for() {
        assert!(Disk::after(&Vec::from_iter(0..50)).join(&[0]));
        assert!(!Disk::after(&Vec::from_iter(0..500)).join(&[0]));
    }

    #[test]
    fn waits_that_bring_nobody_become_rare() {
        let mut disk = Disk::after(&[0]);
        let waits = (1..=1000).filter(|&writer| {
            let waits = disk.join(&[]);
            disk.now += if waits { SYNC } else { Duration::ZERO };
            disk.sync(&[writer]);
            waits
        });
        assert!((10..30).contains(&waits.count()));
    }
}
