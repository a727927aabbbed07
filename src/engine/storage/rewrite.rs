//! Rewrites the log: a worker writes a frozen view as the new base, while writes go on into a new
//! increment.

use std::path::PathBuf;

use super::super::{Engine, waiting};
use super::snapshots::Meter;
use crate::clock::Timestamp;
use crate::persist::{Claim, ClaimError, DiskError, Order, snapshot};
use crate::rdb;

/// The wait after a failure doubles from the first of these up to the second.
const RETRY_MILLIS: (i64, i64) = (1000, 60_000);
/// A log that is lost this often before it has a base counts as one that cannot be written.
const MAX_LOSSES: u32 = 3;

#[derive(Default)]
pub struct Rewrites {
    pub running: Option<Running>,
    pub is_scheduled: bool,
    pub started: u64,
    pub consecutive_failures: u32,
    pub last_seconds: Option<u64>,
    not_before: Timestamp,
    commits_ordered: u64,
    /// How often the log has been lost since it last got a base.
    losses: u32,
}

pub struct Running {
    pub since: Timestamp,
    pub meter: Meter,
    /// The count of commits at which the writer will have dealt with this one.
    commit: Option<u64>,
}

/// Only between units. A rewrite that is running is superseded.
pub fn start(engine: &mut Engine) {
    // Everything up to here is in the base, so it must come before the new increment.
    super::seal(engine);
    engine.keyspace.effects.propagation.forget_selection();
    let (view, options) = (super::freeze(engine), rdb::Options::from(&engine.config));
    let (layout, disk) = (super::layout(engine), engine.storage.disk.clone());
    let meter = Meter::new("Rewriting the log", &view);
    let (log, rewrites) = (&engine.storage.log, &mut engine.storage.rewrites);
    log.send(Order::Rewrite { fresh: !log.is_complete() });
    rewrites.running =
        Some(Running { since: engine.clock.now(), meter: meter.clone(), commit: None });
    (rewrites.started, rewrites.is_scheduled) = (rewrites.started + 1, false);
    let (number, locks) = (rewrites.started, engine.storage.locks.clone());
    let work = move || {
        locks.claim(Claim::Aof, &layout)?;
        let (directory, path) = (&layout.aof_directory, layout.temporary(format!("{number}.base")));
        disk.create_directory(directory).map_err(DiskError::to("create", directory))?;
        let len = snapshot::write(&*disk, &path, view, options, &mut meter.reporter())?;
        Ok((path, len))
    };
    engine.workers.run_apart(work, move |engine, result| written(engine, number, result));
}

fn written(engine: &mut Engine, number: u64, result: Result<(PathBuf, u64), ClaimError>) {
    let rewrites = &mut engine.storage.rewrites;
    let running = rewrites.running.as_mut().filter(|_| number == rewrites.started);
    match (running, result) {
        (Some(running), Ok((path, len))) => {
            rewrites.commits_ordered += 1;
            running.commit = Some(rewrites.commits_ordered);
            engine.storage.log.send(Order::Commit(path, len));
        }
        (Some(_), Err(error)) => end(engine, Some(&error.to_string())),
        (None, Ok((path, _))) => {
            let disk = engine.storage.disk.clone();
            engine.workers.runtime.run(Box::new(move || _ = disk.remove(&path)));
        }
        (None, Err(_)) => {}
    }
}

/// The writer has dealt with a `Commit`.
pub(super) fn committed(engine: &mut Engine) {
    let progress = &engine.storage.log.progress;
    let running = engine.storage.rewrites.running.as_ref();
    if running.is_some_and(|running| running.commit == Some(progress.commits)) {
        end(engine, progress.rewrite_failure.clone().as_deref());
    }
}

/// The writer has given the log up. The data is all in memory, so a new log can be made from it.
pub(super) fn recover_from_loss(engine: &mut Engine) {
    let (log, rewrites) = (&mut engine.storage.log, &mut engine.storage.rewrites);
    let cause = log.progress.loss.clone().unwrap_or_default();
    log.lacks_base |= log.is_on;
    rewrites.losses += 1;
    if log.is_on && rewrites.losses < MAX_LOSSES {
        log::warn!("Writing a new log, for which writes wait: {cause}");
        rewrites.running = None;
        rewrites.is_scheduled = true;
    } else if log.is_on || rewrites.running.is_some() {
        end(engine, Some(&cause));
    }
}

fn end(engine: &mut Engine, failure: Option<&str>) {
    let (log, rewrites, now) =
        (&mut engine.storage.log, &mut engine.storage.rewrites, engine.clock.now());
    rewrites.last_seconds = rewrites.running.take().map(|running| now.seconds_since(running.since));
    if let Some(cause) = failure {
        log::warn!("The log could not be rewritten: {cause}");
        log.base_failure = log.lacks_base().then(|| cause.into());
        // Writes are refused while there is no base, so then there is no backing off.
        let doublings = if log.lacks_base() { 0 } else { rewrites.consecutive_failures.min(16) };
        rewrites.not_before = now.plus_millis((RETRY_MILLIS.0 << doublings).min(RETRY_MILLIS.1));
        rewrites.consecutive_failures += 1;
    } else {
        log::info!("The log has a new base of {} bytes", log.progress.base_size);
        (log.lacks_base, log.base_failure, rewrites.consecutive_failures) = (false, None, 0);
        rewrites.losses = 0;
    }
    if !log.is_on {
        log.send(Order::Stop);
    }
    waiting::retry_all(engine);
}

pub(super) fn cancel(engine: &mut Engine) {
    engine.storage.rewrites.running = None;
}

pub(super) fn start_if_scheduled(engine: &mut Engine) {
    if engine.storage.rewrites.is_scheduled && engine.storage.rewrites.running.is_none() {
        start(engine);
    }
}

pub(super) fn tick(engine: &mut Engine) {
    let (config, log, rewrites) =
        (&engine.config, &engine.storage.log, &mut engine.storage.rewrites);
    if !log.is_on || rewrites.running.is_some() || engine.clock.now() < rewrites.not_before {
        return;
    }
    let (size, base) = (log.progress.size, log.progress.base_size.max(1));
    let growth = size.saturating_sub(base).saturating_mul(100) / base;
    let has_grown = size > config.auto_aof_rewrite_min_size
        && (1..=growth).contains(&config.auto_aof_rewrite_percentage)
        && !engine.shutdown.has_begun();
    rewrites.is_scheduled |= log.lacks_base || has_grown;
}
