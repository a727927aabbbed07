//! Idempotent IDs and released entries go to and from Redis 8.8, and as far as they can to others.

use tempfile::TempDir;

use crate::support::replication::*;
use crate::support::{Launch, Peer, Server, amberkv, contents, wait_until, words};

/// The IDs lie far ahead, so that `*` is predictable and no iid expires.
const WRITES: &str = "
    XADD plain 1 a 1
    XADD idempotent 99999999999999-0 a 1
    XCFGSET idempotent IDMP-DURATION 500 IDMP-MAXSIZE 2
    XADD idempotent IDMP p evicted * a 1
    XADD idempotent IDMP p 7 * a 1
    XADD idempotent IDMP p trimmed MAXLEN 0 * a 1
    XADD idempotent IDMPAUTO q * name value n 12 n 12
    XADD idempotent IDMPAUTO q * name value n 12 n 12
    XADD released 1 a 1
    XADD released 2 a 1
    XADD released 3 a 1
    XGROUP CREATE released g 0
    XREADGROUP GROUP g c STREAMS released >
    XNACK released g SILENT IDS 2 3 1";

/// What shows the parts that `contents` cannot see.
const RETRIES: &str = r#"
    XADD idempotent IDMP p 7 * a 1                    => "99999999999999-2"
    XADD idempotent IDMP p trimmed * a 1              => "99999999999999-3"
    XADD idempotent IDMPAUTO q * n 12 name value n 12 => "99999999999999-4"
    XADD idempotent IDMPAUTO q * name value           => "99999999999999-5"
    XADD idempotent IDMP p evicted * a 1              => "99999999999999-6"
    XADD idempotent IDMP p 7 * a 1                    => "99999999999999-7"
    XREADGROUP GROUP g d CLAIM 3600000 STREAMS released > => [["released", [["3-0", ["a", "1"], ..., 0], ["1-0", ["a", "1"], ..., 0]]]]"#;

fn written(launch: Launch) -> Server {
    let server = start(launch);
    server.client().must_all(WRITES.trim().lines());
    server
}

/// Calls `check` with a way to start the source and the target, for each direction.
fn for_each_direction(check: impl Fn(Launch, Launch)) {
    let (ours, theirs) = (Server::launch().volatile(), Peer::Redis88.launch().volatile());
    check(ours.clone(), theirs.clone());
    check(theirs, ours);
}

fn copy_by_dump(source: &Server, target: &Server, key: &str) {
    let payload = source.client().must(words!["DUMP", key]);
    target.client().must(words!["RESTORE", key, 0, payload.bytes()]);
}

#[test]
fn they_cross_in_payloads() {
    for_each_direction(|from, to| {
        let (source, target) = (written(from), to.start());
        ["plain", "idempotent", "released"]
            .iter()
            .for_each(|it| copy_by_dump(&source, &target, it));
        contents(&mut target.client()).assert_same(&contents(&mut source.client()), "restored");
        target.client().transcript(RETRIES);
    });
}

#[test]
fn a_payload_that_only_redis_8_8_reads_states_the_sizes_of_cells_in_its_way() {
    for_each_direction(|from, to| {
        let (source, target) = (written(from), to.start());
        // The length at which Redis 8.8 and its predecessors differ.
        source.client().must(words!["XADD", "released", 4, "a", "x".repeat(16_378), "b", 1]);
        copy_by_dump(&source, &target, "released");
        let [sent, got] = [source, target].map(|it| it.client().must("XRANGE released - +"));
        assert_eq!(got, sent);
    });
}

#[test]
fn they_cross_in_a_snapshot_and_in_an_aof() {
    for persistence in ["--appendonly no", "--appendonly yes --appendfsync always"] {
        for_each_direction(|from, to| {
            let mut source = written(from.arguments(persistence));
            let expected = contents(&mut source.client());
            source.client().must("SAVE");
            assert!(source.terminate().status.success());
            let target = to.arguments(persistence).directory(source.directory()).start();
            contents(&mut target.client()).assert_same(&expected, persistence);
            target.client().transcript(RETRIES);
        });
    }
}

#[test]
fn they_outlast_a_failover() {
    for_each_direction(|from, to| {
        let (primary, early, late) = (start(from), start(to.clone()), start(to));
        follow(&early, primary.port());
        wait_until_in_step(&early, &primary);
        primary.client().must_all(WRITES.trim().lines());
        follow(&late, primary.port());
        for (replica, context) in [(early, "by commands"), (late, "by a full sync")] {
            assert_converges(&replica, &primary, context);
            replica.client().must("REPLICAOF NO ONE");
            replica.client().transcript(RETRIES);
        }
    });
}

#[test]
fn a_replica_that_still_remembers_an_iid_gets_the_entry_that_uses_it_again() {
    for_each_direction(|from, to| {
        let (primary, replica) = (start(from.arguments("--stream-idmp-duration 1")), start(to));
        follow(&replica, primary.port());
        wait_until_in_step(&replica, &primary);
        let (mut client, add) = (primary.client(), "XADD s IDMP p a * f v");
        let first = client.must(add);
        wait_until("the iid to expire", || client.must(add) != first);
        wait_until_in_step(&replica, &primary);
        assert_eq!(replica.client().must("XRANGE s - +"), client.must("XRANGE s - +"));
    });
}

#[test]
fn a_plain_stream_of_redis_8_8_goes_on_to_every_peer() {
    let (source, bridge) = (written(Peer::Redis88.launch().volatile()), Server::volatile());
    copy_by_dump(&source, &bridge, "plain");
    for peer in Peer::ALL {
        let target = peer.launch().volatile().start();
        copy_by_dump(&bridge, &target, "plain");
        target.client().transcript(r#"XRANGE plain - + => [["1-0", ["a", "1"]]]"#);
    }
}

#[test]
fn an_older_server_can_claim_the_released_entries_of_a_converted_snapshot() {
    let source = written(Peer::Redis88.launch().volatile());
    source.client().must("SAVE");
    for (name, peer) in [("redis-7", Peer::Redis70), ("valkey-9", Peer::Valkey91)] {
        let directory = TempDir::new().unwrap();
        let [input, output] = [source.directory(), directory.path()].map(|it| it.join("dump.rdb"));
        let exit = amberkv(words!["convert", input, output, "--for", name, "--drop-unsupported"]);
        assert!(exit.status.success(), "{}", exit.output());
        peer.launch().volatile().directory(directory.path()).start().client().transcript(
            r#"
            XLEN idempotent                          => 1
            XAUTOCLAIM released g d 3600000 0 JUSTID => ["0-0", ["1-0", "3-0"], []]
            "#,
        );
    }
}
