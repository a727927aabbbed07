//! What passes between the loop and the AOF's thread: orders one way, and progress the other.

use std::collections::VecDeque;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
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

/// Those of the writer's that may change while it runs.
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
    /// Where the AOF ends, once it is closed with every batch in it.
    pub closed_at: Option<super::bookmark::AofEnd>,
}

#[derive(Clone, Default)]
pub struct Figures {
    pub sync_micros: Histogram,
    pub bytes_per_sync: Histogram,
}

type Shared = Arc<Mutex<(Progress, Figures)>>;

fn lock(shared: &Shared) -> MutexGuard<'_, (Progress, Figures)> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The loop's end.
pub struct AofHandle {
    orders: Sender<Order>,
    shared: Shared,
}

impl AofHandle {
    pub fn send(&self, order: Order) {
        // A writer that has gone has left its reason in `Progress::fatal`.
        _ = self.orders.send(order);
    }

    pub fn progress(&self) -> Progress {
        lock(&self.shared).0.clone()
    }

    pub fn figures(&self) -> Figures {
        lock(&self.shared).1.clone()
    }
}

/// The writer's end.
pub(super) struct Orders {
    receiver: Receiver<Order>,
    arrived: Vec<Order>,
    /// The writers of the batches that have arrived.
    group: Group,
    shared: Shared,
}

impl Orders {
    pub fn new() -> (Self, AofHandle) {
        let ((orders, receiver), shared) = (mpsc::channel(), Shared::default());
        let handle = AofHandle { orders, shared: shared.clone() };
        (Self { receiver, arrived: Vec::new(), group: Group::default(), shared }, handle)
    }

    /// Waits for an order. If it `syncs_each` batch, also for those that should share its sync.
    pub fn wait(&mut self, timeout: Duration, syncs_each: bool) {
        let mut is_open = !self.arrived.is_empty() || self.receive_within(timeout);
        while is_open && syncs_each {
            self.receive_all();
            let may_wait = self.arrived.iter().all(|order| matches!(order, Order::Append(_)));
            let timeout = may_wait.then(|| self.group.time_to_wait(Instant::now())).flatten();
            is_open = timeout.is_some_and(|timeout| self.receive_within(timeout));
        }
    }

    fn receive_within(&mut self, timeout: Duration) -> bool {
        match self.receiver.recv_timeout(timeout) {
            Ok(order) => self.add(order),
            Err(RecvTimeoutError::Timeout) => return false,
            Err(RecvTimeoutError::Disconnected) => self.add(Order::Close),
        }
        true
    }

    fn receive_all(&mut self) {
        while let Ok(order) = self.receiver.try_recv() {
            self.add(order);
        }
    }

    fn add(&mut self, order: Order) {
        if let Order::Append(sealed) = &order {
            self.group.join(&sealed.writers, sealed.size());
        }
        self.arrived.push(order);
    }

    pub fn move_to(&mut self, queue: &mut VecDeque<Order>) {
        self.receive_all();
        self.group.close(Instant::now());
        queue.extend(self.arrived.drain(..));
    }

    /// A sync has just ended, and nobody has been told yet.
    pub fn note_sync(&mut self, started: Instant, bytes: u64) {
        let ended = Instant::now();
        self.receive_all();
        self.group.note_sync(started, ended);
        let figures = &mut lock(&self.shared).1;
        figures.sync_micros.record((ended - started).as_micros() as u64);
        figures.bytes_per_sync.record(bytes);
    }

    pub fn publish_syncing(&self) {
        lock(&self.shared).0.is_syncing = true;
    }

    pub fn publish(&self, progress: &Progress) {
        lock(&self.shared).0 = progress.clone();
    }
}
