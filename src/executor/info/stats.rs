//! The sections of counts, which `CONFIG RESETSTAT` sets to zero.

use super::{Info, each};
use crate::services::Field;
use crate::services::acl::log::Reason;
use crate::services::metrics::{CommandStats, SlowCalls};

pub fn totals(info: &Info, field: Field) {
    let (stats, counts) = (info.metrics.stats(), &info.keyspace.effects.counts);
    let (traffic, closed) = (info.clients.counts(), info.clients.limits.disconnections());
    let [commands, received, sent] = info.metrics.per_second();
    field("total_connections_received", &traffic.connections);
    field("total_commands_processed", &stats.commands_run());
    field("instantaneous_ops_per_sec", &(commands as u64));
    field("total_net_input_bytes", &traffic.bytes_received);
    field("total_net_output_bytes", &traffic.bytes_sent);
    field("total_net_repl_input_bytes", &traffic.replication_received);
    field("total_net_repl_output_bytes", &traffic.replication_sent);
    field("instantaneous_input_kbps", &format_args!("{:.2}", received / 1024.0));
    field("instantaneous_output_kbps", &format_args!("{:.2}", sent / 1024.0));
    field("rejected_connections", &traffic.rejected_connections);
    let syncs = info.replication.stream.replicas.syncs();
    field("sync_full", &syncs.full);
    field("sync_partial_ok", &syncs.partial);
    field("sync_partial_err", &syncs.refused);
    field("expired_subkeys", &counts.expired_fields);
    field("expired_subkeys_active", &stats.fields_expired_actively);
    // Valkey's name for them.
    field("expired_fields", &counts.expired_fields);
    field("expired_keys", &counts.expired_keys);
    field("expired_keys_active", &stats.keys_expired_actively);
    field("evicted_keys", &counts.evicted_keys);
    field("evicted_clients", &closed.evicted);
    let exceeded = ["total_eviction_exceeded_time", "current_eviction_exceeded_time"];
    each(field, exceeded, info.maxmemory.exceeded_millis());
    field("keyspace_hits", &counts.hits);
    field("keyspace_misses", &counts.misses);
    let channels = ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"];
    each(field, channels, info.observers.pubsub.counts());
    // The server never forks.
    each(field, ["latest_fork_usec", "total_forks"], [0, 0]);
    field("migrate_cached_sockets", &info.migrations.connection_count());
    let tracked = ["tracking_total_keys", "tracking_total_items", "tracking_total_prefixes"];
    each(field, tracked, info.observers.tracking.counts());
    field("unexpected_error_replies", &stats.unexpected_errors);
    field("total_error_replies", &stats.errors);
    for (prefix, threads) in
        [("total", &traffic.by_thread[..]), ("io_threaded", &traffic.by_thread[1..])]
    {
        let reads: u64 = threads.iter().map(|calls| calls.reads).sum();
        let writes: u64 = threads.iter().map(|calls| calls.writes).sum();
        field(&format!("{prefix}_reads_processed"), &reads);
        field(&format!("{prefix}_writes_processed"), &writes);
    }
    field("client_query_buffer_limit_disconnections", &closed.for_input);
    field("client_output_buffer_limit_disconnections", &closed.for_output);
    field("eventloop_cycles", &stats.turns);
    field("eventloop_duration_sum", &stats.turn_micros);
    field("eventloop_duration_cmd_sum", &stats.command_micros());
    let slow = stats.slow_calls();
    field("slowlog_commands_count", &slow.count);
    field("slowlog_commands_time_ms_max", &millis(slow.most_micros));
    field("slowlog_commands_time_ms_sum", &millis(slow.total_micros));
    for (cause, reason) in [
        ("auth", Reason::Auth),
        ("cmd", Reason::Command),
        ("key", Reason::Key),
        ("channel", Reason::Channel),
        ("db", Reason::Database),
        ("tls_cert", Reason::Certificate),
    ] {
        field(&format!("acl_access_denied_{cause}"), &info.acl.log.total(reason));
    }
}

pub fn commands(info: &Info, field: Field) {
    for (command, CommandStats { micros, rejected, failed, slow }) in
        info.metrics.stats().used(info.table)
    {
        let (calls, total) = (micros.count(), micros.sum());
        let mean = total as f64 / calls.max(1) as f64;
        let times = format!("calls={calls},usec={total},usec_per_call={mean:.2}");
        let mut line = format!("{times},rejected_calls={rejected},failed_calls={failed}");
        if let SlowCalls { count: count @ 1.., total_micros, most_micros } = *slow {
            let (sum, most) = (millis(total_micros), millis(most_micros));
            line += &format!(
                ",slowlog_count={count},slowlog_time_ms_sum={sum},slowlog_time_ms_max={most}"
            );
        }
        field(&format!("cmdstat_{}", command.name), &line);
    }
}

pub fn errors(info: &Info, field: Field) {
    for (code, count) in &info.metrics.stats().errors_by_code {
        field(&format!("errorstat_{code}"), &format_args!("count={count}"));
    }
}

pub fn latencies(info: &Info, field: Field) {
    let percents = &info.config.latency_tracking_info_percentiles;
    if !info.config.latency_tracking || percents.is_empty() {
        return;
    }
    for (command, stats) in
        info.metrics.stats().used(info.table).filter(|(_, stats)| stats.micros.count() > 0)
    {
        let show = |&percent| format!("p{percent}={}.000", stats.micros.percentile(percent));
        let values: Vec<_> = percents.iter().map(show).collect();
        field(&format!("latency_percentiles_usec_{}", command.name), &values.join(","));
    }
}

fn millis(micros: u64) -> String {
    format!("{:.2}", micros as f64 / 1000.0)
}
