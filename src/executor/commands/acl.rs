//! `AUTH` and `ACL`.

use super::prelude::*;
use crate::services::acl::{self, Selector};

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
    Command::new("auth", -2, User(auth)).fast().flags(ON_CONNECTION)
        .flags(&[Flag::NoAuth, Flag::AllowBusy]).categories(&[Category::Connection])
        .doc("[username] password", "Logs the connection in."),
    Command::container("acl", "Commands on users and their permissions."),
    Command::new("acl|setuser", -3, User(setuser)).flags(ADMINISTRATIVE)
        .doc("username [rule [rule ...]]", "Creates or changes a user, by all the rules or none."),
    Command::new("acl|getuser", 3, User(getuser)).flags(ADMINISTRATIVE)
        .doc("username", "Gives a user's flags, password hashes and permissions."),
    Command::new("acl|deluser", -3, User(deluser)).flags(ADMINISTRATIVE)
        .doc("username [username ...]", "Deletes users, and closes their connections."),
    Command::new("acl|list", 2, User(list)).flags(ADMINISTRATIVE)
        .doc("", "Gives each user as a line of the ACL file."),
    Command::new("acl|users", 2, User(users)).flags(ADMINISTRATIVE)
        .doc("", "Gives the names of all users."),
    Command::new("acl|whoami", 2, User(whoami)).flags(ON_CONNECTION)
        .doc("", "Gives the name of the connection's user."),
    Command::new("acl|cat", -2, Table(cat)).flags(ON_CONNECTION)
        .doc("[category]", "Gives the categories, or the commands in one."),
    Command::new("acl|genpass", -2, Plain(genpass)).flags(ON_CONNECTION)
        .doc("[bits]", "Makes a random password, in hexadecimal."),
    Command::new("acl|dryrun", -4, User(dryrun)).flags(ADMINISTRATIVE)
        .doc("username command [arg [arg ...]]", "Says whether a user may run a command."),
    Command::new("acl|log", -2, User(log)).flags(ADMINISTRATIVE)
        .doc("[count | RESET]", "Gives the latest refusals, or forgets them."),
    Command::new("acl|load", 2, User(load)).flags(ADMINISTRATIVE)
        .doc("", "Replaces all users with those of the ACL file, if it has no fault."),
    Command::new("acl|save", 2, Save(|config, acl| Ok(Box::new(acl.prepare_save(config)?)))).flags(ADMINISTRATIVE)
        .doc("", "Writes all users to the ACL file."),
    Command::help("acl|help"),
]};

fn auth(parts: &mut Users, client: &mut Client, mut args: Args) -> Outcome {
    let user = match args.len() {
        1 if parts.acl.default_user_has_no_password() => return Err(NO_PASSWORD_SET),
        1 => acl::DEFAULT_USER,
        2 => args.bytes()?,
        _ => return Err(error::SYNTAX),
    };
    log_in(parts, client, user, args.bytes()?)?;
    client.ok()
}

fn setuser(parts: &mut Users, client: &mut Client, mut args: Args) -> Outcome {
    let name = args.bytes()?;
    parts.acl.set_user(name, args, parts.config, parts.table)?;
    follow_change(parts, client);
    client.ok()
}

fn getuser(parts: &mut Users, client: &mut Client, mut args: Args) -> Outcome {
    let Some(profile) = parts.acl.profile(args.bytes()?) else { return client.reply().with_nil() };
    let (flags, reply) = (profile.flags(), client.reply());
    // Only Valkey has this field, so a user that Redis could have reads as it does there.
    let shows_databases = profile.has_database_rules();
    reply.map(6 + usize::from(shows_databases));
    reply.field("flags").set(flags.len());
    flags.iter().for_each(|flag| reply.bulk(flag));
    reply.field("passwords").bulks(profile.password_hashes());
    selector_fields(reply, &profile.root, shows_databases);
    reply.field("selectors").array(profile.selectors.len());
    for selector in &profile.selectors {
        reply.map(3 + usize::from(shows_databases));
        selector_fields(reply, selector, shows_databases);
    }
    Ok(())
}

fn selector_fields(reply: &mut Reply, selector: &Selector, shows_databases: bool) {
    reply.field("commands").bulk(selector.command_rules().join(&b' '));
    reply.field("keys").bulk(selector.key_rules().join(&b' '));
    reply.field("channels").bulk(selector.channel_rules().join(&b' '));
    if shows_databases {
        reply.field("databases").bulk(selector.databases());
    }
}

fn deluser(parts: &mut Users, client: &mut Client, names: Args) -> Outcome {
    let deleted = parts.acl.delete_users(names)?;
    follow_change(parts, client);
    client.reply().with_integer(deleted)
}

fn list(parts: &mut Users, client: &mut Client, _: Args) -> Outcome {
    client.reply().with_bulks(parts.acl.lines())
}

fn users(parts: &mut Users, client: &mut Client, _: Args) -> Outcome {
    client.reply().with_bulks(parts.acl.names())
}

fn whoami(parts: &mut Users, client: &mut Client, _: Args) -> Outcome {
    client.output.reply.with_bulk(parts.acl.user_of(client.id))
}

fn cat(table: &CommandTable, client: &mut Client, mut args: Args) -> Outcome {
    at_most(args, 1)?;
    let reply = client.reply();
    let Some(name) = args.next() else {
        reply.bulks(Category::ALL.iter().map(|category| category.name()));
        return Ok(());
    };
    let category = acl::category_named(name).ok_or_else(|| {
        Error::general(format_args!("Unknown category '{}'", error::excerpt(name)))
    })?;
    let members = table.all().filter(|command| table.categories(*command).has(category));
    reply.with_bulks(members.map(|command| command.name).collect::<Vec<_>>())
}

fn genpass(client: &mut Client, mut args: Args) -> Outcome {
    at_most(args, 1)?;
    let bits = if args.is_empty() { DEFAULT_PASSWORD_BITS } else { args.integer()? };
    refuse_if(!(1..=MAX_PASSWORD_BITS).contains(&bits), BAD_PASSWORD_BITS)?;
    let mut password = vec![0; (bits as usize).div_ceil(4)];
    getrandom::fill(&mut password)
        .map_err(|cause| Error::general(format_args!("no source of randomness: {cause}")))?;
    password.iter_mut().for_each(|byte| *byte = b"0123456789abcdef"[usize::from(*byte % 16)]);
    client.reply().with_bulk(password)
}

fn dryrun(parts: &mut Users, client: &mut Client, mut args: Args) -> Outcome {
    let user = args.bytes()?;
    let request = Request::new(&args.collect::<Vec<_>>());
    match parts.acl.dry_run(parts.table, user, request.args(), client.session.db)? {
        Some(refusal) => client.reply().with_bulk(refusal),
        None => client.ok(),
    }
}

fn log(parts: &mut Users, client: &mut Client, mut args: Args) -> Outcome {
    at_most(args, 1)?;
    if args.flag("RESET") {
        parts.acl.log.entries.clear();
        return client.ok();
    }
    let count = if args.is_empty() { DEFAULT_LOG_ENTRIES } else { args.integer()? };
    let entries = parts.acl.log.entries.iter().take(count.try_into().unwrap_or(0));
    let now = parts.clock.now();
    client.reply().with_each(entries, |reply, entry| {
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
    })
}

fn load(parts: &mut Users, client: &mut Client, _: Args) -> Outcome {
    parts.file_writes.complete();
    parts.acl.load(parts.config, parts.table)?;
    follow_change(parts, client);
    client.ok()
}

/// For `AUTH` and `HELLO`.
pub fn log_in(parts: &mut Users, client: &mut Client, name: &[u8], password: &[u8]) -> Outcome {
    if let Err(refusal) = parts.acl.authenticate(client.id, name, password) {
        let (line, limit) = (parts.client_list().describe(client), parts.config.acllog_max_len);
        return Err(parts.acl.log_refusal(*refusal, line, parts.clock.now(), limit));
    }
    client.session.is_authenticated = true;
    Ok(())
}

/// Closes the connections of deleted users, and subscribers that have lost a channel.
fn follow_change(Users { config, acl, clients, observers, .. }: &mut Users, caller: &mut Client) {
    clients.limits.configure(config, acl.requires_authentication());
    let must_go = |it: &Client| !acl.may_stay(it.id, observers.pubsub.subscriptions(it.id).names());
    for id in clients.slots.ids_where(must_go) {
        clients.slots.close(id, Closing::Now);
    }
    if must_go(caller) {
        // It stays until it has read its replies, and must get no messages meanwhile.
        observers.pubsub.forget(caller.id);
        caller.set_subscribed(false);
        caller.closing = Closing::AfterOutput;
    }
}
