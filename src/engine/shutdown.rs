//! Joins a shutdown to the parts that it waits for.

use super::replication::primary;
use super::{ClientId, Engine, waiting};
pub use crate::services::shutdown::{FAILED, Options, Stage};
use crate::services::snapshots::Waiter;

pub fn is_complete(engine: &Engine) -> bool {
    engine.shutdown.is_complete()
}

/// For a signal.
pub fn request(engine: &mut Engine) {
    engine.shutdown.is_signalled = engine.depth > 0;
    if engine.depth == 0 {
        begin(engine, Options::default(), None);
    }
}

pub(super) fn begin(engine: &mut Engine, options: Options, asker: Option<ClientId>) {
    if engine.interlude.is_some() {
        engine.shutdown.cut_short();
    } else if engine.shutdown.begin(options, asker, &engine.config, engine.clock.now()) {
        primary::ask_for_acknowledgements(engine);
        if engine.shutdown.stage() == Stage::Saving {
            log::info!("Saving a snapshot before stopping");
            engine.storage.snapshots.schedule(Some(Waiter::Shutdown));
        }
    }
}

pub(super) fn tell(engine: &mut Engine, askers: Option<Vec<ClientId>>) -> bool {
    let Some(askers) = askers else { return false };
    askers.into_iter().for_each(|id| _ = waiting::resume(engine, id, |_, _| Err(FAILED)));
    waiting::retry_all(engine);
    true
}

pub(super) fn abort(engine: &mut Engine, cause: &str) -> bool {
    let askers = engine.shutdown.abort(cause);
    tell(engine, askers)
}

pub(super) fn advance(engine: &mut Engine) {
    if engine.shutdown.is_signalled {
        request(engine);
    }
    if engine.shutdown.await_replicas(primary::all_have_caught_up(engine), engine.clock.now()) {
        engine.storage.log.ask_for_report();
    }
    let askers = engine.shutdown.await_aof(engine.storage.log.is_safe_to_close());
    tell(engine, askers);
}
