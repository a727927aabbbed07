//! Saves the snapshot file from a frozen view, on request and by the `save` rules.

use super::{Field, or_minus_one, status};
use crate::client_id::ClientId;
use crate::clock::{Clock, Micros, Timestamp};
use crate::config::Config;
use crate::persist::{Claim, Layout, Locks, Meter, snapshot};
use crate::rdb::{self, Snapshot};
use crate::resp::Error;
use crate::workers::{Jobs, Workers};

const RETRY_SECONDS: u64 = 5;
const SAVE_FAILED: Error = Error::fixed(
    "MISCONF The last snapshot could not be saved, so commands that may modify the data set are \
     disabled (stop-writes-on-bgsave-error option). The server's log has the cause.",
);

const NOT_SAVING: Error =
    Error::fixed("ERR Background saving is currently not in progress or scheduled");
const AWAITED: Error =
    Error::fixed("ERR The save cannot be cancelled: a SAVE, a flush or a shutdown waits for it");

/// Who waits for a save to end.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Waiter {
    Save(ClientId),
    /// A client that is sent nothing meanwhile, so that it does not hear too early that the data
    /// is gone. That works inside a transaction or a script too.
    Flush(ClientId),
    Shutdown,
}

pub struct Snapshots {
    clock: Clock,
    locks: Locks,
    jobs: Jobs<Result<(), String>>,
    running: Option<Running>,
    /// Those who wait for a save that has yet to start.
    scheduled: Option<Vec<Waiter>>,
    last_saved: Timestamp,
    last_attempt: Timestamp,
    last_failed: bool,
    consecutive_failures: u64,
    last_seconds: Option<u64>,
    last_freeze_micros: u128,
    /// The keyspace's count of changes when the last snapshot was frozen.
    saved_changes: u64,
    started: u64,
}

struct Running {
    meter: Meter,
    changes: u64,
    waiters: Vec<Waiter>,
}

impl Snapshots {
    pub fn new(clock: Clock, locks: Locks, workers: &Workers) -> Self {
        Self {
            last_saved: clock.now(),
            last_attempt: clock.now(),
            clock,
            locks,
            jobs: Jobs::new(workers),
            running: None,
            scheduled: None,
            last_failed: false,
            consecutive_failures: 0,
            last_seconds: None,
            last_freeze_micros: 0,
            saved_changes: 0,
            started: 0,
        }
    }

    /// The changes that loading made need no save.
    pub fn count_from(&mut self, changes: u64) {
        self.saved_changes = changes;
    }

    pub fn last_saved(&self) -> Timestamp {
        self.last_saved
    }

    /// How far the running save is.
    pub fn saving(&self) -> Option<&Meter> {
        self.running.as_ref().map(|running| &running.meter)
    }

    pub fn is_busy(&self) -> bool {
        self.running.is_some() || self.scheduled.is_some()
    }

    pub fn holds_replies_of(&self, id: ClientId) -> bool {
        let lists = [self.running.as_ref().map(|it| &it.waiters), self.scheduled.as_ref()];
        lists.into_iter().flatten().any(|waiters| waiters.contains(&Waiter::Flush(id)))
    }

    /// For `stop-writes-on-bgsave-error`.
    pub fn check_writable(&self, config: &Config) -> Result<(), Error> {
        let refuses =
            self.last_failed && config.stop_writes_on_bgsave_error && !config.save.is_empty();
        if refuses { Err(SAVE_FAILED) } else { Ok(()) }
    }

    /// Has a save be due as soon as none is running.
    pub fn schedule(&mut self, waiter: Option<Waiter>) {
        self.scheduled.get_or_insert_default().extend(waiter);
    }

    /// Gives up the running save, or else the scheduled one, and says which it was.
    pub fn cancel(&mut self) -> Result<&'static str, Error> {
        match (&self.running, self.scheduled.as_deref()) {
            (Some(Running { meter, waiters, .. }), _) if waiters.is_empty() => {
                meter.cancel();
                Ok("Background saving cancelled")
            }
            (None, Some([])) => {
                self.scheduled = None;
                Ok("Scheduled background saving cancelled")
            }
            (None, None) => Err(NOT_SAVING),
            _ => Err(AWAITED),
        }
    }

    pub fn reset_stats(&mut self) {
        self.started = 0;
        self.consecutive_failures = 0;
    }

    pub fn is_due(&self) -> bool {
        self.scheduled.is_some() && self.running.is_none()
    }

    /// Starts the save that is due. `view` holds so many `changes`, and was frozen from `since` on.
    pub fn start(&mut self, view: Snapshot, since: Micros, changes: u64, config: &Config) {
        self.last_freeze_micros = self.clock.read().since(since).as_micros();
        self.last_attempt = self.clock.now();
        self.started += 1;
        let meter = Meter::new("Saving the snapshot", &view);
        let waiters = self.scheduled.take().unwrap_or_default();
        self.running = Some(Running { meter: meter.clone(), changes, waiters });
        let (locks, layout, options) =
            (self.locks.clone(), Layout::from(config), rdb::Options::from(config));
        self.jobs.run_apart(move || {
            locks.claim(Claim::Snapshot, &layout).map_err(|error| error.to_string())?;
            let saved = snapshot::save(&**locks.disk(), &layout, view, options, &meter);
            saved.map_err(|error| error.to_string())
        });
    }

    /// If a save has ended: who waited for it, and whether it succeeded.
    pub fn take_finished(&mut self) -> Option<(Vec<Waiter>, bool)> {
        let (result, now) = (self.jobs.next_result()?, self.clock.now());
        let Running { meter, changes, waiters } = self.running.take()?;
        if meter.is_cancelled() && result.is_err() {
            log::info!("The save was cancelled");
            return Some((waiters, false));
        }
        self.last_failed = result.is_err();
        self.consecutive_failures =
            if self.last_failed { self.consecutive_failures + 1 } else { 0 };
        self.last_seconds = Some(now.seconds_since(self.last_attempt));
        if let Err(cause) = result {
            log::warn!("The snapshot could not be saved: {cause}");
        } else {
            self.last_saved = now;
            self.saved_changes = changes;
            let millis = now.millis_since(self.last_attempt);
            log::info!("Saved a snapshot of {} keys in {millis} ms", meter.total);
        }
        Some((waiters, !self.last_failed))
    }

    /// Schedules a save if a `save` rule asks for one, at the keyspace's count of `changes`.
    pub fn check_save_points(&mut self, config: &Config, changes: u64) {
        let (changes, age) =
            (changes - self.saved_changes, |of| self.clock.now().seconds_since(of));
        let is_due = config.save.iter().any(|rule| match self.last_failed {
            true => age(self.last_attempt) >= RETRY_SECONDS,
            false => changes >= rule.changes && age(self.last_saved) >= rule.seconds,
        });
        if is_due && !self.is_busy() {
            self.schedule(None);
        }
    }

    pub fn report(&self, changes: u64, field: Field) {
        let running_for = self.saving().map(|_| self.clock.now().seconds_since(self.last_attempt));
        field("rdb_changes_since_last_save", &(changes - self.saved_changes));
        field("rdb_bgsave_in_progress", &u8::from(self.is_busy()));
        field("rdb_last_save_time", &self.last_saved.seconds());
        field("rdb_last_bgsave_status", &status(self.last_failed));
        field("rdb_last_bgsave_time_sec", &or_minus_one(self.last_seconds));
        field("rdb_current_bgsave_time_sec", &or_minus_one(running_for));
        field("rdb_saves", &self.started);
        field("rdb_saves_consecutive_failures", &self.consecutive_failures);
        field("rdb_last_freeze_usec", &self.last_freeze_micros);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulation::{Parts, config};

    #[test]
    fn a_save_that_is_cancelled_leaves_no_file_and_refuses_no_write() {
        let (parts, config) =
            (Parts::default(), Config { save: Config::default().save, ..config() });
        let mut snapshots =
            Snapshots::new(parts.clock.clone(), parts.locks.clone(), &parts.workers);
        snapshots.start(Snapshot::default(), Micros(0), 0, &config);
        assert_eq!(snapshots.cancel(), Ok("Background saving cancelled"));
        parts.run_job(0);
        assert_eq!(snapshots.take_finished(), Some((vec![], false)));
        assert_eq!(snapshots.check_writable(&config), Ok(()));
        assert!(!parts.locks.disk().exists(&Layout::from(&config).snapshot()).unwrap());
        snapshots.schedule(Some(Waiter::Shutdown));
        assert_eq!(snapshots.cancel(), Err(AWAITED));
    }

    #[test]
    fn a_waiter_that_comes_during_a_save_waits_for_the_next() {
        let (parts, first) = (Parts::default(), Waiter::Save(ClientId::FIRST));
        let mut snapshots =
            Snapshots::new(parts.clock.clone(), parts.locks.clone(), &parts.workers);
        snapshots.schedule(Some(first));
        snapshots.start(Snapshot::default(), Micros(0), 0, &config());
        snapshots.schedule(Some(Waiter::Flush(ClientId::SECOND)));
        assert!(!snapshots.is_due());
        parts.run_job(0);
        assert_eq!(snapshots.take_finished(), Some((vec![first], true)));
        assert!(snapshots.is_due() && snapshots.holds_replies_of(ClientId::SECOND));
    }
}
