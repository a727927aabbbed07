//! The sections of `INFO`. A field has Redis's name, and is either measured or absent.

use std::fmt::Display;

use super::{REDIS_VERSION, clients, process};
use crate::engine::health::Health;
use crate::engine::{Engine, memory_limit, replication, storage};
use crate::resp::Args;
use crate::services::clients::Wait;
use crate::services::clients::{Client, Role};
use crate::services::metrics::CommandStats;

/// Takes a field's name and value.
pub type Field<'a> = &'a mut dyn FnMut(&str, &dyn Display);

/// What is reported on.
pub struct Subject<'a> {
    pub engine: &'a Engine,
    /// The client that asks, which is checked out of the engine meanwhile.
    pub caller: Option<&'a Client>,
}

pub struct Section {
    pub title: &'static str,
    is_default: bool,
    pub report: fn(&Subject, Field),
}

impl Section {
    pub fn shows_writes(&self) -> bool {
        self.title == "Keyspace"
    }
}

#[rustfmt::skip]
pub const SECTIONS: &[Section] = &[
    Section { title: "Server", is_default: true, report: server },
    Section { title: "Clients", is_default: true, report: connections },
    Section { title: "Memory", is_default: true, report: memory },
    Section { title: "Persistence", is_default: true, report: persistence },
    Section { title: "Stats", is_default: true, report: stats },
    Section { title: "Replication", is_default: true, report: copies },
    Section { title: "CPU", is_default: true, report: cpu },
    Section { title: "Modules", is_default: true, report: |_, _| {} },
    Section { title: "Commandstats", is_default: false, report: commands },
    Section { title: "Errorstats", is_default: true, report: errors },
    Section { title: "Latencystats", is_default: false, report: latencies },
    Section { title: "Cluster", is_default: true, report: |_, field| field("cluster_enabled", &0) },
    Section { title: "Keyspace", is_default: true, report: keyspace },
];

/// The sections that the arguments of `INFO` ask for, each once.
pub fn choose(names: Args) -> Vec<&'static Section> {
    let has = |word: &str| names.into_iter().any(|name| name.eq_ignore_ascii_case(word.as_bytes()));
    let (all, default) = (has("all") || has("everything"), names.is_empty() || has("default"));
    let is_chosen = |section: &&Section| all || default && section.is_default || has(section.title);
    SECTIONS.iter().filter(is_chosen).collect()
}

pub fn render(subject: &Subject, sections: &[&Section]) -> String {
    let texts = sections.iter().map(|section| {
        let mut text = format!("# {}\r\n", section.title);
        (section.report)(subject, &mut |name, value| {
            // A path may hold line breaks, which would pose as further fields.
            text += &format!("{name}:{value}").replace(['\r', '\n'], " ");
            text += "\r\n";
        });
        text
    });
    texts.collect::<Vec<_>>().join("\r\n")
}

fn server(Subject { engine, .. }: &Subject, field: Field) {
    let Engine { config, metrics: monitoring, .. } = engine;
    let now = engine.clock.micros();
    let uptime = now.timestamp().seconds_since(monitoring.started);
    let system = rustix::system::uname();
    let system = [system.sysname(), system.release(), system.machine()];
    field("redis_version", &REDIS_VERSION);
    field("amberkv_version", &env!("CARGO_PKG_VERSION"));
    field("amberkv_health", &Health::of(engine).name());
    field("redis_mode", &"standalone");
    field("os", &system.map(|part| part.to_string_lossy()).join(" "));
    field("arch_bits", &usize::BITS);
    field("multiplexing_api", &if cfg!(target_os = "linux") { "epoll" } else { "kqueue" });
    field("process_id", &std::process::id());
    field("process_supervised", &config.supervised.name());
    field("run_id", &monitoring.run_id);
    field("tcp_port", &if config.port == 0 { config.tls_port } else { config.port });
    field("server_time_usec", &now.0);
    field("uptime_in_seconds", &uptime);
    field("uptime_in_days", &(uptime / (24 * 60 * 60)));
    if let Ok(path) = std::env::current_exe() {
        field("executable", &path.display());
    }
    field("config_file", &config.file.clone().unwrap_or_default().display());
}

fn connections(Subject { engine, caller }: &Subject, field: Field) {
    let all = || clients::connected(engine, *caller);
    let count = |test: fn(&Client) -> bool| all().filter(|client| test(client)).count();
    let most = |size: fn(&Client) -> usize| all().map(size).max().unwrap_or(0);
    let is_blocked =
        |client: &Client| client.wait.as_ref().is_some_and(|wait| !matches!(wait, Wait::Work));
    let (blocking_keys, blocking_on_loss) = engine.observers.blocked.key_counts();
    field("connected_clients", &count(|client| client.role != Role::Replica));
    field("cluster_connections", &0);
    field("maxclients", &engine.config.maxclients);
    field("client_recent_max_input_buffer", &most(|client| client.input.bytes.capacity()));
    field("client_recent_max_output_buffer", &most(|client| client.output.unsent()));
    field("blocked_clients", &count(is_blocked));
    field(
        "tracking_clients",
        &all().filter(|it| engine.observers.tracking.options(it.id).is_some()).count(),
    );
    field(
        "pubsub_clients",
        &all().filter(|it| engine.observers.pubsub.has_subscriber(it.id)).count(),
    );
    field("watching_clients", &engine.observers.watches.client_count());
    field("clients_in_timeout_table", &engine.clients.waits.timeout_count());
    field("total_watched_keys", &engine.observers.watches.key_count());
    field("total_blocking_keys", &blocking_keys);
    field("total_blocking_keys_on_nokey", &blocking_on_loss);
}

fn memory(Subject { engine, caller }: &Subject, field: Field) {
    let (used, resident) = (crate::pages::memory::used(), process::resident_bytes());
    let peak = engine.peak_memory.max(used);
    let sizes = [
        ("used_memory", Some(used)),
        ("used_memory_rss", resident),
        ("used_memory_peak", Some(peak)),
        ("total_system_memory", process::system_bytes()),
        ("used_memory_lua", Some(engine.scripts.memory())),
        ("used_memory_vm_total", Some(engine.scripts.memory())),
        ("maxmemory", Some(engine.config.maxmemory)),
        ("memory_ceiling", Some(crate::pages::ceiling::get())),
    ];
    for (name, bytes) in sizes {
        let Some(bytes) = bytes else { continue };
        field(name, &bytes);
        field(&format!("{name}_human"), &human_size(bytes));
    }
    field("maxmemory_policy", &engine.config.maxmemory_policy.name());
    field("used_memory_peak_perc", &format_args!("{:.2}%", 100.0 * used as f64 / peak as f64));
    field("used_memory_startup", &engine.metrics.startup_memory);
    let scripts = ["number_of_cached_scripts", "number_of_libraries", "number_of_functions"];
    each(field, scripts, engine.scripts.counts());
    if let Some(resident) = resident {
        field("mem_fragmentation_ratio", &format_args!("{:.2}", resident as f64 / used as f64));
        field("mem_fragmentation_bytes", &(resident as i64 - used as i64));
    }
    each(
        field,
        ["mem_clients_slaves", "mem_clients_normal"],
        clients::client_memory(engine, *caller),
    );
    field("mem_not_counted_for_evict", &memory_limit::not_counted(engine));
    field("mem_replication_backlog", &engine.replication.backlog_bytes());
    field("mem_allocator", &"mimalloc");
    field(
        "lazyfree_pending_objects",
        &(engine.schedule.being_freed + engine.keyspace.effects.garbage.len()),
    );
    field("lazyfreed_objects", &engine.metrics.stats.freed_off_the_loop);
}

fn human_size(bytes: usize) -> String {
    match (bytes | 1).ilog(1024) {
        0 => format!("{bytes}B"),
        power => {
            let unit = char::from(b"KMGTPE"[power as usize - 1]);
            format!("{:.2}{unit}", bytes as f64 / 1024f64.powi(power as i32))
        }
    }
}

fn each<const N: usize>(field: Field, names: [&str; N], values: [impl Display; N]) {
    names.into_iter().zip(values).for_each(|(name, value)| field(name, &value));
}

fn persistence(subject: &Subject, field: Field) {
    storage::report::persistence(subject.engine, field);
}

fn stats(Subject { engine, .. }: &Subject, field: Field) {
    let (stats, counts) = (&engine.metrics.stats, &engine.keyspace.effects.counts);
    let [commands, received, sent] = engine.metrics.per_second();
    field("total_connections_received", &engine.clients.counts.connections);
    field("total_commands_processed", &stats.commands_run());
    field("instantaneous_ops_per_sec", &(commands as u64));
    field("total_net_input_bytes", &engine.clients.counts.bytes_received);
    field("total_net_output_bytes", &engine.clients.counts.bytes_sent);
    field("instantaneous_input_kbps", &format_args!("{:.2}", received / 1024.0));
    field("instantaneous_output_kbps", &format_args!("{:.2}", sent / 1024.0));
    field("rejected_connections", &engine.clients.counts.rejected_connections);
    let replicas = &engine.replication.replicas;
    field("sync_full", &replicas.full_syncs);
    field("sync_partial_ok", &replicas.partial_syncs);
    field("sync_partial_err", &replicas.refused_partial_syncs);
    field("expired_subkeys", &counts.expired_fields);
    field("expired_keys", &counts.expired_keys);
    field("evicted_keys", &counts.evicted_keys);
    field("evicted_clients", &engine.clients.limits.disconnections.evicted);
    field("keyspace_hits", &counts.hits);
    field("keyspace_misses", &counts.misses);
    let channels = ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"];
    each(field, channels, engine.observers.pubsub.counts());
    // The server never forks.
    each(field, ["latest_fork_usec", "total_forks"], [0, 0]);
    field("migrate_cached_sockets", &engine.migrations.open_links());
    let tracked = ["tracking_total_keys", "tracking_total_items", "tracking_total_prefixes"];
    each(field, tracked, engine.observers.tracking.counts());
    field("total_error_replies", &stats.errors);
    field(
        "client_query_buffer_limit_disconnections",
        &engine.clients.limits.disconnections.for_input,
    );
    field(
        "client_output_buffer_limit_disconnections",
        &engine.clients.limits.disconnections.for_output,
    );
    for (cause, count) in ["auth", "cmd", "key", "channel"].iter().zip(engine.acl.log.totals()) {
        field(&format!("acl_access_denied_{cause}"), &count);
    }
}

fn copies(subject: &Subject, field: Field) {
    replication::report::section(subject.engine, field);
}

fn cpu(_: &Subject, field: Field) {
    for (whose, suffix) in [("self", ""), ("thread-self", "_main_thread")] {
        let Some([user, system]) = process::cpu_seconds(whose) else { continue };
        field(&format!("used_cpu_sys{suffix}"), &format_args!("{system:.6}"));
        field(&format!("used_cpu_user{suffix}"), &format_args!("{user:.6}"));
    }
}

fn commands(subject: &Subject, field: Field) {
    for (command, CommandStats { micros, rejected, failed }) in
        subject.engine.metrics.stats.used(&subject.engine.table)
    {
        let (calls, total) = (micros.count(), micros.sum());
        let mean = total as f64 / calls.max(1) as f64;
        field(
            &format!("cmdstat_{}", command.name),
            &format_args!(
                "calls={calls},usec={total},usec_per_call={mean:.2},\
                 rejected_calls={rejected},failed_calls={failed}"
            ),
        );
    }
}

fn errors(subject: &Subject, field: Field) {
    for (code, count) in &subject.engine.metrics.stats.errors_by_code {
        field(&format!("errorstat_{code}"), &format_args!("count={count}"));
    }
}

fn latencies(Subject { engine, .. }: &Subject, field: Field) {
    let percents = &engine.config.latency_tracking_info_percentiles;
    if !engine.config.latency_tracking || percents.is_empty() {
        return;
    }
    for (command, stats) in
        engine.metrics.stats.used(&engine.table).filter(|(_, stats)| stats.micros.count() > 0)
    {
        let show = |&percent| format!("p{percent}={}.000", stats.micros.percentile(percent));
        let values: Vec<_> = percents.iter().map(show).collect();
        field(&format!("latency_percentiles_usec_{}", command.name), &values.join(","));
    }
}

fn keyspace(Subject { engine, .. }: &Subject, field: Field) {
    let databases = engine.keyspace.databases().iter().enumerate();
    for (index, database) in databases.filter(|(_, database)| !database.is_empty()) {
        let (keys, expiring) = (database.len(), database.expiring());
        let left = |expiry: crate::clock::Timestamp| expiry.millis_since(engine.clock.now());
        let mean = database.mean_expiry().map_or(0, left).max(0);
        field(
            &format!("db{index}"),
            &format_args!("keys={keys},expires={expiring},avg_ttl={mean}"),
        );
    }
}
