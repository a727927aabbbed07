//! What a server without clustering or modules says to their commands.

use super::prelude::*;

const NO_CLUSTER: Error = Error::fixed("ERR This instance has cluster support disabled");
const NO_MODULES: Error =
    Error::fixed("ERR MODULE command not allowed. This server does not load modules.");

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
    cluster("cluster|count-failure-reports", 3, CHANGE),
    cluster("cluster|countkeysinslot", 3, QUERY),
    cluster("cluster|delslots", -3, CHANGE),
    cluster("cluster|delslotsrange", -4, CHANGE),
    cluster("cluster|failover", -2, CHANGE),
    cluster("cluster|flushslots", 2, CHANGE),
    cluster("cluster|forget", 3, CHANGE),
    cluster("cluster|getkeysinslot", 4, QUERY),
    cluster("cluster|help", 2, ANY_TIME),
    cluster("cluster|info", 2, QUERY),
    cluster("cluster|keyslot", 3, QUERY),
    cluster("cluster|links", 2, QUERY),
    cluster("cluster|meet", -4, CHANGE),
    cluster("cluster|myid", 2, QUERY),
    cluster("cluster|myshardid", 2, QUERY),
    cluster("cluster|nodes", 2, QUERY),
    cluster("cluster|replicas", 3, CHANGE),
    cluster("cluster|replicate", 3, CHANGE),
    cluster("cluster|reset", -2, CHANGE).flags(&[Flag::NoScript]),
    cluster("cluster|saveconfig", 2, CHANGE),
    cluster("cluster|set-config-epoch", 3, CHANGE),
    cluster("cluster|setslot", -4, CHANGE),
    cluster("cluster|shards", 2, ANY_TIME),
    cluster("cluster|slaves", 3, CHANGE),
    cluster("cluster|slots", 2, ANY_TIME),
    cluster("readonly", 1, ANY_TIME).fast().categories(&[Category::Connection]),
    cluster("readwrite", 1, ANY_TIME).fast().categories(&[Category::Connection]),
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

fn list_modules(client: &mut Client, _: Args) -> Outcome {
    client.reply().with_array(0)
}
