//! Hash commands and field expiry: what a comparison with Redis on random commands cannot show.

use std::collections::BTreeSet;
use std::fs;

use crate::support::{Client, Server, Value, contents, wait_until, words};

/// Gives `key` the fields `f0`, `f1` and so on, each with its number as its value.
fn fill(client: &mut Client, key: &str, len: usize) {
    let pairs: String = (0..len).map(|number| format!(" f{number} {number}")).collect();
    client.must(format!("HSET {key}{pairs}"));
}

/// The commands in the AOF, but for those that only frame others.
pub fn aof_commands(server: &Server) -> Vec<String> {
    let files = fs::read_dir(server.directory().join("appendonlydir")).unwrap();
    let mut paths = files.map(|file| file.unwrap().path());
    let aof = paths.find(|path| path.to_string_lossy().ends_with(".incr.aof")).unwrap();
    let aof = String::from_utf8_lossy(&fs::read(aof).unwrap()).into_owned();
    let is_word = |line: &&str| !line.starts_with(['$', '#', '\0']);
    let commands = aof.split("\n*").skip(1);
    commands
        .map(|command| command.lines().skip(1).filter(is_word).collect::<Vec<_>>().join(" "))
        .map(|command| command.trim_end().to_owned())
        .filter(|command| !["SELECT 0", "MULTI", "EXEC"].contains(&command.as_str()))
        .collect()
}

/// Has `check` look at a server that has loaded these commands as its AOF.
pub fn replaying(commands: &[&str], check: impl FnOnce(&mut Client)) {
    let mut aof = String::new();
    for command in commands {
        aof += &format!("*{}\r\n", command.split(' ').count());
        aof.extend(command.split(' ').map(|word| format!("${}\r\n{word}\r\n", word.len())));
    }
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("appendonly.aof"), aof).unwrap();
    let server = Server::launch().directory(directory.path()).arguments("--appendonly yes").start();
    check(&mut server.client());
}

#[test]
fn a_small_hash_keeps_its_order_and_is_scanned_whole() {
    Server::volatile().client().transcript(
        r#"
        HSET h b 1 a 2 c 3          => 3
        HSET h b 44                 => 0
        HEXPIRE h 100 FIELDS 1 a    => [1]
        HGETALL h                   => ["b", "44", "a", "2", "c", "3"]
        HSCAN h 55 COUNT 1 NOVALUES => ["0", ["b", "a", "c"]]
        HSCAN missing 1000          => ["0", []]
        OBJECT ENCODING h           => "listpackex"
        "#,
    );
}

#[test]
fn fields_expire_unread_and_take_the_key_with_the_last() {
    let server = Server::volatile();
    let mut client = server.client();
    for (key, len) in [("small", 3), ("large", 3000)] {
        fill(&mut client, key, len);
        let names: String = (0..len).map(|number| format!(" f{number}")).collect();
        client.must(format!("HPEXPIRE {key} 20 FIELDS {len}{names}"));
    }
    client.must_all(["HSET kept a 1 b 2", "HPEXPIRE kept 1 FIELDS 1 a"]);
    wait_until("two keys to go", || client.call("DBSIZE").integer() == 1);
    wait_until("the field to go", || client.call("HLEN kept").integer() == 1);
    client.transcript(r#"HGETALL kept => ["b", "2"]"#);
}

#[test]
fn a_field_that_expired_is_not_added_to_after_a_restart() {
    let mut server = Server::start();
    let mut client = server.client();
    client.must_all(["HSET h a 10 b 1", "HPEXPIRE h 1 FIELDS 1 a"]);
    wait_until("the field to go", || client.call("HEXISTS h a").integer() == 0);
    client.transcript("HINCRBY h a 1 => 1");
    let before = contents(&mut client);
    server.restart();
    contents(&mut server.client()).assert_same(&before, "after a restart");
}

#[test]
fn the_aof_holds_results_in_commands_that_older_servers_have() {
    let server = Server::with("--appendonly yes --appendfsync always");
    server.client().must_all([
        "HINCRBYFLOAT h a 1.5",
        "HEXPIREAT h 4102444800 NX FIELDS 2 a missing",
        "HINCRBYFLOAT h a 1",
        "HSETEX h KEEPTTL FIELDS 2 a 7 b 8",
        "HSETEX h FXX EXAT 4102444801 FIELDS 1 b 9",
        "HGETEX h PERSIST FIELDS 1 a",
        "HGETEX h PERSIST FIELDS 1 a",
        "HEXPIRE h 0 FIELDS 1 a",
        "HGETDEL h FIELDS 1 b",
    ]);
    let expiry_of_a = "HPEXPIREAT h 4102444800000 FIELDS 1 a";
    let expected: [&[&str]; 6] = [
        &["HSET h a 1.5", expiry_of_a],
        &["HSET h a 2.5", expiry_of_a],
        &["HSET h a 7 b 8", expiry_of_a],
        &["HSET h b 9", "HPEXPIREAT h 4102444801000 FIELDS 1 b"],
        &["HSET h a 7"],
        &["HDEL h a", "HDEL h b"],
    ];
    assert_eq!(aof_commands(&server), expected.concat());
}

#[test]
fn the_forms_that_redis_and_valkey_propagate_are_replayed() {
    let commands = [
        "HSETEX h FNX PXAT 4102444800000 FIELDS 3 a 1 b 2 c 3",
        "HSETEX h FXX KEEPTTL FIELDS 1 a 5",
        "HSETEX h PXAT 1000 FIELDS 1 revived 6",
        "HPERSIST h FIELDS 2 revived missing",
        "HGETDEL h FIELDS 2 c c",
        "HPEXPIREAT h 9223372036854775807 GT FIELDS 2 b missing",
        "HSETEX i FIELDS 2 a 1 b 2 PXAT 4102444800000 FNX",
        "HPEXPIREAT i 4102444801000 FIELDS 1 a GT",
        "HPEXPIREAT i 4102444802000 XX GT FIELDS 1 b",
        "HSETEX i EX 100 PXAT 4102444803000 FIELDS 1 c 3",
        "HSETEX i KEEPTTL KEEPTTL FIELDS 1 c 4",
        "HGETDEL i anything 1 missing",
    ];
    replaying(&commands, |client| {
        client.transcript(
            r#"
            HGETALL h                           => ["a", "5", "b", "2", "revived", "6"]
            HPEXPIRETIME h FIELDS 3 a b revived => [4102444800000, 70368744177663, -1]
            HEXPIRETIME i FIELDS 3 a b c        => [4102444801, 4102444802, 4102444803]
            "#,
        );
    });
}

#[test]
fn a_very_large_hash_is_read_whole_and_scanned_exactly_once() {
    const LEN: usize = 40_000;
    let server = Server::volatile();
    let mut client = server.client();
    fill(&mut client, "h", LEN);
    let replies = client.must_all(["HGETALL h", "HDEL h f0", "HKEYS h"]);
    assert_eq!(replies[0].pairs().len(), LEN);
    assert!(replies[0].pairs().iter().all(|(name, value)| name.bytes()[1..] == *value.bytes()));

    let (mut cursor, mut scanned) = (Value::bulk("0"), Vec::new());
    while scanned.is_empty() || cursor.text() != "0" {
        let step = client.must(words!["HSCAN", "h", cursor.text(), "COUNT", 1000, "NOVALUES"]);
        cursor = step.items()[0].clone();
        scanned.extend_from_slice(step.items()[1].items());
    }
    assert_eq!(scanned.len(), LEN - 1);
    assert_eq!(BTreeSet::from_iter(&scanned), BTreeSet::from_iter(replies[2].items()));
}

#[test]
fn random_fields_come_with_their_own_values() {
    let server = Server::volatile();
    let mut client = server.client();
    for len in [20, 2000] {
        fill(&mut client, "h", len);
        for count in [15_i64, -15] {
            let sample = client.must(words!["HRANDFIELD", "h", count, "WITHVALUES"]);
            assert_eq!(sample.pairs().len(), 15);
            assert!(sample.pairs().iter().all(|(name, value)| name.bytes()[1..] == *value.bytes()));
        }
    }
    client.transcript("HRANDFIELD h -9223372036854770000 WITHVALUES => -ERR value is out of range");
}

#[test]
fn a_field_that_is_stored_with_a_past_expiry_is_announced_as_deleted() {
    let server = Server::with("--notify-keyspace-events Eh");
    let mut subscriber = server.client();
    subscriber.must("PSUBSCRIBE *");
    server.client().transcript("HSETEX h PXAT 1 FIELDS 1 a 1 => 1 \n EXISTS h => 0");
    subscriber.transcript(
        r#"
        => ["pmessage", "*", "__keyevent@0__:hset", "h"]
        => ["pmessage", "*", "__keyevent@0__:hdel", "h"]
        "#,
    );
}
