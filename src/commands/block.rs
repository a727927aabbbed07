//! What a blocking command waits for, and until when.

use crate::clock::Timestamp;
use crate::resp::number::{parse_double, parse_integer};
use crate::resp::{Error, Request};
use crate::value::Kind;

const NEGATIVE_TIMEOUT: Error = Error::fixed("ERR timeout is negative");
const TIMEOUT_OUT_OF_RANGE: Error = Error::fixed("ERR timeout is out of range");
const NOT_SECONDS: Error = Error::fixed("ERR timeout is not a float or out of range");
const NOT_MILLIS: Error = Error::fixed("ERR timeout is not an integer or out of range");

type Deadline = Option<Timestamp>;

/// What a command waits for.
pub struct Block {
    pub keys: Vec<Vec<u8>>,
    /// It runs again when one of the keys changes and is of this kind.
    pub kind: Kind,
    /// Whether it also runs again when one is deleted or becomes another kind.
    pub wakes_on_loss: bool,
    /// When it runs again even if no key has changed. Each run that goes on waiting sets this anew.
    pub alarm: Option<Timestamp>,
    pub deadline: Deadline,
    /// What to run in place of the request, if that would mean something else later.
    pub request: Option<Request>,
}

impl Block {
    pub fn on<'a>(kind: Kind, keys: impl IntoIterator<Item = &'a [u8]>, until: Deadline) -> Self {
        let keys = keys.into_iter().map(<[u8]>::to_vec).collect();
        Self { keys, kind, wakes_on_loss: false, alarm: None, deadline: until, request: None }
    }
}

/// Reads a time-out in seconds, which may have a fraction. Zero is none.
pub fn deadline_in_seconds(text: &[u8], now: Timestamp) -> Result<Deadline, Error> {
    let seconds = parse_double(text).ok_or(NOT_SECONDS)?;
    if seconds * 1000.0 > i64::MAX as f64 {
        return Err(TIMEOUT_OUT_OF_RANGE);
    }
    deadline_after((seconds * 1000.0).ceil() as i64, now)
}

/// Reads a time-out in milliseconds. Zero is none.
pub fn deadline_in_millis(text: &[u8], now: Timestamp) -> Result<Deadline, Error> {
    deadline_after(parse_integer(text).ok_or(NOT_MILLIS)?, now)
}

fn deadline_after(millis: i64, now: Timestamp) -> Result<Deadline, Error> {
    match millis {
        ..0 => Err(NEGATIVE_TIMEOUT),
        0 => Ok(None),
        _ => Ok(Some(Timestamp(now.0.checked_add(millis).ok_or(TIMEOUT_OUT_OF_RANGE)?))),
    }
}
