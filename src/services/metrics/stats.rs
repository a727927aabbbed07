//! The counts that `INFO` reports and `CONFIG RESETSTAT` clears.

use std::collections::BTreeMap;

use crate::commands::{CommandRef, CommandTable};
use crate::histogram::Histogram;

#[derive(Clone, Default)]
pub struct CommandStats {
    /// One duration for each call, in microseconds.
    pub micros: Histogram,
    pub rejected: u64,
    pub failed: u64,
    pub slow: SlowCalls,
}

/// Those that have entered the slow log.
#[derive(Clone, Copy, Default)]
pub struct SlowCalls {
    pub count: u64,
    pub total_micros: u64,
    pub most_micros: u64,
}

impl SlowCalls {
    pub(super) fn record(&mut self, micros: u64) {
        *self = self.and(Self { count: 1, total_micros: micros, most_micros: micros });
    }

    fn and(self, other: Self) -> Self {
        Self {
            count: self.count + other.count,
            total_micros: self.total_micros + other.total_micros,
            most_micros: self.most_micros.max(other.most_micros),
        }
    }
}

#[derive(Default)]
pub struct Stats {
    /// By command id.
    pub commands: Vec<CommandStats>,
    pub errors_by_code: BTreeMap<String, u64>,
    pub errors: u64,
    /// Those of commands from the AOF or a primary.
    pub unexpected_errors: u64,
    /// Keys and hash fields that expired without a command touching them.
    pub keys_expired_actively: u64,
    pub fields_expired_actively: u64,
    /// Turns of the event loop, and the time that they took once it had woken.
    pub turns: u64,
    pub turn_micros: u64,
    /// Values that workers have yet to free, and that they have freed.
    pub lazyfree_pending: usize,
    pub lazyfreed: usize,
}

impl Stats {
    pub fn new(commands: usize) -> Self {
        Self { commands: vec![CommandStats::default(); commands], ..Self::default() }
    }

    pub fn commands_run(&self) -> u64 {
        self.commands.iter().map(|command| command.micros.count()).sum()
    }

    pub fn command_micros(&self) -> u64 {
        self.commands.iter().map(|command| command.micros.sum()).sum()
    }

    pub fn slow_calls(&self) -> SlowCalls {
        self.commands.iter().map(|command| command.slow).fold(SlowCalls::default(), SlowCalls::and)
    }

    /// The commands that have been run or refused.
    pub fn used(&self, table: &CommandTable) -> impl Iterator<Item = (CommandRef, &CommandStats)> {
        let all = table.all().zip(&self.commands);
        all.filter(|(_, stats)| stats.micros.count() > 0 || stats.rejected > 0)
    }
}
