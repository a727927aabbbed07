//! The four ways to state when something expires.

use crate::clock::Timestamp;

#[derive(Clone, Copy, PartialEq)]
pub enum Scale {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl Scale {
    pub fn named(option: &str) -> Option<Self> {
        match option {
            "EX" => Some(Self::Seconds),
            "PX" => Some(Self::Millis),
            "EXAT" => Some(Self::UnixSeconds),
            "PXAT" => Some(Self::UnixMillis),
            _ => None,
        }
    }

    /// Milliseconds in one step, and the time that counts as zero.
    pub fn unit_and_origin(self, now: Timestamp) -> (i64, Timestamp) {
        match self {
            Self::Seconds => (1000, now),
            Self::Millis => (1, now),
            Self::UnixSeconds => (1000, Timestamp(0)),
            Self::UnixMillis => (1, Timestamp(0)),
        }
    }

    /// `time` on this scale, rounded up.
    pub fn express(self, time: Timestamp, now: Timestamp) -> u64 {
        let (unit, origin) = self.unit_and_origin(now);
        u64::try_from(time.millis_since(origin)).unwrap_or(0).div_ceil(unit as u64)
    }
}
