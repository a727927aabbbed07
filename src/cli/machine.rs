//! `--check-system` and `--test-memory`, which try the machine and not the data.

use std::ffi::OsStr;
use std::fs;
use std::hint::black_box;

use rustix::process::{Resource, getrlimit};

use super::Outcome;
use crate::config::Config;

const MEGABYTE: usize = 1 << 20;

/// Looks for the settings of the system that hold a server with default directives back.
pub fn check_system() -> Outcome {
    let defaults = Config::default();
    let read = |path| fs::read_to_string(path).unwrap_or_default().trim().to_owned();
    let clock = read("/sys/devices/system/clocksource/clocksource0/current_clocksource");
    let backlog = read("/proc/sys/net/core/somaxconn").parse().unwrap_or(i32::MAX);
    let files = getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX);
    let checks = [
        (
            "clocksource",
            ["xen", "hpet", "acpi_pm", "jiffies"].contains(&&*clock),
            format!("Reading the clock {clock} is slow. Prefer tsc, if the machine has it."),
        ),
        (
            "somaxconn",
            backlog < defaults.tcp_backlog,
            format!("net.core.somaxconn is {backlog}, which is below tcp-backlog."),
        ),
        (
            "open-files",
            files <= defaults.maxclients as u64,
            format!("The hard limit on open files is {files}, which is below maxclients."),
        ),
    ];
    for (name, has_failed, advice) in &checks {
        match has_failed {
            true => println!("[{name}]...WARNING:\n{advice}"),
            false => println!("[{name}]...OK"),
        }
    }
    let is_sound = checks.iter().all(|(_, has_failed, _)| !has_failed);
    if is_sound { Ok(()) } else { Err("some settings of this system should be changed".into()) }
}

/// Fills memory with patterns, and reads each back.
pub fn test_memory(megabytes: &OsStr) -> Outcome {
    let megabytes: usize = (megabytes.to_str().and_then(|text| text.parse().ok()))
        .ok_or("--test-memory takes a number of megabytes, as in --test-memory 4096")?;
    let (mut words, len) = (Vec::new(), megabytes.saturating_mul(MEGABYTE / size_of::<u64>()));
    words.try_reserve_exact(len).map_err(|_| format!("cannot allocate {megabytes} MB"))?;
    let patterns: [fn(u64) -> u64; 4] = [
        |_| 0,
        |_| 0x5555_5555_5555_5555,
        |index| index,
        |index| fastrand::Rng::with_seed(index).u64(..),
    ];
    for (pattern, inversion) in patterns.into_iter().flat_map(|it| [(it, 0), (it, u64::MAX)]) {
        let expected = (0..len as u64).map(|index| pattern(index) ^ inversion);
        words.clear();
        words.extend(expected.clone());
        if let Some((word, _)) = black_box(&words).iter().zip(expected).find(|it| *it.0 != it.1) {
            return Err(format!("the memory at {word:p} does not hold what was written").into());
        }
    }
    println!("{megabytes} MB of memory passed this test.");
    Ok(())
}
