//! Set commands: what a comparison with Redis on random commands cannot show.

use std::collections::BTreeSet;

use crate::hashes::aof_commands;
use crate::support::{Client, Server, Value, words};

/// Adds `len` numbered members to `key`, and returns all that it then has.
fn fill(client: &mut Client, key: &str, prefix: &str, len: usize) -> BTreeSet<Value> {
    let members: String = (0..len).map(|number| format!(" {prefix}{number}")).collect();
    client.must(format!("SADD {key}{members}"));
    distinct(&client.must(words!["SMEMBERS", key]))
}

fn distinct(reply: &Value) -> BTreeSet<Value> {
    reply.items().iter().cloned().collect()
}

#[test]
fn a_small_set_of_integers_is_in_numeric_order() {
    Server::volatile().client().transcript(
        r#"
        SADD s 10 -3 9 -20 0 10 => 5
        SMEMBERS s              => ["-20", "-3", "0", "9", "10"]
        SSCAN s 0 COUNT 1       => ["0", ["-20", "-3", "0", "9", "10"]]
        OBJECT ENCODING s       => "intset"
        SADD s 09               => 1
        OBJECT ENCODING s       => "listpack"
        "#,
    );
}

#[test]
fn samples_are_members_and_reach_every_member() {
    let server = Server::volatile();
    let mut client = server.client();
    for (key, prefix, len) in [("integers", "", 50), ("packed", "m", 50), ("table", "m", 600)] {
        let members = fill(&mut client, key, prefix, len);
        for count in [len as i64 / 5, len as i64 * 4 / 5, -(len as i64) / 5, -2 * len as i64] {
            let (mut seen, size) = (BTreeSet::new(), count.unsigned_abs() as usize);
            // Enough draws that a fair sampler misses a member less than once in 10^9 runs.
            for _ in 0..30 * len / size {
                let sample = client.must(words!["SRANDMEMBER", key, count]);
                assert_eq!(sample.items().len(), size);
                assert!(count < 0 || distinct(&sample).len() == size);
                seen.extend(distinct(&sample));
            }
            assert_eq!(seen, members, "{key} by {count}");
        }
    }
}

#[test]
fn an_endless_sample_is_refused() {
    Server::volatile().client().transcript(
        r#"
        SRANDMEMBER s -9000000000000000000 => []
        SADD s a                           => 1
        SRANDMEMBER s -9000000000000000000 => -ERR value is out of range, the reply would be ...
        SRANDMEMBER s 9000000000000000000  => ["a"]
        "#,
    );
}

#[test]
fn popped_members_stay_gone_after_a_restart() {
    let mut server = Server::start();
    let mut client = server.client();
    let members = fill(&mut client, "s", "m", 3000);
    let mut popped = distinct(&client.must("SPOP s 2500"));
    popped.insert(client.must("SPOP s"));
    assert_eq!(popped.len(), 2501);
    server.restart();
    assert_eq!(distinct(&server.client().must("SMEMBERS s")), &members - &popped);
}

#[test]
fn a_pop_is_propagated_as_a_removal() {
    let server = Server::with("--appendonly yes --appendfsync always");
    server.client().must_all([
        "SADD s a",
        "SPOP s 0",
        "SPOP s",
        "SADD s b c",
        "SPOP s 2",
        "SPOP s",
    ]);
    assert_eq!(aof_commands(&server), ["SADD s a", "SREM s a", "SADD s b c", "DEL s"]);
}

#[test]
fn very_large_sets_are_combined() {
    let server = Server::volatile();
    let mut client = server.client();
    let (large, small) = (fill(&mut client, "a", "", 40_000), fill(&mut client, "b", "", 35_000));
    assert_eq!(distinct(&client.must("SINTER a b")), small);
    assert_eq!(distinct(&client.must("SDIFF a b")), &large - &small);
    assert_eq!(client.must("SUNION b a").items().len(), 40_000);
    client.transcript("SINTERCARD 2 a b => 35000\nSDIFFSTORE a a b => 5000");
}
