//! A row of the table as `COMMAND DOCS` gives it. `redis-cli` makes its help and hints from this.

use std::ops::Range;

use super::statuses;
use super::syntax::{self, Argument, Shape};
use crate::commands::{CommandRef, CommandTable};
use crate::resp::Reply;

pub fn write(reply: &mut Reply, table: &CommandTable, commands: &[CommandRef]) {
    reply.map(commands.len());
    for &command in commands {
        let (arguments, subcommands) = (syntax::parse(command.syntax), table.subcommands(command));
        let extras = usize::from(!arguments.is_empty()) + usize::from(!subcommands.is_empty());
        reply.field(command.name).map(2 + extras);
        reply.field("summary").bulk(command.summary);
        reply.field("group").bulk(table.group(command));
        if !arguments.is_empty() {
            let mut key_specs = 0..command.keys.iter().flatten().count();
            write_arguments(reply, &arguments, &mut key_specs);
        }
        if !subcommands.is_empty() {
            write(reply.field("subcommands"), table, subcommands);
        }
    }
}

fn names_a_key(name: &str) -> bool {
    let stem = name.trim_end_matches(char::is_numeric);
    matches!(stem, "source" | "destination") || stem.ends_with("key")
}

/// Arguments that name keys take the `key_specs` in turn.
fn write_arguments(reply: &mut Reply, arguments: &[Argument], key_specs: &mut Range<usize>) {
    reply.field("arguments").array(arguments.len());
    for argument in arguments {
        let (kind, key_spec, parts) = match &argument.shape {
            Shape::Nothing => ("pure-token", None, None),
            Shape::Value(name) => match names_a_key(name).then(|| key_specs.next()).flatten() {
                Some(index) => ("key", Some(index), None),
                None => ("string", None, None),
            },
            Shape::Sequence(parts) => ("block", None, Some(parts)),
            Shape::Choice(parts) => ("oneof", None, Some(parts)),
        };
        let flags = [
            argument.is_optional.then_some("optional"),
            argument.repeats.then_some("multiple"),
            argument.repeats_token.then_some("multiple_token"),
        ];
        let has_flags = flags.iter().any(Option::is_some);
        let extras = [key_spec.is_some(), argument.token.is_some(), has_flags, parts.is_some()];
        reply.map(2 + extras.into_iter().filter(|is_present| *is_present).count());
        reply.field("name").bulk(argument.name());
        reply.field("type").bulk(kind);
        if let Some(index) = key_spec {
            reply.field("key_spec_index").integer(index);
        }
        if let Some(token) = argument.token {
            reply.field("token").bulk(token);
        }
        if has_flags {
            statuses(reply.field("flags"), flags.into_iter().flatten());
        }
        if let Some(parts) = parts {
            write_arguments(reply, parts, key_specs);
        }
    }
}
