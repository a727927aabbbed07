//! A row of the table as `COMMAND INFO` gives it.

use super::statuses;
use crate::commands::key_spec::{Extent, KeySpec, Start};
use crate::commands::{CommandRef, CommandTable, Flag, Spec};
use crate::resp::Reply;

/// The keys that stand at fixed places, which is all that older clients can be told.
#[derive(Default)]
struct KeyRange {
    first: isize,
    last: isize,
    step: usize,
    /// There may be other keys, which `COMMAND GETKEYS` finds.
    is_partial: bool,
}

impl KeyRange {
    fn of(command: &Spec) -> Self {
        // These also take keys among their options, where no spec describes them.
        let is_partial = matches!(command.name, "sort" | "sort_ro");
        let mut range = Self { is_partial, ..Self::default() };
        for spec in command.keys.iter().flatten() {
            let (Start::Position(first), Extent::Range { last, step }) = (spec.start, spec.extent)
            else {
                range.is_partial = true;
                continue;
            };
            let first = first as isize;
            let last = if last < 0 { last } else { first + last };
            match range.first {
                0 => (range.first, range.last, range.step) = (first, last, step),
                _ if first == range.last + 1 && step == 1 => range.last = last,
                _ => range.is_partial = true,
            }
        }
        range
    }
}

pub fn write(reply: &mut Reply, table: &CommandTable, command: CommandRef) {
    let range = KeyRange::of(&command);
    let is_shown = |name: &&str| !name.is_empty() && *name != Flag::MayReplicate.name();
    let flags = command.flags.names().filter(is_shown);
    reply.array(10);
    reply.bulk(command.name);
    reply.integer(command.arity);
    statuses(reply, flags.chain(range.is_partial.then_some("movablekeys")));
    reply.integer(range.first);
    reply.integer(range.last);
    reply.integer(range.step);
    statuses(reply, table.categories(command).names().map(|name| format!("@{name}")));
    // Tips, which are for routing within a cluster.
    reply.set(0);
    reply.set(command.keys.iter().flatten().count());
    command.keys.iter().flatten().for_each(|spec| write_key_spec(reply, spec));
    match table.subcommands(command) {
        [] => reply.set(0),
        subcommands => {
            reply.array(subcommands.len());
            subcommands.iter().for_each(|subcommand| write(reply, table, *subcommand));
        }
    }
}

fn write_key_spec(reply: &mut Reply, spec: &KeySpec) {
    reply.map(3);
    statuses(reply.field("flags"), spec.access.names());
    match spec.start {
        Start::Position(position) => {
            begin_step(reply, "begin_search", "index", 1);
            reply.field("index").integer(position);
        }
        Start::Keyword(keyword, from) => write_keyword(reply, keyword, from as isize),
        Start::LastKeyword(keyword) => write_keyword(reply, keyword, -2),
    }
    const RANGE: [&str; 3] = ["lastkey", "keystep", "limit"];
    let (kind, names, values) = match spec.extent {
        Extent::Range { last, step } => ("range", RANGE, [last, step as isize, 0]),
        Extent::Half => ("range", RANGE, [-1, 1, 2]),
        Extent::Counted => ("keynum", ["keynumidx", "firstkey", "keystep"], [0, 1, 1]),
        Extent::CountedPairs => ("keynum", ["keynumidx", "firstkey", "keystep"], [0, 1, 2]),
    };
    begin_step(reply, "find_keys", kind, names.len());
    names.into_iter().zip(values).for_each(|(name, value)| reply.field(name).integer(value));
}

fn write_keyword(reply: &mut Reply, keyword: &str, from: isize) {
    begin_step(reply, "begin_search", "keyword", 2);
    reply.field("keyword").bulk(keyword.to_ascii_uppercase());
    reply.field("startfrom").integer(from);
}

/// Opens one of the two steps of a search for keys. Its `fields` follow.
fn begin_step(reply: &mut Reply, step: &str, kind: &str, fields: usize) {
    reply.field(step).map(2);
    reply.field("type").bulk(kind);
    reply.field("spec").map(fields);
}
