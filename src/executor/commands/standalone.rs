//! What a server without clustering or modules says to their commands.
//!
//! The AOF of a cluster node holds a few of them, which are followed as far as they concern data.

use super::connection::NO_CLUSTER;
use super::prelude::*;
use crate::hash_slot::{self, SLOTS};

const NO_MODULES: Error =
    Error::fixed("ERR MODULE command not allowed. This server does not load modules.");

const BAD_SLOT: Error = Error::fixed("ERR Invalid or out of range slot");

const REPLAYED: &str = "Is refused, unless it comes from the AOF of a cluster node or a primary.";
const REFUSED: &str = "Is refused: this server is not part of a cluster.";

const QUERY: &[Flag] = &[Flag::Stale];
const CHANGE: &[Flag] = &[Flag::Admin, Flag::Stale];
const MODULE: &[Flag] = &[Flag::Admin, Flag::NoScript];

#[rustfmt::skip]
pub const FAMILY: Family<Handler> = Family { group: "cluster", categories: &[], commands: &[
    Command::container("cluster", REFUSED),
    cluster("cluster|addslots", -3, CHANGE),
    cluster("cluster|addslotsrange", -4, CHANGE),
    cluster("cluster|bumpepoch", 2, CHANGE),
    cluster("cluster|cancelslotmigrations", 2, CHANGE),
    cluster("cluster|count-failure-reports", 3, CHANGE).flags(ANY_TIME),
    cluster("cluster|countkeysinslot", 3, QUERY),
    cluster("cluster|delslots", -3, CHANGE),
    cluster("cluster|delslotsrange", -4, CHANGE),
    cluster("cluster|failover", -2, CHANGE),
    Command::new("cluster|flushslot", -3, Database(flush_slot)).flags(&[Flag::Write, Flag::Admin])
        .categories(&[Category::Keyspace]).doc("slot [ASYNC | SYNC]", REPLAYED),
    cluster("cluster|flushslots", 2, CHANGE),
    cluster("cluster|forget", 3, CHANGE),
    cluster("cluster|getkeysinslot", 4, QUERY),
    cluster("cluster|getslotmigrations", 2, CHANGE),
    cluster("cluster|help", 2, ANY_TIME),
    cluster("cluster|info", 2, ANY_TIME),
    cluster("cluster|keyslot", 3, ANY_TIME),
    cluster("cluster|links", 2, ANY_TIME),
    cluster("cluster|meet", -4, CHANGE),
    cluster("cluster|migrateslots", -4, CHANGE),
    cluster("cluster|migration", -4, CHANGE),
    cluster("cluster|myid", 2, ANY_TIME),
    cluster("cluster|myshardid", 2, ANY_TIME),
    cluster("cluster|nodes", 2, ANY_TIME),
    cluster("cluster|replicas", 3, CHANGE).flags(ANY_TIME),
    cluster("cluster|replicate", 3, CHANGE),
    cluster("cluster|reset", -2, CHANGE).flags(&[Flag::NoScript]),
    cluster("cluster|saveconfig", 2, CHANGE),
    cluster("cluster|set-config-epoch", 3, CHANGE),
    cluster("cluster|setslot", -4, CHANGE),
    cluster("cluster|shards", 2, ANY_TIME),
    cluster("cluster|slaves", 3, CHANGE).flags(ANY_TIME),
    cluster("cluster|slot-stats", -4, ANY_TIME),
    cluster("cluster|slots", 2, ANY_TIME),
    // It marks the stages of a move. The keys come and go by commands of their own.
    Command::new("cluster|syncslots", -3, Plain(|client, _| require_replay(client))).flags(CHANGE)
        .doc("subcommand [argument ...]", REPLAYED),
    Command::new("trimslots", -5, Database(trim_slots)).flags(&[Flag::Write])
        .categories(&[Category::Keyspace, Category::Dangerous])
        .doc("RANGES numranges startslot endslot [startslot endslot ...]", REPLAYED),
    cluster("clusterscan", -2, &[Flag::Readonly]).categories(&[Category::Keyspace]),
    cluster("asking", 1, &[]).fast().categories(&[Category::Connection]),

    Command::container("module", "Commands on modules, of which there are none."),
    Command::new("module|list", 2, Plain(list_modules)).flags(MODULE)
        .doc("", "Gives an empty list."),
    module("module|load", -3),
    module("module|loadex", -3),
    module("module|unload", 3),
    Command::help("module|help"),
]};

const fn cluster(name: &'static str, arity: i32, flags: &[Flag]) -> Command<Handler> {
    Command::new(name, arity, Plain(|_, _| Err(NO_CLUSTER))).flags(flags).doc("", REFUSED)
}

const fn module(name: &'static str, arity: i32) -> Command<Handler> {
    Command::new(name, arity, Plain(|_, _| Err(NO_MODULES)))
        .flags(MODULE)
        .doc("", "Is refused: this server does not load modules.")
}

fn require_replay(client: &Client) -> Outcome {
    refuse_if(!client.role.is_replay(), NO_CLUSTER)
}

fn read_slot(args: &mut Args) -> Outcome<usize> {
    args.integer_or(0..=SLOTS as i64 - 1, BAD_SLOT).map(|slot| slot as usize)
}

fn flush_slot(databases: &mut Databases, client: &mut Client, mut args: Args) -> Outcome {
    require_replay(client)?;
    let slot = read_slot(&mut args)?;
    databases.keyspace.delete_where(|key| hash_slot::of(key) == slot);
    client.ok()
}

fn trim_slots(databases: &mut Databases, client: &mut Client, mut args: Args) -> Outcome {
    require_replay(client)?;
    refuse_if(!args.flag("RANGES"), error::SYNTAX)?;
    let mut is_trimmed = vec![false; SLOTS];
    for _ in 0..args.size()? {
        let slots = read_slot(&mut args)?..read_slot(&mut args)? + 1;
        is_trimmed.get_mut(slots).ok_or(BAD_SLOT)?.fill(true);
    }
    args.end()?;
    databases.keyspace.delete_where(|key| is_trimmed[hash_slot::of(key)]);
    client.ok()
}

fn list_modules(client: &mut Client, _: Args) -> Outcome {
    client.reply().with_array(0)
}
