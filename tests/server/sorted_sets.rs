//! Sorted-set commands.

use std::collections::BTreeSet;

use crate::support::{Client, Server, Value, wait_until, words};

/// Runs a transcript on packed sets, and again on paged ones.
fn in_both_forms(transcript: &str) {
    for limit in [128, 0] {
        let arguments = format!("--zset-max-listpack-entries {limit}");
        Server::launch().volatile().arguments(arguments).start().client().transcript(transcript);
    }
}

fn wait_for_blocked(client: &mut Client, count: i64) {
    wait_until("clients to block", || client.info_number("blocked_clients") == count);
}

fn fill(client: &mut Client, count: usize) {
    client.must_all((0..count).map(|n| words!["ZADD", "z", n, format!("m{n}")]));
}

fn texts(reply: &Value) -> Vec<String> {
    let Value::Array(items) = reply else { panic!("not an array: {reply}") };
    items.iter().map(|item| String::from_utf8_lossy(item.bytes()).into()).collect()
}

#[test]
fn a_failed_addition_changes_nothing() {
    in_both_forms(
        r#"
        ZADD z 1 a nan b       => -ERR value is not a valid float
        ZADD z XX 1 a          => 0
        EXISTS z               => 0
        ZADD z inf a           => 1
        ZINCRBY z -inf a       => -ERR resulting score is not a number (NaN)
        ZADD z GT INCR -inf a  => -ERR resulting score is not a number (NaN)
        ZADD z NX INCR -inf a  => nil
        ZSCORE z a             => "inf"
        "#,
    );
}

#[test]
fn ranges_stay_within_the_set_whatever_their_bounds() {
    in_both_forms(
        r#"
        ZADD z 1 a 2 b 2 c 3 d                                       => 4
        ZRANGE z -9223372036854775808 9223372036854775807            => ["a", "b", "c", "d"]
        ZRANGE z 0 -5                                                => []
        ZREVRANGE z 1 2                                              => ["c", "b"]
        ZRANGE z 3 (1 BYSCORE REV LIMIT 1 9223372036854775807        => ["c", "b"]
        ZRANGEBYSCORE z -inf inf LIMIT -1 2                          => []
        ZRANGEBYSCORE z -inf inf LIMIT 9223372036854775807 -1        => []
        ZCOUNT z 3 1                                                 => 0
        ZRANGESTORE z z 1 2                                          => 2
        ZREMRANGEBYLEX z (b +                                        => 1
        ZPOPMAX z 9223372036854775807                                => ["b", "2"]
        EXISTS z                                                     => 0
        "#,
    );
}

#[test]
fn infinities_that_cancel_count_as_zero() {
    in_both_forms(
        r#"
        ZADD up inf a                       => 1
        ZADD down -inf a                    => 1
        ZUNION 2 up down WITHSCORES         => ["a", "0"]
        ZINTER 2 up down WITHSCORES         => ["a", "0"]
        ZINTERSTORE up 1 up WEIGHTS 0       => 1
        ZSCORE up a                         => "0"
        "#,
    );
}

#[test]
fn a_scan_gives_each_member_once_and_a_small_set_whole() {
    let server = Server::volatile();
    let client = &mut server.client();
    fill(client, 2);
    client.transcript(r#"ZSCAN z 0 COUNT 1 => ["0", ["m0", "0", "m1", "1"]]"#);
    fill(client, 1000);
    let (mut cursor, mut found) = (b"0".to_vec(), Vec::new());
    while found.is_empty() || cursor != b"0" {
        let Value::Array(reply) = client.must(words!["ZSCAN", "z", cursor]) else { panic!() };
        cursor = reply[0].bytes().to_vec();
        found.extend(texts(&reply[1]));
    }
    assert!(found.chunks(2).all(|pair| pair[0] == format!("m{}", pair[1])));
    assert_eq!((found.len(), BTreeSet::from_iter(&found).len()), (2000, 2000));
}

#[test]
fn a_long_range_keeps_its_place_in_a_pipeline() {
    let server = Server::volatile();
    let client = &mut server.client();
    let members: String = (0..33_000).map(|n| format!(" {n} m{n}")).collect();
    client.must(format!("ZADD z{members}"));
    let replies = client.must_all(["ZREVRANGE z 1 -1", "ZREMRANGEBYRANK z 1 -2", "ZRANGE z 0 -1"]);
    assert!(texts(&replies[0]).into_iter().eq((0..32_999).rev().map(|n| format!("m{n}"))));
    assert_eq!(texts(&replies[2]), ["m0", "m32999"]);
}

#[test]
fn random_members_are_distinct_unless_the_count_is_negative() {
    let server = Server::volatile();
    let client = &mut server.client();
    fill(client, 10);
    let mut seen = BTreeSet::new();
    for _ in 0..100 {
        let drawn = BTreeSet::from_iter(texts(&client.must("ZRANDMEMBER z 4")));
        assert_eq!(drawn.len(), 4);
        seen.extend(drawn);
    }
    assert_eq!(seen.len(), 10);
    let repeated = texts(&client.must("ZRANDMEMBER z -1000"));
    assert_eq!((repeated.len(), BTreeSet::from_iter(repeated)), (1000, seen));
    client.transcript("ZRANDMEMBER z -9000000000000000000 => -ERR ...");
}

#[test]
fn blocked_pops_are_served_in_order_and_survive_a_crash() {
    let mut server = Server::with("--appendonly yes --appendfsync always");
    let mut writer = server.client();
    let mut waiters = [server.client(), server.client(), server.client()];
    let requests = ["BZPOPMIN other z 0", "BZMPOP 0 2 other z MAX COUNT 2", "BZPOPMAX z 0"];
    for (count, (waiter, request)) in (1..).zip(waiters.iter_mut().zip(requests)) {
        waiter.send(request);
        wait_for_blocked(&mut writer, count);
    }
    writer.must("ZADD z 1 a 2 b 3 c 4 d 5 e");
    waiters[0].transcript(r#"=> ["z", "a", "1"]"#);
    waiters[1].transcript(r#"=> ["z", [["e", "5"], ["d", "4"]]]"#);
    waiters[2].transcript(r#"=> ["z", "c", "3"]"#);
    server.restart();
    server.client().transcript(r#"ZRANGE z 0 -1 => ["b"]"#);
}

#[test]
fn a_stored_result_wakes_a_blocked_pop() {
    let server = Server::volatile();
    let (mut writer, mut waiter) = (server.client(), server.client().resp3());
    waiter.send("BZPOPMIN z 0");
    wait_for_blocked(&mut writer, 1);
    writer.must_all(["ZADD source 1.5 a", "ZUNIONSTORE z 1 source"]);
    waiter.transcript(r#"=> ["z", "a", double(1.5)]"#);
}

#[test]
fn a_pop_that_cannot_wait_any_longer_gives_nil() {
    Server::volatile().client().transcript(
        r#"
        BZPOPMIN z 0.001       => nil-array
        BZPOPMAX z -1          => -ERR timeout is negative
        MULTI                  => +OK
        BZPOPMIN z 0           => +QUEUED
        BZMPOP 0 1 z MIN       => +QUEUED
        EXEC                   => [nil-array, nil-array]
        SET text x             => +OK
        BZPOPMIN z text 0      => -WRONGTYPE ...
        "#,
    );
}
