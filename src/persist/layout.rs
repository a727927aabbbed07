//! The names of the files in a data directory.

use std::path::PathBuf;

use crate::config::Config;

const TEMPORARY: &str = "temp-";

#[derive(Clone, Debug)]
pub struct Layout {
    pub directory: PathBuf,
    pub snapshot_name: String,
    pub aof_directory: PathBuf,
    /// What every file of the AOF is named after.
    pub aof_name: String,
}

impl From<&Config> for Layout {
    fn from(config: &Config) -> Self {
        Self {
            directory: config.dir.clone(),
            snapshot_name: config.dbfilename.clone(),
            aof_directory: config.dir.join(&config.appenddirname),
            aof_name: config.appendfilename.clone(),
        }
    }
}

impl Layout {
    pub fn snapshot(&self) -> PathBuf {
        self.directory.join(&self.snapshot_name)
    }

    pub fn snapshot_lock(&self) -> PathBuf {
        self.directory.join(format!("{}.lock", self.snapshot_name))
    }

    /// It lies beside the AOF's directory, so that it outlasts that.
    pub fn aof_lock(&self) -> PathBuf {
        let directory = self.aof_directory.file_name().unwrap_or_default().display();
        self.directory.join(format!("{directory}.{}.lock", self.aof_name))
    }

    pub fn temporary_snapshot(&self) -> PathBuf {
        self.directory.join(format!("{TEMPORARY}{}", self.snapshot_name))
    }

    /// The whole AOF of a Redis before 7.0.
    pub fn single_aof(&self) -> PathBuf {
        self.directory.join(&self.aof_name)
    }

    pub fn in_aof(&self, name: &str) -> PathBuf {
        self.aof_directory.join(name)
    }

    pub fn manifest(&self) -> PathBuf {
        self.in_aof(&format!("{}.manifest", self.aof_name))
    }

    /// Exists while a new AOF is being started that does not continue the old files, and is then
    /// renamed to be the manifest. It tells unfinished files from ones whose manifest was lost.
    pub fn starting_marker(&self) -> PathBuf {
        self.in_aof(&format!("{}.starting", self.aof_name))
    }

    pub fn bookmark(&self) -> PathBuf {
        self.in_aof(&format!("{}.bookmark", self.aof_name))
    }

    pub fn temporary(&self, purpose: impl std::fmt::Display) -> PathBuf {
        self.in_aof(&format!("{TEMPORARY}{}.{purpose}", self.aof_name))
    }

    pub fn is_temporary(&self, name: &str) -> bool {
        name.strip_prefix(TEMPORARY).and_then(|name| self.suffix(name)).is_some()
    }

    pub fn base_name(&self, sequence: u64, suffix: &str) -> String {
        format!("{}.{sequence}.{suffix}", self.aof_name)
    }

    pub fn increment_name(&self, sequence: u64) -> String {
        format!("{}.{sequence}.incr.aof", self.aof_name)
    }

    /// The manifest of the generation that generation `successor` superseded.
    pub fn history_name(&self, successor: u64) -> String {
        format!("{}.{successor}.history", self.aof_name)
    }

    /// The sequence number in the name of one of this AOF's files, and what follows it.
    pub fn parse<'a>(&self, name: &'a str) -> Option<(u64, &'a str)> {
        let (sequence, kind) = self.suffix(name)?.split_once('.')?;
        Some((sequence.parse().ok()?, kind))
    }

    /// Whether a name is that of a base or an increment.
    pub fn is_part(&self, name: &str) -> bool {
        matches!(self.parse(name), Some((_, "base.rdb" | "base.aof" | "incr.aof")))
    }

    fn suffix<'a>(&self, name: &'a str) -> Option<&'a str> {
        name.strip_prefix(&self.aof_name)?.strip_prefix('.')
    }
}
