//! `CLUSTER` and `ASKING`.
//!
//! Outside a cluster they are refused. But the AOF of a node holds a few of them, which any server
//! follows as far as they concern data.

use std::net::IpAddr;

use super::connection::NO_CLUSTER;
use super::prelude::*;
use crate::config::Config;
use crate::hash_slot::{self, SLOTS, SlotSet};
use crate::keyspace::Keyspace;
use crate::resp::error::excerpt;
use crate::services::cluster::{Addresses, FailoverMode, SlotSetting};

const QUERY: &[Flag] = &[Flag::Stale];
const CHANGE: &[Flag] = &[Flag::Admin, Flag::Stale];
const VALKEY_ONLY: &str = "Is refused: slots move by CLUSTER MIGRATION.";

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "cluster", categories: &[], commands: &[
    Command::container("cluster", "Commands on the cluster that this server is a node of."),
    Command::new("cluster|addslots", -3, Node(|node, client, args| assign(node, client, args, false, true))).flags(CHANGE)
        .doc("slot [slot ...]", "Takes slots that no node has."),
    Command::new("cluster|addslotsrange", -4, Node(|node, client, args| assign(node, client, args, true, true))).flags(CHANGE)
        .doc("start-slot end-slot [start-slot end-slot ...]", "Takes ranges of slots that no node has."),
    Command::new("cluster|bumpepoch", 2, Node(bump_epoch)).flags(CHANGE)
        .doc("", "Takes the highest config epoch, without an election."),
    Command::new("cluster|cancelslotmigrations", 2, Node(valkey_only)).flags(CHANGE).doc("", VALKEY_ONLY),
    Command::new("cluster|count-failure-reports", 3, Node(count_failure_reports)).flags(CHANGE).flags(ANY_TIME)
        .doc("node-id", "Counts the primaries that suspect a node."),
    Command::new("cluster|countkeysinslot", 3, Node(count_keys)).flags(QUERY)
        .doc("slot", "Counts the keys that this node has in a slot."),
    Command::new("cluster|delslots", -3, Node(|node, client, args| assign(node, client, args, false, false))).flags(CHANGE)
        .doc("slot [slot ...]", "Forgets which node has some slots."),
    Command::new("cluster|delslotsrange", -4, Node(|node, client, args| assign(node, client, args, true, false))).flags(CHANGE)
        .doc("start-slot end-slot [start-slot end-slot ...]", "Forgets which node has some ranges of slots."),
    Command::new("cluster|failover", -2, Node(fail_over)).flags(CHANGE)
        .doc("[FORCE | TAKEOVER]", "Has this replica take its primary's place."),
    Command::new("cluster|flushslot", -3, Database(flush_slot)).flags(&[Flag::Write, Flag::Admin])
        .categories(&[Category::Keyspace])
        .doc("slot [ASYNC | SYNC]", "Deletes the keys of a slot."),
    Command::new("cluster|flushslots", 2, Node(flush_slots)).flags(CHANGE)
        .doc("", "Gives up all slots, if this node has no keys."),
    Command::new("cluster|forget", 3, Node(forget)).flags(CHANGE)
        .doc("node-id", "Removes a node from the cluster."),
    Command::new("cluster|getkeysinslot", 4, Node(list_keys)).flags(QUERY)
        .doc("slot count", "Lists keys that this node has in a slot."),
    Command::new("cluster|getslotmigrations", 2, Node(valkey_only)).flags(CHANGE).doc("", VALKEY_ONLY),
    Command::help("cluster|help"),
    Command::new("cluster|info", 2, Node(info)).flags(ANY_TIME)
        .doc("", "Tells whether the cluster serves, and counts its slots and messages."),
    Command::new("cluster|keyslot", 3, Node(key_slot)).flags(ANY_TIME)
        .doc("key", "Gives the slot of a key."),
    Command::new("cluster|links", 2, Node(links)).flags(ANY_TIME)
        .doc("", "Lists this node's connections on the bus."),
    Command::new("cluster|meet", -4, Node(meet)).flags(CHANGE)
        .doc("ip port [cluster-bus-port]", "Joins this node's cluster and another node's."),
    Command::new("cluster|migrateslots", -4, Node(valkey_only)).flags(CHANGE).doc("", VALKEY_ONLY),
    Command::new("cluster|migration", -4, Node(migration)).flags(CHANGE)
        .doc("<IMPORT start-slot end-slot [start-slot end-slot ...] | CANCEL <ID task-id | ALL> | \
              STATUS <ID task-id | ALL>>",
            "Moves whole slots here from another amberkv node, in one step for their clients."),
    Command::new("cluster|myid", 2, Node(|node, client, _| client.reply().with_bulk(node.cluster.view().my_id()))).flags(ANY_TIME)
        .doc("", "Gives this node's id."),
    Command::new("cluster|myshardid", 2, Node(|node, client, _| client.reply().with_bulk(node.cluster.view().myself().shard))).flags(ANY_TIME)
        .doc("", "Gives the id of this node's shard."),
    Command::new("cluster|nodes", 2, Node(nodes)).flags(ANY_TIME)
        .doc("", "Describes every node."),
    Command::new("cluster|replicas", 3, Node(replicas)).flags(CHANGE).flags(ANY_TIME)
        .doc("node-id", "Describes the replicas of a primary."),
    Command::new("cluster|replicate", 3, Node(replicate)).flags(CHANGE)
        .doc("node-id", "Makes this node a replica of a primary."),
    Command::new("cluster|reset", -2, Node(reset)).flags(CHANGE).flags(&[Flag::NoScript])
        .doc("[HARD | SOFT]", "Leaves the cluster. A replica drops its keys, and a primary must have none."),
    Command::new("cluster|saveconfig", 2, Node(save_config)).flags(CHANGE)
        .doc("", "Saves the cluster config file."),
    Command::new("cluster|set-config-epoch", 3, Node(set_config_epoch)).flags(CHANGE)
        .doc("config-epoch", "Sets the config epoch of a new node."),
    Command::new("cluster|setslot", -4, NodeOrReplay(set_slot)).flags(CHANGE).flags(&[Flag::MayReplicate])
        .doc("slot <IMPORTING node-id | MIGRATING node-id | NODE node-id | STABLE>",
            "Begins or ends the move of a slot by MIGRATE."),
    Command::new("cluster|shards", 2, Node(shards)).flags(ANY_TIME)
        .doc("", "Lists each shard's slots and nodes."),
    Command::new("cluster|slaves", 3, Node(replicas)).flags(CHANGE).flags(ANY_TIME)
        .doc("node-id", "The old name of CLUSTER REPLICAS."),
    Command::new("cluster|slot-stats", -4, Node(slot_stats)).flags(ANY_TIME)
        .doc("<SLOTSRANGE start-slot end-slot | ORDERBY metric [LIMIT limit] [ASC | DESC]>",
            "Counts the keys in each slot of this shard."),
    Command::new("cluster|slots", 2, Node(slots)).flags(ANY_TIME)
        .doc("", "Lists each range of slots with its nodes."),
    Command::new("cluster|syncslots", -3, NodeOrReplay(sync_slots)).flags(CHANGE)
        .doc("subcommand [argument ...]", "Is used between nodes, while slots move."),
    Command::new("trimslots", -5, Database(trim_slots)).flags(&[Flag::Write])
        .categories(&[Category::Keyspace, Category::Dangerous])
        .doc("RANGES numranges startslot endslot [startslot endslot ...]",
            "Is refused, unless it comes from the AOF or the stream of a Redis node."),
    Command::new("clusterscan", -2, Node(|_, _, _| Err(NO_CLUSTER_SCAN))).flags(&[Flag::Readonly])
        .categories(&[Category::Keyspace])
        .doc("", "Is refused: SCAN each primary."),
    Command::new("asking", 1, Node(asking)).fast().categories(&[Category::Connection])
        .doc("", "Lets the next command use a slot that is being imported."),
]};

const BAD_SLOT: Error = Error::fixed("ERR Invalid or out of range slot");
const UNKNOWN_ARGUMENT: Error = Error::fixed("ERR unknown argument");
const NO_CLUSTER_SCAN: Error =
    Error::fixed("ERR CLUSTERSCAN is not supported: use SCAN on each primary");
const BAD_SETTING: Error =
    Error::fixed("ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP");

fn read_slot(args: &mut Args) -> Outcome<usize> {
    args.integer_or(0..=SLOTS as i64 - 1, BAD_SLOT).map(|slot| slot as usize)
}

/// Reads slots, or pairs of a first and a last. None may be there twice, or fail `check`.
fn read_slots(
    mut args: Args,
    are_ranges: bool,
    check: impl Fn(usize) -> Outcome,
) -> Outcome<SlotSet> {
    let (mut ranges, mut slots) = (Vec::new(), SlotSet::default());
    while !args.is_empty() {
        let first = read_slot(&mut args)?;
        ranges.push(first..=if are_ranges { read_slot(&mut args)? } else { first });
    }
    for range in ranges {
        let (first, last) = (*range.start(), *range.end());
        if first > last {
            let problem =
                format!("start slot number {first} is greater than end slot number {last}");
            return Err(Error::general(problem));
        }
        for slot in range {
            check(slot)?;
            if !slots.insert(slot) {
                return Err(Error::general(format_args!("Slot {slot} specified multiple times")));
            }
        }
    }
    Ok(slots)
}

fn has_keys(keyspace: &mut Keyspace) -> bool {
    keyspace.effects.unsynced.read_everything();
    keyspace.databases().iter().any(|database| !database.is_empty())
}

fn assign(
    node: &mut Clustering,
    client: &mut Client,
    args: Args,
    are_ranges: bool,
    adds: bool,
) -> Outcome {
    if are_ranges && args.pairs().is_none() {
        return Err(Error::wrong_arity(if adds {
            "cluster|addslotsrange"
        } else {
            "cluster|delslotsrange"
        }));
    }
    let slots = read_slots(args, are_ranges, |slot| match node.cluster.view().owner(slot) {
        Some(_) if adds => Err(Error::general(format_args!("Slot {slot} is already busy"))),
        None if !adds => Err(Error::general(format_args!("Slot {slot} is already unassigned"))),
        _ => Ok(()),
    })?;
    if adds {
        node.admin()?.add_slots(&slots)?
    } else {
        node.admin()?.delete_slots(&slots)?
    }
    client.ok()
}

fn flush_slots(node: &mut Clustering, client: &mut Client, _: Args) -> Outcome {
    refuse_if(
        has_keys(node.keyspace),
        Error::fixed("ERR DB must be empty to perform CLUSTER FLUSHSLOTS."),
    )?;
    let slots = node.cluster.view().myself().slots().clone();
    node.admin()?.delete_slots(&slots)?;
    client.ok()
}

fn set_slot(node: Option<&mut Clustering>, client: &mut Client, mut args: Args) -> Outcome {
    let Some(node) = node.filter(|_| client.role != Role::Aof) else { return Ok(()) };
    let is_replay = client.role.is_replay();
    let is_primary = node.cluster.view().myself().is_primary();
    refuse_if(
        !is_primary && !is_replay,
        Error::fixed("ERR Please use SETSLOT only with masters."),
    )?;
    let slot = read_slot(&mut args)?;
    let setting = match args.word().as_deref() {
        Some("MIGRATING") => args.next().map(SlotSetting::Migrating),
        Some("IMPORTING") => args.next().map(SlotSetting::Importing),
        Some("NODE") => args.next().map(SlotSetting::Node),
        Some("STABLE") => Some(SlotSetting::Stable),
        _ => None,
    };
    let setting = setting.filter(|_| args.is_empty() || is_replay).ok_or(BAD_SETTING)?;
    match is_replay {
        true => node.cluster.admin_in_replay(node.config).follow_set_slot(slot, setting),
        false => node.cluster.admin(node.config)?.set_slot(slot, setting, node.keyspace)?,
    }
    client.ok()
}

/// In a replay, it marks the stages of a stock node's move. The keys have commands of their own.
fn sync_slots(node: Option<&mut Clustering>, client: &mut Client, mut args: Args) -> Outcome {
    let Some(node) = node.filter(|_| client.role != Role::Aof) else { return Ok(()) };
    if client.role.is_replay() {
        node.cluster.recording().follow_sync_slots(args);
        return Ok(());
    }
    if args.flag("FENCE") {
        node.cluster.doubts().fence(read_slot(&mut args)?, client.id);
        return client.ok();
    }
    refuse_if(
        !args.flag("RECEIVE"),
        Error::fixed("ERR amberkv moves whole slots only with other amberkv nodes"),
    )?;
    let ticket = str::from_utf8(args.bytes()?).ok().and_then(|ticket| ticket.parse().ok());
    let is_fit = client.role == Role::Normal && client.can_wait();
    let is_awaited = is_fit
        && ticket.is_some_and(|ticket| node.cluster.transfer().attach_source(client.id, ticket));
    refuse_if(!is_awaited, Error::fixed("ERR No import waits for this connection"))?;
    client.role = Role::SlotSource;
    client.ok()
}

fn migration(node: &mut Clustering, client: &mut Client, mut args: Args) -> Outcome {
    let wrong_arity = || Error::wrong_arity("cluster|migration");
    let action = args.word();
    if action.as_deref() == Some("IMPORT") {
        args.pairs().ok_or_else(wrong_arity).map(drop)?;
        let slots = read_slots(args, true, |_| Ok(()))?;
        let is_primary = node.cluster.view().myself().is_primary();
        refuse_if(!is_primary, Error::fixed("ERR slot migration not allowed on replica."))?;
        return client.reply().with_bulk(node.admin()?.import(slots)?);
    }
    let cancels = action.as_deref() == Some("CANCEL");
    refuse_if(!cancels && action.as_deref() != Some("STATUS"), UNKNOWN_ARGUMENT)?;
    let id = match (args.word().as_deref(), args.len()) {
        (Some("ID"), 1) => args.next(),
        (Some("ALL"), 0) => None,
        (Some("ID" | "ALL"), _) | (_, 2..) => return Err(wrong_arity()),
        _ => return Err(UNKNOWN_ARGUMENT),
    };
    if cancels {
        return client.reply().with_integer(node.admin()?.cancel_tasks(id));
    }
    node.report(client).tasks(id, client.reply());
    Ok(())
}

fn valkey_only(_: &mut Clustering, _: &mut Client, _: Args) -> Outcome {
    Err(Error::fixed("ERR Not supported: send CLUSTER MIGRATION IMPORT to the target instead"))
}

fn meet(node: &mut Clustering, client: &mut Client, mut args: Args) -> Outcome {
    at_most(args, 3)?;
    let (host, port_text) = (args.bytes()?, args.peek(0).unwrap_or_default());
    let mut read_port = |kind| {
        let problem = format!("Invalid {kind} port specified: {}", excerpt(args.peek(0)?));
        Some(args.integer().map_err(|_| Error::general(problem)))
    };
    let port = read_port("base").unwrap_or(Err(error::SYNTAX))?;
    let bus_port = read_port("bus").transpose()?;
    let addresses = || {
        let ip = str::from_utf8(host).ok()?.parse::<IpAddr>().ok()?.to_string();
        let port = u16::try_from(port).ok().filter(|&port| port != 0)?;
        let bus_port =
            bus_port.map_or(Some(Config::usual_bus_port(port)), |it| it.try_into().ok())?;
        (bus_port != 0).then_some(Addresses { ip, port, other_port: 0, bus_port })
    };
    let problem =
        format!("Invalid node address specified: {}:{}", excerpt(host), excerpt(port_text));
    node.admin()?.meet(addresses().ok_or_else(|| Error::general(problem))?);
    client.ok()
}

fn forget(node: &mut Clustering, client: &mut Client, mut args: Args) -> Outcome {
    node.admin()?.forget(args.bytes()?).and_then(|()| client.ok())
}

fn replicate(node: &mut Clustering, client: &mut Client, mut args: Args) -> Outcome {
    let has_keys = has_keys(node.keyspace);
    node.admin()?.replicate(args.bytes()?, has_keys).and_then(|()| client.ok())
}

fn fail_over(node: &mut Clustering, client: &mut Client, mut args: Args) -> Outcome {
    at_most(args, 1)?;
    let mode = match args.word().as_deref() {
        None => FailoverMode::Coordinated,
        Some("FORCE") => FailoverMode::Force,
        Some("TAKEOVER") => FailoverMode::Takeover,
        Some(_) => return Err(error::SYNTAX),
    };
    node.admin()?.fail_over(mode).and_then(|()| client.ok())
}

fn reset(node: &mut Clustering, client: &mut Client, mut args: Args) -> Outcome {
    at_most(args, 1)?;
    let is_hard = !args.is_empty() && args.either("HARD", "SOFT")?;
    let (is_primary, has_keys) =
        (node.cluster.view().myself().is_primary(), has_keys(node.keyspace));
    let problem = "ERR CLUSTER RESET can't be called with master nodes containing keys";
    refuse_if(is_primary && has_keys, Error::fixed(problem))?;
    node.admin()?.reset(is_hard);
    node.cluster.configure(node.config);
    node.cluster.save_all();
    if has_keys {
        for db in (0..node.keyspace.databases().len() as u32).map(crate::keyspace::DbIndex) {
            let old = node.keyspace.flush(db);
            node.keyspace.effects.discard_database(old);
        }
        node.keyspace.keys(client.session.db).propagate_as(&[b"FLUSHALL"]);
    }
    client.ok()
}

fn bump_epoch(node: &mut Clustering, client: &mut Client, _: Args) -> Outcome {
    let (has_changed, epoch) = node.admin()?.bump_epoch();
    client.reply().with_status(&format!("{} {epoch}", if has_changed { "BUMPED" } else { "STILL" }))
}

fn set_config_epoch(node: &mut Clustering, client: &mut Client, mut args: Args) -> Outcome {
    let epoch = args.integer()?;
    let invalid = |_| Error::general(format_args!("Invalid config epoch specified: {epoch}"));
    node.admin()?.set_config_epoch(epoch.try_into().map_err(invalid)?).and_then(|()| client.ok())
}

fn save_config(node: &mut Clustering, client: &mut Client, _: Args) -> Outcome {
    node.admin()?;
    node.cluster.save_all();
    client.ok()
}

fn asking(_: &mut Clustering, client: &mut Client, _: Args) -> Outcome {
    client.session.asking_for = Some(client.activity.commands_run + 1);
    client.ok()
}

fn info(node: &mut Clustering, client: &mut Client, _: Args) -> Outcome {
    let text = node.report(client).info();
    client.reply().with_text(text)
}

fn nodes(node: &mut Clustering, client: &mut Client, _: Args) -> Outcome {
    let text = node.report(client).nodes();
    client.reply().with_text(text)
}

fn replicas(node: &mut Clustering, client: &mut Client, mut args: Args) -> Outcome {
    node.report(client).replicas(args.bytes()?, client.reply())
}

fn slots(node: &mut Clustering, client: &mut Client, _: Args) -> Outcome {
    node.report(client).slots(client.reply());
    Ok(())
}

fn shards(node: &mut Clustering, client: &mut Client, _: Args) -> Outcome {
    node.report(client).shards(client.reply());
    Ok(())
}

fn links(node: &mut Clustering, client: &mut Client, _: Args) -> Outcome {
    node.report(client).links(node.clients, client.reply());
    Ok(())
}

fn count_failure_reports(node: &mut Clustering, client: &mut Client, mut args: Args) -> Outcome {
    let count = node.report(client).failure_reports(args.bytes()?)?;
    client.reply().with_integer(count)
}

fn key_slot(_: &mut Clustering, client: &mut Client, mut args: Args) -> Outcome {
    client.reply().with_integer(hash_slot::of(args.bytes()?))
}

fn count_keys(node: &mut Clustering, client: &mut Client, mut args: Args) -> Outcome {
    let slot = usize::try_from(args.integer()?).ok().filter(|&slot| slot < SLOTS);
    let slot = slot.ok_or(Error::fixed("ERR Invalid slot"))?;
    node.cluster.check_has_history()?;
    let mut keys = node.keyspace.keys(client.session.db);
    client.reply().with_integer(keys.slot(slot).map_or(0, |objects| objects.count_in_slot(slot)))
}

fn list_keys(node: &mut Clustering, client: &mut Client, mut args: Args) -> Outcome {
    let [slot, count] = [args.integer()?, args.integer()?].map(|it| usize::try_from(it).ok());
    let request = slot.filter(|&slot| slot < SLOTS).zip(count);
    let (slot, count) = request.ok_or(Error::fixed("ERR Invalid slot or number of keys"))?;
    node.cluster.check_has_history()?;
    let mut keys = node.keyspace.keys(client.session.db);
    let objects = keys.slot(slot).into_iter().flat_map(|objects| objects.in_slot(slot));
    client.reply().with_bulks(Vec::from_iter(objects.take(count).map(Object::key)))
}

fn slot_stats(node: &mut Clustering, client: &mut Client, mut args: Args) -> Outcome {
    let view = node.cluster.view();
    node.keyspace.effects.unsynced.read_everything();
    let own = view.primary_of(view.myself()).slots().iter();
    let mut counts = Vec::from_iter(own.map(|slot| (slot, node.keyspace.count_in_slot(slot))));
    if args.len() == 3 && args.flag("SLOTSRANGE") {
        let (first, last) = (read_slot(&mut args)?, read_slot(&mut args)?);
        let problem = format!("Start slot number {first} is greater than end slot number {last}");
        refuse_if(first > last, Error::general(problem))?;
        counts.retain(|(slot, _)| (first..=last).contains(slot));
    } else if args.flag("ORDERBY") {
        refuse_if(
            !args.flag("KEY-COUNT"),
            Error::fixed("ERR Unrecognized sort metric for ORDERBY."),
        )?;
        let (limit, ascends) = read_order(args)?;
        counts.sort_by(
            |(_, first), (_, second)| if ascends { first.cmp(second) } else { second.cmp(first) },
        );
        counts.truncate(limit);
    } else {
        return at_most(args.at(2), 0);
    }
    let reply = client.reply();
    reply.array(counts.len());
    for (slot, count) in counts {
        reply.array(2);
        reply.integer(slot);
        reply.map(1);
        reply.field("key-count").integer(count);
    }
    Ok(())
}

/// The limit of `SLOT-STATS ORDERBY`, and whether the lowest come first.
fn read_order(mut args: Args) -> Outcome<(usize, bool)> {
    const BAD_LIMIT: Error =
        Error::fixed("ERR Limit has to lie in between 1 and 16384 (maximum number of slots).");
    let (mut limit, mut ascends) = (None, None);
    while let Some(word) = args.word() {
        let is_repeated = match &*word {
            "LIMIT" if !args.is_empty() => {
                limit.replace(args.integer_or(1..=SLOTS as i64, BAD_LIMIT)?).is_some()
            }
            "ASC" | "DESC" => ascends.replace(&*word == "ASC").is_some(),
            _ => return Err(error::SYNTAX),
        };
        refuse_if(
            is_repeated,
            Error::fixed("ERR Multiple filters of the same type are disallowed."),
        )?;
    }
    Ok((limit.map_or(SLOTS, |limit| limit as usize), ascends == Some(true)))
}

fn flush_slot(databases: &mut Databases, client: &mut Client, mut args: Args) -> Outcome {
    refuse_if(!client.role.is_replay() && !databases.config.cluster_enabled, NO_CLUSTER)?;
    let slot = read_slot(&mut args)?;
    _ = args.flag("ASYNC") || args.flag("SYNC");
    args.end()?;
    databases.keyspace.delete_slots(&SlotSet::from_iter([slot]), usize::MAX);
    client.ok()
}

fn trim_slots(databases: &mut Databases, client: &mut Client, mut args: Args) -> Outcome {
    const ITSELF: Error =
        Error::fixed("ERR TRIMSLOTS is not needed: a node deletes the keys of lost slots itself");
    refuse_if(
        !client.role.is_replay(),
        if databases.config.cluster_enabled { ITSELF } else { NO_CLUSTER },
    )?;
    refuse_if(
        !args.flag("RANGES") || args.size()?.checked_mul(2) != Some(args.len()),
        error::SYNTAX,
    )?;
    databases.keyspace.delete_slots(&read_slots(args, true, |_| Ok(()))?, usize::MAX);
    client.ok()
}
