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
        // It has Valkey's arity, which takes the name of an engine too.
        if their.is_nil() || name.text() == "script|debug" {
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
    // Redis calls the further keys of SORT unknown, where ours name the one after STORE.
    let names = server.client().must("COMMAND LIST");
    let names = names.items().iter().map(Value::text).filter(|name| !name.starts_with("sort"));
    let mut differences = Vec::new();
    for protocol in [2, 3] {
        let mut clients = [server.client(), redis.client()];
        clients.iter_mut().for_each(|client| _ = client.must(words!["HELLO", protocol]));
        for name in names.clone() {
            let [ours, theirs] = clients.each_mut().map(|client| {
                let entry = client.must(words!["COMMAND", "INFO", name]).items()[0].clone();
                let without_notes = |spec: &Value| {
                    ["flags", "begin_search", "find_keys"].map(|name| spec.field(name).to_string())
                };
                (!entry.is_nil())
                    .then(|| Vec::from_iter(entry.items()[8].items().iter().map(without_notes)))
            });
            if theirs.is_some() && ours != theirs {
                differences.push(format!("{name}\n ours: {ours:?}\nRedis: {theirs:?}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}
