//! Commands on the connection itself.

use super::prelude::*;
use crate::commands::REDIS_VERSION;
use crate::config::Config;
use crate::executor::admission::takes_only_messages;
use crate::resp::Protocol;
use crate::services::clients::Session;

const VERSION_NOT_INTEGER: Error =
    Error::fixed("ERR Protocol version is not an integer or out of range");
const UNSUPPORTED_VERSION: Error = Error::fixed("NOPROTO unsupported protocol version");
pub const NO_CLUSTER: Error = Error::fixed("ERR This instance has cluster support disabled");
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
    Command::new("ping", -1, Observe(ping)).fast().flags(&[Flag::Subscribed, Flag::Probe])
        .doc("[message]", "Shows that the server answers, and can take writes."),
    Command::new("echo", 2, Plain(echo)).fast().flags(ANY_TIME)
        .doc("message", "Gives the message back."),
    Command::new("select", 2, Observe(select)).fast().flags(ANY_TIME)
        .doc("index", "Changes the connection's database."),
    Command::new("hello", -1, User(hello)).flags(ALWAYS)
        .doc("[protover [AUTH username password] [SETNAME clientname]]",
            "Chooses the protocol, and describes the server."),
    Command::new("quit", -1, Plain(quit)).flags(ALWAYS).flags(&[Flag::Unqueued, Flag::Subscribed])
        .doc("", "Closes the connection once its replies are sent."),
    Command::new("reset", 1, User(reset)).flags(ALWAYS).flags(&[Flag::Unqueued, Flag::Subscribed])
        .doc("", "Returns the connection to the state of a new one."),
    Command::new("readonly", 1, Settings(|config, client, _| read_from_replica(config, client, true)))
        .fast().flags(ANY_TIME)
        .doc("", "Has a replica serve the reads of a connection that follows redirects."),
    Command::new("readwrite", 1, Settings(|config, client, _| read_from_replica(config, client, false)))
        .fast().flags(ANY_TIME)
        .doc("", "Undoes READONLY."),
]};

fn ping(parts: &mut Observing, client: &mut Client, mut args: Args) -> Outcome {
    let message = args.next();
    args.end().map_err(|_| Error::wrong_arity("ping"))?;
    let is_subscribed = takes_only_messages(client, &parts.observers.pubsub);
    let reply = client.reply();
    match message {
        _ if is_subscribed => reply.bulks([b"pong", message.unwrap_or(b"")]),
        Some(message) => reply.bulk(message),
        None => reply.raw(b"+PONG\r\n"),
    }
    Ok(())
}

fn echo(client: &mut Client, mut args: Args) -> Outcome {
    client.reply().with_bulk(args.bytes()?)
}

fn select(parts: &mut Observing, client: &mut Client, mut args: Args) -> Outcome {
    let number = args.integer_between(i32::MIN.into()..=i32::MAX.into())?;
    if number != 0 && parts.config.has_one_database() {
        return Err(Error::not_in_cluster("SELECT"));
    }
    client.session.db = parts.keyspace.index(number)?;
    client.ok()
}

fn hello(parts: &mut Users, client: &mut Client, mut args: Args) -> Outcome {
    let protocol = match (!args.is_empty()).then(|| args.integer()) {
        None => client.output.reply.protocol,
        Some(Ok(2)) => Protocol::Resp2,
        Some(Ok(3)) => Protocol::Resp3,
        Some(other) => return Err(other.map_or(VERSION_NOT_INTEGER, |_| UNSUPPORTED_VERSION)),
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
        super::acl::log_in(parts, client, user, password)?;
    }
    refuse_if(client.must_authenticate(|| parts.acl.requires_authentication()), HELLO_NEEDS_AUTH)?;
    if let Some(name) = name {
        client.session.name = name;
    }
    let reply = &mut client.output.reply;
    reply.protocol = protocol;
    let zone = Some(&parts.config.availability_zone).filter(|zone| !zone.is_empty());
    reply.map(7 + usize::from(zone.is_some()));
    reply.field("server").bulk("redis");
    reply.field("version").bulk(REDIS_VERSION);
    reply.field("proto").integer(protocol as u8);
    reply.field("id").integer(client.id.number);
    reply.field("mode").bulk(parts.config.mode());
    reply.field("role").bulk(if parts.is_replica { "replica" } else { "master" });
    reply.field("modules").array(0);
    zone.into_iter().for_each(|zone| reply.field("availability_zone").bulk(zone));
    Ok(())
}

/// Outside a cluster, this means something only to a client that follows redirects.
fn read_from_replica(config: &Config, client: &mut Client, is_wanted: bool) -> Outcome {
    refuse_if(!client.follows_redirects && !config.cluster_enabled, NO_CLUSTER)?;
    client.session.reads_from_replica = is_wanted;
    client.ok()
}

fn quit(client: &mut Client, _: Args) -> Outcome {
    client.closing = Closing::AfterOutput;
    client.ok()
}

fn reset(parts: &mut Users, client: &mut Client, _: Args) -> Outcome {
    if !matches!(client.role, Role::Normal | Role::Subscriber | Role::Monitor) {
        return Err(Error::fixed("ERR can only reset normal client connections"));
    }
    parts.observers.forget(client.id);
    parts.monitors.forget(client.id);
    client.role = Role::Normal;
    client.session = Session::default();
    client.session.is_authenticated = parts.acl.welcome(client.id);
    client.reply().protocol = Protocol::Resp2;
    client.reply().with_status("RESET")
}
