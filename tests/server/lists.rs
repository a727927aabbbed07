//! List commands that do not block.

use crate::hashes::replaying;
use crate::support::{Server, Value, Word, Words, words};

#[test]
fn pops_tell_a_missing_list_from_a_count_of_zero() {
    Server::volatile().client().transcript(
        r#"
        LPOP l                      => nil
        LPOP l 0                    => nil-array
        LPUSHX l a                  => 0
        LPUSH l c b a               => 3
        RPUSHX l d e                => 5
        LPOP l 0                    => []
        LPOP l 1 2                  => -ERR wrong number of arguments for 'lpop' command
        RPOP l 2                    => ["e", "d"]
        LMPOP 2 none l LEFT COUNT 9 => ["l", ["a", "b", "c"]]
        EXISTS l                    => 0
    "#,
    );
}

#[test]
fn indexes_at_the_limits_of_an_integer_are_clamped() {
    Server::volatile().client().transcript(
        r#"
        RPUSH l a b a                                       => 3
        LRANGE l -9223372036854775808 9223372036854775807   => ["a", "b", "a"]
        LRANGE l 0 -9223372036854775808                     => []
        LINDEX l -9223372036854775808                       => nil
        LSET l 9223372036854775807 x                        => -ERR index out of range
        LPOS l a RANK -9223372036854775807 COUNT 0          => []
        LREM l -9223372036854775807 a                       => 2
        LTRIM l 9223372036854775807 9223372036854775807     => +OK
        EXISTS l                                            => 0
    "#,
    );
}

#[test]
fn a_move_within_one_key_keeps_its_expiry() {
    Server::volatile().client().transcript(
        r#"
        RPUSH l a                 => 1
        PEXPIREAT l 4102444800000 => 1
        RPOPLPUSH l l             => "a"
        BLMOVE l l LEFT LEFT 0    => "a"
        RPUSH l b c               => 3
        LMOVE l l LEFT RIGHT      => "a"
        LRANGE l 0 -1             => ["b", "c", "a"]
        PEXPIRETIME l             => 4102444800000
    "#,
    );
}

#[test]
fn a_move_to_another_kind_of_key_takes_nothing() {
    Server::volatile().client().transcript(
        r#"
        SET s 1       => +OK
        RPOPLPUSH l s => nil
        RPUSH l a     => 1
        RPOPLPUSH l s => -WRONGTYPE ...
        LRANGE l 0 -1 => ["a"]
    "#,
    );
}

#[test]
fn one_push_takes_250_000_elements_and_every_position_is_reached() {
    let server = Server::volatile();
    let mut client = server.client();
    let elements = (0..250_000).map(|number| (number % 100_000).to_word());
    let request = Words(words!["RPUSH", "l"].0.into_iter().chain(elements).collect());
    assert_eq!(client.must(request).integer(), 250_000);
    client.transcript(
        r#"
        OBJECT ENCODING l        => "quicklist"
        LINDEX l 123456          => "23456"
        LPOS l 7 RANK -1 COUNT 0 => [200007, 100007, 7]
        LREM l -2 7              => 2
        LINSERT l AFTER 99999 x  => 249999
        LRANGE l 99999 100001    => ["99999", "x", "0"]
        LTRIM l 100000 100002    => +OK
        LRANGE l 0 -1            => ["x", "0", "1"]
        OBJECT ENCODING l        => "listpack"
    "#,
    );
}

#[test]
fn huge_elements_move_whole_and_survive_a_kill() {
    let mut server = Server::start();
    let huge = |byte: u8| vec![byte; 1 << 20];
    server.client().must_all([
        words!["RPUSH", "l", "a", huge(1), "b", huge(2)],
        words!["RPOPLPUSH", "l", "l"],
        words!["LSET", "l", 1, huge(3)],
    ]);
    server.restart();
    let expected = [huge(2), huge(3), huge(1), b"b".to_vec()].map(Value::bulk);
    assert!(server.client().must("LRANGE l 0 -1").items() == expected);
}

#[test]
fn an_index_that_a_peer_cut_short_is_replayed_as_it_was_run() {
    replaying(&["RPUSH l a b", "LSET l 9223372036854775807 c"], |client| {
        client.transcript(r#"LRANGE l 0 -1 => ["a", "c"]"#);
    });
}
