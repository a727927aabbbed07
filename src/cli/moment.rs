//! Moments as people type and read them.

use std::fmt;
use std::str::FromStr;

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{Span, Timestamp, ZonedDateTime};

use crate::clock::Micros;

/// A Unix time from this on would be after the year 5000 in seconds, so it is in milliseconds.
const MILLISECONDS_FROM: i64 = 100_000_000_000;
const EXPECTED: &str =
    "expected a time such as 2031-05-04T12:30:00Z, a Unix time, or \"10 minutes ago\"";

/// Shown in RFC 3339, in UTC and to the microsecond, so that it reads back the same.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Moment(pub Micros);

impl FromStr for Moment {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let micros = parse(text.trim(), &ZonedDateTime::now())
            .and_then(|time| time.as_microsecond().try_into().ok());
        micros.map(|micros| Self(Micros(micros))).ok_or(EXPECTED)
    }
}

fn parse(text: &str, now: &ZonedDateTime) -> Option<Timestamp> {
    if text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.') {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
        return match whole.parse().ok()? {
            millis @ MILLISECONDS_FROM.. => Timestamp::from_millisecond(millis).ok(),
            seconds => Timestamp::new(seconds, format!("{fraction:0<9}")[..9].parse().ok()?).ok(),
        };
    }
    let lower = text.to_ascii_lowercase();
    if lower == "now" {
        return Some(now.timestamp());
    }
    if lower.ends_with("ago") {
        return Some(now.checked_add(lower.parse::<Span>().ok()?).ok()?.timestamp());
    }
    let local = || TimeZone::to_timestamp(now.time_zone(), text.parse::<DateTime>().ok()?).ok();
    text.parse().ok().or_else(local)
}

impl fmt::Display for Moment {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let time = Timestamp::from_microsecond(self.0.0.try_into().unwrap_or(i64::MAX));
        write!(out, "{:.6}", time.unwrap_or(Timestamp::MAX))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_a_time_gives_the_same_moment() {
        let now: ZonedDateTime = "2031-05-04T14:40:00.25+02:00[+02:00]".parse().unwrap();
        for text in [
            "2031-05-04T12:30:00.25Z",
            "2031-05-04 07:30:00.250-05:00",
            "2031-05-04 14:30:00.25",
            "1935664200.25",
            "1935664200250",
            "10 minutes ago",
            "10 Min ago",
            "600s ago",
        ] {
            let moment = Moment(Micros(parse(text, &now).expect(text).as_microsecond() as u64));
            assert_eq!(moment.to_string(), "2031-05-04T12:30:00.250000Z", "{text}");
        }
        for text in ["", ".", "10 minutes", "yesterday-ish", "04/05/2031", "99999999999999999999"] {
            assert_eq!(parse(text, &now), None, "{text}");
        }
    }
}
