//! `CLIENT`: looks at connections, names them, pauses them and closes them.

use super::prelude::*;
use crate::commands::deadline_in_millis;
use crate::executor::client_list::ClientList;
use crate::services::clients::{Ending, Replies, Scope};
use crate::services::{Acl, PubSub};

const NO_SUCH_CLIENT: Error = Error::fixed("ERR No such client");
const INVALID_ID: Error = Error::fixed("ERR Invalid client ID");
const ID_NOT_POSITIVE: Error = Error::fixed("ERR client-id should be greater than 0");
const AGE_NOT_INTEGER: Error = Error::fixed("ERR maxage is not an integer or out of range");
const AGE_NOT_POSITIVE: Error = Error::fixed("ERR maxage should be greater than 0");
const BAD_PAUSE_MODE: Error = Error::fixed("ERR CLIENT PAUSE mode must be WRITE or ALL");
const BAD_REASON: Error = Error::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR");
const UNBLOCKED: Error = Error::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK");

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "connection", categories: &[Category::Connection], commands: &[
    Command::container("client", "Commands on connections."),
    Command::new("client|id", 2, Plain(id)).flags(ON_CONNECTION)
        .doc("", "Gives the connection's id."),
    Command::new("client|info", 2, User(info)).flags(ON_CONNECTION)
        .doc("", "Describes the connection."),
    Command::new("client|list", -2, User(list)).flags(ADMINISTRATIVE)
        .doc("[TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] [ID client-id [client-id ...]]",
            "Describes connections, one to a line."),
    Command::new("client|kill", -3, User(kill)).flags(ADMINISTRATIVE)
        .doc("<ip:port | [ID client-id] [TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] \
              [USER username] [ADDR ip:port] [LADDR ip:port] [SKIPME <YES | NO>] [MAXAGE seconds]>",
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

#[derive(Clone, Copy, PartialEq)]
enum Class {
    Normal,
    Primary,
    Replica,
    Subscriber,
}

impl Class {
    fn parse(name: &[u8]) -> Result<Self, Error> {
        match &name.to_ascii_lowercase()[..] {
            b"normal" => Ok(Self::Normal),
            b"master" | b"primary" => Ok(Self::Primary),
            b"replica" | b"slave" => Ok(Self::Replica),
            b"pubsub" => Ok(Self::Subscriber),
            _ => Err(Error::general(format!("Unknown client type '{}'", error::excerpt(name)))),
        }
    }

    fn of(client: &Client, pubsub: &PubSub) -> Self {
        match client.role {
            Role::Primary => Self::Primary,
            Role::Replica => Self::Replica,
            _ if pubsub.has_subscriber(client.id) => Self::Subscriber,
            _ => Self::Normal,
        }
    }
}

/// The connections that `CLIENT KILL` is asked to close.
#[derive(Default)]
struct Filter<'a> {
    number: Option<i64>,
    class: Option<Class>,
    user: Option<&'a [u8]>,
    remote: Option<&'a [u8]>,
    local: Option<&'a [u8]>,
    least_age: u64,
    includes_caller: bool,
}

impl<'a> Filter<'a> {
    fn parse(acl: &Acl, mut args: Args<'a>) -> Result<Self, Error> {
        let mut filter = Self::default();
        while let Some(option) = args.word() {
            match &*option {
                "ID" => filter.number = Some(args.integer_or(1..=i64::MAX, ID_NOT_POSITIVE)?),
                "TYPE" => filter.class = Some(Class::parse(args.bytes()?)?),
                "ADDR" => filter.remote = Some(args.bytes()?),
                "LADDR" => filter.local = Some(args.bytes()?),
                "SKIPME" => filter.includes_caller = !args.either("YES", "NO")?,
                "MAXAGE" => match args.integer_or(i64::MIN..=i64::MAX, AGE_NOT_INTEGER)? {
                    age @ 1.. => filter.least_age = age as u64,
                    _ => return Err(AGE_NOT_POSITIVE),
                },
                "USER" => {
                    let user = args.bytes()?;
                    if !acl.has_user(user) {
                        let user = error::excerpt(user);
                        return Err(Error::general(format_args!("No such user '{user}'")));
                    }
                    filter.user = Some(user);
                }
                _ => return Err(error::SYNTAX),
            }
        }
        Ok(filter)
    }

    fn matches(&self, client: &Client, list: ClientList) -> bool {
        self.number.is_none_or(|number| number == client.id.number as i64)
            && self.class.is_none_or(|class| class == Class::of(client, &list.observers.pubsub))
            && self.user.is_none_or(|user| user == list.acl.user_of(client.id))
            && self.remote.is_none_or(|address| address == client.endpoint.remote.as_bytes())
            && self.local.is_none_or(|address| address == client.endpoint.local.as_bytes())
            && list.now.seconds_since(client.activity.connected_at) >= self.least_age
    }
}

fn id(client: &mut Client, _: Args) -> Outcome {
    client.output.reply.with_integer(client.id.number)
}

fn info(parts: &mut Users, client: &mut Client, _: Args) -> Outcome {
    let line = parts.client_list().describe(client) + "\n";
    client.reply().with_text(line)
}

fn list(parts: &mut Users, client: &mut Client, mut args: Args) -> Outcome {
    let mut clients: Vec<_> = parts.client_list().connected(Some(client)).collect();
    clients.sort_unstable_by_key(|client| client.id);
    if args.len() == 2 && args.flag("TYPE") {
        let class = Class::parse(args.bytes()?)?;
        clients.retain(|client| Class::of(client, &parts.observers.pubsub) == class);
    } else if args.len() >= 2 && args.flag("ID") {
        let mut chosen = Vec::new();
        while !args.is_empty() {
            let number = args.integer().map_err(|_| INVALID_ID)? as u64;
            let found = clients.binary_search_by_key(&number, |client| client.id.number);
            chosen.extend(found.ok().map(|index| clients[index]));
        }
        clients = chosen;
    }
    args.end()?;
    let lines = clients.into_iter().map(|client| parts.client_list().describe(client) + "\n");
    let text: String = lines.collect();
    client.reply().with_text(text)
}

fn kill(parts: &mut Users, client: &mut Client, args: Args) -> Outcome {
    let is_address_alone = args.len() == 1;
    let filter = match is_address_alone {
        true => Filter { remote: args.peek(0), includes_caller: true, ..Filter::default() },
        false => Filter::parse(parts.acl, args)?,
    };
    let list = parts.client_list();
    let candidates = list.connected(filter.includes_caller.then_some(client));
    let doomed = Vec::from_iter(candidates.filter(|it| filter.matches(it, list)).map(|it| it.id));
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
