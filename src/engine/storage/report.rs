//! The persistence section of `INFO`.

use std::fmt::Display;

use super::super::Engine;

/// Calls `field` with each name and value.
pub fn persistence(engine: &Engine, field: &mut dyn FnMut(&str, &dyn Display)) {
    let super::Storage { log, rewrites, snapshots, loading, .. } = &engine.storage;
    let (now, effects) = (engine.clock.now(), &engine.keyspace.effects);
    let seconds = |seconds: Option<u64>| seconds.map_or(-1, |seconds| seconds as i64);
    let status = |failed: bool| if failed { "err" } else { "ok" };
    let percent = |part: f64, whole: f64| format!("{:.2}", 100.0 * part / whole.max(1.0));
    let (saving, rewriting) = (snapshots.running.as_ref(), rewrites.running.as_ref());
    let meter = saving.map(|running| &running.meter).or(rewriting.map(|running| &running.meter));
    let (done, total) = meter.map_or((0, 0), |meter| (meter.done(), meter.total));

    field("loading", &u8::from(loading.since.is_some()));
    field("async_loading", &0);
    field("current_fork_perc", &percent(done as f64, total as f64));
    field("current_save_keys_processed", &done);
    field("current_save_keys_total", &total);
    field("rdb_changes_since_last_save", &(effects.counts.changes - snapshots.saved_changes));
    field("rdb_bgsave_in_progress", &u8::from(snapshots.is_busy()));
    field("rdb_last_save_time", &snapshots.last_saved.seconds());
    field("rdb_last_bgsave_status", &status(snapshots.last_failed));
    field("rdb_last_bgsave_time_sec", &seconds(snapshots.last_seconds));
    field(
        "rdb_current_bgsave_time_sec",
        &seconds(saving.map(|running| now.seconds_since(running.since))),
    );
    field("rdb_saves", &snapshots.started);
    field("rdb_last_freeze_usec", &snapshots.last_freeze_micros);
    field("rdb_last_load_keys_expired", &loading.keys_expired);
    field("rdb_last_load_keys_loaded", &loading.keys_loaded);
    field("aof_enabled", &u8::from(engine.config.appendonly));
    field("aof_rewrite_in_progress", &u8::from(rewriting.is_some()));
    field(
        "aof_rewrite_scheduled",
        &u8::from(rewrites.is_scheduled || engine.config.appendonly && !log.is_on),
    );
    field("aof_last_rewrite_time_sec", &seconds(rewrites.last_seconds));
    field(
        "aof_current_rewrite_time_sec",
        &seconds(rewriting.map(|running| now.seconds_since(running.since))),
    );
    field("aof_last_bgrewrite_status", &status(rewrites.consecutive_failures > 0));
    field("aof_rewrites", &rewrites.started);
    field("aof_rewrites_consecutive_failures", &rewrites.consecutive_failures);
    field("aof_last_write_status", &status(log.is_refusing()));
    if log.is_on {
        let figures = log.figures();
        field("aof_current_size", &log.progress.size);
        field("aof_base_size", &log.progress.base_size);
        field("aof_pending_rewrite", &u8::from(rewrites.is_scheduled));
        field("aof_buffer_length", &(log.backlog() + effects.propagation.unsealed() as u64));
        field("aof_pending_bio_fsync", &u8::from(log.progress.is_syncing));
        field("aof_delayed_fsync", &log.delays);
        field("aof_syncs", &figures.sync_micros.count());
        for (name, histogram) in
            [("aof_sync_usec", figures.sync_micros), ("aof_batch_bytes", figures.bytes_per_sync)]
        {
            for (suffix, percentile) in [("p50", 50.0), ("p99", 99.0), ("max", 100.0)] {
                field(&format!("{name}_{suffix}"), &histogram.percentile(percentile));
            }
        }
    }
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
