//! How much memory the system allows this process.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::process::Resource;

use crate::net::limit_on;
use crate::pages::{ceiling, memory};

const MEASURE_EVERY: Duration = Duration::from_secs(1);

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
