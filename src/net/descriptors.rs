//! How many connections the limit on open files allows.

use std::fs;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::config::Config;

/// Descriptors that no connection may take: for the AOF, a rewrite, a snapshot, the locks, the
/// syncs of their directories, and one connection that is being refused.
const FOR_FILES: usize = 16;
/// The fewest descriptors that no client may take: for connections to other servers, and for metrics.
const FOR_OTHERS: usize = 4;
/// An I/O thread's poll and its waker.
const PER_THREAD: usize = 2;
/// The least that is kept from `maxclients`, as in Redis.
const MIN_RESERVED: usize = 32;

pub struct Descriptors {
    limit: usize,
    /// How many of them no connection may take.
    reserved: usize,
    /// The I/O threads that are among those.
    threads: usize,
}

impl Descriptors {
    /// Call once the listeners are open. What is open by then stays so.
    pub fn measure() -> Self {
        // The listing has a descriptor of its own.
        let open = fs::read_dir("/proc/self/fd").map_or(0, |all| all.count().saturating_sub(1));
        Self { limit: raise_limit(), reserved: open + FOR_FILES, threads: 0 }
    }

    pub fn replace_listeners(&mut self, old: usize, new: usize) {
        self.reserved = (self.reserved + new).saturating_sub(old);
    }

    pub fn reserve_for_threads(&mut self, threads: usize) {
        self.reserved += threads.saturating_sub(self.threads) * PER_THREAD;
        self.threads = self.threads.max(threads);
    }

    fn for_clients(&self) -> usize {
        self.limit.saturating_sub(MIN_RESERVED.max(self.reserved + FOR_OTHERS)).max(1)
    }

    /// Whether another connection of any kind may be opened beside these.
    pub fn has_room_beside(&self, sockets: usize) -> bool {
        sockets < self.limit.saturating_sub(self.reserved).max(1)
    }

    pub fn lower_maxclients(&self, config: &mut Config) {
        let possible = self.for_clients();
        if possible < config.maxclients {
            log::warn!(
                "maxclients is lowered to {possible}, to fit the limit on open files. \
                 Raise that with 'ulimit -n', or with LimitNOFILE under systemd."
            );
            config.maxclients = possible;
        }
    }

    /// Looks at the limit again, since an operator may have raised it.
    pub fn fit(&mut self, maxclients: usize) -> Result<(), String> {
        self.limit = raise_limit();
        let (possible, limit) = (self.for_clients(), self.limit);
        if maxclients <= possible {
            return Ok(());
        }
        Err(format!(
            "The operating system is not able to handle the specified number of clients, try with \
             {possible}: the limit on open files (ulimit -n) is {limit}"
        ))
    }
}

fn raise_limit() -> usize {
    let limit = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    limit_on(Resource::Nofile)
}

pub fn limit_on(resource: Resource) -> usize {
    getrlimit(resource).current.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}
