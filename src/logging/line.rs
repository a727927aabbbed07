//! A message as one line, in any of the formats of Redis and Valkey.

use jiff::ZonedDateTime;
use log::Level;

use crate::config::{LogFormat, TimestampFormat};

#[derive(Clone, Copy)]
pub struct Style {
    pub format: LogFormat,
    pub timestamp: TimestampFormat,
    pub is_replica: bool,
}

impl Style {
    pub fn line(self, now: &ZonedDateTime, level: Level, message: &str) -> String {
        let (mark, level) = match level {
            Level::Error | Level::Warn => ('#', "warning"),
            Level::Info => ('*', "notice"),
            Level::Debug => ('-', "info"),
            Level::Trace => ('.', "debug"),
        };
        let (letter, role) = if self.is_replica { ('S', "replica") } else { ('M', "primary") };
        let time = match self.timestamp {
            TimestampFormat::Legacy => now.strftime("%d %b %Y %H:%M:%S%.3f").to_string(),
            TimestampFormat::Iso8601 => now.strftime("%Y-%m-%dT%H:%M:%S%.3f%:z").to_string(),
            TimestampFormat::Milliseconds => now.timestamp().as_millisecond().to_string(),
        };
        let (pid, quoted) = (std::process::id(), serde_json::Value::from(message));
        let line = match self.format {
            LogFormat::Legacy => format!("{pid}:{letter} {time} {mark} {message}"),
            LogFormat::Logfmt => {
                format!(
                    r#"pid={pid} role={role} timestamp="{time}" level={level} message={quoted}"#
                )
            }
            LogFormat::Json => format!(
                r#"{{"pid":{pid},"role":"{role}","timestamp":"{time}","level":"{level}","message":{quoted}}}"#
            ),
        };
        line + "\n"
    }
}

/// A client's text must not forge a line or steer a terminal.
pub fn printable(text: &str) -> String {
    let mut printable = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            printable.extend(character.escape_default())
        } else {
            printable.push(character)
        }
    }
    printable
}
