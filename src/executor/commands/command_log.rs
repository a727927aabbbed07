//! `COMMANDLOG`, and `SLOWLOG`, which is one of its logs.

use super::prelude::*;
use crate::services::metrics::{CommandLog, Excess};

const BAD_COUNT: Error = Error::fixed("ERR count should be greater than or equal to -1");
const BAD_TYPE: Error =
    Error::fixed("ERR type should be one of the following: slow, large-request, large-reply");

const DEFAULT_ENTRIES: usize = 10;

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "server", categories: &[], commands: &[
    Command::container("slowlog", "Commands on the record of slow commands."),
    Command::new("slowlog|get", -2, Stats(slowlog_get)).flags(ANY_TIME).flags(&[Flag::Admin])
        .doc("[count]", "Gives the newest entries: ten, or all of them for -1."),
    Command::new("slowlog|len", 2, Stats(slowlog_len)).flags(ANY_TIME).flags(&[Flag::Admin])
        .doc("", "Counts the entries."),
    Command::new("slowlog|reset", 2, Stats(slowlog_reset)).flags(ANY_TIME).flags(&[Flag::Admin])
        .doc("", "Forgets the entries."),
    Command::help("slowlog|help"),

    Command::container("commandlog", "Commands on the records of slow or large commands."),
    Command::new("commandlog|get", 4, Stats(get)).flags(ANY_TIME).flags(&[Flag::Admin])
        .doc("count <SLOW | LARGE-REQUEST | LARGE-REPLY>",
            "Gives a log's newest entries, or all of them for -1."),
    Command::new("commandlog|len", 3, Stats(len)).flags(ANY_TIME).flags(&[Flag::Admin])
        .doc("<SLOW | LARGE-REQUEST | LARGE-REPLY>", "Counts a log's entries."),
    Command::new("commandlog|reset", 3, Stats(reset)).flags(ANY_TIME).flags(&[Flag::Admin])
        .doc("<SLOW | LARGE-REQUEST | LARGE-REPLY>", "Forgets a log's entries."),
    Command::help("commandlog|help"),
]};

fn slowlog_get(parts: &mut Monitoring, client: &mut Client, mut args: Args) -> Outcome {
    at_most(args, 1)?;
    let count = if args.is_empty() { DEFAULT_ENTRIES } else { read_count(&mut args)? };
    reply_with_entries(client.reply(), parts.metrics.command_log(Excess::Slow), count)
}

fn slowlog_len(parts: &mut Monitoring, client: &mut Client, _: Args) -> Outcome {
    client.reply().with_integer(parts.metrics.command_log(Excess::Slow).newest_first().len())
}

fn slowlog_reset(parts: &mut Monitoring, client: &mut Client, _: Args) -> Outcome {
    parts.metrics.command_log(Excess::Slow).clear();
    client.ok()
}

fn get(parts: &mut Monitoring, client: &mut Client, mut args: Args) -> Outcome {
    let (count, excess) = (read_count(&mut args)?, read_type(&mut args)?);
    reply_with_entries(client.reply(), parts.metrics.command_log(excess), count)
}

fn len(parts: &mut Monitoring, client: &mut Client, mut args: Args) -> Outcome {
    let log = parts.metrics.command_log(read_type(&mut args)?);
    client.reply().with_integer(log.newest_first().len())
}

fn reset(parts: &mut Monitoring, client: &mut Client, mut args: Args) -> Outcome {
    parts.metrics.command_log(read_type(&mut args)?).clear();
    client.ok()
}

fn read_count(args: &mut Args) -> Outcome<usize> {
    Ok(args.integer_or(-1..=i64::MAX, BAD_COUNT)?.try_into().unwrap_or(usize::MAX))
}

fn read_type(args: &mut Args) -> Outcome<Excess> {
    Excess::ALL.into_iter().find(|excess| args.flag(excess.name())).ok_or(BAD_TYPE)
}

fn reply_with_entries(reply: &mut Reply, log: &CommandLog, count: usize) -> Outcome {
    reply.with_each(log.newest_first().take(count), |reply, entry| {
        reply.array(6);
        reply.integer(entry.id);
        reply.integer(entry.time.seconds());
        reply.integer(entry.amount);
        reply.bulks(&entry.arguments);
        reply.bulk(&entry.address);
        reply.bulk(&entry.client_name);
    })
}
