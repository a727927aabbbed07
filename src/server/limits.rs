//! What the system allows this process: how many descriptors, and how much memory.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::config::Config;
use crate::pages::{ceiling, memory};

/// Descriptors that no connection may take: for the log, a rewrite, a snapshot, the locks, the
/// syncs of their directories, and one connection that is being refused.
const FOR_FILES: usize = 16;
/// The fewest descriptors that no client may take: for links to other servers, and for metrics.
const FOR_LINKS: usize = 4;
/// The least that is kept from `maxclients`, as in Redis.
const MIN_RESERVED: usize = 32;
const MEASURE_EVERY: Duration = Duration::from_secs(1);

pub struct Descriptors {
    limit: usize,
    /// How many of them no connection may take.
    reserved: usize,
}

impl Descriptors {
    /// Call once the listeners are open. What is open by then stays so.
    pub fn measure() -> Self {
        // The listing has a descriptor of its own.
        let open = fs::read_dir("/proc/self/fd").map_or(0, |all| all.count().saturating_sub(1));
        Self { limit: raise_limit(), reserved: open + FOR_FILES }
    }

    fn for_clients(&self) -> usize {
        self.limit.saturating_sub(MIN_RESERVED.max(self.reserved + FOR_LINKS)).max(1)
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
        if maxclients <= self.for_clients() {
            return Ok(());
        }
        Err(format!(
            "The operating system is not able to handle the specified number of clients, try with \
             {}: the limit on open files (ulimit -n) is {}",
            self.for_clients(),
            self.limit
        ))
    }
}

fn raise_limit() -> usize {
    let limit = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    limit_on(Resource::Nofile)
}

fn limit_on(resource: Resource) -> usize {
    getrlimit(resource).current.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
}

/// Keeps `ceiling` at the lowest of the limits on this process's memory.
pub struct Memory {
    /// Address space, and writable address space, that code, stacks and allocators take.
    overhead: [usize; 2],
    measured_at: Instant,
}

impl Memory {
    /// Call once the threads have started, and before the data is loaded.
    pub fn measure() -> Self {
        let text = fs::read_to_string("/proc/self/statm").unwrap_or_default();
        let pages = |field| text.split(' ').nth(field).and_then(|it| it.parse().ok()).unwrap_or(0);
        let overhead = [0, 5].map(|field| {
            let bytes: usize = pages(field) * rustix::param::page_size();
            bytes.saturating_sub(memory::used())
        });
        let measured = Self { overhead, measured_at: Instant::now() };
        measured.set_ceiling();
        measured
    }

    /// A container can be resized while it runs.
    pub fn follow_changes(&mut self) {
        if self.measured_at.elapsed() >= MEASURE_EVERY {
            self.measured_at = Instant::now();
            self.set_ceiling();
        }
    }

    fn set_ceiling(&self) {
        let system = rustix::system::sysinfo();
        let [ram, swap] = [system.totalram, system.totalswap]
            .map(|units| (units as usize).saturating_mul(system.mem_unit as usize));
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let limits = [
            ram.saturating_add(swap),
            cgroup_limit(Path::new("/sys/fs/cgroup"), &groups, swap),
            limit_on(Resource::As).saturating_sub(self.overhead[0]),
            limit_on(Resource::Data).saturating_sub(self.overhead[1]),
        ];
        ceiling::set(limits.into_iter().fold(usize::MAX, usize::min));
    }
}

/// The tightest limit on memory and swap together, in the control groups that `groups` lists or
/// above them. Inside a container the top one is the container's own.
fn cgroup_limit(mount: &Path, groups: &str, swap: usize) -> usize {
    let read = |directory: &Path, name: &str| {
        let text = fs::read_to_string(directory.join(name)).unwrap_or_default();
        text.trim().parse().unwrap_or(usize::MAX)
    };
    let limit_in = |directory: &Path, version: u8| match version {
        2 => read(directory, "memory.max")
            .saturating_add(read(directory, "memory.swap.max").min(swap)),
        _ => (read(directory, "memory.limit_in_bytes").saturating_add(swap))
            .min(read(directory, "memory.memsw.limit_in_bytes")),
    };
    let limits = groups.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let version = match controllers {
            "" => 2,
            "memory" => 1,
            _ => return None,
        };
        let root = mount.join(controllers);
        Path::new(group).ancestors().map(|group| limit_in(&root.join(group), version)).min()
    });
    limits.fold(usize::MAX, usize::min)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_control_group_binds_in_either_version() {
        let mount = tempfile::tempdir().unwrap();
        for (path, text) in [
            ("slice/memory.max", "1000\n"),
            ("slice/memory.swap.max", "30\n"),
            ("slice/unit/memory.max", "max\n"),
            ("memory/memory.limit_in_bytes", "500\n"),
        ] {
            let path = mount.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).and(fs::write(&path, text)).unwrap();
        }
        let limit = |groups| cgroup_limit(mount.path(), groups, 50);
        assert_eq!(limit("0::/slice/unit\n"), 1030);
        assert_eq!(limit("5:cpu:/slice\n4:memory:/docker/unseen\n"), 550);
        assert_eq!(limit("0::/other\n"), usize::MAX);
    }
}
