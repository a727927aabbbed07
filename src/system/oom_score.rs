//! `oom-score-adj`: how readily the kernel kills this process when the machine is out of memory.

use std::sync::{Mutex, PoisonError};
use std::{fs, io};

use crate::config::{Config, OomScore};

const FILE: &str = "/proc/self/oom_score_adj";
const LIMIT: i64 = 1000;

/// The score from before, for as long as the server sets its own.
static ORIGINAL: Mutex<Option<i64>> = Mutex::new(None);

/// Sets the score for the server's present role. Only a privileged process may lower it.
pub fn apply(config: &Config) -> Result<(), String> {
    write(config).map_err(|error| format!("Failed to set current oom_score_adj: {error}"))
}

fn write(config: &Config) -> io::Result<()> {
    let mut kept = ORIGINAL.lock().unwrap_or_else(PoisonError::into_inner);
    let original = match *kept {
        Some(score) => score,
        None if config.oom_score_adj == OomScore::No => return Ok(()),
        None => fs::read_to_string(FILE)?.trim().parse().map_err(io::Error::other)?,
    };
    let [as_primary, as_replica, _] = config.oom_score_adj_values;
    let value = if config.replicaof.is_some() { as_replica } else { as_primary };
    let score = match config.oom_score_adj {
        OomScore::No => original,
        OomScore::Relative => original + value,
        OomScore::Absolute => value,
    };
    fs::write(FILE, score.clamp(-LIMIT, LIMIT).to_string())?;
    *kept = (config.oom_score_adj != OomScore::No).then_some(original);
    Ok(())
}
