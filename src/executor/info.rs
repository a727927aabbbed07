//! The sections of `INFO`. A field has Redis's name, and is either measured or absent.

use std::fmt::Display;

use super::client_list::ClientList;
use super::health::Health;
use super::loading::Loading;
use super::observers::Observers;
use crate::clock::{Clock, Timestamp};
use crate::commands::{CommandTable, REDIS_VERSION};
use crate::config::Config;
use crate::keyspace::Keyspace;
use crate::pages::{ceiling, memory};
use crate::services::aof::{self, Aof};
use crate::services::clients::{Client, Clients, Role, Wait};
use crate::services::metrics::{CommandStats, Metrics, process};
use crate::services::replication::{Replication, report};
use crate::services::{Acl, Field, Migrations, Scripts, Snapshots};

pub struct Section {
    pub title: &'static str,
    pub is_default: bool,
    /// Is also given the client that asks, which is checked out meanwhile.
    pub report: fn(&Info, Option<&Client>, Field),
}

const fn section(
    title: &'static str,
    is_default: bool,
    report: fn(&Info, Option<&Client>, Field),
) -> Section {
    Section { title, is_default, report }
}

pub const SECTIONS: &[Section] = &[
    section("Server", true, |info, _, field| info.server(field)),
    section("Clients", true, |info, caller, field| info.connections(caller, field)),
    section("Memory", true, |info, caller, field| info.memory(caller, field)),
    section("Persistence", true, |info, _, field| info.persistence(field)),
    section("Stats", true, |info, _, field| info.stats(field)),
    section("Replication", true, |it, _, field| {
        report::section(it.replication, it.config, it.clients, field)
    }),
    section("CPU", true, |_, _, field| Info::cpu(field)),
    section("Modules", true, |_, _, _| {}),
    section("Commandstats", false, |info, _, field| info.commands(field)),
    section("Errorstats", true, |info, _, field| info.errors(field)),
    section("Latencystats", false, |info, _, field| info.latencies(field)),
    section("Cluster", true, |_, _, field| field("cluster_enabled", &0)),
    section("Keyspace", true, |info, _, field| info.keyspace(field)),
];

/// What is reported on. A report changes nothing, but its reply may have to wait for the writes
/// that it shows.
pub struct Info<'a> {
    pub health: Health,
    pub not_counted_for_eviction: usize,
    pub peak_memory: usize,
    pub clock: &'a Clock,
    pub config: &'a Config,
    pub table: &'a CommandTable,
    pub keyspace: &'a mut Keyspace,
    pub clients: &'a Clients,
    pub observers: &'a Observers,
    pub acl: &'a Acl,
    pub scripts: &'a Scripts,
    pub metrics: &'a Metrics,
    pub aof: &'a Aof,
    pub snapshots: &'a Snapshots,
    pub replication: &'a Replication,
    pub migrations: &'a Migrations,
    pub loading: &'a Loading,
}

impl Info<'_> {
    pub fn client_list(&self) -> ClientList<'_> {
        let Self { clock, clients, observers, acl, .. } = self;
        ClientList { now: clock.now(), clients, observers, acl }
    }

    fn server(&self, field: Field) {
        let (config, now) = (self.config, self.clock.micros());
        let uptime = now.timestamp().seconds_since(self.metrics.started);
        let system = rustix::system::uname();
        let system = [system.sysname(), system.release(), system.machine()];
        field("redis_version", &REDIS_VERSION);
        field("amberkv_version", &env!("CARGO_PKG_VERSION"));
        field("amberkv_health", &self.health.name());
        field("redis_mode", &"standalone");
        field("os", &system.map(|part| part.to_string_lossy()).join(" "));
        field("arch_bits", &usize::BITS);
        field("multiplexing_api", &if cfg!(target_os = "linux") { "epoll" } else { "kqueue" });
        field("process_id", &std::process::id());
        field("process_supervised", &config.supervised.name());
        field("run_id", &self.metrics.run_id);
        field("tcp_port", &if config.port == 0 { config.tls_port } else { config.port });
        field("server_time_usec", &now.0);
        field("uptime_in_seconds", &uptime);
        field("uptime_in_days", &(uptime / (24 * 60 * 60)));
        if let Ok(path) = std::env::current_exe() {
            field("executable", &path.display());
        }
        field("config_file", &config.file.clone().unwrap_or_default().display());
    }

    fn connections(&self, caller: Option<&Client>, field: Field) {
        let all = || self.client_list().connected(caller);
        let count = |test: &dyn Fn(&Client) -> bool| all().filter(|client| test(client)).count();
        let most = |size: fn(&Client) -> usize| all().map(size).max().unwrap_or(0);
        let Observers { tracking, pubsub, .. } = self.observers;
        let (blocking_keys, blocking_on_loss) = self.observers.blocked.key_counts();
        field("connected_clients", &count(&|client| client.role != Role::Replica));
        field("cluster_connections", &0);
        field("maxclients", &self.config.maxclients);
        field("client_recent_max_input_buffer", &most(|client| client.input.bytes.capacity()));
        field("client_recent_max_output_buffer", &most(|client| client.output.unsent()));
        field("blocked_clients", &count(&|it| it.wait.is_some_and(|wait| wait != Wait::Work)));
        field("tracking_clients", &count(&|client| tracking.options(client.id).is_some()));
        field("pubsub_clients", &count(&|client| pubsub.has_subscriber(client.id)));
        field("watching_clients", &self.observers.watches.client_count());
        field("clients_in_timeout_table", &self.clients.waits.timeout_count());
        field("total_watched_keys", &self.observers.watches.key_count());
        field("total_blocking_keys", &blocking_keys);
        field("total_blocking_keys_on_nokey", &blocking_on_loss);
    }

    fn memory(&self, caller: Option<&Client>, field: Field) {
        let (used, resident) = (memory::used(), process::resident_bytes());
        let peak = self.peak_memory.max(used);
        let sizes = [
            ("used_memory", Some(used)),
            ("used_memory_rss", resident),
            ("used_memory_peak", Some(peak)),
            ("total_system_memory", process::system_bytes()),
            ("used_memory_lua", Some(self.scripts.memory())),
            ("used_memory_vm_total", Some(self.scripts.memory())),
            ("maxmemory", Some(self.config.maxmemory)),
            ("memory_ceiling", Some(ceiling::get())),
        ];
        for (name, bytes) in sizes {
            let Some(bytes) = bytes else { continue };
            field(name, &bytes);
            field(&format!("{name}_human"), &human_size(bytes));
        }
        field("maxmemory_policy", &self.config.maxmemory_policy.name());
        field("used_memory_peak_perc", &format_args!("{:.2}%", 100.0 * used as f64 / peak as f64));
        field("used_memory_startup", &self.metrics.startup_memory);
        let scripts = ["number_of_cached_scripts", "number_of_libraries", "number_of_functions"];
        each(field, scripts, self.scripts.counts());
        if let Some(resident) = resident {
            field("mem_fragmentation_ratio", &format_args!("{:.2}", resident as f64 / used as f64));
            field("mem_fragmentation_bytes", &(resident as i64 - used as i64));
        }
        let of_clients = self.client_list().memory(caller);
        each(field, ["mem_clients_slaves", "mem_clients_normal"], of_clients);
        field("mem_not_counted_for_evict", &self.not_counted_for_eviction);
        field("mem_replication_backlog", &self.replication.backlog_bytes());
        field("mem_allocator", &"mimalloc");
        let pending = self.metrics.stats().lazyfree_pending + self.keyspace.effects.garbage.len();
        field("lazyfree_pending_objects", &pending);
        field("lazyfreed_objects", &self.metrics.stats().lazyfreed);
    }

    fn persistence(&self, field: Field) {
        let Self { loading, snapshots, keyspace, .. } = self;
        let percent = |part: f64, whole: f64| format!("{:.2}", 100.0 * part / whole.max(1.0));
        let meter = snapshots.saving().or(self.aof.rewriting());
        let (done, total) = meter.map_or((0, 0), |meter| (meter.done(), meter.total));
        field("loading", &u8::from(loading.since.is_some()));
        field("async_loading", &0);
        field("current_fork_perc", &percent(done as f64, total as f64));
        field("current_save_keys_processed", &done);
        field("current_save_keys_total", &total);
        snapshots.report(keyspace.effects.counts.changes, field);
        field("rdb_last_load_keys_expired", &loading.keys_expired);
        field("rdb_last_load_keys_loaded", &loading.keys_loaded);
        aof::report(self.aof, self.config, keyspace.effects.propagation.unsealed(), field);
        if let Some(since) = loading.since {
            let (loaded, total) = (loading.loaded_bytes as f64, loading.total_bytes as f64);
            let elapsed = self.clock.micros().since(since).as_secs_f64();
            field("loading_start_time", &since.timestamp().seconds());
            field("loading_total_bytes", &loading.total_bytes);
            field("loading_loaded_bytes", &loading.loaded_bytes);
            field("loading_loaded_perc", &percent(loaded, total));
            field("loading_eta_seconds", &((elapsed * (total - loaded) / loaded.max(1.0)) as u64));
        }
    }

    fn stats(&self, field: Field) {
        let (stats, counts) = (self.metrics.stats(), &self.keyspace.effects.counts);
        let (traffic, closed) = (self.clients.counts(), self.clients.limits.disconnections());
        let [commands, received, sent] = self.metrics.per_second();
        field("total_connections_received", &traffic.connections);
        field("total_commands_processed", &stats.commands_run());
        field("instantaneous_ops_per_sec", &(commands as u64));
        field("total_net_input_bytes", &traffic.bytes_received);
        field("total_net_output_bytes", &traffic.bytes_sent);
        field("instantaneous_input_kbps", &format_args!("{:.2}", received / 1024.0));
        field("instantaneous_output_kbps", &format_args!("{:.2}", sent / 1024.0));
        field("rejected_connections", &traffic.rejected_connections);
        let syncs = self.replication.replicas.syncs();
        field("sync_full", &syncs.full);
        field("sync_partial_ok", &syncs.partial);
        field("sync_partial_err", &syncs.refused);
        field("expired_subkeys", &counts.expired_fields);
        field("expired_keys", &counts.expired_keys);
        field("evicted_keys", &counts.evicted_keys);
        field("evicted_clients", &closed.evicted);
        field("keyspace_hits", &counts.hits);
        field("keyspace_misses", &counts.misses);
        let channels = ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"];
        each(field, channels, self.observers.pubsub.counts());
        // The server never forks.
        each(field, ["latest_fork_usec", "total_forks"], [0, 0]);
        field("migrate_cached_sockets", &self.migrations.connection_count());
        let tracked = ["tracking_total_keys", "tracking_total_items", "tracking_total_prefixes"];
        each(field, tracked, self.observers.tracking.counts());
        field("total_error_replies", &stats.errors);
        field("client_query_buffer_limit_disconnections", &closed.for_input);
        field("client_output_buffer_limit_disconnections", &closed.for_output);
        for (cause, count) in ["auth", "cmd", "key", "channel"].iter().zip(self.acl.log.totals()) {
            field(&format!("acl_access_denied_{cause}"), &count);
        }
    }

    fn cpu(field: Field) {
        for (whose, suffix) in [("self", ""), ("thread-self", "_main_thread")] {
            let Some([user, system]) = process::cpu_seconds(whose) else { continue };
            field(&format!("used_cpu_sys{suffix}"), &format_args!("{system:.6}"));
            field(&format!("used_cpu_user{suffix}"), &format_args!("{user:.6}"));
        }
    }

    fn commands(&self, field: Field) {
        for (command, CommandStats { micros, rejected, failed }) in
            self.metrics.stats().used(self.table)
        {
            let (calls, total) = (micros.count(), micros.sum());
            let mean = total as f64 / calls.max(1) as f64;
            let times = format!("calls={calls},usec={total},usec_per_call={mean:.2}");
            let line = format!("{times},rejected_calls={rejected},failed_calls={failed}");
            field(&format!("cmdstat_{}", command.name), &line);
        }
    }

    fn errors(&self, field: Field) {
        for (code, count) in &self.metrics.stats().errors_by_code {
            field(&format!("errorstat_{code}"), &format_args!("count={count}"));
        }
    }

    fn latencies(&self, field: Field) {
        let percents = &self.config.latency_tracking_info_percentiles;
        if !self.config.latency_tracking || percents.is_empty() {
            return;
        }
        for (command, stats) in
            self.metrics.stats().used(self.table).filter(|(_, stats)| stats.micros.count() > 0)
        {
            let show = |&percent| format!("p{percent}={}.000", stats.micros.percentile(percent));
            let values: Vec<_> = percents.iter().map(show).collect();
            field(&format!("latency_percentiles_usec_{}", command.name), &values.join(","));
        }
    }

    fn keyspace(&self, field: Field) {
        let databases = self.keyspace.databases().iter().enumerate();
        for (index, database) in databases.filter(|(_, database)| !database.is_empty()) {
            let (keys, expiring) = (database.len(), database.expiring());
            let left = |expiry: Timestamp| expiry.millis_since(self.clock.now());
            let mean = database.mean_expiry().map_or(0, left).max(0);
            field(&format!("db{index}"), &format!("keys={keys},expires={expiring},avg_ttl={mean}"));
        }
    }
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
