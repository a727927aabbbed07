//! Commands on the connection itself.

use super::prelude::*;
use crate::engine::{connections, monitoring};
use crate::resp::Protocol;
use crate::services::clients::{Closing, Role};

const VERSION_NOT_INTEGER: Error =
    Error::fixed("ERR Protocol version is not an integer or out of range");
const UNSUPPORTED_VERSION: Error = Error::fixed("NOPROTO unsupported protocol version");
const HELLO_NEEDS_AUTH: Error = Error::fixed(
    "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
     <proto> AUTH <user> <pass> option can be used to authenticate the client and select the RESP \
     protocol version at the same time",
);

/// A client may greet and leave whatever state the server is in.
const ALWAYS: &[Flag] =
    &[Flag::NoScript, Flag::Loading, Flag::Stale, Flag::Fast, Flag::NoAuth, Flag::AllowBusy];

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "connection", categories: &[Category::Connection], commands: &[
    Command::new("ping", -1, Server(ping)).fast().flags(&[Flag::Subscribed, Flag::Probe])
        .doc("[message]", "Shows that the server answers, and can take writes."),
    Command::new("echo", 2, Server(echo)).fast().flags(ANY_TIME)
        .doc("message", "Gives the message back."),
    Command::new("select", 2, Server(select)).fast().flags(ANY_TIME)
        .doc("index", "Changes the connection's database."),
    Command::new("hello", -1, Server(hello)).flags(ALWAYS)
        .doc("[protover [AUTH username password] [SETNAME clientname]]",
            "Chooses the protocol, and describes the server."),
    Command::new("quit", -1, Server(quit)).flags(ALWAYS).flags(&[Flag::Unqueued, Flag::Subscribed])
        .doc("", "Closes the connection once its replies are sent."),
    Command::new("reset", 1, Server(reset)).flags(ALWAYS).flags(&[Flag::Unqueued, Flag::Subscribed])
        .doc("", "Returns the connection to the state of a new one."),
]};

fn ping(context: &mut Context, mut args: Args) -> Outcome {
    let message = args.next();
    args.end().map_err(|_| Error::wrong_arity("ping"))?;
    let is_subscribed = context.client.role.may_have_subscriptions()
        && context.engine.observers.pubsub.has_subscriber(context.client.id);
    let reply = context.reply();
    match message {
        _ if is_subscribed && !reply.is_resp3() => reply.bulks([b"pong", message.unwrap_or(b"")]),
        Some(message) => reply.bulk(message),
        None => reply.raw(b"+PONG\r\n"),
    }
    Ok(())
}

fn echo(context: &mut Context, mut args: Args) -> Outcome {
    context.reply().bulk(args.bytes()?);
    Ok(())
}

fn select(context: &mut Context, mut args: Args) -> Outcome {
    let number = args.integer_between(i32::MIN.into()..=i32::MAX.into())?;
    context.client.session.db = context.engine.keyspace.index(number)?;
    context.ok()
}

fn hello(context: &mut Context, mut args: Args) -> Outcome {
    let Context { engine, client, .. } = context;
    let protocol = match args.is_empty() {
        true => client.output.reply.protocol,
        false => match args.integer().map_err(|_| VERSION_NOT_INTEGER)? {
            2 => Protocol::Resp2,
            3 => Protocol::Resp3,
            _ => return Err(UNSUPPORTED_VERSION),
        },
    };
    let (mut credentials, mut name) = (None, None);
    while let Some(option) = args.peek(0) {
        if args.len() > 2 && args.flag("AUTH") {
            credentials = Some((args.bytes()?, args.bytes()?));
        } else if args.len() > 1 && args.flag("SETNAME") {
            name = Some(super::client::parse_name(args.bytes()?)?);
        } else {
            let option = error::excerpt(option);
            return Err(Error::general(format_args!("Syntax error in HELLO option '{option}'")));
        }
    }
    if let Some((user, password)) = credentials {
        super::acl::authenticate(engine, client, user, password)?;
    }
    if !client.session.is_authenticated && engine.acl.requires_authentication() {
        return Err(HELLO_NEEDS_AUTH);
    }
    if let Some(name) = name {
        client.session.name = name;
    }
    let reply = &mut client.output.reply;
    reply.protocol = protocol;
    reply.map(7);
    reply.field("server").bulk("redis");
    reply.field("version").bulk(monitoring::REDIS_VERSION);
    reply.field("proto").integer(protocol as u8);
    reply.field("id").integer(client.id.number);
    reply.field("mode").bulk("standalone");
    reply.field("role").bulk(if engine.replication.is_replica() { "replica" } else { "master" });
    reply.field("modules").array(0);
    Ok(())
}

fn quit(context: &mut Context, _: Args) -> Outcome {
    context.client.closing = Closing::AfterOutput;
    context.ok()
}

fn reset(context: &mut Context, _: Args) -> Outcome {
    if !matches!(context.client.role, Role::Normal | Role::Subscriber | Role::Monitor) {
        return Err(Error::fixed("ERR can only reset normal client connections"));
    }
    connections::reset(context.engine, context.client);
    context.reply().status("RESET");
    Ok(())
}
