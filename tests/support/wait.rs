//! Waiting on a condition, with a deadline so that a test fails instead of hanging.

use std::thread;
use std::time::{Duration, Instant};

/// The longest that anything is waited for. Generous, as only a failing test waits this long.
pub const DEADLINE: Duration = Duration::from_secs(30);

const LONGEST_PAUSE: Duration = Duration::from_millis(25);

/// Polls until `attempt` gives a value, and panics with `what` if it never does.
#[track_caller]
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    let mut pause = Duration::from_millis(1);
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(start.elapsed() < DEADLINE, "gave up after {DEADLINE:?} waiting for: {what}");
        thread::sleep(pause);
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}

/// Polls until `condition` holds, and panics with `what` if it never does.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}
