//! What the kernel knows of this process. A figure is absent where there is no `/proc`.

use std::fs::read_to_string;

/// Among the fields of `stat` that follow the program's name, which may itself hold spaces.
const OWN_TICKS: usize = 11;
const CHILDREN_TICKS: usize = 13;

pub fn resident_bytes() -> Option<usize> {
    size_in("/proc/self/status", "VmRSS:")
}

pub fn system_bytes() -> Option<usize> {
    size_in("/proc/meminfo", "MemTotal:")
}

fn size_in(path: &str, label: &str) -> Option<usize> {
    let text = read_to_string(path).ok()?;
    let line = text.lines().find_map(|line| line.strip_prefix(label))?;
    line.split_whitespace().next()?.parse::<usize>().ok()?.checked_mul(1024)
}

/// Seconds in user code and in the kernel, of `self` or of `thread-self`.
pub fn cpu_seconds(whose: &str) -> Option<[f64; 2]> {
    seconds_from(whose, OWN_TICKS)
}

/// The same, of the processes that this one has started and waited for.
pub fn cpu_seconds_of_children() -> Option<[f64; 2]> {
    seconds_from("self", CHILDREN_TICKS)
}

fn seconds_from(whose: &str, position: usize) -> Option<[f64; 2]> {
    let text = read_to_string(format!("/proc/{whose}/stat")).ok()?;
    let mut fields = text.rsplit_once(')')?.1.split_whitespace().skip(position);
    let ticks_per_second = rustix::param::clock_ticks_per_second() as f64;
    let mut seconds = || Some(fields.next()?.parse::<f64>().ok()? / ticks_per_second);
    Some([seconds()?, seconds()?])
}
