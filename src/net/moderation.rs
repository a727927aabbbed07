//! Whether an I/O thread gathers requests a little longer before it wakes the loop.
//!
//! A wake-up costs the loop as much as ten small commands. Where requests come thick and fast from
//! connections that each send seldom, a short rest spares it most of them, and is small beside the
//! time that those clients take anyway. A few busy connections, or a light load, never wait.

use std::time::{Duration, Instant};

pub const DELAY: Duration = Duration::from_micros(150);
/// So many arrivals are worth a wake-up.
const ENOUGH: usize = 16;
/// The load is judged by the last period of this length.
const WINDOW: Duration = Duration::from_millis(50);
/// The longest mean time between two arrivals, and the shortest between two of one connection.
const MAX_GAP: Duration = Duration::from_micros(50);
const MIN_GAP_OF_EACH: Duration = Duration::from_millis(4);

pub struct Moderation {
    /// The present window: its number and its start, and the arrivals and the senders in it.
    window: u64,
    since: Instant,
    arrivals: u32,
    senders: u32,
    pays: bool,
}

impl Moderation {
    pub fn new(now: Instant) -> Self {
        Self { window: 1, since: now, arrivals: 0, senders: 0, pays: false }
    }

    /// `last_window` is kept for each connection, and starts at zero.
    pub fn note_arrival(&mut self, last_window: &mut u64) {
        self.arrivals += 1;
        self.senders += u32::from(std::mem::replace(last_window, self.window) != self.window);
    }

    /// For a list of reports with so many `arrivals`.
    pub fn is_due(&mut self, arrivals: usize, now: Instant) -> bool {
        let elapsed = now - self.since;
        if elapsed >= WINDOW {
            let gap = elapsed / self.arrivals.max(1);
            let pays = gap <= MAX_GAP && gap * self.senders >= MIN_GAP_OF_EACH;
            *self = Self { window: self.window + 1, pays, ..Self::new(now) };
        }
        self.pays && (1..ENOUGH).contains(&arrivals)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn delays(connections: usize, per_second: u32, arrivals: usize) -> bool {
        let start = Instant::now();
        let (mut moderation, mut windows) = (Moderation::new(start), vec![0; connections]);
        (0..per_second as usize)
            .for_each(|it| moderation.note_arrival(&mut windows[it % connections]));
        moderation.is_due(arrivals, start + Duration::from_secs(1))
    }

    #[test]
    fn only_a_few_requests_of_a_heavy_load_from_many_connections_wait() {
        assert!(delays(500, 40_000, 3));
        assert!(!delays(500, 40_000, ENOUGH) && !delays(500, 40_000, 0));
        assert!(!delays(1, 40_000, 1) && !delays(50, 40_000, 1) && !delays(500, 400_000, 1));
        assert!(!delays(500, 5_000, 1));
    }
}
