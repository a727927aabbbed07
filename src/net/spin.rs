//! Whether to look for events a little longer before going to sleep.
//!
//! Waking a sleeping loop costs the sender of a request several microseconds, and the loop as many
//! again. Under a stream of small requests it is cheaper for both if the loop stays awake. So it
//! does, for about as long as sleeping would cost, and only while that keeps paying off.

use std::time::Duration;

pub const SPIN: Duration = Duration::from_micros(15);
/// A longer read or write is a pipeline or a large value, which dwarfs the cost of waking.
const SMALL_READ: usize = 512;
const SMALL_WRITE: usize = 16 * 1024;
/// Even when spinning never helps, it is tried again once in this many waits.
const MAX_REST: u32 = 256;

#[derive(Default)]
pub struct Spin {
    /// Waits to sit out after the next failure, and those that are left to sit out now.
    rest: u32,
    resting: u32,
    last_read: usize,
    last_write: usize,
}

impl Spin {
    pub fn note_read(&mut self, len: usize) {
        self.last_read = len;
    }

    pub fn note_write(&mut self, len: usize) {
        self.last_write = len;
    }

    pub fn is_worth_trying(&mut self) -> bool {
        self.last_read <= SMALL_READ
            && self.last_write <= SMALL_WRITE
            && self.resting.checked_sub(1).map(|left| self.resting = left).is_none()
    }

    pub fn record(&mut self, found_events: bool) {
        if found_events {
            self.rest /= 2;
        } else {
            (self.resting, self.rest) = (self.rest, (self.rest * 4 + 1).min(MAX_REST));
        }
    }
}
