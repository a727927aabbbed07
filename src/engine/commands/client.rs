//! `CLIENT`: looks at connections, names them, pauses them and closes them.

use super::prelude::*;
use crate::clock::Timestamp;
use crate::engine::monitoring::{self, describe};
use crate::engine::{Engine, waiting};
use crate::services::clients::Scope;
use crate::services::clients::{Client, Closing, Replies, Role};
use crate::services::pubsub::PubSub;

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
    Command::new("client|id", 2, Server(id)).flags(ON_CONNECTION)
        .doc("", "Gives the connection's id."),
    Command::new("client|info", 2, Server(info)).flags(ON_CONNECTION)
        .doc("", "Describes the connection."),
    Command::new("client|list", -2, Server(list)).flags(ADMINISTRATIVE)
        .doc("[TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] [ID client-id [client-id ...]]",
            "Describes connections, one to a line."),
    Command::new("client|kill", -3, Server(kill)).flags(ADMINISTRATIVE)
        .doc("<ip:port | [ID client-id] [TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] \
              [USER username] [ADDR ip:port] [LADDR ip:port] [SKIPME <YES | NO>] [MAXAGE seconds]>",
            "Closes the connections that match every filter."),
    Command::new("client|setname", 3, Server(setname)).flags(ON_CONNECTION)
        .doc("connection-name", "Names the connection."),
    Command::new("client|getname", 2, Server(getname)).flags(ON_CONNECTION)
        .doc("", "Gives the connection's name."),
    Command::new("client|setinfo", 4, Server(setinfo)).flags(ON_CONNECTION)
        .doc("<LIB-NAME libname | LIB-VER libver>", "Records the client's library or its version."),
    Command::new("client|pause", -3, Server(pause)).flags(ADMINISTRATIVE)
        .doc("timeout [WRITE | ALL]", "Holds back commands for some milliseconds."),
    Command::new("client|unpause", 2, Server(unpause)).flags(ADMINISTRATIVE)
        .doc("", "Ends a pause."),
    Command::new("client|reply", 3, Server(reply)).flags(ON_CONNECTION)
        .doc("<ON | OFF | SKIP>", "Turns the connection's replies on or off, or skips the next."),
    Command::new("client|unblock", -3, Server(unblock)).flags(ADMINISTRATIVE)
        .doc("client-id [TIMEOUT | ERROR]", "Ends another connection's blocking command."),
    Command::new("client|no-evict", 3, Server(no_evict)).flags(ADMINISTRATIVE)
        .doc("<ON | OFF>", "Marks the connection as one that is never closed to free memory."),
    Command::new("client|no-touch", 3, Server(no_touch)).flags(ON_CONNECTION)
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
    Err(Error::general(format_args!(
        "{what} cannot contain spaces, newlines or special characters."
    )))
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
            _ => {
                Err(Error::general(format_args!("Unknown client type '{}'", error::excerpt(name))))
            }
        }
    }

    fn of(client: &Client, pubsub: &PubSub) -> Self {
        match client.role {
            Role::Primary => Self::Primary,
            Role::Replica => Self::Replica,
            role if role.may_have_subscriptions() && pubsub.has_subscriber(client.id) => {
                Self::Subscriber
            }
            _ => Self::Normal,
        }
    }
}

/// The connections that `CLIENT KILL` is asked to close.
#[derive(Default)]
struct Filter<'a> {
    number: Option<u64>,
    class: Option<Class>,
    user: Option<&'a [u8]>,
    remote: Option<&'a [u8]>,
    local: Option<&'a [u8]>,
    least_age: u64,
    includes_caller: bool,
}

impl<'a> Filter<'a> {
    fn parse(engine: &Engine, mut args: Args<'a>) -> Result<Self, Error> {
        let mut filter = Self::default();
        while let Some(option) = args.word() {
            match &*option {
                "ID" => {
                    filter.number = Some(args.integer_or(1..=i64::MAX, ID_NOT_POSITIVE)? as u64)
                }
                "TYPE" => filter.class = Some(Class::parse(args.bytes()?)?),
                "ADDR" => filter.remote = Some(args.bytes()?),
                "LADDR" => filter.local = Some(args.bytes()?),
                "SKIPME" => filter.includes_caller = !either(&mut args, "YES", "NO")?,
                "MAXAGE" => match args.integer_or(i64::MIN..=i64::MAX, AGE_NOT_INTEGER)? {
                    age @ 1.. => filter.least_age = age as u64,
                    _ => return Err(AGE_NOT_POSITIVE),
                },
                "USER" => {
                    let user = args.bytes()?;
                    if !engine.acl.has_user(user) {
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

    fn matches(
        &self,
        client: &Client,
        acl: &crate::services::acl::Acl,
        pubsub: &PubSub,
        now: Timestamp,
    ) -> bool {
        self.number.is_none_or(|number| number == client.id.number)
            && self.class.is_none_or(|class| class == Class::of(client, pubsub))
            && self.user.is_none_or(|user| user == acl.user_of(client.id))
            && self.remote.is_none_or(|address| address == client.endpoint.remote.as_bytes())
            && self.local.is_none_or(|address| address == client.endpoint.local.as_bytes())
            && now.seconds_since(client.activity.connected_at) >= self.least_age
    }
}

/// Reads one of two words, and says whether it was the first.
fn either(args: &mut Args, first: &str, second: &str) -> Result<bool, Error> {
    let is_first = args.flag(first);
    if is_first || args.flag(second) { Ok(is_first) } else { Err(error::SYNTAX) }
}

fn id(context: &mut Context, _: Args) -> Outcome {
    context.client.output.reply.integer(context.client.id.number);
    Ok(())
}

fn info(context: &mut Context, _: Args) -> Outcome {
    let line = describe(context.engine, context.client) + "\n";
    context.reply().text(line);
    Ok(())
}

fn list(context: &mut Context, mut args: Args) -> Outcome {
    let mut clients: Vec<_> = monitoring::connected(context.engine, Some(context.client)).collect();
    clients.sort_unstable_by_key(|client| client.id);
    if args.len() == 2 && args.flag("TYPE") {
        let class = Class::parse(args.bytes()?)?;
        clients.retain(|client| Class::of(client, &context.engine.observers.pubsub) == class);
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
    let lines = clients.into_iter().map(|client| describe(context.engine, client) + "\n");
    let text: String = lines.collect();
    context.reply().text(text);
    Ok(())
}

fn kill(context: &mut Context, args: Args) -> Outcome {
    let Context { engine, client: caller, .. } = context;
    let is_address_alone = args.len() == 1;
    let filter = match is_address_alone {
        true => Filter { remote: args.peek(0), includes_caller: true, ..Filter::default() },
        false => Filter::parse(engine, args)?,
    };
    let candidates = monitoring::connected(engine, filter.includes_caller.then_some(caller));
    let matching = candidates.filter(|client| {
        filter.matches(client, &engine.acl, &engine.observers.pubsub, engine.clock.now())
    });
    let doomed: Vec<_> = matching.map(|client| client.id).collect();
    for &id in &doomed {
        if id == caller.id {
            caller.closing = Closing::AfterOutput
        } else {
            engine.clients.slots.close(id, crate::services::clients::Closing::Now)
        }
    }
    match doomed.len() {
        0 if is_address_alone => return Err(NO_SUCH_CLIENT),
        _ if is_address_alone => caller.output.reply.ok(),
        count => caller.output.reply.integer(count),
    }
    Ok(())
}

fn setname(context: &mut Context, mut args: Args) -> Outcome {
    context.client.session.name = parse_name(args.bytes()?)?;
    context.ok()
}

fn getname(context: &mut Context, _: Args) -> Outcome {
    let (name, output) = (&context.client.session.name, &mut context.client.output);
    output.reply.bulk_or_nil(Some(name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setinfo(context: &mut Context, mut args: Args) -> Outcome {
    let attribute = error::excerpt(args.bytes()?);
    let label = match &*attribute.to_ascii_lowercase() {
        "lib-name" => &mut context.client.activity.library_name,
        "lib-ver" => &mut context.client.activity.library_version,
        _ => return Err(Error::general(format_args!("Unrecognized option '{attribute}'"))),
    };
    *label = parse_label(args.bytes()?, &attribute)?;
    context.ok()
}

fn pause(context: &mut Context, mut args: Args) -> Outcome {
    at_most(args, 2)?;
    let timeout = args.bytes()?;
    let scope = match args.word().as_deref() {
        None | Some("ALL") => Scope::All,
        Some("WRITE") => Scope::Writes,
        Some(_) => return Err(BAD_PAUSE_MODE),
    };
    if let Some(until) = crate::commands::deadline_in_millis(timeout, context.engine.clock.now())? {
        context.engine.clients.pause.extend(scope, until);
    }
    context.ok()
}

fn unpause(context: &mut Context, _: Args) -> Outcome {
    context.engine.clients.pause.lift();
    waiting::retry_all(context.engine);
    context.ok()
}

fn reply(context: &mut Context, mut args: Args) -> Outcome {
    context.client.session.replies = match args.word().as_deref() {
        Some("ON") => Replies::On,
        Some("SKIP") if context.client.session.replies != Replies::Off => Replies::SkipNext,
        Some("OFF" | "SKIP") => Replies::Off,
        _ => return Err(error::SYNTAX),
    };
    context.ok()
}

fn unblock(context: &mut Context, args: Args) -> Outcome {
    at_most(args, 2)?;
    let error = match args.at(3).word().as_deref() {
        None | Some("TIMEOUT") => None,
        Some("ERROR") => Some(UNBLOCKED),
        Some(_) => return Err(BAD_REASON),
    };
    let found = context.engine.clients.slots.with_number(args.at(2).integer()? as u64);
    let was_blocked = found.is_some_and(|id| waiting::interrupt(context.engine, id, error));
    context.reply().bit(was_blocked);
    Ok(())
}

fn no_evict(context: &mut Context, mut args: Args) -> Outcome {
    context.client.session.no_evict = either(&mut args, "ON", "OFF")?;
    context.ok()
}

fn no_touch(context: &mut Context, mut args: Args) -> Outcome {
    context.client.session.no_touch = either(&mut args, "ON", "OFF")?;
    context.ok()
}
