//! Saves the snapshot file from a frozen view, on request and by the `save` rules.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::super::{ClientId, Engine, waiting};
use crate::clock::Timestamp;
use crate::persist::{Claim, snapshot};
use crate::rdb::{self, Snapshot};

const RETRY_SECONDS: u64 = 5;
/// How often long work says how far it is.
pub const REPORT_EVERY: Duration = Duration::from_secs(5);

/// Is told whether the save succeeded.
pub type Waiter = Box<dyn FnOnce(&mut Engine, bool)>;

pub struct Snapshots {
    pub running: Option<Running>,
    /// Those who wait for a save that has yet to start.
    scheduled: Option<Vec<Waiter>>,
    /// Clients that are sent nothing until a save has ended, once for each such save.
    silenced: Vec<ClientId>,
    pub last_saved: Timestamp,
    last_attempt: Timestamp,
    pub last_failed: bool,
    pub last_seconds: Option<u64>,
    pub last_freeze_micros: u64,
    /// The ledger's count of changes that the snapshot holds.
    pub saved_changes: u64,
    pub started: u64,
}

pub struct Running {
    pub since: Timestamp,
    pub meter: Meter,
    changes: u64,
    waiters: Vec<Waiter>,
}

impl Snapshots {
    pub fn new(now: Timestamp) -> Self {
        Self {
            running: None,
            scheduled: None,
            silenced: Vec::new(),
            last_saved: now,
            last_attempt: now,
            last_failed: false,
            last_seconds: None,
            last_freeze_micros: 0,
            saved_changes: 0,
            started: 0,
        }
    }

    #[inline]
    pub fn holds_replies_of(&self, id: ClientId) -> bool {
        self.silenced.contains(&id)
    }

    pub fn is_busy(&self) -> bool {
        self.running.is_some() || self.scheduled.is_some()
    }
}

/// How many keys of a view a worker has written.
#[derive(Clone)]
pub struct Meter {
    activity: &'static str,
    done: Arc<AtomicUsize>,
    pub total: usize,
}

impl Meter {
    pub fn new(activity: &'static str, view: &Snapshot) -> Self {
        let total = view.databases.iter().map(|database| database.objects.len()).sum();
        Self { activity, done: Arc::default(), total }
    }

    pub fn done(&self) -> usize {
        self.done.load(Relaxed)
    }

    /// For the worker to call with its count.
    pub fn reporter(&self) -> impl FnMut(usize) {
        let mut last_report = Instant::now();
        move |done| {
            self.done.store(done, Relaxed);
            if last_report.elapsed() >= REPORT_EVERY {
                last_report = Instant::now();
                log::info!("{}: {done} of {} keys", self.activity, self.total);
            }
        }
    }
}

/// Has a save start at the end of a turn, as soon as none is running.
pub fn schedule(engine: &mut Engine, waiter: Option<Waiter>) {
    engine.storage.snapshots.scheduled.get_or_insert_default().extend(waiter);
}

/// Where snapshots are all that a restart has, replaces the last one before a client hears that
/// the data is gone. That works inside a transaction or a script too.
pub fn follow_flush(engine: &mut Engine, id: ClientId) {
    if engine.config.appendonly || engine.config.save.is_empty() {
        return;
    }
    engine.storage.snapshots.silenced.push(id);
    let release = move |engine: &mut Engine, _| {
        let silenced = &mut engine.storage.snapshots.silenced;
        if let Some(index) = silenced.iter().position(|it| *it == id) {
            silenced.swap_remove(index);
        }
        engine.clients.slots.flush_soon(id);
    };
    schedule(engine, Some(Box::new(release)));
}

/// Only between units, or in a command that is a unit by itself.
pub fn start_if_scheduled(engine: &mut Engine) {
    let snapshots = &mut engine.storage.snapshots;
    let Some(waiters) = snapshots.scheduled.take_if(|_| snapshots.running.is_none()) else {
        return;
    };
    super::seal(engine);
    let (locks, before) = (engine.storage.locks.clone(), engine.clock.read());
    let (view, options) = (super::freeze(engine), rdb::Options::from(&engine.config));
    let (layout, disk) = (super::layout(engine), engine.storage.disk.clone());
    let (meter, since) = (Meter::new("Saving the snapshot", &view), engine.clock.now());
    let changes = engine.keyspace.effects.counts.changes;
    let snapshots = &mut engine.storage.snapshots;
    snapshots.last_freeze_micros = engine.clock.read().since(before).as_micros() as u64;
    snapshots.running = Some(Running { since, meter: meter.clone(), changes, waiters });
    (snapshots.last_attempt, snapshots.started) = (since, snapshots.started + 1);
    let work = move || {
        locks.claim(Claim::Snapshot, &layout).map_err(|error| error.to_string())?;
        let saved = snapshot::save(&*disk, &layout, view, options, &mut meter.reporter());
        saved.map_err(|error| error.to_string())
    };
    engine.workers.run_apart(work, finished);
}

fn finished(engine: &mut Engine, result: Result<(), String>) {
    let (snapshots, now) = (&mut engine.storage.snapshots, engine.clock.now());
    let Some(Running { since, meter, changes, waiters }) = snapshots.running.take() else { return };
    (snapshots.last_failed, snapshots.last_seconds) =
        (result.is_err(), Some(now.seconds_since(since)));
    match &result {
        Ok(()) => {
            (snapshots.last_saved, snapshots.saved_changes) = (now, changes);
            log::info!(
                "Saved a snapshot of {} keys in {} ms",
                meter.total,
                now.millis_since(since)
            );
        }
        Err(cause) => log::warn!("The snapshot could not be saved: {cause}"),
    }
    waiters.into_iter().for_each(|waiter| waiter(engine, result.is_ok()));
    waiting::retry_all(engine);
}

pub(super) fn tick(engine: &mut Engine) {
    let (snapshots, now) = (&engine.storage.snapshots, engine.clock.now());
    let changes = engine.keyspace.effects.counts.changes - snapshots.saved_changes;
    let is_due = engine.config.save.iter().any(|rule| match snapshots.last_failed {
        true => now.seconds_since(snapshots.last_attempt) >= RETRY_SECONDS,
        false => changes >= rule.changes && now.seconds_since(snapshots.last_saved) >= rule.seconds,
    });
    if is_due && !snapshots.is_busy() && !engine.shutdown.has_begun() {
        schedule(engine, None);
    }
}
