//! Clients that wait for a list.

use crate::support::{Client, Server, wait_until};

fn wait_for_blocked(server: &Server, count: i64) {
    let mut observer = server.client();
    wait_until("clients to block", || observer.info_number("blocked_clients") == count);
}

/// Clients that have blocked on these requests, one after another.
fn blocked<const N: usize>(server: &Server, requests: [&str; N]) -> [Client; N] {
    let mut count = server.client().info_number("blocked_clients");
    requests.map(|request| {
        let mut client = server.client();
        client.send(request);
        count += 1;
        wait_for_blocked(server, count);
        client
    })
}

#[test]
fn clients_are_served_in_order_of_arrival() {
    let server = Server::volatile();
    let [mut first, mut second, mut third, mut fourth] =
        blocked(&server, ["BLPOP x q 0", "BLMPOP 0 1 q LEFT COUNT 2", "BRPOP q q 0", "BLPOP q 0"]);
    server.client().transcript("RPUSH q a b c d => 4");
    first.transcript(r#"=> ["q", "a"]"#);
    second.transcript(r#"=> ["q", ["b", "c"]]"#);
    third.transcript(r#"=> ["q", "d"]"#);
    wait_for_blocked(&server, 1);
    server.client().must_all(["RPUSH x left", "RPUSH q e"]);
    fourth.transcript(r#"=> ["q", "e"]"#);
    first.transcript("LLEN x => 1");
}

#[test]
fn a_wait_ends_with_nil_at_its_time_out() {
    let server = Server::volatile();
    server.client().transcript(
        r#"
        BLPOP q 0.01               => nil-array
        BRPOP q 0.0001             => nil-array
        BLMPOP 0.01 1 q LEFT       => nil-array
        BLMOVE q r LEFT LEFT 0.01  => nil-array
        BRPOPLPUSH q r 0.01        => nil-array
        RPUSH q a                  => 1
        BLPOP q -1                 => -ERR timeout is negative
        BLPOP q soon               => -ERR timeout is not a float or out of range
        BLPOP q 1e300              => -ERR timeout is out of range
        LLEN q                     => 1
    "#,
    );
    server.client().resp3().transcript("BLPOP none 0.01 => null");
}

#[test]
fn nothing_blocks_inside_a_transaction() {
    Server::volatile().client().transcript(
        r#"
        MULTI             => +OK
        RPUSH q a         => +QUEUED
        BLPOP q 0         => +QUEUED
        BLPOP q 0         => +QUEUED
        BLMPOP 0 1 q LEFT => +QUEUED
        BRPOPLPUSH q r 0  => +QUEUED
        EXEC              => [1, ["q", "a"], nil-array, nil-array, nil]
    "#,
    );
}

#[test]
fn a_waiter_sees_only_what_a_transaction_leaves() {
    let server = Server::volatile();
    let [mut waiter] = blocked(&server, ["BLPOP q 0"]);
    let mut client = server.client();
    client.must_all(["MULTI", "RPUSH q gone", "DEL q", "SET q string", "EXEC", "DEL q"]);
    client.must_all(["MULTI", "LPUSH q a", "LPUSH q b", "EXEC"]);
    waiter.transcript(r#"=> ["q", "b"]"#);
}

#[test]
fn every_way_for_a_list_to_appear_wakes_a_waiter() {
    let server = Server::volatile();
    for requests in [
        &["RPUSH other 1", "RENAME other q"][..],
        &["RPUSH other 1", "COPY other q"],
        &["RPUSH other 1", "SORT other STORE q"],
        &["SELECT 1", "RPUSH q 1", "MOVE q 0"],
        &["SELECT 1", "RPUSH q 1", "SWAPDB 0 1"],
    ] {
        let [mut waiter] = blocked(&server, ["BLPOP q 0"]);
        server.client().must_all(requests.iter().copied());
        waiter.transcript(r#"=> ["q", "1"]"#);
        waiter.must("FLUSHALL");
    }
}

#[test]
fn one_push_runs_a_chain_of_moves_before_the_next_command() {
    let server = Server::volatile();
    let waiters =
        blocked(&server, ["BLMOVE c a LEFT LEFT 0", "BRPOPLPUSH b c 0", "BRPOPLPUSH a b 0"]);
    let replies = server.client().must_all(["RPUSH a x", "LLEN a", "EXISTS b c"]);
    assert_eq!((replies[1].integer(), replies[2].integer()), (1, 0));
    waiters.into_iter().for_each(|mut waiter| waiter.transcript(r#"=> "x""#));
}

#[test]
fn a_move_that_fails_leaves_the_element_to_the_next_waiter() {
    let server = Server::volatile();
    let [mut first, mut second] = blocked(&server, ["BRPOPLPUSH q string 0", "BLPOP q 0"]);
    server.client().must_all(["SET string 1", "RPUSH q a"]);
    first.transcript("=> -WRONGTYPE ...");
    second.transcript(r#"=> ["q", "a"]"#);
}

#[test]
fn a_client_that_hangs_up_takes_nothing() {
    let server = Server::volatile();
    let [gone, mut waiter] = blocked(&server, ["BLPOP q 0", "BLPOP q 0"]);
    drop(gone);
    wait_for_blocked(&server, 1);
    server.client().must("RPUSH q a b");
    waiter.transcript(r#"=> ["q", "a"]"#);
    waiter.transcript("LLEN q => 1");
}

#[test]
fn requests_before_a_wait_are_answered_and_those_after_it_wait_too() {
    let server = Server::start();
    let mut client = server.client();
    client.send_raw("SET p 1\r\nBLPOP q 0\r\nINCR p\r\n");
    client.transcript("=> +OK");
    wait_for_blocked(&server, 1);
    server.client().transcript("GET p => \"1\" \n RPUSH q a => 1");
    client.transcript("=> [\"q\", \"a\"] \n => 2");
}

#[test]
fn what_waiters_took_stays_taken_after_a_kill() {
    let mut server = Server::start();
    let waiters = blocked(
        &server,
        [
            "BLPOP x q 0",
            "BLMPOP 0 2 x q RIGHT COUNT 2",
            "BLMOVE q r LEFT LEFT 0",
            "BRPOPLPUSH q r 0",
        ],
    );
    server.client().must("RPUSH q a b c d e f");
    waiters.into_iter().for_each(|mut waiter| assert!(!waiter.receive().is_error()));
    server.restart();
    server.client().transcript(
        r#"
        LRANGE q 0 -1 => ["c"]
        LRANGE r 0 -1 => ["d", "b"]
    "#,
    );
}
