//! The sections of `INFO`. A field has Redis's name, and is either measured or absent.

pub mod keysizes;
pub mod memory;
mod stats;

use std::fmt::Display;

use super::client_list::ClientList;
use super::health::Health;
use super::loading::Loading;
use super::observers::Observers;
use super::pauses::Pauses;
use crate::clock::{Clock, TICK_MILLIS, Timestamp};
use crate::commands::{CommandTable, REDIS_VERSION};
use crate::config::Config;
use crate::keyspace::Keyspace;
use crate::services::aof::{self, Aof};
use crate::services::clients::{Calls, Client, Clients, Role, Scope, Wait};
use crate::services::metrics::{HotKeys, Metrics, Peak, process};
use crate::services::replication::{Replication, report};
use crate::services::{Acl, Cluster, Field, MaxMemory, Migrations, Scripts, Snapshots};

/// A client counts as active for this long after it has sent or been sent something.
const ACTIVE_MILLIS: i64 = 512;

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
    section("Memory", true, memory::report),
    section("Persistence", true, |info, _, field| info.persistence(field)),
    section("Threads", true, |info, caller, field| info.threads(caller, field)),
    section("Stats", true, |info, _, field| stats::totals(info, field)),
    section("Replication", true, |it, _, field| {
        report::section(it.replication, it.config, it.clients, field)
    }),
    section("CPU", true, |_, _, field| Info::cpu(field)),
    section("Hotkeys", true, |info, _, field| info.hotkeys(field)),
    section("Modules", true, |_, _, _| {}),
    section("Commandstats", false, |info, _, field| stats::commands(info, field)),
    section("Errorstats", true, |info, _, field| stats::errors(info, field)),
    section("Latencystats", false, |info, _, field| stats::latencies(info, field)),
    section("Cluster", true, |info, _, field| {
        field("cluster_enabled", &u8::from(info.cluster.is_some()))
    }),
    section("Keyspace", true, |info, _, field| info.keyspace(field)),
];

/// What is reported on. A report changes nothing, but its reply may have to wait for the writes
/// that it shows.
pub struct Info<'a> {
    pub health: Health,
    pub not_counted_for_eviction: usize,
    pub peak_memory: Peak,
    pub pauses: Pauses,
    pub clock: &'a Clock,
    pub config: &'a Config,
    pub table: &'a CommandTable,
    pub keyspace: &'a mut Keyspace,
    pub clients: &'a Clients,
    pub observers: &'a Observers,
    pub acl: &'a Acl,
    pub scripts: &'a Scripts,
    pub metrics: &'a Metrics,
    pub maxmemory: &'a MaxMemory,
    pub aof: &'a Aof,
    pub snapshots: &'a Snapshots,
    pub replication: &'a Replication,
    pub migrations: &'a Migrations,
    pub cluster: Option<&'a Cluster>,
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
        field("redis_mode", &config.mode());
        // Valkey's name for it.
        field("server_mode", &config.mode());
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
        field("hz", &(1000 / TICK_MILLIS));
        if let Ok(path) = std::env::current_exe() {
            field("executable", &path.display());
        }
        field("config_file", &config.file.clone().unwrap_or_default().display());
        field("io_threads_active", &u8::from(self.clients.counts().by_thread.len() > 1));
        field("availability_zone", &String::from_utf8_lossy(&config.availability_zone));
        let addresses = config.bind.iter().map(|address| format!(",bind={address}"));
        let addresses: String = addresses.collect();
        let on_port =
            |name, port| (port != 0).then(|| format!("name={name}{addresses},port={port}"));
        let unix =
            config.unixsocket.as_ref().map(|path| format!("name=unix,bind={}", path.display()));
        let listeners = [on_port("tcp", config.port), unix, on_port("tls", config.tls_port)];
        for (index, listener) in listeners.into_iter().enumerate() {
            listener.into_iter().for_each(|it| field(&format!("listener{index}"), &it));
        }
    }

    fn connections(&self, caller: Option<&Client>, field: Field) {
        let all = || self.client_list().connected(caller);
        let count = |test: &dyn Fn(&Client) -> bool| all().filter(|client| test(client)).count();
        let most = |size: fn(&Client) -> usize| all().map(size).max().unwrap_or(0);
        let Observers { tracking, pubsub, .. } = self.observers;
        let (blocking_keys, blocking_on_loss) = self.observers.blocked.key_counts();
        field("connected_clients", &count(&|client| client.role != Role::Replica));
        field("cluster_connections", &self.cluster.map_or(0, Cluster::link_count));
        field("maxclients", &self.config.maxclients);
        field("client_recent_max_input_buffer", &most(|client| client.input.capacity()));
        field("client_recent_max_output_buffer", &most(|client| client.output.unsent()));
        field("blocked_clients", &count(&|it| it.wait.is_some_and(|wait| wait != Wait::Work)));
        field("tracking_clients", &count(&|client| tracking.options(client.id).is_some()));
        field("pubsub_clients", &count(&|client| pubsub.has_subscriber(client.id)));
        field("watching_clients", &self.observers.watches.client_count());
        field("clients_in_timeout_table", &self.clients.waits.timeout_count());
        let idle_millis =
            |client: &Client| self.clock.now().millis_since(client.activity.active_at);
        field("active_clients", &count(&|client| idle_millis(client) < ACTIVE_MILLIS));
        field("total_watched_keys", &self.observers.watches.key_count());
        field("total_blocking_keys", &blocking_keys);
        field("total_blocking_keys_on_nokey", &blocking_on_loss);
        self.pause(field);
    }

    fn pause(&self, field: Field) {
        let reason = match self.pauses {
            Pauses { shutdown: true, .. } => "shutdown_in_progress",
            Pauses { failover: true, .. } => "failover_in_progress",
            Pauses { by_command: Some(_), .. } => "client_pause",
            _ => "none",
        };
        let actions = match self.pauses.by_command {
            Some(Scope::All) => "all",
            _ if self.pauses.stop_all_writes() => "write",
            _ => "none",
        };
        let left = self.clients.pause.end().map_or(0, |end| end.millis_since(self.clock.now()));
        field("paused_reason", &reason);
        field("paused_actions", &actions);
        field("paused_timeout_milliseconds", &left.max(0));
    }

    fn threads(&self, caller: Option<&Client>, field: Field) {
        let (by_thread, list) = (&self.clients.counts().by_thread, self.client_list());
        let mut clients = vec![0; by_thread.len()];
        list.connected(caller).for_each(|client| clients[client.io_thread] += 1);
        for (number, (clients, Calls { reads, writes })) in
            clients.iter().zip(by_thread).enumerate()
        {
            let figures = format_args!("clients={clients},reads={reads},writes={writes}");
            field(&format!("io_thread_{number}"), &figures);
        }
    }

    fn hotkeys(&self, field: Field) {
        if !matches!(self.metrics.hotkeys, HotKeys::Off) {
            field("hotkeys-tracking-active", &u8::from(self.metrics.hotkeys.is_active()));
        }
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

    fn cpu(field: Field) {
        for (seconds, suffix) in [
            (process::cpu_seconds("self"), ""),
            (process::cpu_seconds_of_children(), "_children"),
            (process::cpu_seconds("thread-self"), "_main_thread"),
        ] {
            let Some([user, system]) = seconds else { continue };
            field(&format!("used_cpu_sys{suffix}"), &format_args!("{system:.6}"));
            field(&format!("used_cpu_user{suffix}"), &format_args!("{user:.6}"));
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

fn each<const N: usize>(field: Field, names: [&str; N], values: [impl Display; N]) {
    names.into_iter().zip(values).for_each(|(name, value)| field(name, &value));
}
