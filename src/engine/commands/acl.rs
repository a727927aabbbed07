//! `AUTH` and `ACL`.

use super::prelude::*;
use crate::engine::{Engine, gate};
use crate::resp::Request;
use crate::services::acl::{self, Selector};
use crate::services::clients::{Client, Closing};

const NO_PASSWORD_SET: Error = Error::fixed(
    "ERR AUTH <password> called without any password configured for the default user. Are you \
     sure your configuration is correct?",
);
const BAD_PASSWORD_BITS: Error = Error::fixed(
    "ERR ACL GENPASS argument must be the number of bits for the output password, a positive \
     number up to 4096",
);

const MAX_PASSWORD_BITS: i64 = 4096;
const DEFAULT_PASSWORD_BITS: i64 = 256;
const DEFAULT_LOG_ENTRIES: i64 = 10;

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "server", categories: &[], commands: &[
    Command::new("auth", -2, Server(auth)).fast().flags(ON_CONNECTION)
        .flags(&[Flag::NoAuth, Flag::AllowBusy]).categories(&[Category::Connection])
        .doc("[username] password", "Logs the connection in."),
    Command::container("acl", "Commands on users and their permissions."),
    Command::new("acl|setuser", -3, Server(setuser)).flags(ADMINISTRATIVE)
        .doc("username [rule [rule ...]]", "Creates or changes a user, by all the rules or none."),
    Command::new("acl|getuser", 3, Server(getuser)).flags(ADMINISTRATIVE)
        .doc("username", "Gives a user's flags, password hashes and permissions."),
    Command::new("acl|deluser", -3, Server(deluser)).flags(ADMINISTRATIVE)
        .doc("username [username ...]", "Deletes users, and closes their connections."),
    Command::new("acl|list", 2, Server(list)).flags(ADMINISTRATIVE)
        .doc("", "Gives each user as a line of the ACL file."),
    Command::new("acl|users", 2, Server(users)).flags(ADMINISTRATIVE)
        .doc("", "Gives the names of all users."),
    Command::new("acl|whoami", 2, Server(whoami)).flags(ON_CONNECTION)
        .doc("", "Gives the name of the connection's user."),
    Command::new("acl|cat", -2, Server(cat)).flags(ON_CONNECTION)
        .doc("[category]", "Gives the categories, or the commands in one."),
    Command::new("acl|genpass", -2, Server(genpass)).flags(ON_CONNECTION)
        .doc("[bits]", "Makes a random password, in hexadecimal."),
    Command::new("acl|dryrun", -4, Server(dryrun)).flags(ADMINISTRATIVE)
        .doc("username command [arg [arg ...]]", "Says whether a user may run a command."),
    Command::new("acl|log", -2, Server(log)).flags(ADMINISTRATIVE)
        .doc("[count | RESET]", "Gives the latest refusals, or forgets them."),
    Command::new("acl|load", 2, Server(load)).flags(ADMINISTRATIVE)
        .doc("", "Replaces all users with those of the ACL file, if it has no fault."),
    Command::new("acl|save", 2, Server(save)).flags(ADMINISTRATIVE)
        .doc("", "Writes all users to the ACL file."),
    Command::help("acl|help"),
]};

fn auth(context: &mut Context, mut args: Args) -> Outcome {
    let user = match args.len() {
        1 if context.engine.acl.default_user_has_no_password() => return Err(NO_PASSWORD_SET),
        1 => acl::DEFAULT_USER,
        2 => args.bytes()?,
        _ => return Err(error::SYNTAX),
    };
    authenticate(context.engine, context.client, user, args.bytes()?)?;
    context.ok()
}

fn setuser(context: &mut Context, mut args: Args) -> Outcome {
    let name = args.bytes()?;
    context.engine.acl.set_user(name, args, &context.engine.config, &context.engine.table)?;
    close_the_unentitled(context);
    context.ok()
}

fn getuser(context: &mut Context, mut args: Args) -> Outcome {
    let profile = context.engine.acl.profile(args.bytes()?);
    let reply = context.reply();
    let Some(profile) = profile else {
        reply.nil();
        return Ok(());
    };
    let flags = profile.flags();
    reply.map(6);
    reply.field("flags").set(flags.len());
    flags.iter().for_each(|flag| reply.bulk(flag));
    reply.field("passwords").bulks(profile.password_hashes());
    selector_fields(reply, &profile.root);
    reply.field("selectors").array(profile.selectors.len());
    for selector in &profile.selectors {
        reply.map(3);
        selector_fields(reply, selector);
    }
    Ok(())
}

fn selector_fields(reply: &mut Reply, selector: &Selector) {
    reply.field("commands").bulk(selector.command_rules().join(&b' '));
    reply.field("keys").bulk(selector.key_rules().join(&b' '));
    reply.field("channels").bulk(selector.channel_rules().join(&b' '));
}

fn deluser(context: &mut Context, names: Args) -> Outcome {
    let deleted = context.engine.acl.delete_users(names)?;
    close_the_unentitled(context);
    context.reply().integer(deleted);
    Ok(())
}

fn list(context: &mut Context, _: Args) -> Outcome {
    context.client.output.reply.bulks(context.engine.acl.lines());
    Ok(())
}

fn users(context: &mut Context, _: Args) -> Outcome {
    context.client.output.reply.bulks(context.engine.acl.names());
    Ok(())
}

fn whoami(context: &mut Context, _: Args) -> Outcome {
    context.client.output.reply.bulk(context.engine.acl.user_of(context.client.id));
    Ok(())
}

fn cat(context: &mut Context, mut args: Args) -> Outcome {
    at_most(args, 1)?;
    let (table, reply) = (&context.engine.table, &mut context.client.output.reply);
    let Some(name) = args.next() else {
        reply.bulks(Category::ALL.iter().map(|category| category.name()));
        return Ok(());
    };
    let category = acl::category_named(name).ok_or_else(|| {
        Error::general(format_args!("Unknown category '{}'", error::excerpt(name)))
    })?;
    let members = table.all().filter(|command| table.categories(*command).has(category));
    reply.bulks(members.map(|command| command.name).collect::<Vec<_>>());
    Ok(())
}

fn genpass(context: &mut Context, mut args: Args) -> Outcome {
    at_most(args, 1)?;
    let bits = if args.is_empty() { DEFAULT_PASSWORD_BITS } else { args.integer()? };
    if !(1..=MAX_PASSWORD_BITS).contains(&bits) {
        return Err(BAD_PASSWORD_BITS);
    }
    let mut password = vec![0; (bits as usize).div_ceil(4)];
    getrandom::fill(&mut password)
        .map_err(|cause| Error::general(format_args!("no source of randomness: {cause}")))?;
    password.iter_mut().for_each(|byte| *byte = b"0123456789abcdef"[usize::from(*byte % 16)]);
    context.reply().bulk(password);
    Ok(())
}

fn dryrun(context: &mut Context, mut args: Args) -> Outcome {
    let user = args.bytes()?;
    let request = Request::new(&args.collect::<Vec<_>>());
    match context.engine.acl.dry_run(&context.engine.table, user, request.args())? {
        Some(refusal) => context.reply().bulk(refusal),
        None => context.reply().ok(),
    }
    Ok(())
}

fn log(context: &mut Context, mut args: Args) -> Outcome {
    at_most(args, 1)?;
    if args.flag("RESET") {
        context.engine.acl.log.entries.clear();
        return context.ok();
    }
    let count = if args.is_empty() { DEFAULT_LOG_ENTRIES } else { args.integer()? };
    let entries = context.engine.acl.log.entries.iter().take(count.try_into().unwrap_or(0));
    let (now, reply) = (context.engine.clock.now(), &mut context.client.output.reply);
    reply.array(entries.len());
    for entry in entries {
        reply.map(10);
        reply.field("count").integer(entry.count);
        reply.field("reason").bulk(entry.incident.reason.name());
        reply.field("context").bulk(entry.incident.context);
        reply.field("object").bulk(&entry.incident.object);
        reply.field("username").bulk(&entry.incident.user);
        reply.field("age-seconds").double(now.millis_since(entry.updated) as f64 / 1000.0);
        reply.field("client-info").bulk(&entry.client);
        reply.field("entry-id").integer(entry.id);
        reply.field("timestamp-created").integer(entry.created.0);
        reply.field("timestamp-last-updated").integer(entry.updated.0);
    }
    Ok(())
}

fn load(context: &mut Context, _: Args) -> Outcome {
    context.engine.acl.load(&context.engine.config, &context.engine.table)?;
    close_the_unentitled(context);
    context.ok()
}

fn save(context: &mut Context, _: Args) -> Outcome {
    context.engine.acl.save(&context.engine.config)?;
    context.ok()
}

pub fn authenticate(
    engine: &mut Engine,
    client: &mut Client,
    name: &[u8],
    password: &[u8],
) -> Outcome {
    engine
        .acl
        .authenticate(client.id, name, password)
        .map_err(|it| gate::log_refusal(engine, client, *it))?;
    client.session.is_authenticated = true;
    Ok(())
}

/// Closes the connections of deleted users, and subscribers that have lost a channel.
fn close_the_unentitled(Context { engine, client, .. }: &mut Context) {
    engine.clients.limits.configure(&engine.config, engine.acl.requires_authentication());
    let must_go = |id| !engine.acl.may_stay(id, engine.observers.pubsub.subscriptions(id).names());
    let doomed =
        Vec::from_iter(engine.clients.slots.iter().map(|it| it.id).filter(|id| must_go(*id)));
    doomed
        .into_iter()
        .for_each(|id| engine.clients.slots.close(id, crate::services::clients::Closing::Now));
    if must_go(client.id) {
        // It stays until it has read its replies, and must get no messages meanwhile.
        engine.observers.pubsub.forget(client.id);
        client.set_subscribed(false);
        client.closing = Closing::AfterOutput;
    }
}
