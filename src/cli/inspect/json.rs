//! A summary for programs, and the one way in which bytes stand in JSON.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};

use super::summary::{LargeKey, Summary};

/// The bytes as text, unless they are not UTF-8 or hold something that JSON leaves unescaped and
/// that a terminal or a splitter of lines would act on.
pub fn as_text(bytes: &[u8]) -> Option<&str> {
    let is_unsafe = |letter| matches!(letter, '\u{80}'..='\u{9f}' | '\u{2028}' | '\u{2029}');
    str::from_utf8(bytes).ok().filter(|text| text.is_ascii() || !text.contains(is_unsafe))
}

/// A string if the bytes are text, and else an object that holds them in Base64.
pub fn bytes(bytes: &[u8]) -> Value {
    as_text(bytes).map_or_else(|| json!({ "base64": BASE64_STANDARD.encode(bytes) }), Value::from)
}

pub fn summary(summary: &Summary) -> String {
    let types = summary.by_database_and_kind().map(|(db, kind, tally)| {
        json!({ "db": db, "type": kind.name(), "keys": tally.keys, "bytes": tally.bytes })
    });
    let keys = summary.largest_keys().map(|LargeKey { bytes: size, db, key, kind, len }| {
        json!({ "key": bytes(key), "db": db, "type": kind.name(), "length": len, "bytes": size })
    });
    let prefixes = summary.largest_prefixes().into_iter().map(|(name, prefix)| {
        json!({
            "prefix": bytes(name),
            "keys": prefix.tally.keys,
            "bytes": prefix.tally.bytes,
            "uncounted_bytes_at_most": prefix.uncounted,
        })
    });
    let expiries = (summary.by_expiry())
        .map(|(span, tally)| json!({ "expiry": span, "keys": tally.keys, "bytes": tally.bytes }));
    let all = json!({
        "version": summary.version.0,
        "written_by": summary.writer(),
        "saved_at": summary.saved_at.map(|time| time.timestamp().0),
        "file_bytes": summary.file_bytes,
        "keys": summary.total.keys,
        "bytes": summary.total.bytes,
        "hashes_with_field_expiry": summary.hashes_with_expiring_fields,
        "libraries": summary.libraries,
        "types": Value::from_iter(types),
        "largest_keys": Value::from_iter(keys),
        "largest_prefixes": Value::from_iter(prefixes),
        "prefixes_are_exact": summary.prefixes.are_exact(),
        "expiries": Value::from_iter(expiries),
    });
    format!("{all:#}")
}
