//! `HOTKEYS`: which keys take the most time and traffic during a session.
//!
//! A command's cost is shared evenly among its keys. A script's goes to the keys that it declares.

use fastrand::Rng;

use super::process;
use super::ranking::Ranking;
use crate::clock::Timestamp;
use crate::commands::Query;

/// Most commands take less than a microsecond for each key, so time is shared in finer units.
const NANOS_PER_MICRO: u64 = 1000;

#[derive(Clone, Copy)]
pub struct Options {
    pub ranks_time: bool,
    pub ranks_traffic: bool,
    /// How many keys each ranking shows.
    pub count: usize,
    pub seconds: Option<u32>,
    /// One command in so many is ranked.
    pub sample_ratio: u32,
}

/// The wall clock, and the process's seconds in user code and in the kernel.
#[derive(Clone, Copy)]
pub struct Moment(Timestamp, Option<[f64; 2]>);

impl Moment {
    fn at(now: Timestamp) -> Self {
        Self(now, process::cpu_seconds("self"))
    }
}

pub struct Session {
    options: Options,
    start: Moment,
    random: Rng,
    /// Of all commands that have keys, whether sampled or not.
    micros: u64,
    bytes: u64,
    ranked_bytes: u64,
    by_nanos: Ranking,
    by_bytes: Ranking,
}

/// What a session has found so far.
pub struct Findings<'a> {
    pub options: Options,
    pub started: Timestamp,
    pub millis: i64,
    /// Of the whole process, in user code and in the kernel.
    pub cpu_millis: Option<[u64; 2]>,
    pub micros: u64,
    pub bytes: u64,
    pub ranked_bytes: u64,
    pub by_micros: Vec<(&'a [u8], u64)>,
    pub by_bytes: Vec<(&'a [u8], u64)>,
}

#[derive(Default)]
pub enum HotKeys {
    #[default]
    Off,
    Active(Box<Session>),
    Stopped(Box<Session>, Moment),
}

impl HotKeys {
    #[inline(always)]
    pub fn is_active(&self) -> bool {
        matches!(self, Self::Active(_))
    }

    pub fn start(&mut self, options: Options, now: Timestamp) {
        *self = Self::Active(Box::new(Session {
            options,
            start: Moment::at(now),
            random: Rng::with_seed(now.0 as u64),
            micros: 0,
            bytes: 0,
            ranked_bytes: 0,
            by_nanos: Ranking::default(),
            by_bytes: Ranking::default(),
        }));
    }

    pub fn stop(&mut self, now: Timestamp) {
        *self = match std::mem::take(self) {
            Self::Active(session) => Self::Stopped(session, Moment::at(now)),
            other => other,
        };
    }

    pub(super) fn stop_if_due(&mut self, now: Timestamp) {
        if let Self::Active(session) = self
            && let Some(seconds) = session.options.seconds
            && now.seconds_since(session.start.0) >= seconds.into()
        {
            self.stop(now);
        }
    }

    /// A command has taken `micros`, and `bytes` for its request and its reply.
    pub(super) fn record(&mut self, query: Query, micros: u64, bytes: u64) {
        let Self::Active(session) = self else { return };
        let keys @ 1.. = query.keys().count() as u64 else { return };
        session.micros += micros;
        session.bytes += bytes;
        if session.random.u32(..session.options.sample_ratio) != 0 {
            return;
        }
        for key in query.keys() {
            if session.options.ranks_time {
                session.by_nanos.add(key, micros * NANOS_PER_MICRO / keys);
            }
            if session.options.ranks_traffic {
                session.by_bytes.add(key, bytes / keys);
                session.ranked_bytes += bytes / keys;
            }
        }
    }

    pub fn findings(&self, now: Timestamp) -> Option<Findings<'_>> {
        let (session, Moment(ended, cpu_after)) = match self {
            Self::Off => return None,
            Self::Active(session) => (session, Moment::at(now)),
            Self::Stopped(session, end) => (session, *end),
        };
        let Session {
            options,
            start: Moment(started, cpu_before),
            micros,
            bytes,
            ranked_bytes,
            ..
        } = **session;
        let cpu_millis = cpu_before.zip(cpu_after).map(|(before, after)| {
            std::array::from_fn(|at| ((after[at] - before[at]) * 1000.0).round() as u64)
        });
        let by_nanos = session.by_nanos.top(options.count).into_iter();
        Some(Findings {
            options,
            started,
            millis: ended.millis_since(started).max(0),
            cpu_millis,
            micros,
            bytes,
            ranked_bytes,
            by_micros: by_nanos.map(|(key, nanos)| (key, nanos / NANOS_PER_MICRO)).collect(),
            by_bytes: session.by_bytes.top(options.count),
        })
    }
}
