//! The processors that each kind of thread runs on.

use std::collections::BTreeSet;
use std::sync::OnceLock;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::config::Config;

#[derive(Clone, Copy, Debug)]
pub enum Work {
    EventLoop,
    Background,
    Snapshot,
}

/// By `Work`. It is absent unless some list is set.
static CPUS: OnceLock<[CpuSet; 3]> = OnceLock::new();

/// Call before any thread is started. Work that has no list keeps all of the process's processors,
/// and not just those of the thread that starts it.
pub fn plan(config: &Config) {
    let snapshots = &config.bgsave_cpulist.cpus | &config.aof_rewrite_cpulist.cpus;
    let lists = [&config.server_cpulist.cpus, &config.bio_cpulist.cpus, &snapshots];
    if lists.iter().any(|list| !list.is_empty())
        && let Ok(all) = sched_getaffinity(None)
    {
        _ = CPUS.set(lists.map(|list| if list.is_empty() { all } else { set_of(list) }));
    }
}

fn set_of(cpus: &BTreeSet<usize>) -> CpuSet {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|&cpu| set.set(cpu));
    set
}

/// Moves the calling thread to the processors of its work.
pub fn enter(work: Work) {
    if let Some(cpus) = CPUS.get()
        && let Err(error) = sched_setaffinity(None, &cpus[work as usize])
    {
        log::warn!("A cpulist names no processor that this server may use: {error}");
    }
}
