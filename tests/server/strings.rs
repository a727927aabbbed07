//! Strings: what the random comparison with Redis cannot show.

use crate::hashes::{aof_commands, replaying};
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
        SET a 4 NX IFEQ 3         => -ERR syntax error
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
fn a_digest_of_the_wrong_length_gets_one_reply() {
    Server::volatile().client().transcript(
        r#"
        SET k a                            => +OK
        SET k b IFDEQ short GET            => -ERR must be exactly 16 hexadecimal characters
        DIGEST k                           => "e6c632b61e964e1f"
        SET k b IFDEQ E6C632B61E964E1F GET => "a"
        DELEX k IFDNE e6c632b61e964e1f     => 1
        "#,
    );
}

#[test]
fn only_a_set_that_gives_the_old_value_needs_leave_to_read() {
    Server::volatile().client().transcript(
        r#"
        COMMAND GETKEYSANDFLAGS SET k v IFNE a     => [["k", [+RW, +update]]]
        COMMAND GETKEYSANDFLAGS SET k v IFEQ a GET => [["k", [+RW, +access, +update]]]
        COMMAND GETKEYSANDFLAGS DELEX k            => [["k", [+RM, +delete]]]
        COMMAND GETKEYSANDFLAGS DELEX k IFEQ a     => [["k", [+RW, +delete]]]
        COMMAND GETKEYS MSETEX 2 a 1 b 2 NX        => ["a", "b"]
        "#,
    );
}

#[test]
fn increx_stops_at_the_limits_of_its_numbers() {
    Server::volatile().client().transcript(
        r#"
        SET n 9223372036854775806                     => +OK
        INCREX n BYINT 5                              => [9223372036854775806, 0]
        INCREX n BYINT 5 SATURATE                     => [9223372036854775807, 1]
        INCREX n SATURATE UBOUND -5                   => -ERR applied increment would overflow
        SET f 1e4932                                  => +OK
        INCREX f BYFLOAT 1e4932                       => ["1000000000000000000006...", "0"]
        INCREX f BYFLOAT 1e4932 UBOUND inf SATURATE   => -ERR applied increment would be Infinity
        GET f                                         => "1e4932"
        INCREX f BYFLOAT 1e4932 SATURATE              => ["1189731495357231765...", "189731495..."]
        "#,
    );
}

#[test]
fn the_aof_holds_results_in_commands_that_older_servers_have() {
    let server = Server::start();
    server.client().must_all([
        "SET a 1 IFNE 0 GET",
        "SET a 2 IFDNE 0000000000000000 EXAT 4102444800",
        "INCREX a BYINT 9 UBOUND 5 SATURATE EX 100 ENX",
        "INCREX a UBOUND 5",
        "INCREX a BYFLOAT 0.5 PERSIST",
        "DELEX a IFNE 0",
        "MSETEX 2 a 1 b 2 NX EXAT 4102444800",
        "INCREX a PXAT 1",
        "SET b 3 PXAT 1",
        "SET b 3 PXAT 1",
    ]);
    let expected: [&[&str]; 4] = [
        &["SET a 1", "SET a 2 PXAT 4102444800000"],
        &["SET a 5 KEEPTTL", "SET a 5.5", "DEL a"],
        &["SET a 1 PXAT 4102444800000", "SET b 2 PXAT 4102444800000"],
        &["DEL a", "DEL b"],
    ];
    assert_eq!(aof_commands(&server), expected.concat());
}

#[test]
fn the_forms_that_redis_and_valkey_propagate_are_replayed() {
    let commands = [
        "SET a a IFNE x NX",
        "SET b a IFDNE short",
        "SET b b IFDEQ e6c632b61e964e1f XX",
        "SET c c PXAT 1000",
        "SET c d IFEQ x IFEQ c",
        "MSETEX 2 d 1 e 2 NX EX 10 PXAT 4102444800000",
        "DELEX e",
    ];
    replaying(&commands, |client| {
        client.transcript(
            r#"
            MGET a b c d e => ["a", "b", "d", "1", nil]
            EXPIRETIME d   => 4102444800
            "#,
        );
    });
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
        MSETEX 0 a 1                        => -ERR invalid numkeys value
        MSETEX 2 a 1                        => -ERR wrong number of key-value pairs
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

#[test]
fn a_write_that_reads_a_key_counts_as_a_hit_or_a_miss() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must_all(["SET a 1 NX GET", "GETEX a", "COPY a b", "GETDEL c", "SET a 2 XX", "INCR a"]);
    assert_eq!(["keyspace_hits", "keyspace_misses"].map(|name| client.info_number(name)), [2, 2]);
}
