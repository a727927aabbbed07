//! The Prometheus endpoint: `/metrics`, and `/health`, which says whether to send clients here.

use std::collections::HashMap;
use std::fmt::Display;

use super::info::{Info, SECTIONS};
use crate::services::aof;
use crate::services::metrics::prometheus::{self, Page};
use crate::services::replication::report;

/// The fields of `INFO` that are exported as they are. A name that ends in `_total` is a counter.
#[rustfmt::skip]
const FIELDS: &[(&str, &str, &str)] = &[
    ("uptime_in_seconds", "uptime_seconds", "Time since the server started"),
    ("loading", "loading", "Whether data is being loaded"),
    ("connected_clients", "connected_clients", "Open connections"),
    ("blocked_clients", "blocked_clients", "Connections that wait for something"),
    ("total_connections_received", "connections_total", "Connections accepted"),
    ("rejected_connections", "rejected_connections_total", "Connections turned away"),
    ("total_net_input_bytes", "received_bytes_total", "Bytes read from the network"),
    ("total_net_output_bytes", "sent_bytes_total", "Bytes written to the network"),
    ("total_error_replies", "errors_total", "Error replies"),
    ("keyspace_hits", "keyspace_hits_total", "Reads that found their key"),
    ("keyspace_misses", "keyspace_misses_total", "Reads that did not"),
    ("expired_keys", "expired_keys_total", "Keys that expired"),
    ("evicted_keys", "evicted_keys_total", "Keys evicted for maxmemory"),
    ("evicted_clients", "evicted_clients_total", "Connections closed for the memory that they took"),
    ("used_memory", "memory_used_bytes", "Memory in use"),
    ("used_memory_rss", "memory_resident_bytes", "Resident memory"),
    ("maxmemory", "memory_limit_bytes", "maxmemory, or 0"),
    ("memory_ceiling", "memory_ceiling_bytes", "The most memory that the system would give"),
    ("rdb_changes_since_last_save", "unsaved_changes", "Changes since the last snapshot"),
    ("aof_current_size", "log_size_bytes", "Size of the AOF"),
    ("aof_buffer_length", "log_backlog_bytes", "Bytes queued for the AOF"),
    ("connected_slaves", "replicas", "Connected replicas"),
    ("master_repl_offset", "replication_offset_bytes", "Position in the replication stream"),
    ("master_last_io_seconds_ago", "primary_silence_seconds", "Time since the primary was heard, or -1"),
    ("epoch", "epoch", "The newest epoch that this server has joined"),
    ("confirmed_offset", "confirmed_offset_bytes", "Position that enough replicas have synced"),
    ("waiting_writes", "waiting_writes", "Writes that replicas have yet to confirm"),
];

/// The response to an HTTP request, once `input` has all of it.
pub fn respond(info: &Info, input: &[u8]) -> Option<String> {
    let status = if info.health.is_ready() { "200 OK" } else { "503 Service Unavailable" };
    prometheus::respond(input, |path| match path {
        b"/metrics" => Some(("200 OK", render(info))),
        b"/health" => Some((status, format!("{}\n", info.health.name()))),
        _ => None,
    })
}

fn render(info: &Info) -> String {
    let (mut page, mut fields, now) = (Page::default(), HashMap::new(), info.clock.now());
    let mut keep =
        |name: &str, value: &dyn Display| _ = fields.insert(name.to_owned(), value.to_string());
    SECTIONS.iter().for_each(|section| (section.report)(info, None, &mut keep));
    for (field, name, help) in FIELDS {
        fields.get(*field).into_iter().for_each(|value| page.single(name, help, value));
    }

    let databases = info.keyspace.databases().iter().enumerate().filter(|(_, it)| !it.is_empty());
    let keys = databases.map(|(db, database)| (format!("db=\"{db}\""), database.len()));
    page.family("keys", "Keys in each database", keys.collect());

    let used = || info.metrics.stats().used(info.table);
    let commands = || used().map(|(it, stats)| (format!("command=\"{}\"", it.name), &stats.micros));
    let counts = commands().map(|(labels, it)| (labels, it.count()));
    page.family("commands_total", "Commands run", counts.collect());
    page.describe("command_duration_seconds", "histogram", "Time that commands ran for");
    commands().for_each(|(labels, it)| page.durations("command_duration_seconds", &labels, it));
    page.describe("sync_duration_seconds", "histogram", "Time that syncs of the AOF took");
    page.durations("sync_duration_seconds", "", &aof::sync_times(info.aof));
    if let Some(times) = report::confirmation_times(info.replication) {
        let help = "Time until replicas had confirmed a batch of writes";
        page.describe("confirm_duration_seconds", "histogram", help);
        page.durations("confirm_duration_seconds", "", times);
    }

    page.single("ready", "Whether /health answers 200", u8::from(info.health.is_ready()));
    let refuses = info.health.fault().is_some();
    page.single("writes_refused", "Whether a fault keeps writes from running", u8::from(refuses));
    let age = now.seconds_since(info.snapshots.last_saved());
    page.single("snapshot_age_seconds", "Time since the last snapshot, or since the start", age);

    let (online, offset) =
        (|| info.replication.stream.replicas.online(), info.replication.stream.position().offset);
    let replicas = || online().map(|it| (format!("replica=\"{}\"", it.address()), it));
    let behind = replicas().map(|(labels, it)| (labels, offset.saturating_sub(it.applied)));
    let help = "Bytes that a replica has yet to acknowledge";
    page.family("replica_lag_bytes", help, behind.collect());
    let silence = replicas().map(|(labels, it)| (labels, now.seconds_since(it.heard_at)));
    page.family("replica_lag_seconds", "Time since a replica last acknowledged", silence.collect());
    page.0
}
