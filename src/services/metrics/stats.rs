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
}

#[derive(Default)]
pub struct Stats {
    /// By command id.
    pub commands: Vec<CommandStats>,
    pub errors_by_code: BTreeMap<String, u64>,
    pub errors: u64,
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

    /// The commands that have been run or refused.
    pub fn used(&self, table: &CommandTable) -> impl Iterator<Item = (CommandRef, &CommandStats)> {
        let all = table.all().zip(&self.commands);
        all.filter(|(_, stats)| stats.micros.count() > 0 || stats.rejected > 0)
    }
}
