//! The process around the server: its directory, its log, its limits and its supervisor.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::config::Config;

/// Descriptors that are kept for files, listeners and the loop itself.
const RESERVED_DESCRIPTORS: u64 = 32;

pub struct Process {}

impl Process {
    pub fn prepare(config: &mut Config) -> Result<Self, String> {
        let entered = std::env::set_current_dir(&config.dir).and_then(|()| std::env::current_dir());
        config.dir = entered.map_err(|error| {
            format!("cannot use {:?} as the data directory: {error}. Create it, or set 'dir' to one that exists.", config.dir)
        })?;
        crate::logging::start(config.logfile.as_deref(), config.loglevel)
            .map_err(|error| format!("cannot open the log file {:?}: {error}", config.logfile))?;
        stop_on_panic();
        fit_descriptor_limit(config);
        Ok(Self {})
    }

    pub fn announce_ready(&self) {}

    /// Records why the server is stopping.
    pub fn report(&self, cause: &str) {
        log::error!("{cause}");
    }
}

/// A server that has lost a thread must not go on, least of all without its log's.
fn stop_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        log::error!("Stopping after an internal error: {panic}");
        eprintln!("{panic}\n{}", std::backtrace::Backtrace::capture());
        std::process::abort();
    }));
}

fn fit_descriptor_limit(config: &mut Config) {
    let limit = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let available = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let possible = available.saturating_sub(RESERVED_DESCRIPTORS).max(1);
    if possible < config.maxclients as u64 {
        log::warn!(
            "maxclients is lowered to {possible}, to fit the limit on open files. Raise that with 'ulimit -n'."
        );
        config.maxclients = possible as usize;
    }
}
