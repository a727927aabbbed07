//! Commands on keys of any kind, and the commands that find keys.

use std::collections::BTreeMap;

use crate::support::{Client, Server, words};

#[test]
fn del_and_exists_count_keys() {
    Server::volatile().client().transcript(
        r#"
        SET a 1         => +OK
        RPUSH b x       => 1
        EXISTS a b a c  => 3
        TOUCH a b c     => 2
        TYPE b          => +list
        DEL a a c       => 1
        UNLINK a b      => 1
        TYPE b          => +none
        RANDOMKEY       => nil
    "#,
    );
}

#[test]
fn rename_carries_the_expiry_and_drops_the_old_one() {
    Server::volatile().client().transcript(
        r#"
        RENAME a a                   => -ERR no such key
        SET a 1 PXAT 4102444800000   => +OK
        RENAME a a                   => +OK
        RENAMENX a a                 => 0
        RPUSH b x                    => 1
        RENAMENX a b                 => 0
        RENAME a b                   => +OK
        PEXPIRETIME b                => 4102444800000
        SET c 2                      => +OK
        RENAME c b                   => +OK
        TTL b                        => -1
        KEYS *                       => ["b"]
    "#,
    );
}

#[test]
fn a_copy_of_a_large_list_goes_its_own_way() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must_all((0..5000).map(|number| words!["RPUSH", "a", number]));
    client.transcript(
        r#"
        COPY a a            => -ERR source and destination objects are the same
        COPY a b            => 1
        LSET b 2500 changed => +OK
        LPOP a              => "0"
        LINDEX a 2499       => "2500"
        LINDEX b 0          => "0"
        COPY a b            => 0
        COPY b a REPLACE    => 1
        LINDEX a 2500       => "changed"
    "#,
    );
}

#[test]
fn keys_moved_and_copied_between_databases_survive_a_kill() {
    let mut server = Server::start();
    server.client().transcript(
        r#"
        SET a 1 PXAT 4102444800000 => +OK
        MOVE a 0                   => -ERR source and destination objects are the same
        MOVE a 16                  => -ERR DB index is out of range
        COPY a a DB 1              => 1
        MOVE a 1                   => 0
        MOVE a 2                   => 1
        SET b 2                    => +OK
    "#,
    );
    server.restart();
    server.client().transcript(
        r#"
        KEYS *        => ["b"]
        SELECT 1      => +OK
        KEYS *        => ["a"]
        SELECT 2      => +OK
        PEXPIRETIME a => 4102444800000
    "#,
    );
}

#[test]
fn object_tells_what_the_eviction_policy_tracks() {
    Server::volatile().client().transcript(
        r#"
        OBJECT FREQ a      => nil
        RPUSH a x          => 1
        OBJECT ENCODING a  => "listpack"
        OBJECT REFCOUNT a  => 1
        OBJECT FREQ a      => -ERR An LFU maxmemory policy is not selected, ...
        OBJECT NOTHING a   => -ERR unknown subcommand 'NOTHING'. Try OBJECT HELP.
        CONFIG SET maxmemory-policy allkeys-lfu lfu-log-factor 0 lfu-decay-time 0 => +OK
        OBJECT IDLETIME a  => -ERR An LFU maxmemory policy is selected, ...
        SET b 1            => +OK
        OBJECT FREQ b      => 5
        EXISTS b           => 1
        TOUCH b b          => 2
        OBJECT FREQ b      => 7
        RENAME b c         => +OK
        OBJECT FREQ c      => 8
    "#,
    );
}

#[test]
fn keys_takes_every_form_of_pattern() {
    let server = Server::volatile();
    let mut client = server.client();
    client.transcript(
        r#"
        MSET a 1 b 1 c 1 d 1 ! 1 => +OK
        KEYS [c-a]  => sorted ["a", "b", "c"]
        KEYS [!a]   => sorted ["!", "a"]
        KEYS [^a-c] => sorted ["!", "d"]
        KEYS "\\d"  => ["d"]
        KEYS d      => ["d"]
        KEYS e      => []
        KEYS ??     => []
    "#,
    );
    client.must(words!["SET", "a".repeat(60), 1]);
    assert_eq!(client.must(words!["KEYS", "a*".repeat(30) + "b"]).items(), []);
}

fn set_many(client: &mut Client, prefix: &str, count: usize) {
    client.must_all((0..count).map(|number| words!["SET", format!("{prefix}:{number}"), 1]));
}

#[test]
fn keys_of_a_large_database_keeps_its_place_in_a_pipeline_and_a_transaction() {
    let server = Server::volatile();
    let mut client = server.client();
    set_many(&mut client, "key", 10_000);
    let replies = client.must_all(["KEYS key:9*", "DEL key:9", "MULTI", "KEYS key:9*", "EXEC"]);
    assert_eq!(replies[0].items().len(), 1111);
    assert_eq!(replies[4].items()[0].items().len(), 1110);
}

#[test]
fn scan_gives_each_lasting_key_once_while_the_database_grows_and_shrinks() {
    let server = Server::volatile();
    let mut client = server.client();
    set_many(&mut client, "lasting", 1000);
    let (mut cursor, mut seen) = (0u64, BTreeMap::new());
    for step in 0.. {
        let reply = client.must(words!["SCAN", cursor, "MATCH", "lasting:*", "COUNT", 50]);
        for key in reply.items()[1].items() {
            *seen.entry(key.text().to_owned()).or_insert(0) += 1;
        }
        cursor = reply.items()[0].text().parse().unwrap();
        assert!(cursor < 1 << 53);
        match step {
            _ if cursor == 0 => break,
            3 => set_many(&mut client, "passing", 10_000),
            40 => _ = client.must_all((0..10_000).map(|n| words!["DEL", format!("passing:{n}")])),
            _ => {}
        }
    }
    assert_eq!(client.must("DBSIZE").integer(), 1000);
    assert_eq!(seen.into_values().collect::<Vec<_>>(), [1; 1000]);
}

#[test]
fn scan_filters_by_type_and_takes_any_numeric_cursor() {
    Server::volatile().client().transcript(
        r#"
        SET a 1                        => +OK
        RPUSH b x                      => 1
        SCAN 0 TYPE LIST               => ["0", ["b"]]
        SCAN 0 TYPE nothing            => ["0", []]
        SCAN 18446744073709551615      => ["0", []]
        SCAN x                         => -ERR invalid cursor
        SCAN 0 COUNT 0                 => -ERR syntax error
        SCAN 0 MATCH a COUNT 9223372036854775807 => ["0", ["a"]]
    "#,
    );
}
