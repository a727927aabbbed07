//! What an operator can see: `INFO`, the slow log, latency spikes and `MONITOR`.
//!
//! The hooks run for every command, and cost a comparison or two while nobody is watching. No
//! password reaches the slow log or a monitor.

mod clients;
mod feed;
pub mod info;
mod metrics;
mod process;
mod rates;
mod redaction;

mod slow_log;
mod spikes;

pub use self::clients::{client_memory, connected, describe};
pub use self::metrics::Scrape;
pub use self::process::resident_bytes;
use super::Engine;
use super::client::{Client, ClientId, Role};
use crate::clock::Timestamp;
use crate::commands::CommandRef;
use crate::commands::Flag;
use crate::pages::memory;
use crate::resp::Args;

/// The version of Redis whose commands this server has. Clients choose features by it.
pub const REDIS_VERSION: &str = "7.4.0";

pub struct Monitoring {
    started: Timestamp,
    /// Tells this run of the server from every other.
    run_id: String,
    /// Bytes in use before any data was loaded.
    pub startup_memory: usize,
    /// The most bytes in use at any tick or `INFO`.
    pub peak_memory: usize,
    rates: rates::Rates,
    monitors: Vec<ClientId>,
    pub slow_log: slow_log::SlowLog,
    pub spikes: spikes::Spikes,
}

impl Monitoring {
    pub fn new(started: Timestamp, random: &mut fastrand::Rng) -> Self {
        Self {
            started,
            run_id: (0..40).map(|_| random.digit(16)).collect(),
            startup_memory: memory::used(),
            peak_memory: 0,
            rates: Default::default(),
            monitors: Vec::new(),
            slow_log: Default::default(),
            spikes: Default::default(),
        }
    }
}

/// Called once before each command runs, also inside a transaction or a script.
#[inline]
pub fn before_command(engine: &mut Engine, client: &Client, command: CommandRef, args: Args) {
    if !engine.monitoring.monitors.is_empty() && !feed::follows_its_effects(command) {
        feed::show(engine, client, command, args);
    }
}

/// Called after each run of a command, except the log's.
#[inline]
pub fn after_command(
    engine: &mut Engine,
    client: &Client,
    command: CommandRef,
    args: Args,
    micros: u64,
) {
    // A threshold of -1, for never, becomes the largest there is.
    if micros >= engine.config.slowlog_log_slower_than as u64 && !command.is(Flag::SkipSlowlog) {
        slow_log::record(engine, client, command, args, micros);
    }
    if engine.config.latency_monitor_threshold != 0 {
        let event = if command.is(Flag::Fast) { "fast-command" } else { "command" };
        record_latency(engine, event, micros);
    }
    if !engine.monitoring.monitors.is_empty() && feed::follows_its_effects(command) {
        feed::show(engine, client, command, args);
    }
}

/// Records for `LATENCY` that an event took `micros`, if that reaches the threshold.
pub fn record_latency(engine: &mut Engine, event: &'static str, micros: u64) {
    let (millis, threshold) = (micros / 1000, engine.config.latency_monitor_threshold);
    if threshold != 0 && millis >= threshold {
        engine.monitoring.spikes.record(event, engine.clock.now(), millis);
    }
}

/// Ten times a second.
pub fn tick(engine: &mut Engine) {
    note_memory(engine);
    engine.monitoring.rates.sample(engine.clock.micros(), &engine.stats);
}

pub fn note_memory(engine: &mut Engine) {
    engine.monitoring.peak_memory = engine.monitoring.peak_memory.max(memory::used());
}

/// For `CONFIG RESETSTAT`.
pub fn reset_figures(engine: &mut Engine) {
    engine.monitoring.peak_memory = memory::used();
    engine.monitoring.rates = Default::default();
}

pub fn start_monitor(engine: &mut Engine, client: &mut Client) {
    client.role = Role::Monitor;
    engine.monitoring.monitors.push(client.id);
}

/// Makes a monitor an ordinary client again.
pub fn forget(engine: &mut Engine, client: &mut Client) {
    if client.role == Role::Monitor {
        client.role = Role::Normal;
        engine.monitoring.monitors.retain(|id| *id != client.id);
    }
}
