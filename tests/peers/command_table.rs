//! Our command table against Redis 8.8's, which clients, proxies and ACL rules rely on.

use crate::support::{Peer, Server, Value, words};

/// Flags of Redis that stand for nothing here.
const ABSENT_FLAGS: &[&str] = &["no_async_loading", "asking"];

/// The name, arity, flags, first key, last key, step and categories in a `COMMAND INFO` entry.
fn outline(entry: &Value) -> String {
    let mut fields = entry.items()[..7].to_vec();
    let flags = fields[2].items().iter().filter(|flag| !ABSENT_FLAGS.contains(&flag.text()));
    fields[2] = Value::Array(flags.cloned().collect());
    Value::Array(fields).to_string()
}

#[test]
fn every_row_that_redis_knows_has_its_arity_flags_keys_and_categories() {
    let (server, redis) = (Server::volatile(), Peer::Redis88.start());
    let (mut ours, mut theirs) = (server.client(), redis.client());
    let (mut compared, mut differences) = (0, Vec::new());
    for name in ours.must("COMMAND LIST").items() {
        let [our, their] = [&mut ours, &mut theirs]
            .map(|client| client.must(words!["COMMAND", "INFO", name.text()]).items()[0].clone());
        if their.is_nil() {
            continue;
        }
        compared += 1;
        if outline(&our) != outline(&their) {
            differences.push(format!(" ours: {}\nRedis: {}", outline(&our), outline(&their)));
        }
    }
    assert!(compared > 100, "only {compared} rows were compared");
    assert!(differences.is_empty(), "rows differ:\n{}", differences.join("\n"));
}

#[test]
fn key_specs_read_as_those_of_redis_in_both_protocols() {
    let (server, redis) = (Server::volatile(), Peer::Redis88.start());
    for protocol in [2, 3] {
        let [ours, theirs] = [&server, &redis].map(|server| {
            let mut client = server.client();
            client.must(words!["HELLO", protocol]);
            let entries = client.must("COMMAND INFO get mset lmove zunionstore blpop xread");
            entries.items().iter().map(|entry| entry.items()[8..].to_vec()).collect::<Vec<_>>()
        });
        assert_eq!(ours, theirs);
    }
}
