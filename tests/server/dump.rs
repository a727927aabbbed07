//! DUMP and RESTORE.

use crate::support::{Client, Server, Value, Words, contents, populate, wait_until, words};

const GREETING: &str = r#""\x00\x15hello, dumping world!\x06\x00E\xa0Z\x82\xd8r\xc1\xde""#;

/// Replaces the checksum at the end of a payload with the right one.
fn resealed(payload: &[u8]) -> Vec<u8> {
    let checked = &payload[..payload.len() - 8];
    let checksum = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, checked);
    [checked, &checksum.to_le_bytes()].concat()
}

/// Makes a set that both commands hand to a worker, and returns its payload.
fn dump_of_large_set(client: &mut Client) -> Vec<u8> {
    let members: Words = (10_000..20_000).map(|number| format!("member:{number}")).collect();
    client.must(words!["SADD", "large"].and(members));
    client.must("DUMP large").bytes().to_vec()
}

#[test]
fn a_string_dumps_to_the_bytes_that_every_redis_reads() {
    Server::volatile().client().transcript(format!(
        r#"
        SET greeting "hello, dumping world!" EX 100 => +OK
        DUMP greeting                    => {GREETING}
        DUMP missing                     => nil
        RESTORE copy 0 {GREETING}        => +OK
        GET copy                         => "hello, dumping world!"
        TTL copy                         => -1
        RESTORE-ASKING asked 0 {GREETING} => +OK
        "#
    ));
}

#[test]
fn restore_finds_faults_in_the_order_of_redis() {
    Server::volatile().client().transcript(
        r#"
        SET k v                          => +OK
        RESTORE k x junk NOPE            => -ERR syntax error
        RESTORE k x junk IDLETIME        => -ERR syntax error
        RESTORE k x junk FREQ 1 IDLETIME 1 => -ERR syntax error
        RESTORE k x junk IDLETIME -1     => -ERR Invalid IDLETIME value, must be >= 0
        RESTORE k x junk FREQ 256        => -ERR Invalid FREQ value, must be >= 0 and <= 255
        RESTORE k x junk                 => -BUSYKEY Target key name already exists.
        RESTORE k x junk REPLACE         => -ERR value is not an integer or out of range
        RESTORE k -1 junk REPLACE        => -ERR Invalid TTL value, must be >= 0
        RESTORE k 0 junk REPLACE         => -ERR DUMP payload version or checksum are wrong
        GET k                            => "v"
        "#,
    );
}

#[test]
fn restore_sets_the_expiry_and_the_history_of_use() {
    let server = Server::volatile();
    let mut client = server.client();
    client.transcript(format!(
        r#"
        RESTORE k 4102444800123 {GREETING} ABSTTL => +OK
        PEXPIRETIME k                             => 4102444800123
        RESTORE k 0 {GREETING} REPLACE IDLETIME 100000 => +OK
        OBJECT IDLETIME k                         => 1000...
        TTL k                                     => -1
        CONFIG SET maxmemory-policy allkeys-lfu lfu-decay-time 0 => +OK
        RESTORE k 0 {GREETING} REPLACE FREQ 100   => +OK
        OBJECT FREQ k                             => 100
        RESTORE k 1 {GREETING} REPLACE ABSTTL     => +OK
        DBSIZE                                    => 0
        RESTORE k 2569591501 {GREETING}           => +OK
        "#
    ));
    assert!((2_569_500_000..=2_569_591_501).contains(&client.must("PTTL k").integer()));
}

#[test]
fn every_value_is_restored_as_it_was_and_survives_a_crash() {
    let (source, mut target) = (Server::volatile(), Server::start());
    let (mut from, mut to) = (source.client(), target.client());
    populate(&mut from);
    from.transcript("SELECT 9 => +OK\n FLUSHDB => +OK");
    let expected = contents(&mut from);
    for (_, key) in expected.keys() {
        let expiry = from.must(words!["PEXPIRETIME", key]).integer().max(0);
        to.must(words!["RESTORE", key, expiry, from.must(words!["DUMP", key]).bytes(), "ABSTTL"]);
    }
    contents(&mut to).assert_same(&expected, "after RESTORE");
    target.restart();
    contents(&mut target.client()).assert_same(&expected, "after a restart");
}

#[test]
fn a_time_to_live_does_not_start_again_at_a_restart() {
    let mut server = Server::start();
    let mut client = server.client();
    let payload = dump_of_large_set(&mut client);
    client.must(words!["RESTORE", "on-a-worker", 1_000_000, payload]);
    client.transcript(format!(
        "RESTORE small 1000000 {GREETING} => +OK\n RESTORE large 1 {GREETING} ABSTTL REPLACE => +OK"
    ));
    let before = contents(&mut client);
    assert_eq!(before.len(), 2);
    server.restart();
    contents(&mut server.client()).assert_same(&before, "after a restart");
}

#[test]
fn the_history_of_use_reaches_the_aof() {
    let mut server = Server::start();
    let mut client = server.client();
    let payload = dump_of_large_set(&mut client);
    client.must(words!["RESTORE", "on-a-worker", 0, payload, "IDLETIME", 5000]);
    client.transcript(format!("RESTORE small 1000000 {GREETING} IDLETIME 5000 => +OK"));
    server.restart();
    for key in ["on-a-worker", "small"] {
        assert!(server.client().must(words!["OBJECT", "IDLETIME", key]).integer() >= 5000, "{key}");
    }
}

#[test]
fn a_large_payload_with_a_fault_at_its_end_changes_nothing() {
    let server = Server::volatile();
    let mut client = server.client();
    let mut payload = dump_of_large_set(&mut client);
    let (before, member_bytes) = (contents(&mut client), "_member:12345".len());
    let last = payload.len() - 10 - member_bytes;
    payload.copy_within(last - member_bytes..last, last);
    for (payload, error) in [
        (resealed(&payload), "-ERR Bad data format"),
        (payload, "-ERR DUMP payload version or checksum are wrong"),
    ] {
        let reply = client.call(words!["RESTORE", "large", 0, payload, "REPLACE"]);
        assert_eq!(reply.to_string(), error);
    }
    contents(&mut client).assert_same(&before, "after refusals");
}

#[test]
fn of_several_large_restores_of_one_key_only_one_succeeds() {
    let server = Server::volatile();
    let payload = dump_of_large_set(&mut server.client());
    let mut clients = [(); 4].map(|()| server.client());
    clients.iter_mut().for_each(|client| client.send(words!["RESTORE", "k", 0, payload]));
    let mut replies = clients.map(|mut client| client.receive().to_string());
    replies.sort();
    assert_eq!(replies[0], "+OK");
    assert!(replies[1..].iter().all(|reply| reply.starts_with("-BUSYKEY")), "{replies:?}");
}

#[test]
fn large_values_keep_their_place_in_a_pipeline_and_in_a_transaction() {
    let server = Server::volatile();
    let mut client = server.client();
    let payload = dump_of_large_set(&mut client);
    let requests = ["DUMP large".into(), words!["RESTORE", "k", 0, payload], "DEL k".into()];
    let expected = [Value::bulk(&payload), Value::ok(), Value::Integer(1)];
    assert_eq!(client.pipeline(requests.clone()), expected);
    client.must("MULTI");
    client.must_all(requests);
    assert_eq!(client.must("EXEC").items(), expected);
}

#[test]
fn others_are_served_in_the_middle_of_a_large_dump_or_restore() {
    let server = Server::volatile();
    let mut other = server.client();
    let restore = words!["RESTORE", "k", 0, dump_of_large_set(&mut other), "REPLACE"];
    for (name, request) in [("dump", words!["DUMP", "large"]), ("restore", restore)] {
        wait_until(&format!("{name} to be seen begun and not finished"), || {
            let mut client = server.client();
            client.send(&request);
            let list = other.must("CLIENT LIST");
            assert!(!client.receive().is_error());
            let has = |line: &str, field: &str| line.split(' ').any(|it| it == field);
            let command = format!("cmd={name}");
            list.text().lines().any(|line| has(line, &command) && has(line, "tot-cmds=0"))
        });
    }
}

#[test]
fn a_payload_of_a_module_is_refused_by_its_name() {
    let payload = resealed(b"\x07\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03\x09\0checksum");
    let reply = Server::volatile().client().call(words!["RESTORE", "k", 0, payload]).to_string();
    assert!(reply.starts_with("-ERR Bad data format") && reply.contains("'ReJSON-RL'"), "{reply}");
}
