//! Strings: what the random comparison with Redis cannot show.

use crate::support::{Server, Value, wait_until, words};

#[test]
fn set_and_del_can_depend_on_the_old_value() {
    Server::volatile().client().transcript(
        r#"
        SET a 1 IFEQ 1            => nil
        SET a 1                   => +OK
        SET a 2 IFEQ 0 GET        => "1"
        SET a 2 IFEQ 1 GET EX 100 => "1"
        SET a 3 IFEQ 2 KEEPTTL    => +OK
        PERSIST a                 => 1
        SET a 4 IFEQ 3 NX         => -ERR syntax error
        DELIFEQ a 4               => 0
        DELIFEQ a 3               => 1
        DELIFEQ a 3               => 0
        RPUSH list a              => 1
        SET list 1 IFEQ a         => -WRONGTYPE ...
        DELIFEQ list a            => -WRONGTYPE ...
        "#,
    );
}

#[test]
fn msetex_stores_all_of_its_strings_or_none() {
    Server::volatile().client().transcript(
        r#"
        MSETEX 2 a 1 b 2 NX EXAT 4102444800 => 1
        MSETEX 2 c 3 b 4 NX                 => 0
        MSETEX 2 a 3 c 4 XX                 => 0
        MGET a b c                          => ["1", "2", nil]
        MSETEX 2 a 5 b 6 KEEPTTL XX         => 1
        MSETEX 1 a 7                        => 1
        MGET a b                            => ["7", "6"]
        EXPIRETIME a                        => -1
        EXPIRETIME b                        => 4102444800
        MSETEX 0 a 1                        => -ERR invalid numkeys value or out of range
        MSETEX 2 a 1                        => -ERR syntax error
        MSETEX 1 a 1 GET                    => -ERR syntax error
        MSETEX 1 a 1 EX 0                   => -ERR invalid expire time in 'msetex' command
        "#,
    );
}

#[test]
fn conditional_writes_and_their_expiries_survive_a_restart() {
    let mut server = Server::start();
    server.client().must_all([
        "MSETEX 3 a 1 b 2 c 3 EX 1000",
        "SET a 4 IFEQ 1 PX 2000000",
        "INCRBYFLOAT b 0.1",
        "DELIFEQ c 3",
    ]);
    let questions = ["MGET a b c", "PEXPIRETIME a", "PEXPIRETIME b"];
    let before = server.client().must_all(questions);
    assert_eq!(before[0].to_string(), r#"["4", "2.1", nil]"#);
    server.restart();
    assert_eq!(server.client().must_all(questions), before);
}

#[test]
fn a_counter_that_expired_before_a_restart_does_not_start_again() {
    let mut server = Server::start();
    let mut client = server.client();
    client.must_all(["MULTI", "MSETEX 2 gone 5 kept 10 PX 20", "INCR gone", "INCR kept"]);
    client.must_all(["PERSIST kept", "EXEC"]);
    wait_until("the counter expires", || client.call("GET gone").is_nil());
    server.restart();
    server.client().transcript(r#"MGET gone kept => [nil, "11"]"#);
}

#[test]
fn a_string_grows_to_the_limit_and_no_further() {
    Server::volatile().client().transcript(
        r#"
        CONFIG SET proto-max-bulk-len 1mb  => +OK
        SETRANGE s 1048576 a               => -ERR string exceeds maximum allowed size ...
        SETRANGE s 9223372036854775807 ab  => -ERR string exceeds maximum allowed size ...
        EXISTS s                           => 0
        SETRANGE s 1048574 a               => 1048575
        APPEND s bc                        => -ERR string exceeds maximum allowed size ...
        APPEND s b                         => 1048576
        GETRANGE s -3 -1                   => "\x00ab"
        "#,
    );
}

#[test]
fn a_lower_size_limit_does_not_stop_the_aof_from_loading() {
    let mut server = Server::start();
    server.client().must_all(["SETRANGE s 2000000 a", "APPEND s b", "SETBIT s 24000000 1"]);
    server.restart_with("--proto-max-bulk-len 1mb");
    server.client().transcript("STRLEN s => 3000001");
}

#[test]
fn appending_keeps_the_bytes_and_the_expiry_as_a_string_leaves_its_entry() {
    let server = Server::volatile();
    let (mut client, mut expected) = (server.client(), String::new());
    client.must(r#"SET s "" EXAT 4102444800"#);
    for number in 0..30 {
        let piece = format!("{number:-<333}");
        expected += &piece;
        assert_eq!(client.call(words!["APPEND", "s", piece]).integer(), expected.len() as i64);
    }
    assert_eq!(client.call("GET s"), Value::bulk(expected));
    client.transcript("EXPIRETIME s => 4102444800");
}

#[test]
fn lcs_compares_long_strings_and_refuses_those_beyond_its_limit() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must(words!["MSET", "a", "abc".repeat(1000), "b", "xaxc".repeat(1000)]);
    assert_eq!(client.call("LCS a b"), Value::bulk("ac".repeat(1000)));
    client.transcript(
        r#"
        SETRANGE b 100000 x => 100001
        LCS a b LEN         => -ERR Insufficient memory, transient memory for LCS exceeds ...
        "#,
    );
}
