//! Commands between primaries and replicas, and those that wait for copies of a write.

use super::prelude::*;
use crate::clock::Timestamp;
use crate::commands::deadline_in_millis;
use crate::engine::replication::failover::{self, Failover};
use crate::engine::replication::primary::{self, Announcement, Stage};
use crate::engine::replication::{replica, report};
use crate::engine::waiting;
use crate::replication::{Position, ReplicationId};
use crate::resp::error::excerpt;
use crate::services::clients::Wait;
use crate::services::clients::{Copies, Role};

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "server", categories: &[], commands: &[
    Command::new("replicaof", 3, Server(replicaof)).flags(ADMIN_ON_DATA).flags(&[Flag::Stale])
        .doc("<host port | NO ONE>", "Follows a primary, or becomes one."),
    Command::new("slaveof", 3, Server(replicaof)).flags(ADMIN_ON_DATA).flags(&[Flag::Stale])
        .doc("<host port | NO ONE>", "The old name of REPLICAOF."),
    Command::new("role", 1, Server(role)).fast().flags(&[Flag::NoScript, Flag::Loading, Flag::Stale])
        .categories(&[Category::Admin, Category::Dangerous])
        .doc("", "Tells whether this is a primary or a replica, and how far replication is."),
    Command::new("failover", -1, Server(failover)).flags(ADMIN_ON_DATA).flags(&[Flag::Stale])
        .doc("[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
             "Trades roles with a replica, losing no write."),
    Command::new("wait", 3, Server(wait)).flags(&[Flag::Blocking]).categories(&[Category::Connection])
        .doc("numreplicas timeout", "Waits until replicas have this connection's writes."),
    Command::new("waitaof", 4, Server(waitaof)).flags(&[Flag::Blocking])
        .categories(&[Category::Connection])
        .doc("numlocal numreplicas timeout", "Waits until this connection's writes are synced."),
    Command::new("psync", -3, Server(psync)).flags(ADMIN_ON_DATA).flags(&[Flag::NoMulti])
        .doc("replicationid offset", "Asks for the replication stream from an offset."),
    Command::new("sync", 1, Server(sync)).flags(ADMIN_ON_DATA).flags(&[Flag::NoMulti])
        .doc("", "Asks for a snapshot and then the replication stream."),
    Command::new("replconf", -1, Server(replconf)).flags(ADMIN_ON_DATA)
        .flags(&[Flag::Loading, Flag::Stale, Flag::AllowBusy])
        .doc("[option value [option value ...]]", "Passes a replica's settings and offsets."),
]};

const LONGEST_HOST: usize = 255;

/// A host goes into `INFO` and the config file, so it holds nothing that could pose as more.
fn read_host(args: &mut Args) -> Result<String, Error> {
    let host = args.bytes()?;
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(byte);
    if !(1..=LONGEST_HOST).contains(&host.len()) || !host.iter().all(is_plain) {
        return Err(Error::fixed("ERR Invalid host name or address"));
    }
    Ok(String::from_utf8_lossy(host).into_owned())
}

fn read_port(args: &mut Args, error: Error) -> Result<u16, Error> {
    args.integer_or(0..=u16::MAX.into(), error).map(|port| port as u16)
}

fn replicaof(context: &mut Context, mut args: Args) -> Outcome {
    if context.engine.replication.holds_writes() {
        return Err(Error::fixed("ERR REPLICAOF not allowed while failing over."));
    }
    if !context.client.role.is_ordinary() {
        return Err(Error::fixed("ERR Command is not valid when client is a replica."));
    }
    let mut words = args;
    if words.flag("NO") && words.flag("ONE") {
        replica::promote(context.engine);
        return context.ok();
    }
    let (host, port) =
        (read_host(&mut args)?, read_port(&mut args, Error::fixed("ERR Invalid master port"))?);
    if replica::is_following(context.engine, &host, port) {
        context.reply().status("OK Already connected to specified master");
        return Ok(());
    }
    replica::follow(context.engine, host, port);
    context.ok()
}

fn role(context: &mut Context, _: Args) -> Outcome {
    report::role(&context.engine.replication, &mut context.client.output.reply);
    Ok(())
}

fn failover(context: &mut Context, mut args: Args) -> Outcome {
    if args.len() == 1 && args.flag("ABORT") {
        let was_under_way = failover::fail(context.engine, "FAILOVER ABORT");
        return if was_under_way {
            context.ok()
        } else {
            Err(Error::fixed("ERR No failover in progress."))
        };
    }
    let mut plan = Failover { target: None, deadline: None, is_forced: false };
    while let Some(word) = args.word() {
        match &*word {
            "TO" if plan.target.is_none() && args.len() >= 2 => {
                plan.target =
                    Some((read_host(&mut args)?, read_port(&mut args, error::NOT_INTEGER)?));
            }
            "TIMEOUT" if plan.deadline.is_none() => match args.integer()? {
                millis @ 1.. => plan.deadline = Some(context.keys().now().plus_millis(millis)),
                _ => return Err(Error::fixed("ERR FAILOVER timeout must be greater than 0")),
            },
            "FORCE" if !plan.is_forced => plan.is_forced = true,
            _ => return Err(error::SYNTAX),
        }
    }
    failover::begin(context.engine, plan)?;
    context.ok()
}

fn wait(context: &mut Context, mut args: Args) -> Outcome {
    if context.engine.replication.is_replica() {
        return Err(Error::fixed(
            "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 \
             if a replica is configured to be writable (which is not the default) writes to \
             replicas are just local and are not propagated.",
        ));
    }
    let wanted = args.integer()?;
    let deadline = deadline_in_millis(args.bytes()?, context.keys().now())?;
    let offset = primary::offset_to_await(context.engine, context.client.last_write.1);
    wait_until(context, deadline, Copies::Applied { replicas: wanted, offset })
}

fn waitaof(context: &mut Context, mut args: Args) -> Outcome {
    let (needs_local, wanted) = (args.integer_between(0..=1)? == 1, args.size()?);
    let deadline = deadline_in_millis(args.bytes()?, context.keys().now())?;
    if context.engine.replication.is_replica() {
        return Err(Error::fixed(
            "ERR WAITAOF cannot be used with replica instances. Please also note that writes to \
             replicas are just local and are not propagated.",
        ));
    }
    if needs_local && !context.engine.config.appendonly {
        return Err(waiting::NO_AOF);
    }
    let (batch, position) = context.client.last_write;
    let log = &mut context.engine.storage.log;
    if needs_local && log.synced() < Some(batch) {
        log.ask_for_sync();
    }
    let offset = primary::offset_to_await(context.engine, position);
    wait_until(context, deadline, Copies::Synced { replicas: wanted, offset, needs_local, batch })
}

fn wait_until(context: &mut Context, deadline: Option<Timestamp>, copies: Copies) -> Outcome {
    let gives_up = !context.can_wait();
    let Context { engine, client, .. } = context;
    if !waiting::answer(engine, copies, &mut client.output.reply, gives_up) {
        primary::ask_for_acknowledgements(engine);
        engine.clients.waits.begin(client, Wait::Copies(copies), deadline);
    }
    Ok(())
}

fn psync(context: &mut Context, mut args: Args) -> Outcome {
    let (id, next_byte) = (ReplicationId::parse(args.bytes()?), args.integer()?);
    check_may_enlist(context)?;
    if args.flag("FAILOVER") {
        if !context.engine.replication.is_replica() {
            return Err(Error::fixed("ERR PSYNC FAILOVER can't be sent to a master."));
        }
        if id.as_ref() != Some(context.engine.replication.id()) {
            return Err(Error::fixed("ERR PSYNC FAILOVER replid must match my replid."));
        }
        replica::promote(context.engine);
    }
    let offset = u64::try_from(next_byte).ok().and_then(|next| next.checked_sub(1));
    enlist(context, Stage::Asking(id.zip(offset).map(|(id, offset)| Position { id, offset })))
}

fn sync(context: &mut Context, _: Args) -> Outcome {
    check_may_enlist(context)?;
    enlist(context, Stage::AwaitingSnapshot)
}

fn check_may_enlist(Context { engine, client, .. }: &Context) -> Outcome {
    if client.role != Role::Normal || engine.observers.tracking.options(client.id).is_some() {
        return Err(Error::fixed("ERR This connection cannot become a replica"));
    }
    if engine.replication.holds_writes() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while failing over"));
    }
    Ok(())
}

fn enlist(Context { engine, client, .. }: &mut Context, stage: Stage) -> Outcome {
    if engine.replication.is_cut_off() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    primary::enlist(engine, client, stage);
    Ok(())
}

fn replconf(context: &mut Context, mut args: Args) -> Outcome {
    args.pairs().ok_or(error::SYNTAX).map(drop)?;
    let Context { engine, client, .. } = context;
    let offset = |args: &mut Args| args.integer().map(|offset| offset.max(0) as u64);
    if args.flag("ACK") {
        let applied = offset(&mut args)?;
        let synced = if args.flag("FACK") { offset(&mut args)? } else { 0 };
        primary::acknowledge(engine, client.id, applied, synced);
        return Ok(());
    }
    if args.flag("GETACK") {
        replica::ask(engine, client.id);
        return Ok(());
    }
    announce(engine.replication.replicas.announcements.entry(client.id).or_default(), args)?;
    context.ok()
}

fn announce(announced: &mut Announcement, mut args: Args) -> Outcome {
    while let Some(name) = args.next() {
        match &*crate::resp::Word::new(name) {
            "LISTENING-PORT" => announced.port = read_port(&mut args, error::NOT_INTEGER)?,
            "IP-ADDRESS" => announced.host = Some(read_host(&mut args)?),
            "RDB-ONLY" => announced.wants_snapshot_only = args.integer_between(0..=1)? == 1,
            "RDB-FILTER-ONLY" if args.flag("FUNCTIONS") => announced.wants_functions_only = true,
            "CAPA" if args.flag("EOF") => announced.reads_end_marks = true,
            "CAPA" if args.flag("PSYNC2") => announced.takes_new_ids = true,
            // Offers that need not be taken up.
            "CAPA" | "VERSION" | "RDB-NO-COMPRESS" | "RDB-NO-CHECKSUM" => _ = args.next(),
            _ => {
                return Err(Error::general(format_args!(
                    "Unrecognized REPLCONF option: {}",
                    excerpt(name)
                )));
            }
        }
    }
    Ok(())
}
