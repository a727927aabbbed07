//! Rewrites the AOF: a worker writes a frozen view as the new base, while writes go on into a new
//! increment.

use std::sync::Arc;

use super::writer::Writer;
use crate::clock::{Micros, Timestamp};
use crate::config::Config;
use crate::persist::base::{self, Base, Form};
use crate::persist::{Claim, ClaimError, DiskError, Layout, Locks, Meter, Order};
use crate::rdb::Snapshot;
use crate::workers::{Jobs, Workers};

const RETRY_MILLIS: std::ops::Range<i64> = 1000..60_000;

type Written = Result<Base, ClaimError>;

pub struct Rewrites {
    pub locks: Locks,
    /// Each result comes with the number of its rewrite.
    jobs: Jobs<(u64, Written)>,
    pub running: Option<Running>,
    pub is_scheduled: bool,
    started: u64,
    /// How many had started when the statistics were last reset.
    uncounted: u64,
    pub consecutive_failures: u32,
    pub last_seconds: Option<u64>,
    not_before: Timestamp,
    commits_ordered: u64,
}

pub struct Running {
    pub since: Timestamp,
    pub meter: Meter,
    /// The count of commits at which the writer will have dealt with this one.
    pub commit: Option<u64>,
}

impl Rewrites {
    pub fn new(locks: Locks, workers: &Workers) -> Self {
        Self {
            locks,
            jobs: Jobs::new(workers),
            running: None,
            is_scheduled: false,
            started: 0,
            uncounted: 0,
            consecutive_failures: 0,
            last_seconds: None,
            not_before: Timestamp(0),
            commits_ordered: 0,
        }
    }

    /// A rewrite that is running is superseded.
    pub fn start(&mut self, view: Snapshot, config: &Config, now: Micros) {
        let meter = Meter::new("Rewriting the AOF", &view);
        self.running = Some(Running { since: now.timestamp(), meter: meter.clone(), commit: None });
        self.is_scheduled = false;
        self.started += 1;
        let (number, locks) = (self.started, self.locks.clone());
        let layout = Layout::from(config);
        let form = match config.aof_use_rdb_preamble {
            true => Form::Snapshot(config.into()),
            false => Form::Commands { salt: fastrand::u64(..), frozen_at: now },
        };
        let write = move || {
            locks.claim(Claim::Aof, &layout)?;
            let (disk, directory) = (&**locks.disk(), &layout.aof_directory);
            disk.create_directory(directory).map_err(DiskError::to("create", directory))?;
            Ok(base::write(disk, &layout, number, view, form, &meter)?)
        };
        self.jobs.run_apart(move || (number, write()));
    }

    /// Has the writer commit the base, once it is written. Returns why it could not be.
    pub fn take_written(&mut self, writer: &Writer) -> Option<Arc<str>> {
        while let Some((number, written)) = self.jobs.next_result() {
            match (self.running.as_mut().filter(|_| number == self.started), written) {
                (Some(running), Ok(base)) => {
                    self.commits_ordered += 1;
                    running.commit = Some(self.commits_ordered);
                    writer.send(Order::Commit(base));
                }
                (Some(_), Err(error)) => return Some(error.to_string().into()),
                (None, Ok(Base { path, .. })) => {
                    let disk = self.locks.disk().clone();
                    self.jobs.workers.runtime.run(Box::new(move || _ = disk.remove(&path)));
                }
                (None, Err(_)) => {}
            }
        }
        None
    }

    /// After a failure the next automatic rewrite waits, and longer each time unless `is_urgent`.
    pub fn end(&mut self, has_failed: bool, is_urgent: bool, now: Timestamp) {
        self.last_seconds = self.running.take().map(|running| now.seconds_since(running.since));
        if has_failed {
            let failures = if is_urgent { 0 } else { self.consecutive_failures };
            self.not_before = now.plus_backoff(RETRY_MILLIS, failures);
        }
        self.consecutive_failures = if has_failed { self.consecutive_failures + 1 } else { 0 };
    }

    pub fn count(&self) -> u64 {
        self.started - self.uncounted
    }

    pub fn reset_stats(&mut self) {
        self.uncounted = self.started;
        self.consecutive_failures = 0;
    }

    /// Gives up the one that is running, if any, for a new one.
    pub fn restart(&mut self) {
        self.running = None;
        self.is_scheduled = true;
    }

    pub fn schedule_automatic(&mut self, now: Timestamp) {
        self.is_scheduled |= self.running.is_none() && now >= self.not_before;
    }
}
