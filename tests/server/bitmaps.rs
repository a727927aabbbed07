//! Bit commands: what the random comparison with Redis cannot show.

use crate::support::Server;

#[test]
fn no_bit_is_written_past_the_size_limit() {
    Server::volatile().client().transcript(
        r#"
        CONFIG SET proto-max-bulk-len 1mb       => +OK
        SETBIT b 8388608 1                      => -ERR bit offset is not an integer or out of range
        BITFIELD b SET u1 0 1 SET u9 8388600 1  => -ERR bit offset ...
        BITFIELD b GET u8 #2305843009213693952  => -ERR bit offset ...
        EXISTS b                                => 0
        BITFIELD b SET u8 8388600 1             => [0]
        STRLEN b                                => 1048576
        BITPOS b 1                              => 8388607
        BITOP NOT inverse b                     => 1048576
        BITCOUNT inverse                        => 8388607
        BITPOS inverse 0                        => 8388607
        "#,
    );
}

#[test]
fn a_write_that_changes_nothing_does_not_disturb_a_watcher() {
    let server = Server::volatile();
    let [mut watcher, mut writer] = [server.client(), server.client()];
    writer.must("SETBIT b 7 1");
    for (write, outcome) in [
        ("SETBIT b 7 1", "[]"),
        ("BITFIELD b SET u8 0 1 INCRBY u4 0 0 OVERFLOW FAIL INCRBY u2 0 9", "[]"),
        ("SETBIT b 8 0", "nil-array"),
        ("BITFIELD b SET u8 16 0", "nil-array"),
    ] {
        watcher.must("WATCH b");
        writer.must(write);
        watcher.transcript(format!("MULTI => +OK\nEXEC => {outcome}"));
    }
}

#[test]
fn the_padding_that_a_failed_field_write_adds_survives_a_restart() {
    let mut server = Server::start();
    server.client().transcript("BITFIELD b OVERFLOW FAIL SET u2 100 9 => [nil]\nSTRLEN b => 13");
    server.restart();
    server.client().transcript("STRLEN b => 13");
}

#[test]
fn the_newer_operators_pad_shorter_strings_with_zeros() {
    Server::volatile().client().transcript(
        r#"
        MSET x "\x0f" y "\x03\x01" z "\x11" => +OK
        BITOP DIFF out x y z                => 2
        GET out                             => "\x0c\x00"
        BITOP DIFF1 out x y z               => 2
        GET out                             => "\x10\x01"
        BITOP ANDOR out x y z               => 2
        GET out                             => "\x03\x00"
        BITOP ONE out x y z                 => 2
        GET out                             => "\x1c\x01"
        BITOP ONE out missing               => 0
        EXISTS out                          => 0
        "#,
    );
}
