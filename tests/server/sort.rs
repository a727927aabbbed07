//! `SORT` and `SORT_RO`.

use std::fs;

use crate::support::{Server, Value, Words, words};

#[test]
fn numbers_sort_by_value_and_words_need_alpha() {
    Server::volatile().client().transcript(
        r#"
        RPUSH l 10 -1.5 inf 0 -0 "" 9 1e0 1 -inf => 10
        SORT l                 => ["-inf", "-1.5", "", "-0", "0", "1", "1e0", "9", "10", "inf"]
        SORT l DESC LIMIT 1 3  => ["10", "9", "1e0"]
        SORT l LIMIT -5 1      => ["-inf"]
        SORT l LIMIT 9 9223372036854775807 => ["inf"]
        RPUSH w long-prefix-b long-prefix-a Z a => 4
        SORT w                 => -ERR One or more scores can't be converted into double
        SORT_RO w ALPHA        => ["Z", "a", "long-prefix-a", "long-prefix-b"]
        SORT_RO w STORE o      => -ERR syntax error
    "#,
    );
}

#[test]
fn a_pattern_without_a_star_keeps_the_order_of_the_source() {
    Server::volatile().client().transcript(
        r#"
        RPUSH l 3 1 2                      => 3
        SORT l BY nosort DESC              => ["2", "1", "3"]
        ZADD z 1 c 2 a 3 b                 => 3
        SORT z BY nosort DESC LIMIT 1 -1   => ["a", "c"]
    "#,
    );
}

#[test]
fn patterns_reach_strings_and_fields() {
    Server::volatile().client().transcript(
        r#"
        SADD s a b c d                     => 4
        MSET w:a 5 w:b -1 w:c 5 w:a-> odd  => +OK
        HSET h:a f ""                      => 1
        HSET h:b f x                       => 1
        SORT s BY w:*                      => ["b", "d", "a", "c"]
        SORT s BY h:*->f ALPHA             => ["c", "d", "a", "b"]
        SORT s ALPHA LIMIT 0 1 GET # GET w:*-> GET h:* GET w:*->f GET w:a => ["a", "odd", nil, nil, nil]
    "#,
    );
}

#[test]
fn store_keeps_empty_strings_for_nils_and_no_empty_list() {
    Server::volatile().client().transcript(
        r#"
        RPUSH l 3 1 2                  => 3
        SORT l GET missing_*           => [nil, nil, nil]
        SET o 1 EX 1000                => +OK
        SORT l GET missing_* STORE o   => 3
        LRANGE o 0 -1                  => ["", "", ""]
        TTL o                          => -1
        SORT l LIMIT 9 1 STORE o       => 0
        EXISTS o                       => 0
        SORT l STORE l                 => 3
        LRANGE l 0 -1                  => ["1", "2", "3"]
    "#,
    );
}

#[test]
fn what_was_stored_from_a_large_set_is_the_same_after_a_kill() {
    let mut server = Server::start();
    let mut client = server.client();
    client.must_all((0..1000).map(|number| words!["SADD", "s", format!("m{number}")]));
    client.must_all([
        "SORT s BY nosort LIMIT 100 500 STORE a",
        "SORT s BY missing:* LIMIT 100 500 STORE b",
        "SORT s BY missing:* ALPHA DESC STORE c",
    ]);
    let reads = ["LRANGE a 0 -1", "LRANGE b 0 -1", "LRANGE c 0 -1"];
    let before = client.must_all(reads);
    server.restart();
    assert_eq!(server.client().must_all(reads), before);
}

#[test]
fn a_large_list_is_sorted_whole_or_in_part() {
    let server = Server::volatile();
    let mut client = server.client();
    let mut numbers: Vec<i64> = (0..10_000).map(|index| index * 7919 % 3001 - 1500).collect();
    client.must_all(numbers.iter().map(|&number| words!["RPUSH", "l", number]));
    numbers.sort_unstable();
    let sorted: Vec<_> = numbers.iter().map(|number| Value::bulk(number.to_string())).collect();
    let replies = client.pipeline(["SORT l", "SORT l LIMIT 4000 70", "RPUSH l word", "SORT l"]);
    assert_eq!(replies[0].items(), sorted);
    assert_eq!(replies[1].items(), &sorted[4000..4070]);
    assert!(replies[3].is_error());
}

#[test]
fn only_the_last_store_option_names_a_key() {
    Server::volatile().client().transcript(
        r#"
        COMMAND GETKEYS SORT l STORE a STORE b        => ["l", "b"]
        COMMAND GETKEYS SORT l GET store BY store ASC => ["l"]
        COMMAND GETKEYS SORT l STORE store ALPHA      => ["l", "store"]
    "#,
    );
}

#[test]
fn a_request_with_ties_in_an_older_aof_replays_to_what_was_stored_then() {
    let directory = tempfile::tempdir().unwrap();
    let requests = [
        "RPUSH ids 3 1 2",
        "MSET name:1 same name:2 same name:3 same",
        "SORT ids BY name:* ALPHA LIMIT 0 2 STORE out",
    ];
    let aof = requests.map(|request| Words::from(request).encode()).concat();
    fs::write(directory.path().join("appendonly.aof"), aof).unwrap();
    let server = Server::launch().directory(directory.path()).start();
    server.client().transcript(r#"LRANGE out 0 -1 => ["1", "2"]"#);
}

#[test]
fn a_weight_is_read_if_either_redis_or_valkey_reads_it() {
    Server::volatile().client().transcript(
        r#"
        RPUSH l 1e999 0x10 "" 2 -1 => 5
        SORT l                     => ["-1", "", "2", "0x10", "1e999"]
        "#,
    );
}
