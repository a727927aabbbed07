//! The expiry of keys.

use crate::support::{Client, Server, wait_until, words};

#[test]
fn conditions_take_no_expiry_to_be_later_than_any() {
    Server::volatile().client().transcript(
        r#"
        EXPIREAT a 4102444800       => 0
        SET a 1                     => +OK
        EXPIREAT a 4102444800 XX    => 0
        EXPIREAT a 4102444800 GT    => 0
        EXPIREAT a 4102444800 XX LT => 0
        EXPIREAT a 4102444800 LT    => 1
        EXPIREAT a 4102444800 LT    => 0
        EXPIREAT a 4102444801 NX    => 0
        PEXPIREAT a 4102444800500 GT => 1
        EXPIRETIME a                => 4102444801
        EXPIRE a 1 NX GT            => -ERR NX and XX, GT or LT options at the same time are not compatible
        EXPIRE a 1 "x\r\ny"         => -ERR Unsupported option x  y
        PERSIST a                   => 1
        PERSIST a                   => 0
        PTTL a                      => -1
        EXPIRE a -1                 => 1
        PTTL a                      => -2
    "#,
    );
}

#[test]
fn distant_times_are_kept_and_overflowing_ones_refused() {
    Server::volatile().client().transcript(
        r#"
        SET a 1                         => +OK
        MULTI                           => +OK
        EXPIRE a 157680000              => +QUEUED
        TTL a                           => +QUEUED
        EXEC                            => [1, 157680000]
        EXPIRE a 9223372036854775       => -ERR invalid expire time in 'expire' command
        EXPIREAT a -9223372036854776    => -ERR invalid expire time in 'expireat' command
        PEXPIRE a 9223372036854775807   => -ERR invalid expire time in 'pexpire' command
        PEXPIREAT a 9223372036854775807 => 1
        PEXPIRETIME a                   => 9223372036854775807
        EXPIRETIME a                    => 9223372036854775
        PEXPIRE a -9223372036854775808  => 1
        EXISTS a                        => 0
    "#,
    );
}

#[test]
fn a_restart_neither_extends_an_expiry_nor_undoes_a_deletion() {
    let mut server = Server::start();
    let mut client = server.client();
    client.must_all(["SET a 1", "EXPIRE a 1000", "RPUSH b old", "EXPIRE b 0", "RPUSH b new"]);
    let expiry = client.must("PEXPIRETIME a");
    server.restart();
    let mut client = server.client();
    assert_eq!(client.must("PEXPIRETIME a"), expiry);
    client.transcript(r#"LRANGE b 0 -1 => ["new"]"#);
}

#[test]
fn keys_that_nobody_touches_are_deleted_in_the_background() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must_all((0..2000).map(|key| words!["SET", key, 1, "PX", 1 + key % 50]));
    client.must("SET lasting 1 EX 1000");
    wait_until("the keys to expire", || client.must("DBSIZE").integer() == 1);
}

/// Leaves expired keys in the database: nothing is deleted while writes are paused.
fn strand_expired_keys(client: &mut Client) {
    client.must("MULTI");
    client.must_all((0..3000).map(|key| words!["SET", key, 1, "PX", 1]));
    client.must_all(["HSET hash field 1", "HPEXPIRE hash 1 FIELDS 1 field"]);
    client.must_all(["CLIENT PAUSE 600000 WRITE", "EXEC"]);
    wait_until("the keys to expire", || client.must("EXISTS 2999 hash").integer() == 0);
}

#[test]
fn expired_keys_that_cannot_be_deleted_are_never_shown() {
    let server = Server::volatile();
    let mut client = server.client();
    strand_expired_keys(&mut client);
    client.transcript(
        r#"
        DBSIZE             => 3001
        RANDOMKEY          => nil
        KEYS *             => []
        KEYS 7             => []
        SCAN 0 COUNT 10000 => ["0", []]
        TYPE 7             => +none
        TTL 7              => -2
    "#,
    );
}

#[test]
fn randomkey_finds_the_one_live_key_among_expired_ones() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must("SET live 1");
    strand_expired_keys(&mut client);
    client.transcript(r#"RANDOMKEY => "live""#);
}
