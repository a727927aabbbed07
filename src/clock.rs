//! Time as the server sees it: passed in, cheap to read, and replaceable in simulations.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// How often periodic work is done.
pub const TICK_MILLIS: i64 = 100;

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

    /// When to try again. The wait doubles with each earlier failure, through this range.
    pub fn plus_backoff(self, millis: std::ops::Range<i64>, failures: u32) -> Self {
        self.plus_millis((millis.start << failures.min(16)).min(millis.end))
    }

    pub fn millis_since(self, earlier: Self) -> i64 {
        self.0.saturating_sub(earlier.0)
    }

    /// Like `millis_since`, for a timeout that a clock which is set back must not prolong.
    pub fn millis_from(self, other: Self) -> i64 {
        self.millis_since(other).saturating_abs()
    }

    /// Whole seconds since `earlier`, or zero if the clock has been set back.
    pub fn seconds_since(self, earlier: Self) -> u64 {
        u64::try_from(self.millis_since(earlier) / 1000).unwrap_or(0)
    }
}

/// Microseconds since the Unix epoch: the unit of command timings and of the AOF's records.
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

/// The wall clock, read once per turn of the loop and carried forward by the cycle counter. Its
/// clones share one last reading, which costs next to nothing to look at.
#[derive(Clone)]
pub struct Clock(Rc<Readings>);

#[derive(Default)]
struct Readings {
    /// Absent in a simulation, where time moves only when it is set.
    counter: Option<quanta::Clock>,
    /// A time, and the count of cycles at that time.
    anchor: Cell<(Micros, u64)>,
    last: Cell<Micros>,
}

impl Clock {
    pub fn system() -> Self {
        let counter = Some(quanta::Clock::new());
        let clock = Self(Rc::new(Readings { counter, ..Readings::default() }));
        clock.synchronize();
        clock
    }

    /// A clock that shows the epoch until it is set.
    #[cfg(any(test, fuzzing))]
    pub fn stopped() -> Self {
        Self(Rc::default())
    }

    #[cfg(any(test, fuzzing))]
    pub fn set(&self, time: Micros) {
        self.0.last.set(time);
    }

    /// Takes up any adjustment of the system's clock.
    pub fn synchronize(&self) {
        if let Some(counter) = &self.0.counter {
            self.0.last.set(Micros::now());
            self.0.anchor.set((self.micros(), counter.raw()));
        }
    }

    /// Takes a new reading.
    #[inline]
    pub fn read(&self) -> Micros {
        if let Some(counter) = &self.0.counter {
            let (time, cycles) = self.0.anchor.get();
            self.0.last.set(Micros(time.0 + counter.delta_as_nanos(cycles, counter.raw()) / 1000));
        }
        self.micros()
    }

    /// The last reading.
    pub fn micros(&self) -> Micros {
        self.0.last.get()
    }

    /// The last reading, in milliseconds.
    pub fn now(&self) -> Timestamp {
        self.micros().timestamp()
    }
}
