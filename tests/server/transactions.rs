//! MULTI, EXEC and WATCH.

use crate::support::{Server, wait_until};

#[test]
fn a_transaction_runs_whole_and_reports_each_result() {
    Server::volatile().client().transcript(
        r#"
        EXEC         => -ERR EXEC without MULTI
        DISCARD      => -ERR DISCARD without MULTI
        MULTI        => +OK
        MULTI        => -ERR MULTI calls can not be nested
        WATCH a      => -ERR WATCH inside MULTI is not allowed
        SET a x      => +QUEUED
        INCR a       => +QUEUED
        BLPOP none 0 => +QUEUED
        GET a        => +QUEUED
        EXEC         => [+OK, -ERR ..., nil-array, "x"]
        MULTI        => +OK
        DEL a        => +QUEUED
        DISCARD      => +OK
        EXISTS a     => 1
    "#,
    );
}

#[test]
fn a_command_that_cannot_be_queued_dooms_the_transaction() {
    let server = Server::volatile();
    for refused in ["NOSUCH", "GET", "SAVE"] {
        server.client().transcript(format!(
            "
            MULTI     => +OK
            SET a 1   => +QUEUED
            {refused} => -ERR ...
            EXEC      => -EXECABORT Transaction discarded because of previous errors.
            EXISTS a  => 0
        "
        ));
    }
}

#[test]
fn exec_fails_exactly_when_a_watched_key_has_changed() {
    let server = Server::volatile();
    let (mut watcher, mut other) = (server.client(), server.client());
    for (request, disturbs) in [
        ("SET a 1", true),
        ("DEL a", true),
        ("PEXPIRE a 100000", true),
        ("RENAME a b", true),
        ("SET missing 1", true),
        ("FLUSHALL", true),
        ("SWAPDB 0 1", true),
        ("GET a", false),
        ("SET b 1", false),
        ("SETNX a 2", false),
        ("DEL missing", false),
        ("SWAPDB 1 2", false),
    ] {
        watcher.must_all(["FLUSHALL", "SET a 1", "WATCH a missing", "MULTI", "PING"]);
        other.must(request);
        assert_eq!(watcher.must("EXEC").is_nil(), disturbs, "{request}");
    }
}

#[test]
fn a_watched_key_that_expires_has_changed_but_one_that_had_expired_has_not() {
    let server = Server::volatile();
    let mut client = server.client();
    wait_until("a watch that begins before the expiry", || {
        client.must_all(["UNWATCH", "SET a 1 PX 300", "WATCH a", "EXISTS a"])[3].integer() == 1
    });
    let mut other = server.client();
    wait_until("the expiry", || other.must("DBSIZE").integer() == 0);
    client.transcript(
        "MULTI => +OK \n EXEC => nil-array \n WATCH a => +OK \n MULTI => +OK \n EXEC => []",
    );
}

#[test]
fn unwatch_and_exec_end_the_watch() {
    let server = Server::volatile();
    for ending in [&["UNWATCH"][..], &["MULTI", "EXEC"], &["MULTI", "DISCARD"]] {
        let mut client = server.client();
        client.must("WATCH a");
        client.must_all(ending.iter().copied());
        client.transcript("SET a 1 => +OK \n MULTI => +OK \n EXEC => []");
    }
}
