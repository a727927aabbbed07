//! Time as the engine sees it: passed in, cheap to read, and replaceable in simulations.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Milliseconds since the Unix epoch: the unit of expiries and time-outs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub i64);

impl Timestamp {
    /// Later than every deadline.
    pub const NEVER: Self = Self(i64::MAX);

    pub fn seconds(self) -> i64 {
        self.0 / 1000
    }

    pub fn plus_millis(self, millis: i64) -> Self {
        Self(self.0.saturating_add(millis))
    }

    pub fn millis_since(self, earlier: Self) -> i64 {
        self.0.saturating_sub(earlier.0)
    }

    /// Whole seconds since `earlier`, or zero if the clock has been set back.
    pub fn seconds_since(self, earlier: Self) -> u64 {
        u64::try_from(self.millis_since(earlier) / 1000).unwrap_or(0)
    }
}

/// Microseconds since the Unix epoch: the unit of command timings and of the log's batches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Micros(pub u64);

impl Micros {
    pub fn now() -> Self {
        let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self(elapsed.as_micros() as u64)
    }

    pub fn timestamp(self) -> Timestamp {
        Timestamp((self.0 / 1000) as i64)
    }

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

/// The wall clock, read once per turn of the loop and carried forward by the cycle counter.
pub struct Clock {
    /// Absent in a simulation, where time moves only when told to.
    counter: Option<quanta::Clock>,
    anchor: Micros,
    anchor_cycles: u64,
}

impl Clock {
    pub fn system() -> Self {
        let mut clock = Self { counter: Some(quanta::Clock::new()), ..Self::stopped_at(Micros(0)) };
        clock.synchronize();
        clock
    }

    pub fn stopped_at(time: Micros) -> Self {
        Self { counter: None, anchor: time, anchor_cycles: 0 }
    }

    /// Takes up any adjustment of the system's clock.
    pub fn synchronize(&mut self) {
        if let Some(counter) = &self.counter {
            self.anchor = Micros::now();
            self.anchor_cycles = counter.raw();
        }
    }

    #[inline]
    pub fn now(&self) -> Micros {
        let Some(counter) = &self.counter else { return self.anchor };
        Micros(self.anchor.0 + counter.delta_as_nanos(self.anchor_cycles, counter.raw()) / 1000)
    }
}
