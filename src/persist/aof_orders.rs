//! What passes between the loop and the AOF's thread: orders one way, and progress the other.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::Layout;
use super::base::Base;
use super::group_commit::Group;
use super::history::Retention;
use crate::clock::Micros;
use crate::config::{Config, Fsync};
use crate::histogram::Histogram;
use crate::keyspace::{Batch, Sealed};

pub enum Order {
    Append(Sealed),
    /// Set aside room for this many bytes, beyond those already ordered.
    Reserve(u64),
    /// Sync what has been written, and go on with these settings.
    Sync(Settings),
    /// Later batches belong after a base that is being written. If `fresh`, the old files lack
    /// some of the data, so nothing is safe until that base is committed.
    Rewrite {
        fresh: bool,
    },
    /// The base for the last `Rewrite` is ready.
    Commit(Base),
    /// Give the files up, as if they were lost, and make the next ones there.
    Move(Layout),
    /// The AOF is turned off. Every batch so far is reported as done, so that no reply waits.
    Stop,
    Close,
}

/// Those of the thread's that may change while it runs.
#[derive(PartialEq)]
pub struct Settings {
    pub(super) fsync: Fsync,
    pub(super) retention: Retention,
    pub(super) has_timestamps: bool,
}

impl From<&Config> for Settings {
    fn from(config: &Config) -> Self {
        let (fsync, has_timestamps) = (config.appendfsync, config.aof_timestamp_enabled);
        Self { fsync, retention: config.into(), has_timestamps }
    }
}

/// Bytes of commands: all of them, and those that are not shared with a key or a request.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Volume {
    pub all: u64,
    pub copies: u64,
}

impl Volume {
    pub fn add(&mut self, sealed: &Sealed) {
        self.all += sealed.size();
        self.copies += sealed.commands.copied.len() as u64;
    }
}

/// What the loop needs to know in every turn.
#[derive(Clone, Default)]
pub struct Progress {
    /// The last batch that would survive the process, and the last that would survive the machine.
    pub written: Batch,
    pub synced: Batch,
    pub is_syncing: bool,
    /// When the oldest write that is not synced was made.
    pub unsynced_since: Option<Micros>,
    /// Bytes of commands that have been written, and how many more there is room for.
    pub consumed: Volume,
    pub room: u64,
    /// How many `Reserve` and `Commit` orders have been carried out.
    pub reserves: u64,
    pub commits: u64,
    /// Why the last rewrite failed.
    pub rewrite_failure: Option<Arc<str>>,
    /// Why nothing more can be written for now.
    pub refusal: Option<Arc<str>>,
    /// Whether batches that have been taken cannot be written either.
    pub is_stuck: bool,
    /// How many `Reserve` orders have been too large for a disk that is not full, and the last
    /// one's size and error.
    pub denials: u64,
    pub denied: Option<(u64, Arc<str>)>,
    /// How often the AOF has had to be given up, and the last cause.
    pub losses: u64,
    pub loss: Option<Arc<str>>,
    /// Why nothing more can ever be written.
    pub fatal: Option<Arc<str>>,
    pub base_size: u64,
    pub size: u64,
}

#[derive(Clone, Default)]
pub struct Figures {
    pub sync_micros: Histogram,
    pub bytes_per_sync: Histogram,
}

/// The orders that the thread has yet to take.
#[derive(Default)]
struct Pending {
    orders: Vec<Order>,
    /// Whether any of them is not a batch, and so must not wait for a group.
    is_urgent: bool,
    /// The writers of the batches among them.
    group: Group,
    awaited: Awaited,
}

/// What the thread sleeps for. Waking it for less would take a processor from the very clients
/// that it waits for.
#[derive(Clone, Copy, Default)]
enum Awaited {
    #[default]
    Nothing,
    AnyOrder,
    WholeGroup,
}

impl Pending {
    fn has(&self, awaited: Awaited) -> bool {
        match awaited {
            Awaited::Nothing => false,
            Awaited::AnyOrder => !self.orders.is_empty(),
            Awaited::WholeGroup => self.is_urgent || self.group.is_whole(),
        }
    }
}

#[derive(Default)]
struct Shared {
    pending: Mutex<Pending>,
    arrival: Condvar,
    report: Mutex<(Progress, Figures)>,
}

impl Shared {
    fn pending(&self) -> MutexGuard<'_, Pending> {
        self.pending.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn report(&self) -> MutexGuard<'_, (Progress, Figures)> {
        self.report.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The loop's end. Dropping it closes the AOF.
pub struct AofHandle(Arc<Shared>);

impl AofHandle {
    pub fn send(&self, order: Order) {
        let mut pending = self.0.pending();
        match &order {
            Order::Append(sealed) => pending.group.join(&sealed.writers, sealed.size()),
            _ => pending.is_urgent = true,
        }
        pending.orders.push(order);
        if pending.has(pending.awaited) {
            pending.awaited = Awaited::Nothing;
            drop(pending);
            self.0.arrival.notify_one();
        }
    }

    pub fn progress(&self) -> Progress {
        self.0.report().0.clone()
    }

    pub fn figures(&self) -> Figures {
        self.0.report().1.clone()
    }
}

impl Drop for AofHandle {
    fn drop(&mut self) {
        self.send(Order::Close);
    }
}

/// The thread's end.
pub(super) struct Orders(Arc<Shared>);

impl Orders {
    pub fn new() -> (Self, AofHandle) {
        let shared = Arc::<Shared>::default();
        (Self(shared.clone()), AofHandle(shared))
    }

    /// Waits for an order. If it `syncs_each` batch, also for those that should share its sync.
    pub fn wait(&self, timeout: Duration, syncs_each: bool) {
        let mut pending = self.wait_for(self.0.pending(), Awaited::AnyOrder, timeout);
        let may_wait = syncs_each && !pending.orders.is_empty() && !pending.is_urgent;
        if may_wait && let Some(timeout) = pending.group.time_to_wait(Instant::now()) {
            drop(self.wait_for(pending, Awaited::WholeGroup, timeout));
        }
    }

    fn wait_for<'a>(
        &self,
        mut pending: MutexGuard<'a, Pending>,
        awaited: Awaited,
        timeout: Duration,
    ) -> MutexGuard<'a, Pending> {
        pending.awaited = awaited;
        let woken = self.0.arrival.wait_timeout_while(pending, timeout, |it| !it.has(awaited));
        let (mut pending, _) = woken.unwrap_or_else(PoisonError::into_inner);
        pending.awaited = Awaited::Nothing;
        pending
    }

    pub fn move_to(&self, queue: &mut VecDeque<Order>) {
        let mut pending = self.0.pending();
        pending.group.close(Instant::now());
        pending.is_urgent = false;
        queue.extend(pending.orders.drain(..));
    }

    /// A sync has just ended, and nobody has been told yet.
    pub fn note_sync(&self, started: Instant, bytes: u64) {
        let ended = Instant::now();
        self.0.pending().group.note_sync(started, ended);
        let figures = &mut self.0.report().1;
        figures.sync_micros.record((ended - started).as_micros() as u64);
        figures.bytes_per_sync.record(bytes);
    }

    pub fn publish_syncing(&self) {
        self.0.report().0.is_syncing = true;
    }

    pub fn publish(&self, progress: &Progress) {
        self.0.report().0 = progress.clone();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client_id::ClientId;
    use crate::keyspace::Effects;

    fn batch_of(slot: usize) -> Order {
        let mut effects = Effects::default();
        effects.unsynced.enabled = true;
        effects.unsynced.await_open_batch();
        effects.propagation.add_writer(ClientId { slot, ..ClientId::FIRST });
        Order::Append(effects.seal())
    }

    #[test]
    fn a_thread_that_waits_for_its_group_is_woken_by_the_last_of_it_or_by_another_order() {
        for last in [batch_of(2), Order::Reserve(0)] {
            let (orders, handle) = Orders::new();
            (0..3).for_each(|slot| handle.send(batch_of(slot)));
            orders.move_to(&mut VecDeque::new());
            orders.note_sync(Instant::now(), 0);
            orders.0.pending().awaited = Awaited::WholeGroup;
            let is_woken_by = |order| {
                handle.send(order);
                matches!(orders.0.pending().awaited, Awaited::Nothing)
            };
            let sent = [batch_of(0), batch_of(1), batch_of(1), last];
            assert_eq!(sent.map(is_woken_by), [false, false, false, true]);
        }
    }
}
