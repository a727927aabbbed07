//! A summary for people. Whatever came from the file is shown escaped.

use indicatif::{BinaryBytes, HumanCount};

use super::prefixes::Tally;
use super::summary::{LargeKey, Summary};
use super::table::Table;
use crate::cli::moment::Moment;
use crate::config::quote;
use crate::value::Kind;

/// How much of a key a row shows, in characters after escaping.
const KEY_WIDTH: usize = 56;

pub fn tables(summary: &Summary) -> String {
    let (kinds, expiries) = (kinds(summary), expiries(summary));
    format!("{}{kinds}{}{}{expiries}", overview(summary), keys(summary), prefixes(summary))
}

fn overview(summary: &Summary) -> String {
    let if_any = |number| (number > 0).then(|| count(number));
    let facts = [
        ("RDB version", Some(summary.version.to_string())),
        ("Written by", summary.writer()),
        ("Saved", summary.saved_at.map(|time| Moment(time).to_string())),
        ("File size", Some(size(summary.file_bytes))),
        ("Keys", Some(count(summary.total.keys))),
        ("Hashes with field expiry", if_any(summary.hashes_with_expiring_fields)),
        ("Function libraries", if_any(summary.libraries)),
    ];
    let facts = Vec::from_iter(facts.into_iter().filter_map(|(name, fact)| Some((name, fact?))));
    let width = facts.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    Vec::from_iter(facts.iter().map(|(name, fact)| format!("{name:width$}  {fact}"))).join("\n")
}

fn kinds(summary: &Summary) -> Table<4> {
    let row = |(db, kind, Tally { keys, bytes }): (u32, Kind, _)| {
        ([db.to_string(), kind.name().into(), count(keys), size(bytes)], bytes)
    };
    let (title, headings) = ("Databases and types".into(), ["db", "type", "keys", "size"]);
    let rows = summary.by_database_and_kind().map(row).collect();
    Table { title, headings, text_columns: 2, rows }
}

fn keys(summary: &Summary) -> Table<5> {
    let row = |&LargeKey { bytes, db, ref key, kind, len }| {
        ([shown(key), db.to_string(), kind.name().into(), count(len as u64), size(bytes)], bytes)
    };
    let (title, headings) = ("Largest keys".into(), ["key", "db", "type", "length", "size"]);
    Table { title, headings, text_columns: 3, rows: summary.largest_keys().map(row).collect() }
}

fn prefixes(summary: &Summary) -> Table<3> {
    let rows = summary.largest_prefixes().into_iter().map(|(name, prefix)| {
        let name = if name.is_empty() { "(none)".into() } else { shown(name) };
        let Tally { keys, bytes } = prefix.tally;
        let mark = if prefix.uncounted > 0 { ">= " } else { "" };
        ([name, format!("{mark}{}", count(keys)), format!("{mark}{}", size(bytes))], bytes)
    });
    let caveat = " (approximate: too many to track, so >= marks a lower bound)";
    let caveat = if summary.prefixes.are_exact() { "" } else { caveat };
    let (title, headings) = (format!("Largest prefixes{caveat}"), ["prefix", "keys", "size"]);
    Table { title, headings, text_columns: 1, rows: rows.collect() }
}

fn expiries(summary: &Summary) -> Table<3> {
    let spans = summary.by_expiry().filter(|(_, tally)| tally.keys > 0);
    let row =
        |(span, Tally { keys, bytes }): (&str, _)| ([span.into(), size(bytes), count(keys)], keys);
    let origin = if summary.saved_at.is_some() { "when the file was saved" } else { "now" };
    let title = format!("Expiries, counted from {origin}");
    let headings = ["expiry", "size", "keys"];
    Table { title, headings, text_columns: 1, rows: spans.map(row).collect() }
}

fn shown(key: &[u8]) -> String {
    let quoted = |len| quote(&key[..len]);
    let mut lengths = 0..=key.len().min(KEY_WIDTH);
    let len = lengths.rfind(|&len| quoted(len).len() <= KEY_WIDTH).unwrap_or(0);
    quoted(len) + if len < key.len() { "..." } else { "" }
}

fn count(number: u64) -> String {
    HumanCount(number).to_string()
}

fn size(bytes: u64) -> String {
    BinaryBytes(bytes).to_string()
}
