//! What an operator can see of the commands that run: counts, the slow log, latency spikes and
//! `MONITOR`.
//!
//! Recording costs a comparison or two while nobody is watching. No password reaches the slow log
//! or a monitor.

mod monitors;
pub mod process;
pub mod prometheus;
mod rates;
mod redaction;
mod slow_log;
mod spikes;
mod stats;

pub use self::monitors::Monitors;
pub use self::stats::{CommandStats, Stats};
use crate::clock::{Clock, Timestamp};
use crate::commands::{CommandRef, Flag, Query};
use crate::config::Config;
use crate::pages::memory;

/// Scripts can make up error codes without end, so only this many are told apart.
const MAX_ERROR_CODES: usize = 128;
const MAX_ERROR_CODE_LEN: usize = 32;

pub struct Metrics {
    clock: Clock,
    pub started: Timestamp,
    /// Tells this run of the server from every other.
    pub run_id: String,
    /// Bytes in use before any data was loaded.
    pub startup_memory: usize,
    peak_memory: usize,
    rates: rates::Rates,
    stats: Stats,
    pub monitors: Monitors,
    pub slow_log: slow_log::SlowLog,
    pub spikes: spikes::Spikes,
}

impl Metrics {
    pub fn new(commands: usize, clock: Clock, random: &mut fastrand::Rng) -> Self {
        Self {
            started: clock.now(),
            clock,
            run_id: (0..40).map(|_| random.digit(16)).collect(),
            startup_memory: memory::used(),
            peak_memory: 0,
            rates: Default::default(),
            stats: Stats::new(commands),
            monitors: Default::default(),
            slow_log: Default::default(),
            spikes: Default::default(),
        }
    }

    pub fn stats(&self) -> &Stats {
        &self.stats
    }

    /// A command has run for `micros`. `sender` is its client's address and name.
    #[inline]
    pub fn record(&mut self, config: &Config, query: &Query, micros: u64, sender: [&str; 2]) {
        self.stats.commands[query.id()].micros.record(micros);
        // A threshold of -1, for never, becomes the largest there is.
        if micros >= config.slowlog_log_slower_than as u64 && !query.is(Flag::SkipSlowlog) {
            self.slow_log.record(*query, micros, self.clock.now(), sender);
            self.slow_log.keep(config.slowlog_max_len);
        }
        let threshold = config.latency_monitor_threshold;
        if threshold != 0 && micros / 1000 >= threshold {
            let event = if query.is(Flag::Fast) { "fast-command" } else { "command" };
            self.spikes.record(event, self.clock.now(), micros / 1000);
        }
    }

    /// A blocked command is counted when its wait ends, and takes no time.
    pub fn count_unblocked(&mut self, command: CommandRef) {
        self.stats.commands[command.id()].micros.record(0);
    }

    pub fn count_failure(&mut self, command: CommandRef) {
        self.stats.commands[command.id()].failed += 1;
    }

    pub fn count_rejection(&mut self, command: CommandRef) {
        self.stats.commands[command.id()].rejected += 1;
    }

    pub fn count_error(&mut self, code: &str) {
        self.stats.errors += 1;
        let is_word = code.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        let code =
            if is_word && (1..=MAX_ERROR_CODE_LEN).contains(&code.len()) { code } else { "ERR" };
        if let Some(count) = self.stats.errors_by_code.get_mut(code) {
            *count += 1;
        } else if self.stats.errors_by_code.len() < MAX_ERROR_CODES {
            self.stats.errors_by_code.insert(code.to_owned(), 1);
        }
    }

    pub fn begin_lazyfree(&mut self, values: usize) {
        self.stats.lazyfree_pending += values;
    }

    pub fn end_lazyfree(&mut self, values: usize) {
        self.stats.lazyfree_pending -= values;
        self.stats.lazyfreed += values;
    }

    /// Ten times a second, with the bytes that all connections have carried so far.
    pub fn tick(&mut self, received: u64, sent: u64) {
        self.peak_memory();
        self.rates.sample(self.clock.micros(), [self.stats.commands_run(), received, sent]);
    }

    /// The most bytes in use at any tick, or whenever this was asked.
    pub fn peak_memory(&mut self) -> usize {
        self.peak_memory = self.peak_memory.max(memory::used());
        self.peak_memory
    }

    /// Commands, bytes received and bytes sent.
    pub fn per_second(&self) -> [f64; 3] {
        self.rates.per_second()
    }

    /// For `CONFIG RESETSTAT`.
    pub fn reset_stats(&mut self) {
        let fresh = Stats::new(self.stats.commands.len());
        self.stats = Stats { lazyfree_pending: self.stats.lazyfree_pending, ..fresh };
        self.peak_memory = memory::used();
        self.rates = Default::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::CommandTable;
    use crate::resp::Request;

    #[test]
    fn every_command_is_counted_and_only_a_slow_one_is_kept() {
        let (table, request) = (CommandTable::of_data(), Request::new(&["GET", "a"]));
        let mut metrics = Metrics::new(table.len(), Clock::stopped(), &mut fastrand::Rng::new());
        let (config, get) = (Config::default(), table.query(&request));
        for micros in [9_999, 10_000] {
            metrics.record(&config, &get, micros, ["", ""]);
        }
        assert_eq!(metrics.stats.commands_run(), 2);
        assert_eq!(Vec::from_iter(metrics.slow_log.newest_first().map(|it| it.micros)), [10_000]);
    }
}
