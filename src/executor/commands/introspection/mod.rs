//! `COMMAND`: the command table, as clients, proxies and `redis-cli` read it.

mod docs;
mod info;
#[cfg(test)]
mod manual;
mod syntax;

use crate::commands::{CommandRef, CommandTable};
use crate::executor::commands::prelude::*;
use crate::glob::Glob;

const UNKNOWN: Error = Error::fixed("ERR Invalid command specified");
const KEYLESS: Error = Error::fixed("ERR The command has no key arguments");
const WRONG_ARITY: Error = Error::fixed("ERR Invalid number of arguments specified for command");
const MALFORMED: Error = Error::fixed("ERR Invalid arguments specified for command");

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "server", categories: &[Category::Connection], commands: &[
    Command::new("command", -1, Table(info)).flags(ANY_TIME)
        .doc("", "Describes every command."),
    Command::new("command|count", 2, Table(count)).flags(ANY_TIME)
        .doc("", "Counts the commands."),
    Command::new("command|info", -2, Table(info)).flags(ANY_TIME)
        .doc("[command-name [command-name ...]]", "Gives commands' arity, flags and keys."),
    Command::new("command|docs", -2, Table(docs)).flags(ANY_TIME)
        .doc("[command-name [command-name ...]]", "Gives commands' summaries and arguments."),
    Command::new("command|list", -2, Table(list)).flags(ANY_TIME)
        .doc("[FILTERBY <MODULE module-name | ACLCAT category | PATTERN pattern>]",
            "Names the commands and subcommands."),
    Command::new("command|getkeys", -3, Table(getkeys)).flags(ANY_TIME)
        .doc("command [arg [arg ...]]", "Finds the keys in a request."),
    Command::new("command|getkeysandflags", -3, Table(getkeysandflags)).flags(ANY_TIME)
        .doc("command [arg [arg ...]]", "Finds the keys in a request, and what it does to each."),
    Command::help("command|help"),
]};

/// The commands and subcommands that answer to their own names, despite `rename-command`.
fn listed(table: &CommandTable) -> impl Iterator<Item = CommandRef> {
    table.all().filter(|command| {
        let name = command.container_name();
        table.visible(name.as_bytes()).is_some_and(|container| container.name == name)
    })
}

/// The command for each name, such as `get` or `client|list`. With no names, every command.
fn look_up(table: &CommandTable, names: Args) -> Vec<Option<CommandRef>> {
    if names.is_empty() {
        return listed(table).filter(|command| command.name_len == 1).map(Some).collect();
    }
    let find = |name: &[u8]| {
        let mut parts = name.splitn(2, |&byte| byte == b'|');
        let command = table.visible(parts.next()?)?;
        let Some(own) = parts.next() else { return Some(command) };
        let mut subcommands = table.subcommands(command).iter().copied();
        subcommands.find(|sub| sub.own_name().as_bytes().eq_ignore_ascii_case(own))
    };
    names.map(find).collect()
}

fn count(table: &CommandTable, client: &mut Client, no_names: Args) -> Outcome {
    client.reply().with_integer(look_up(table, no_names).len())
}

fn info(table: &CommandTable, client: &mut Client, names: Args) -> Outcome {
    client.reply().with_each(look_up(table, names).into_iter(), |reply, command| {
        reply.or_nil(command, |reply, command| info::write(reply, table, command))
    })
}

fn docs(table: &CommandTable, client: &mut Client, names: Args) -> Outcome {
    let commands: Vec<_> = look_up(table, names).into_iter().flatten().collect();
    docs::write(client.reply(), table, &commands);
    Ok(())
}

fn list(table: &CommandTable, client: &mut Client, mut args: Args) -> Outcome {
    let mut commands: Vec<_> = listed(table).collect();
    if args.flag("FILTERBY") {
        match (args.word().as_deref(), args.bytes()?) {
            (Some("MODULE"), _) => commands.clear(),
            (Some("ACLCAT"), wanted) => commands.retain(|command| {
                let mut categories = table.categories(*command).names();
                categories.any(|name| name.as_bytes().eq_ignore_ascii_case(wanted))
            }),
            (Some("PATTERN"), pattern) => {
                let glob = Glob::ignoring_case(pattern);
                commands.retain(|command| glob.matches(command.name.as_bytes()));
            }
            _ => return Err(error::SYNTAX),
        }
    }
    args.end()?;
    client.reply().with_bulks(commands.iter().map(|command| command.name))
}

fn getkeys(table: &CommandTable, client: &mut Client, args: Args) -> Outcome {
    reply_with_keys(table, client, args, |reply, key, _| reply.bulk(key))
}

fn getkeysandflags(table: &CommandTable, client: &mut Client, args: Args) -> Outcome {
    reply_with_keys(table, client, args, |reply, key, access| {
        reply.array(2);
        reply.bulk(key);
        statuses(reply, access.names());
    })
}

type Write = fn(&mut Reply, &[u8], Access);

fn reply_with_keys(table: &CommandTable, client: &mut Client, args: Args, write: Write) -> Outcome {
    let mut request = Request::default();
    request.assign(args);
    let command = table.find(request.args()).ok_or(UNKNOWN)?;
    let has_key_spec = command.keys.iter().flatten().any(|spec| spec.access.is_key());
    refuse_if(!has_key_spec && command.find_keys.is_none(), KEYLESS)?;
    refuse_if(!command.accepts(args.len()), WRONG_ARITY)?;
    let keys: Vec<_> = command.keys_in(request.args()).collect();
    refuse_if(keys.is_empty() && !command.is(Flag::NoMandatoryKeys), MALFORMED)?;
    client.reply().with_each(keys.into_iter(), |reply, (key, access)| write(reply, key, access))
}

/// A set of simple strings.
fn statuses(reply: &mut Reply, names: impl Iterator<Item: AsRef<[u8]>> + Clone) {
    reply.set(names.clone().count());
    names.for_each(|name| reply.status(name));
}
