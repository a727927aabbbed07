//! The AOF as `INFO` and the metrics show it.

use super::Aof;
use crate::config::Config;
use crate::histogram::Histogram;
use crate::persist::AofHandle;
use crate::services::{Field, or_minus_one, status};

/// `unsealed` is how many bytes have yet to be handed to the AOF.
pub fn report(aof: &Aof, config: &Config, unsealed: usize, field: Field) {
    let (rewrites, progress) = (&aof.rewrites, &aof.writer.progress);
    let running_for = rewrites.running.as_ref().map(|it| aof.clock.now().seconds_since(it.since));
    let is_requested = config.appendonly && !aof.is_on();
    field("aof_enabled", &u8::from(config.appendonly));
    field("aof_rewrite_in_progress", &u8::from(running_for.is_some()));
    field("aof_rewrite_scheduled", &u8::from(rewrites.is_scheduled || is_requested));
    field("aof_last_rewrite_time_sec", &or_minus_one(rewrites.last_seconds));
    field("aof_current_rewrite_time_sec", &or_minus_one(running_for));
    field("aof_last_bgrewrite_status", &status(rewrites.consecutive_failures > 0));
    field("aof_rewrites", &rewrites.count());
    field("aof_rewrites_consecutive_failures", &rewrites.consecutive_failures);
    field("aof_last_write_status", &status(aof.refusal().is_some()));
    let Some(handle) = aof.writer.handle.as_ref().filter(|_| aof.is_on()) else { return };
    let figures = handle.figures();
    field("aof_current_size", &progress.size);
    field("aof_base_size", &progress.base_size);
    field("aof_pending_rewrite", &u8::from(rewrites.is_scheduled));
    field("aof_buffer_length", &(aof.buffered() + unsealed));
    field("aof_pending_bio_fsync", &u8::from(progress.is_syncing));
    field("aof_delayed_fsync", &aof.writer.delays);
    field("aof_syncs", &figures.sync_micros.count());
    for (name, histogram) in
        [("aof_sync_usec", figures.sync_micros), ("aof_batch_bytes", figures.bytes_per_sync)]
    {
        for (suffix, percentile) in [("p50", 50.0), ("p99", 99.0), ("max", 100.0)] {
            field(&format!("{name}_{suffix}"), &histogram.percentile(percentile));
        }
    }
}

/// In microseconds.
pub fn sync_times(aof: &Aof) -> Histogram {
    aof.writer.handle.as_ref().map(AofHandle::figures).unwrap_or_default().sync_micros
}
