//! A clean stop. Writes are held back, a snapshot is saved if one is wanted, and the log is
//! closed. If the data cannot be made safe, the server says so and goes on serving.

use super::replication::primary;
use super::{Engine, storage, waiting};
use crate::client_id::ClientId;
use crate::clock::Timestamp;
use crate::resp::Error;

pub const FAILED: Error = Error::fixed("ERR Errors trying to SHUTDOWN. Check logs.");

#[derive(Clone, Copy, Default)]
pub struct Options {
    /// Unless it is given, a snapshot is saved if there are `save` rules.
    pub save: Option<bool>,
    /// Stop even if that loses data.
    pub force: bool,
    /// Do not wait for replicas to catch up.
    pub now: bool,
}

#[derive(Default)]
pub enum Stage {
    #[default]
    Serving,
    Stopping {
        force: bool,
        is_saving: bool,
        /// Until when replicas may take to catch up.
        timeout: Timestamp,
        /// Whether the log's writer has been asked if its files are still there.
        has_asked_writer: bool,
        askers: Vec<ClientId>,
    },
    /// `is_mid_unit` when a script was cut short, and what it did must not reach the log.
    Stopped { is_mid_unit: bool },
}

impl Stage {
    #[inline]
    pub fn has_begun(&self) -> bool {
        !matches!(self, Self::Serving)
    }
}

/// Whether the host should now call `storage::close` and exit. Loading and scripts stop for it.
pub fn is_complete(engine: &Engine) -> bool {
    matches!(engine.shutdown, Stage::Stopped { .. })
}

/// For a signal.
pub fn request(engine: &mut Engine) {
    if engine.depth > 0 {
        // Saving now would store half a script, so the signal waits for it.
        return engine.workers.remote.post(request);
    }
    begin(engine, Options::default(), None);
}

pub(super) fn begin(engine: &mut Engine, options: Options, asker: Option<ClientId>) {
    if engine.interlude.is_some() {
        engine.shutdown = Stage::Stopped { is_mid_unit: true };
        return;
    }
    if let Stage::Stopping { force, askers, .. } = &mut engine.shutdown {
        *force |= options.force;
        return askers.extend(asker);
    }
    let is_saving = options.save.unwrap_or(!engine.config.save.is_empty());
    let seconds = if options.now { 0 } else { engine.config.shutdown_timeout };
    let timeout = engine
        .clock
        .now()
        .plus_millis(i64::try_from(seconds).unwrap_or(i64::MAX).saturating_mul(1000));
    primary::ask_for_acknowledgements(engine);
    engine.shutdown = Stage::Stopping {
        force: options.force,
        is_saving,
        timeout,
        has_asked_writer: false,
        askers: Vec::from_iter(asker),
    };
    if is_saving {
        log::info!("Saving a snapshot before stopping");
        storage::snapshots::schedule(engine, Some(Box::new(saved)));
    }
}

fn saved(engine: &mut Engine, succeeded: bool) {
    // This save was for a shutdown that has been aborted, and the next one's is still to come.
    if engine.storage.snapshots.is_busy() {
        return;
    }
    // With a working log, the snapshot is only a second copy.
    let is_safe = succeeded || engine.storage.log.is_complete();
    match &mut engine.shutdown {
        Stage::Stopping { force, is_saving, .. } if is_safe || *force => *is_saving = false,
        _ => _ = abort(engine, "the snapshot could not be saved"),
    }
}

/// Says whether there was a shutdown to abort.
pub(super) fn abort(engine: &mut Engine, cause: &str) -> bool {
    let Stage::Stopping { askers, .. } = &mut engine.shutdown else { return false };
    log::warn!("Not stopping: {cause}. SHUTDOWN NOSAVE FORCE stops regardless.");
    let askers = std::mem::take(askers);
    engine.shutdown = Stage::Serving;
    askers.into_iter().for_each(|id| _ = waiting::resume(engine, id, |_, _| Err(FAILED)));
    waiting::retry_all(engine);
    true
}

pub(super) fn advance(engine: &mut Engine) {
    let Stage::Stopping { force, is_saving: false, timeout, .. } = engine.shutdown else { return };
    if engine.clock.now() < timeout && !primary::all_have_caught_up(engine) {
        return;
    }
    let log = &mut engine.storage.log;
    if let Stage::Stopping { has_asked_writer, .. } = &mut engine.shutdown
        && !std::mem::replace(has_asked_writer, true)
    {
        log.ask_for_report();
    }
    if !force && log.is_on && !log.has_reported() && !log.is_refusing() {
        return;
    }
    if force || !log.lacks_base() {
        engine.shutdown = Stage::Stopped { is_mid_unit: false };
    } else if log.is_refusing() {
        abort(engine, "the log's first base could not be written");
    }
}
