//! Changes of role: by REPLICAOF, as Sentinel makes them, and by FAILOVER.

use std::fs;

use super::{AOF, VOLATILE};
use crate::support::data::{aof_file, offset_of};
use crate::support::replication::*;
use crate::support::wait_until;
use crate::support::{Server, words};

#[test]
fn sentinels_transaction_changes_the_role_and_the_config_file() {
    let primary = node(VOLATILE);
    let mut server = start(Server::launch().config("# Mine.\nmaxclients 50\n"));
    let reconfigure = |server: &Server, target: &str| {
        server.client().transcript(format!(
            "
            MULTI                   => +OK
            SLAVEOF {target}        => +QUEUED
            CONFIG REWRITE          => +QUEUED
            CLIENT KILL TYPE normal => +QUEUED
            CLIENT KILL TYPE pubsub => +QUEUED
            EXEC                    => [+OK, +OK, ...]
            "
        ));
        fs::read_to_string(server.config_path()).unwrap()
    };
    let (mut bystander, address) = (server.client(), format!("127.0.0.1 {}", primary.port()));
    bystander.must("SUBSCRIBE news");
    let config = reconfigure(&server, &address);
    assert!(config.starts_with("# Mine.\n") && config.contains(&format!("replicaof {address}\n")));
    assert_eq!(bystander.receive_until_closed(), b"");
    server.restart();
    wait_until_in_step(&server, &primary);

    assert!(!reconfigure(&server, "NO ONE").contains("replicaof"));
    server.restart();
    server.client().transcript("SET k v => +OK");
}

#[test]
fn a_blocked_client_is_unblocked_when_its_server_becomes_a_replica() {
    let (primary, server) = (node(VOLATILE), node(VOLATILE));
    let mut blocked = server.client();
    blocked.send("BLPOP list 0");
    wait_for_info(&server, "blocked_clients", "1");
    follow(&server, primary.port());
    blocked.transcript("=> -UNBLOCKED force unblock from blocking operation, ...");
}

#[test]
fn bad_requests_change_no_role() {
    node(VOLATILE).client().transcript(
        r#"
        REPLICAOF 127.0.0.1 65536 => -ERR Invalid master port
        REPLICAOF "a\r\nb" 1      => -ERR Invalid host name or address
        FAILOVER                  => -ERR FAILOVER requires connected replicas.
        FAILOVER ABORT            => -ERR No failover in progress.
        FAILOVER TIMEOUT 0        => -ERR FAILOVER timeout must be greater than 0
        REPLCONF nonsense 1       => -ERR Unrecognized REPLCONF option: nonsense
        ROLE                      => ["master", 0, []]
        "#,
    );
}

#[test]
fn failover_trades_roles_without_a_full_sync() {
    let primary = node(AOF);
    let [heir, sibling] = [(); 2].map(|()| replica_of(&primary, AOF));
    let mut requests = vec![words!["INCR", "n"]; 500];
    requests.push(words!["FAILOVER", "TO", "127.0.0.1", heir.port()]);
    primary.client().must_all(requests);
    wait_until_in_step(&primary, &heir);
    heir.client().transcript("INCR n => 501");
    assert_converges(&primary, &heir, "on the old primary");
    assert_converges(&sibling, &primary, "on its other replica");
    assert_eq!((syncs(&heir), syncs(&primary)), ((0, 1), (2, 1)));
    assert_eq!(primary.client().info_field("master_failover_state"), "no-failover");
}

#[test]
fn a_failover_holds_writes_until_it_is_aborted_or_times_out() {
    let (primary, replica) = (node(AOF), node(VOLATILE));
    let (cable, mut writer, mut operator) =
        (Cable::to(&primary), primary.client(), primary.client());
    follow(&replica, cable.port());
    wait_until_in_step(&replica, &primary);
    cable.allow(0);
    operator.must_all(["INCR n", "FAILOVER"]);
    writer.send("INCR n");
    assert!(writer.is_unanswered(&mut operator));
    assert_eq!(operator.info_field("master_failover_state"), "waiting-for-sync");
    operator.transcript(
        r#"
        GET n            => "1"
        FAILOVER         => -ERR FAILOVER already in progress.
        REPLICAOF NO ONE => -ERR REPLICAOF not allowed while failing over.
        FAILOVER ABORT   => +OK
        "#,
    );
    writer.transcript("=> 2 \n FAILOVER TIMEOUT 50 => +OK \n INCR n => 3");
    primary.wait_for_output("no replica caught up in time");
    cable.allow(usize::MAX);
    assert_converges(&replica, &primary, "after two abandoned failovers");
}

#[test]
fn a_forced_failover_goes_ahead_at_its_timeout() {
    let (primary, heir) = (node(VOLATILE), node(VOLATILE));
    let cable = Cable::to(&primary);
    follow(&heir, cable.port());
    wait_until_in_step(&heir, &primary);
    cable.allow(0);
    let failover = format!("FAILOVER TO 127.0.0.1 {} TIMEOUT 50 FORCE", heir.port());
    primary.client().must_all(["SET lost 1", &failover]);
    wait_until_in_step(&primary, &heir);
    primary.client().transcript("GET lost => nil");
}

#[test]
fn a_write_after_replicaof_in_one_transaction_does_not_outlast_the_sync() {
    let primary = node("--repl-ping-replica-period 1000000000");
    let heir = replica_of(&primary, VOLATILE);
    let mut writer = primary.client();
    writer.must_all(["SET k 1", "WAIT 1 0"]);
    wait_until_in_step(&heir, &primary);
    heir.client().must("REPLICAOF NO ONE");
    let demotion = format!("REPLICAOF 127.0.0.1 {}", heir.port());
    writer.must_all(["MULTI", &demotion, "SET stray 1", "EXEC"]);
    assert_converges(&primary, &heir, "after the demotion");
    assert_eq!(syncs(&heir), (1, 0));
}

#[test]
fn a_transaction_that_changes_the_role_is_whole_in_the_aof() {
    let (primary, server) = (node(VOLATILE), node(AOF));
    let cable = Cable::to(&primary);
    cable.allow(0);
    let demotion = format!("REPLICAOF 127.0.0.1 {}", cable.port());
    server.client().must_all(["MULTI", "SET first 1", &demotion, "SET second 1", "EXEC"]);
    let aof = fs::read(aof_file(server.directory(), "incr")).unwrap();
    let offsets = ["MULTI", "first", "second", "EXEC"].map(|word| offset_of(&aof, word));
    assert!(offsets.is_sorted());
}

#[test]
fn a_refused_psync_failover_promotes_nobody() {
    let primary = node(VOLATILE);
    let replica = replica_of(&primary, VOLATILE);
    let mut client = replica.client();
    let id = client.info_field("master_replid");
    client.transcript(format!(
        r#"
        CLIENT TRACKING ON    => +OK
        PSYNC {id} 1 FAILOVER => -ERR This connection cannot become a replica
        ROLE                  => ["slave", ...]
        "#
    ));
}

#[test]
fn a_transaction_that_promotes_a_replica_is_whole_in_its_aof_and_in_its_stream() {
    let primary = node(VOLATILE);
    let mut promoted = replica_of(&primary, "--replica-read-only no");
    let follower = replica_of(&promoted, VOLATILE);
    let mut client = promoted.client();
    client.must_all(["SELECT 1", "MULTI", "SET a 1", "REPLICAOF NO ONE", "SET b 2", "EXEC"]);
    wait_until("both writes", || {
        follower.client().must_all(["SELECT 1", "DBSIZE"])[1].integer() == 2
    });
    assert_converges(&follower, &promoted, "after the promotion");
    promoted.kill();
    let aof = std::fs::read(aof_file(promoted.directory(), "incr")).unwrap();
    let unit = &aof[offset_of(&aof, "MULTI")..offset_of(&aof, "EXEC")];
    let unit = String::from_utf8_lossy(unit);
    assert!(unit.matches("SET\r\n").count() == 2 && !unit.contains("#amberkv"), "{unit}");
}
