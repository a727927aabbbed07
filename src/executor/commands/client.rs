//! `CLIENT`: looks at connections, names them, pauses them and closes them.

use std::collections::HashMap;

use super::prelude::*;
use crate::commands::deadline_in_millis;
use crate::executor::client_filter::{Filter, Purpose};
use crate::executor::client_list::ClientList;
use crate::services::clients::{Ending, Replies, Scope};

const NO_SUCH_CLIENT: Error = Error::fixed("ERR No such client");
const INVALID_ID: Error = Error::fixed("ERR Invalid client ID");
const BAD_PAUSE_MODE: Error = Error::fixed("ERR CLIENT PAUSE mode must be WRITE or ALL");
const BAD_REASON: Error = Error::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR");
const UNBLOCKED: Error = Error::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK");
const NOT_IMPORTING: Error = Error::fixed("ERR Server is not in import mode");

macro_rules! filters {
    () => {
        "[TYPE <NORMAL | MASTER | PRIMARY | SLAVE | REPLICA | PUBSUB>] \
         [ID client-id [client-id ...]] [USER username] [ADDR ip:port] [LADDR ip:port] [SKIPME <YES | NO>] [MAXAGE seconds] \
         [IDLE seconds] [NAME name] [FLAGS flags] [LIB-NAME libname] [LIB-VER libver] [DB index] \
         [CAPA capabilities] [IP ip] [NOT-TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] \
         [NOT-ID client-id [client-id ...]] [NOT-USER username] [NOT-ADDR ip:port] \
         [NOT-LADDR ip:port] [NOT-NAME name] [NOT-FLAGS flags] [NOT-LIB-NAME libname] \
         [NOT-LIB-VER libver] [NOT-DB index] [NOT-CAPA capabilities] [NOT-IP ip]"
    };
}

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "connection", categories: &[Category::Connection], commands: &[
    Command::container("client", "Commands on connections."),
    Command::new("client|id", 2, Plain(id)).flags(ON_CONNECTION)
        .doc("", "Gives the connection's id."),
    Command::new("client|info", 2, User(info)).flags(ON_CONNECTION)
        .doc("", "Describes the connection."),
    Command::new("client|list", -2, User(list)).flags(ADMINISTRATIVE)
        .doc(filters!(), "Describes the connections that match every filter, one to a line."),
    Command::new("client|kill", -3, User(kill)).flags(ADMINISTRATIVE)
        .doc(concat!("<ip:port | ", filters!(), ">"),
            "Closes the connections that match every filter."),
    Command::new("client|setname", 3, Plain(setname)).flags(ON_CONNECTION)
        .doc("connection-name", "Names the connection."),
    Command::new("client|getname", 2, Plain(getname)).flags(ON_CONNECTION)
        .doc("", "Gives the connection's name."),
    Command::new("client|setinfo", 4, Plain(setinfo)).flags(ON_CONNECTION)
        .doc("<LIB-NAME libname | LIB-VER libver>", "Records the client's library or its version."),
    Command::new("client|pause", -3, User(pause)).flags(ADMINISTRATIVE)
        .doc("timeout [WRITE | ALL]", "Holds back commands for some milliseconds."),
    Command::new("client|unpause", 2, User(unpause)).flags(ADMINISTRATIVE)
        .doc("", "Ends a pause."),
    Command::new("client|reply", 3, Plain(reply)).flags(ON_CONNECTION)
        .doc("<ON | OFF | SKIP>", "Turns the connection's replies on or off, or skips the next."),
    Command::new("client|unblock", -3, User(unblock)).flags(ADMINISTRATIVE)
        .doc("client-id [TIMEOUT | ERROR]", "Ends another connection's blocking command."),
    Command::new("client|no-evict", 3, Plain(no_evict)).flags(ADMINISTRATIVE)
        .doc("<ON | OFF>", "Marks the connection as one that is never closed to free memory."),
    Command::new("client|no-touch", 3, Plain(no_touch)).flags(ON_CONNECTION)
        .doc("<ON | OFF>", "Keeps the connection's commands from counting as use of a key."),
    Command::new("client|capa", -3, Plain(capa)).flags(ON_CONNECTION).flags(&[Flag::AllowBusy])
        .doc("capability [capability ...]",
            "Declares what the client can do. With redirect, a replica sends it to its primary."),
    Command::new("client|import-source", 3, User(import_source)).flags(ON_CONNECTION)
        .doc("<ON | OFF>", "Lets the connection see expired keys, under import-mode."),
    Command::help("client|help"),
]};

pub(super) fn parse_name(text: &[u8]) -> Result<String, Error> {
    parse_label(text, "Client names")
}

/// Text that cannot break a line of `CLIENT LIST` into other fields.
fn parse_label(text: &[u8], what: &str) -> Result<String, Error> {
    if text.iter().all(u8::is_ascii_graphic) {
        return Ok(String::from_utf8_lossy(text).into_owned());
    }
    Err(Error::general(format!("{what} cannot contain spaces, newlines or special characters.")))
}

fn id(client: &mut Client, _: Args) -> Outcome {
    client.output.reply.with_integer(client.id.number)
}

fn info(parts: &mut Users, client: &mut Client, _: Args) -> Outcome {
    let line = parts.client_list().describe(client) + "\n";
    client.reply().with_text(line)
}

fn list(parts: &mut Users, client: &mut Client, args: Args) -> Outcome {
    let (list, mut ids) = (parts.client_list(), args);
    let clients = if ids.len() >= 2 && ids.flag("ID") && !ids.into_iter().any(Filter::is_name) {
        with_ids(list, client, ids)?
    } else {
        Filter::parse(Purpose::List, parts.acl, parts.config.database_count(), args)?
            .choose(list, client)
    };
    let text: String = clients.into_iter().map(|client| list.describe(client) + "\n").collect();
    client.reply().with_text(text)
}

/// `ID` alone is Redis's form, which takes any integer, and answers in the order of the request.
fn with_ids<'a>(list: ClientList<'a>, caller: &'a Client, ids: Args) -> Outcome<Vec<&'a Client>> {
    let clients = list.connected(Some(caller)).map(|client| (client.id.number, client));
    let clients: HashMap<_, _> = clients.collect();
    let numbers: Vec<_> = ids.map(parse_integer).collect::<Option<_>>().ok_or(INVALID_ID)?;
    Ok(numbers.into_iter().filter_map(|number| clients.get(&(number as u64)).copied()).collect())
}

fn kill(parts: &mut Users, client: &mut Client, mut args: Args) -> Outcome {
    let is_address_alone = args.len() == 1;
    let filter = match is_address_alone {
        true => Filter::of_address(args.bytes()?),
        false => Filter::parse(Purpose::Kill, parts.acl, parts.config.database_count(), args)?,
    };
    let doomed = Vec::from_iter(filter.choose(parts.client_list(), client).iter().map(|it| it.id));
    doomed.iter().for_each(|id| parts.clients.slots.close(*id, Closing::Now));
    if doomed.contains(&client.id) {
        client.closing = Closing::AfterOutput;
    }
    match doomed.len() {
        0 if is_address_alone => Err(NO_SUCH_CLIENT),
        _ if is_address_alone => client.ok(),
        count => client.reply().with_integer(count),
    }
}

fn setname(client: &mut Client, mut args: Args) -> Outcome {
    client.session.name = parse_name(args.bytes()?)?;
    client.ok()
}

fn getname(client: &mut Client, _: Args) -> Outcome {
    let (name, output) = (&client.session.name, &mut client.output);
    output.reply.bulk_or_nil(Some(name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setinfo(client: &mut Client, mut args: Args) -> Outcome {
    let attribute = error::excerpt(args.bytes()?);
    let label = match &*attribute.to_ascii_lowercase() {
        "lib-name" => &mut client.activity.library_name,
        "lib-ver" => &mut client.activity.library_version,
        _ => return Err(Error::general(format_args!("Unrecognized option '{attribute}'"))),
    };
    *label = parse_label(args.bytes()?, &attribute)?;
    client.ok()
}

fn pause(parts: &mut Users, client: &mut Client, mut args: Args) -> Outcome {
    at_most(args, 2)?;
    let timeout = args.bytes()?;
    let scope = match args.word().as_deref() {
        None | Some("ALL") => Scope::All,
        Some("WRITE") => Scope::Writes,
        Some(_) => return Err(BAD_PAUSE_MODE),
    };
    if let Some(until) = deadline_in_millis(timeout, parts.clock.now())? {
        parts.clients.pause.extend(scope, until);
    }
    client.ok()
}

fn unpause(parts: &mut Users, client: &mut Client, _: Args) -> Outcome {
    parts.clients.pause.lift();
    client.ok()
}

fn reply(client: &mut Client, mut args: Args) -> Outcome {
    client.session.replies = match args.word().as_deref() {
        Some("ON") => Replies::On,
        Some("SKIP") if client.session.replies != Replies::Off => Replies::SkipNext,
        Some("OFF" | "SKIP") => Replies::Off,
        _ => return Err(error::SYNTAX),
    };
    client.ok()
}

fn unblock(parts: &mut Users, client: &mut Client, args: Args) -> Outcome {
    at_most(args, 2)?;
    let ending = match args.at(3).word().as_deref() {
        None | Some("TIMEOUT") => Ending::DefaultReply,
        Some("ERROR") => Ending::Error(UNBLOCKED),
        Some(_) => return Err(BAD_REASON),
    };
    let (slots, number) = (&parts.clients.slots, args.at(2).integer()? as u64);
    let is_blocked = |id: &_| slots.wait_of(*id).is_some_and(Wait::is_open_ended);
    let blocked = slots.with_number(number).filter(is_blocked);
    client.reply().with_bit(blocked.map(|id| parts.clients.waits.end(id, ending)).is_some())
}

fn no_evict(client: &mut Client, mut args: Args) -> Outcome {
    client.session.no_evict = args.either("ON", "OFF")?;
    client.ok()
}

fn no_touch(client: &mut Client, mut args: Args) -> Outcome {
    client.session.no_touch = args.either("ON", "OFF")?;
    client.ok()
}

/// One that is unknown is no error, so that a client can offer it to servers of any age.
fn capa(client: &mut Client, mut capabilities: Args) -> Outcome {
    client.follows_redirects |= capabilities.any(|it| it.eq_ignore_ascii_case(b"redirect"));
    client.ok()
}

fn import_source(parts: &mut Users, client: &mut Client, mut args: Args) -> Outcome {
    let is_on = args.either("ON", "OFF");
    refuse_if(!parts.config.import_mode && is_on != Ok(false), NOT_IMPORTING)?;
    client.is_import_source = is_on?;
    client.ok()
}
