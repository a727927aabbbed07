//! The persistence section of `INFO`.

use std::fmt::Display;

use super::super::Engine;

/// Calls `field` with each name and value.
pub fn persistence(engine: &Engine, field: &mut dyn FnMut(&str, &dyn Display)) {
    let super::Storage { log, snapshots, loading, .. } = &engine.storage;
    let effects = &engine.keyspace.effects;
    let percent = |part: f64, whole: f64| format!("{:.2}", 100.0 * part / whole.max(1.0));
    let meter = snapshots.saving().or(log.rewriting());
    let (done, total) = meter.map_or((0, 0), |meter| (meter.done(), meter.total));

    field("loading", &u8::from(loading.since.is_some()));
    field("async_loading", &0);
    field("current_fork_perc", &percent(done as f64, total as f64));
    field("current_save_keys_processed", &done);
    field("current_save_keys_total", &total);
    snapshots.report(effects.counts.changes, field);
    field("rdb_last_load_keys_expired", &loading.keys_expired);
    field("rdb_last_load_keys_loaded", &loading.keys_loaded);
    crate::services::aof::report(log, &engine.config, effects.propagation.unsealed(), field);
    if let Some(since) = loading.since {
        let (loaded, total) = (loading.loaded_bytes as f64, loading.total_bytes as f64);
        let elapsed = engine.clock.micros().since(since).as_secs_f64();
        field("loading_start_time", &since.timestamp().seconds());
        field("loading_total_bytes", &loading.total_bytes);
        field("loading_loaded_bytes", &loading.loaded_bytes);
        field("loading_loaded_perc", &percent(loaded, total));
        field("loading_eta_seconds", &((elapsed * (total - loaded) / loaded.max(1.0)) as u64));
    }
}
