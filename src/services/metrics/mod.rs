//! What an operator can see of the commands that run: counts, the command logs, hot keys, latency
//! spikes and `MONITOR`.
//!
//! Recording costs a few comparisons while nobody is watching. No password reaches a command log
//! or a monitor.

mod command_log;
pub mod hotkeys;
mod monitors;
pub mod process;
pub mod prometheus;
mod ranking;
mod rates;
mod redaction;
mod spikes;
mod stats;

pub use self::command_log::{CommandLog, Excess, Sender};
pub use self::hotkeys::HotKeys;
pub use self::monitors::Monitors;
pub use self::stats::{CommandStats, SlowCalls, Stats};
use crate::clock::{Clock, Timestamp};
use crate::commands::{CommandRef, Flag, Query};
use crate::config::Config;
use crate::keyspace::Counts;
use crate::pages::memory;

/// Scripts can make up error codes without end, so only this many are told apart.
const MAX_ERROR_CODES: usize = 128;
const MAX_ERROR_CODE_LEN: usize = 32;

/// What a command has taken.
#[derive(Clone, Copy)]
pub struct Cost {
    pub micros: u64,
    pub reply_bytes: u64,
}

impl Cost {
    #[inline(always)]
    fn amount(self, excess: Excess, query: &Query) -> u64 {
        match excess {
            Excess::Slow => self.micros,
            Excess::LargeRequest => query.bytes() as u64,
            Excess::LargeReply => self.reply_bytes,
        }
    }
}

/// The most bytes that were in use, and when.
#[derive(Clone, Copy, Default)]
pub struct Peak {
    pub bytes: usize,
    pub time: Timestamp,
}

pub struct Metrics {
    clock: Clock,
    pub started: Timestamp,
    /// Tells this run of the server from every other.
    pub run_id: String,
    /// Bytes in use before any data was loaded.
    pub startup_memory: usize,
    peak_memory: Peak,
    rates: rates::Rates,
    stats: Stats,
    pub monitors: Monitors,
    /// By `Excess`.
    command_logs: [CommandLog; 3],
    pub hotkeys: HotKeys,
    pub spikes: spikes::Spikes,
}

impl Metrics {
    pub fn new(commands: usize, clock: Clock, random: &mut fastrand::Rng) -> Self {
        Self {
            started: clock.now(),
            clock,
            run_id: (0..40).map(|_| random.digit(16)).collect(),
            startup_memory: memory::used(),
            peak_memory: Peak::default(),
            rates: Default::default(),
            stats: Stats::new(commands),
            monitors: Default::default(),
            command_logs: Excess::ALL.map(CommandLog::new),
            hotkeys: HotKeys::Off,
            spikes: Default::default(),
        }
    }

    pub fn stats(&self) -> &Stats {
        &self.stats
    }

    pub fn command_log(&mut self, excess: Excess) -> &mut CommandLog {
        &mut self.command_logs[excess as usize]
    }

    /// A command has run.
    #[inline(always)]
    pub fn record<'a>(
        &mut self,
        config: &Config,
        query: &Query,
        cost: Cost,
        sender: impl FnOnce() -> Sender<'a>,
    ) {
        self.stats.commands[query.id()].micros.record(cost.micros);
        let reaches = |excess: Excess| cost.amount(excess, query) >= excess.threshold(config);
        let threshold = config.latency_monitor_threshold;
        if reaches(Excess::Slow)
            || reaches(Excess::LargeRequest)
            || reaches(Excess::LargeReply)
            || self.hotkeys.is_active()
            || threshold != 0 && cost.micros / 1000 >= threshold
        {
            self.record_details(config, query, cost, sender());
        }
    }

    #[cold]
    fn record_details(&mut self, config: &Config, query: &Query, cost: Cost, sender: Sender) {
        let (now, micros) = (self.clock.now(), cost.micros);
        for excess in Excess::ALL {
            let amount = cost.amount(excess, query);
            if amount >= excess.threshold(config) && !query.is(Flag::SkipSlowlog) {
                self.command_log(excess).record(config, *query, amount, now, sender);
                if excess == Excess::Slow {
                    self.stats.commands[query.id()].slow.record(micros);
                }
            }
        }
        if !sender.is_script {
            self.hotkeys.record(*query, micros, query.bytes() as u64 + cost.reply_bytes);
        }
        let threshold = config.latency_monitor_threshold;
        if threshold != 0 && micros / 1000 >= threshold {
            let event = if query.is(Flag::Fast) { "fast-command" } else { "command" };
            self.spikes.record(event, now, micros / 1000);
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

    pub fn count_turn(&mut self, micros: u64) {
        self.stats.turns += 1;
        self.stats.turn_micros += micros;
    }

    pub fn count_unexpected_error(&mut self) {
        self.stats.unexpected_errors += 1;
    }

    /// Takes the keyspace's counts from before and after some work that no client asked for.
    pub fn count_background_expiry(&mut self, before: Counts, after: Counts) {
        self.stats.keys_expired_actively += after.expired_keys - before.expired_keys;
        self.stats.fields_expired_actively += after.expired_fields - before.expired_fields;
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
        self.hotkeys.stop_if_due(self.clock.now());
        self.rates.sample(self.clock.micros(), [self.stats.commands_run(), received, sent]);
    }

    /// Of any tick, or whenever this was asked.
    pub fn peak_memory(&mut self) -> Peak {
        let bytes = memory::used();
        if bytes > self.peak_memory.bytes {
            self.peak_memory = Peak { bytes, time: self.clock.now() };
        }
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
            metrics.record(&config, &get, Cost { micros, reply_bytes: 5 }, Sender::default);
        }
        assert_eq!(metrics.stats.commands_run(), 2);
        let slow = metrics.command_log(Excess::Slow).newest_first();
        assert_eq!(Vec::from_iter(slow.map(|it| it.amount)), [10_000]);
    }
}
