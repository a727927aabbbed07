//! Whatever random commands leave behind comes back the same from the AOF, from a rewritten
//! AOF, and through DUMP and RESTORE.

use crate::support::data::rewrite_aof;
use crate::support::random::{self, Family};
use crate::support::{Client, Contents, Server, contents, words};

const PIPELINES: usize = 2;
const STEPS_PER_PIPELINE: usize = 600;

crate::test_each_family!(survives_every_round_trip);

fn survives_every_round_trip(families: &[Family]) {
    for seed in random::seeds() {
        println!("AMBERKV_SEED={seed}");
        let mut server = Server::with("--appendonly yes --appendfsync always");
        let mut steps = random::steps(families, seed).map(|step| step.request);
        for _ in 0..PIPELINES {
            server.client().pipeline(steps.by_ref().take(STEPS_PER_PIPELINE));
            let expected = contents(&mut server.client());

            server.restart();
            contents(&mut server.client()).assert_same(&expected, "after kill -9");

            rewrite_aof(&mut server.client());
            server.restart();
            contents(&mut server.client()).assert_same(&expected, "after a rewrite");

            dump_and_restore(&mut server.client(), &expected);
            contents(&mut server.client()).assert_same(&expected, "after DUMP and RESTORE");
        }
    }
}

fn dump_and_restore(client: &mut Client, contents: &Contents) {
    let mut restores = vec![words!["FLUSHALL"]];
    for (database, key) in contents.keys() {
        let select = words!["SELECT", database];
        let replies = client.must_all([&select, &words!["PEXPIRETIME", key], &words!["DUMP", key]]);
        let (expiry, payload) = (replies[1].integer().max(0), replies[2].bytes());
        restores.extend([select, words!["RESTORE", key, expiry, payload, "ABSTTL"]]);
    }
    client.must_all(restores);
}
