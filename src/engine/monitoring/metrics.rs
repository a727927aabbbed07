//! The Prometheus endpoint: `/metrics`, and `/health`, which says whether to send clients here.

use std::collections::HashMap;

use super::info::{SECTIONS, Subject};
use crate::client_id::ClientId;
use crate::engine::connections::Conversation;
use crate::engine::health::Health;
use crate::engine::{Engine, Host};
use crate::services::clients::{Client, Closing};
use crate::services::metrics::prometheus::{self, Page};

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
    ("aof_current_size", "log_size_bytes", "Size of the log"),
    ("aof_buffer_length", "log_backlog_bytes", "Bytes queued for the log"),
    ("connected_slaves", "replicas", "Connected replicas"),
    ("master_repl_offset", "replication_offset_bytes", "Position in the replication stream"),
    ("master_last_io_seconds_ago", "primary_silence_seconds", "Time since the primary was heard, or -1"),
];

/// One HTTP request and its answer.
pub struct Scrape;

impl Conversation for Scrape {
    fn receive(
        &mut self,
        engine: &mut Engine,
        link: &mut Client,
        _: &mut dyn Host,
        input: &[u8],
    ) -> usize {
        let get = |path: &[u8]| match path {
            b"/metrics" => Some(("200 OK", render(engine))),
            b"/health" => Some(health(engine)),
            _ => None,
        };
        let Some(response) = prometheus::respond(input, get) else { return 0 };
        link.output.reply.raw(response.as_bytes());
        link.closing = Closing::AfterOutput;
        input.len()
    }

    fn closed(self: Box<Self>, _: &mut Engine, _: ClientId, _: &str) {}
}

fn health(engine: &Engine) -> (&'static str, String) {
    let health = Health::of(engine);
    let status = if health.is_ready() { "200 OK" } else { "503 Service Unavailable" };
    (status, format!("{}\n", health.name()))
}

fn render(engine: &Engine) -> String {
    let (mut page, mut fields, now) = (Page::default(), HashMap::new(), engine.clock.now());
    for section in SECTIONS {
        (section.report)(&Subject { engine, caller: None }, &mut |name, value| {
            _ = fields.insert(name.to_owned(), value.to_string())
        });
    }
    for (field, name, help) in FIELDS {
        fields.get(*field).into_iter().for_each(|value| page.single(name, help, value));
    }
    let databases =
        engine.keyspace.databases().iter().enumerate().filter(|(_, database)| !database.is_empty());
    page.family(
        "keys",
        "Keys in each database",
        databases.map(|(db, database)| (format!("db=\"{db}\""), database.len())),
    );
    let commands = || {
        engine
            .metrics
            .stats
            .used(&engine.table)
            .map(|(command, stats)| (format!("command=\"{}\"", command.name), &stats.micros))
    };
    page.family(
        "commands_total",
        "Commands run",
        commands().map(|(labels, micros)| (labels, micros.count())),
    );
    page.describe("command_duration_seconds", "histogram", "Time that commands ran for");
    commands()
        .for_each(|(labels, micros)| page.durations("command_duration_seconds", &labels, micros));
    page.describe("sync_duration_seconds", "histogram", "Time that syncs of the log took");
    page.durations(
        "sync_duration_seconds",
        "",
        &crate::services::aof::sync_times(&engine.storage.log),
    );
    let health = Health::of(engine);
    page.single("ready", "Whether /health answers 200", u8::from(health.is_ready()));
    let refuses = health.fault().is_some();
    page.single("writes_refused", "Whether a fault keeps writes from running", u8::from(refuses));
    let age = now.seconds_since(engine.storage.snapshots.last_saved());
    page.single("snapshot_age_seconds", "Time since the last snapshot, or since the start", age);
    let replicas = || {
        engine.replication.replicas.online().map(|replica| {
            (format!("replica=\"{}:{}\"", replica.host, replica.announced.port), replica)
        })
    };
    let behind = replicas().map(|(labels, replica)| {
        (labels, engine.replication.offset().saturating_sub(replica.applied))
    });
    page.family("replica_lag_bytes", "Bytes that a replica has yet to acknowledge", behind);
    let silence = replicas().map(|(labels, replica)| (labels, now.seconds_since(replica.heard_at)));
    page.family("replica_lag_seconds", "Time since a replica last acknowledged", silence);
    page.0
}
