//! Commands between primaries and replicas, and those that wait for copies of a write.

use super::prelude::*;
use crate::commands::deadline_in_millis;
use crate::executor::copies;
use crate::resp::error::excerpt;
use crate::services::clients::Copies;
use crate::services::cluster::Record;
use crate::services::replication::{
    Announcement, Epoch, Failover, GroupId, Position, ReplicationId, SyncRequest, report,
};

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "server", categories: &[], commands: &[
    Command::new("replicaof", 3, Replicate(replicaof)).flags(ADMIN_ON_DATA).flags(&[Flag::Stale])
        .doc("<host port | NO ONE>", "Follows a primary, or becomes one."),
    Command::new("slaveof", 3, Replicate(replicaof)).flags(ADMIN_ON_DATA).flags(&[Flag::Stale])
        .doc("<host port | NO ONE>", "The old name of REPLICAOF."),
    Command::new("role", 1, Replicate(role)).fast().flags(&[Flag::NoScript, Flag::Loading, Flag::Stale])
        .categories(&[Category::Admin, Category::Dangerous])
        .doc("", "Tells whether this is a primary or a replica, and how far replication is."),
    Command::new("failover", -1, Replicate(failover)).flags(ADMIN_ON_DATA).flags(&[Flag::Stale])
        .doc("[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
             "Trades roles with a replica, losing no write."),
    Command::new("wait", 3, Replicate(wait)).flags(&[Flag::Blocking]).categories(&[Category::Connection])
        .doc("numreplicas timeout", "Waits until replicas have this connection's writes."),
    Command::new("waitaof", 4, Replicate(waitaof)).flags(&[Flag::Blocking])
        .categories(&[Category::Connection])
        .doc("numlocal numreplicas timeout", "Waits until this connection's writes are synced."),
    Command::new("psync", -3, Replicate(psync)).flags(ADMIN_ON_DATA).flags(&[Flag::NoMulti])
        .doc("replicationid offset", "Asks for the replication stream from an offset."),
    Command::new("sync", 1, Replicate(sync)).flags(ADMIN_ON_DATA).flags(&[Flag::NoMulti])
        .doc("", "Asks for a snapshot and then the replication stream."),
    Command::new("replconf", -1, Replicate(replconf)).flags(ADMIN_ON_DATA)
        .flags(&[Flag::Loading, Flag::Stale, Flag::AllowBusy])
        .doc("[option value [option value ...]]", "Passes a replica's settings and offsets."),
]};

type Deadline = Option<Timestamp>;

const NO_FAILOVER: Error = Error::fixed("ERR No failover in progress.");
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

fn replicaof(parts: &mut Replicating, client: &mut Client, mut args: Args) -> Outcome {
    refuse_if(parts.cluster.is_some(), Error::fixed("ERR REPLICAOF not allowed in cluster mode."))?;
    if parts.replication.is_failing_over() {
        return Err(Error::fixed("ERR REPLICAOF not allowed while failing over."));
    }
    if !client.role.is_ordinary() {
        return Err(Error::fixed("ERR Command is not valid when client is a replica."));
    }
    let mut words = args;
    if words.flag("NO") && words.flag("ONE") {
        parts.replication.promote(parts.clients);
        return client.ok();
    }
    let host = read_host(&mut args)?;
    let port = read_port(&mut args, Error::fixed("ERR Invalid master port"))?;
    if parts.replication.is_following(&host, port) {
        return client.reply().with_status("OK Already connected to specified master");
    }
    parts.replication.follow((host, port), parts.clients);
    client.ok()
}

fn role(parts: &mut Replicating, client: &mut Client, _: Args) -> Outcome {
    report::role(parts.replication, client.reply());
    Ok(())
}

fn failover(parts: &mut Replicating, client: &mut Client, mut args: Args) -> Outcome {
    const IN_CLUSTER: &str =
        "ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.";
    refuse_if(parts.cluster.is_some(), Error::fixed(IN_CLUSTER))?;
    if args.len() == 1 && args.flag("ABORT") {
        let was_under_way = parts.replication.abort_failover("FAILOVER ABORT", parts.clients);
        return if was_under_way { client.ok() } else { Err(NO_FAILOVER) };
    }
    let mut plan = Failover { target: None, deadline: None, is_forced: false };
    while let Some(word) = args.word() {
        match &*word {
            "TO" if plan.target.is_none() && args.len() >= 2 => {
                plan.target =
                    Some((read_host(&mut args)?, read_port(&mut args, error::NOT_INTEGER)?));
            }
            "TIMEOUT" if plan.deadline.is_none() => match args.integer()? {
                millis @ 1.. => plan.deadline = Some(parts.keyspace.now.plus_millis(millis)),
                _ => return Err(Error::fixed("ERR FAILOVER timeout must be greater than 0")),
            },
            "FORCE" if !plan.is_forced => plan.is_forced = true,
            _ => return Err(error::SYNTAX),
        }
    }
    parts.replication.begin_failover(plan)?;
    parts.replication.stream.ask_for_acks(&mut parts.keyspace.effects.propagation);
    client.ok()
}

fn wait(parts: &mut Replicating, client: &mut Client, mut args: Args) -> Outcome {
    if parts.replication.is_replica() {
        return Err(Error::fixed(
            "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 \
             if a replica is configured to be writable (which is not the default) writes to \
             replicas are just local and are not propagated.",
        ));
    }
    let wanted = args.integer()?;
    let deadline = deadline_in_millis(args.bytes()?, parts.keyspace.now)?;
    let offset = offset_to_await(parts, client);
    block(parts, client, deadline, Copies::Applied { replicas: wanted, offset })
}

fn waitaof(parts: &mut Replicating, client: &mut Client, mut args: Args) -> Outcome {
    let (needs_local, replicas) = (args.integer_between(0..=1)? == 1, args.size()?);
    let deadline = deadline_in_millis(args.bytes()?, parts.keyspace.now)?;
    if parts.replication.is_replica() {
        return Err(Error::fixed(
            "ERR WAITAOF cannot be used with replica instances. Please also note that writes to \
             replicas are just local and are not propagated.",
        ));
    }
    refuse_if(needs_local && !parts.config.appendonly, copies::NO_AOF)?;
    let (batch, _) = client.last_write;
    if needs_local && parts.aof.synced() < Some(batch) {
        parts.aof.ask_for_sync();
    }
    let offset = offset_to_await(parts, client);
    block(parts, client, deadline, Copies::Synced { replicas, offset, needs_local, batch })
}

/// The offset that a replica must acknowledge to have a client's last write. It is never zero,
/// which a replica also reports while its snapshot is not yet safe.
fn offset_to_await(parts: &Replicating, client: &Client) -> u64 {
    parts
        .replication
        .stream
        .offset_after(client.last_write.1, &parts.keyspace.effects.propagation)
        .max(1)
}

fn block(parts: &mut Replicating, client: &mut Client, until: Deadline, wanted: Copies) -> Outcome {
    let Replicating { config, keyspace, clients, aof, replication, .. } = parts;
    if !copies::answer(wanted, !client.can_wait(), config, aof, replication, client.reply()) {
        replication.stream.ask_for_acks(&mut keyspace.effects.propagation);
        clients.waits.begin(client, Wait::Copies(wanted), until);
    }
    Ok(())
}

fn psync(parts: &mut Replicating, client: &mut Client, mut args: Args) -> Outcome {
    let (id, next_byte) = (ReplicationId::parse(args.bytes()?), args.integer()?);
    check_may_sync(parts, client)?;
    if args.flag("FAILOVER") {
        refuse_if(
            parts.cluster.is_some(),
            Error::fixed("ERR PSYNC FAILOVER not allowed in cluster mode."),
        )?;
        if !parts.replication.is_replica() {
            return Err(Error::fixed("ERR PSYNC FAILOVER can't be sent to a master."));
        }
        if id.as_ref() != Some(&parts.replication.stream.position().id) {
            return Err(Error::fixed("ERR PSYNC FAILOVER replid must match my replid."));
        }
        parts.replication.promote(parts.clients);
    }
    let offset = u64::try_from(next_byte).ok().and_then(|next| next.checked_sub(1));
    let position = id.zip(offset).map(|(id, offset)| Position { id, offset });
    become_replica(parts, client, SyncRequest::Psync(position))
}

fn sync(parts: &mut Replicating, client: &mut Client, _: Args) -> Outcome {
    check_may_sync(parts, client)?;
    become_replica(parts, client, SyncRequest::Sync)
}

fn check_may_sync(parts: &Replicating, client: &Client) -> Outcome {
    if client.role != Role::Normal || parts.observers.tracking.options(client.id).is_some() {
        return Err(Error::fixed("ERR This connection cannot become a replica"));
    }
    if parts.replication.is_failing_over() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while failing over"));
    }
    Ok(())
}

fn become_replica(parts: &mut Replicating, client: &mut Client, request: SyncRequest) -> Outcome {
    if parts.replication.is_link_down() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    parts.cluster.as_ref().map_or(Ok(()), |cluster| cluster.check_may_have_replicas())?;
    parts.replication.stream.replicas.add(client.id, &client.endpoint.remote, request);
    client.role = Role::Replica;
    Ok(())
}

fn replconf(parts: &mut Replicating, client: &mut Client, mut args: Args) -> Outcome {
    args.pairs().ok_or(error::SYNTAX).map(drop)?;
    let offset = |args: &mut Args| args.integer().map(|offset| offset.max(0) as u64);
    if args.flag("ACK") {
        let applied = offset(&mut args)?;
        let synced = args.flag("FACK").then(|| offset(&mut args)).transpose()?;
        parts.replication.stream.replicas.acknowledge(client.id, applied, synced);
        return Ok(());
    }
    if client.role == Role::Replica && args.flag("JOINED") {
        parts.replication.stream.replicas.take_joined(client.id, Epoch(offset(&mut args)?));
        return Ok(());
    }
    if args.flag("GETACK") {
        parts.replication.handle_getack(client.id);
        if let (Some(cluster), Some(record)) = (&mut parts.cluster, Record::in_request(args)) {
            match client.role {
                Role::Aof => cluster.recording().load(Some(record)),
                Role::Primary => {
                    cluster.recording().inherit(Some(record));
                    parts.keyspace.effects.modified_globally();
                }
                _ => {}
            }
        }
        return Ok(());
    }
    announce(parts.replication.stream.replicas.announcement(client.id), args)?;
    client.ok()
}

fn read_epoch(args: &mut Args) -> Result<Epoch, Error> {
    args.integer_between(0..=Epoch::MAX_CLAIM).map(|epoch| Epoch(epoch as u64))
}

fn announce(announced: &mut Announcement, mut args: Args) -> Outcome {
    while let Some(name) = args.next() {
        match &*Word::new(name) {
            "LISTENING-PORT" => announced.port = read_port(&mut args, error::NOT_INTEGER)?,
            "IP-ADDRESS" => announced.host = Some(read_host(&mut args)?),
            "RDB-ONLY" => announced.rdb_only = args.integer_between(0..=1)? == 1,
            "RDB-FILTER-ONLY" if args.flag("FUNCTIONS") => announced.wants_functions_only = true,
            "CAPA" if args.flag("EOF") => announced.capa_eof = true,
            "CAPA" if args.flag("PSYNC2") => announced.capa_psync2 = true,
            "ACKNOWLEDGE" => announced.member.get_or_insert_default().needed = args.size()?,
            "EPOCH" => {
                announced.member.get_or_insert_default().epochs.joined = read_epoch(&mut args)?
            }
            "HISTORY-EPOCH" => {
                announced.member.get_or_insert_default().epochs.held = read_epoch(&mut args)?;
            }
            "GROUP" => {
                announced.member.get_or_insert_default().epochs.group =
                    GroupId(args.size()? as u64);
            }
            // Offers that need not be taken up.
            "CAPA" | "VERSION" | "RDB-NO-COMPRESS" | "RDB-NO-CHECKSUM" => _ = args.next(),
            _ => Err(Error::general(format!("Unrecognized REPLCONF option: {}", excerpt(name))))?,
        }
    }
    Ok(())
}
