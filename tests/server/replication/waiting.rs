//! Writers that want copies of their writes.

use super::{AOF, VOLATILE};
use crate::support::replication::*;
use crate::support::{wait_until, words};

#[test]
fn wait_counts_the_replicas_that_have_the_write() {
    let (primary, slow) = (node(AOF), node(VOLATILE));
    let (_quick, cable) = (replica_of(&primary, AOF), Cable::to(&primary));
    follow(&slow, cable.port());
    let mut writer = primary.client();
    writer.transcript("SET k 1 => +OK \n WAIT 2 0 => 2");
    cable.allow(0);
    writer.transcript("SET k 2 => +OK \n WAIT 1 0 => 1 \n WAIT 2 50 => 1");
    writer.send("WAIT 2 0");
    assert!(writer.is_unanswered(&mut primary.client()));
    cable.allow(usize::MAX);
    writer.transcript("=> 2");
    slow.client().transcript("GET k => \"2\" \n WAIT 0 0 => -ERR WAIT cannot be used with ...");
}

#[test]
fn waitaof_counts_only_the_replicas_that_have_synced_the_write() {
    let primary = node(AOF);
    let mut writer = primary.client();
    writer.must("SET early 1");
    let _replicas = [AOF, "--appendfsync everysec", VOLATILE].map(|it| replica_of(&primary, it));
    writer.transcript(
        "
        WAITAOF 1 2 0   => [1, 2]
        SET k 1         => +OK
        WAITAOF 1 2 0   => [1, 2]
        WAIT 3 0        => 3
        WAITAOF 1 3 100 => [1, 2]
        ",
    );
}

#[test]
fn waitaof_for_a_local_sync_ends_when_the_aof_is_turned_off() {
    let primary = node(AOF);
    let mut writer = primary.client();
    writer.send("WAITAOF 1 1 0");
    wait_for_info(&primary, "blocked_clients", "1");
    primary.client().must("CONFIG SET appendonly no");
    writer.transcript("=> -ERR WAITAOF cannot be used when numlocal is set but appendonly is ...");
}

#[test]
fn min_replicas_to_write_refuses_writes_without_enough_replicas() {
    let primary = node("--min-replicas-to-write 1");
    let mut writer = primary.client();
    writer.transcript("SET k 1 => -NOREPLICAS Not enough good replicas to write. \n GET k => nil");
    let replica = replica_of(&primary, VOLATILE);
    writer.transcript("SET k 1 => +OK \n CONFIG SET min-replicas-max-lag 1 => +OK");
    replica.signal(rustix::process::Signal::STOP);
    wait_for_info(&primary, "min_slaves_good_slaves", "0");
    writer.transcript(
        r#"
        SET k 2                            => -NOREPLICAS ...
        EVAL "redis.call('SET', 'k', 2)" 0 => -NOREPLICAS ...
        "#,
    );
}

#[test]
fn a_write_from_before_the_first_replica_is_confirmed_by_its_snapshot() {
    let primary = node("--repl-ping-replica-period 1000000000");
    let mut writer = primary.client();
    writer.send_raw("SET k 1\r\nWAITAOF 1 1 0\r\n");
    writer.transcript("=> +OK");
    let _replica = replica_of(&primary, AOF);
    writer.transcript("=> [1, 1]");
}

#[test]
fn a_wait_that_outlasts_the_backlog_is_answered_by_the_next_replica() {
    let primary = node("--repl-ping-replica-period 1000000000");
    drop(replica_of(&primary, VOLATILE));
    wait_for_info(&primary, "connected_slaves", "0");
    let mut writer = primary.client();
    writer.must(words!["SET", "k", "x".repeat(1000)]);
    writer.send("WAIT 1 0");
    wait_for_info(&primary, "blocked_clients", "1");
    primary.client().must("CONFIG SET repl-backlog-ttl 1");
    wait_for_info(&primary, "repl_backlog_active", "0");
    let _replica = replica_of(&primary, VOLATILE);
    writer.transcript("=> 1");
}

#[test]
fn wait_does_not_count_a_replica_that_has_confirmed_nothing() {
    let primary = node(AOF);
    let (mut writer, mut link) = (primary.client(), primary.client());
    writer.must("SET k 1");
    link.send("PSYNC ? -1");
    wait_until("the snapshot to be sent", || {
        writer.must("INFO replication").text().contains("state=online")
    });
    writer.transcript("WAIT 1 1 => 0");
    link.send("REPLCONF ACK 1");
    writer.transcript("WAIT 1 0 => 1");
}
