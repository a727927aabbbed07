//! A member becomes the primary.

use std::fs;

use rustix::process::Signal;

use crate::support::replication::*;
use crate::support::{Server, amberkv, contents, populate, words};

fn promote(server: &Server) {
    server.client().must("REPLICAOF NO ONE");
}

fn wait_until_it_serves(primary: &Server) {
    wait_for_info(primary, "takeover_state", "done");
}

/// A group's first epoch is not always 1: each replica that comes during a takeover restarts it.
fn next_epoch(primary: &Server) -> i64 {
    primary.client().info_number("epoch") + 1
}

#[test]
fn the_replica_that_lags_is_promoted_and_nothing_is_lost() {
    for (backlog, fetches) in [("16mb", (0, 1)), ("100", (1, 0))] {
        let [mut primary, mut lagging, current] = group(1, words!["--repl-backlog-size", backlog]);
        let mut writer = primary.client();
        writer.must_all(["SELECT 5", "INCR n", "WAIT 2 0"]);
        lagging.kill();
        writer.must_all(vec!["INCR n"; 300]);
        populate(&mut primary.client());
        let acknowledged = contents(&mut primary.client());
        primary.kill();
        lagging.restart();

        promote(&lagging);
        follow(&current, lagging.port());
        wait_until_it_serves(&lagging);
        contents(&mut lagging.client()).assert_same(&acknowledged, "after the promotion");
        assert_eq!(syncs(&current), fetches);
        lagging.client().transcript("SELECT 5 => +OK \n INCR n => 302");
        assert_converges(&current, &lagging, "after the promotion");
        assert_eq!(syncs(&lagging), (0, 1));
    }
}

#[test]
fn until_others_have_joined_it_shows_no_data_and_answers_what_sentinel_asks() {
    let [primary, heir, first, second, _third] = group(2, "");
    primary.client().must_all(["SET k 1", "WAIT 4 0"]);
    let (mut client, epoch) = (heir.client(), next_epoch(&primary));
    client.must_all(["MULTI", "REPLICAOF NO ONE", "CLIENT KILL TYPE pubsub", "EXEC"]);
    follow(&first, heir.port());
    // With `parallel-syncs 1`, Sentinel waits for this before it turns to the next replica.
    wait_for_info(&heir, "connected_slaves", "1");
    wait_for_info(&first, "master_link_status", "up");
    client.transcript(
        r##"
        GET k                                      => -LOADING This primary is waiting for its replicas to join it
        SET k 2                                    => -LOADING ...
        DBSIZE                                     => -LOADING ...
        EVAL "return redis.call('GET', 'k')" 0     => -LOADING ...
        EVAL "#!lua flags=no-writes\nreturn redis.call('GET', 'k')" 0 => -LOADING ...
        FAILOVER                                   => -ERR FAILOVER is not valid during a takeover.
        PING                                       => +PONG
        PUBLISH __sentinel__:hello words           => 0
        "##,
    );
    assert_eq!(
        [client.info_field("role"), client.info_field("takeover_state")],
        ["master", "gathering"]
    );
    follow(&second, heir.port());
    wait_until_it_serves(&heir);
    client.transcript("INCR k => 2");
    assert_eq!(client.info_number("epoch"), epoch);
}

#[test]
fn a_paused_primary_that_wakes_acknowledges_nothing() {
    let [old, heir, other] = group(1, "");
    let mut writer = old.client();
    writer.must("SET k old");
    old.signal(Signal::STOP);
    writer.send("SET k stale");
    promote(&heir);
    follow(&other, heir.port());
    wait_until_it_serves(&heir);
    heir.client().must("SET k new");
    old.signal(Signal::CONT);
    old.client().must("CONFIG SET min-replicas-ack-timeout 1");
    assert!(writer.receive().is_error());

    // Even a replica that is sent back to it by mistake brings the later history along.
    old.client().must("CONFIG SET min-replicas-ack-timeout 5000");
    let epoch = next_epoch(&heir);
    follow(&other, old.port());
    wait_for_info(&old, "history_epoch", &epoch.to_string());
    wait_until_it_serves(&old);
    writer.transcript(r#"GET k => "new""#);
}

#[test]
fn a_primary_that_comes_back_without_its_files_takes_its_replicas_data() {
    let [mut primary, replica] = group(1, "");
    primary.client().must("SET k 1");
    primary.kill();
    fs::remove_dir_all(primary.directory().join("appendonlydir")).unwrap();
    primary.restart_with("--min-replicas-to-acknowledge 1 --min-replicas-ack-timeout 1");
    wait_for_a_hasty_takeover(&primary);
    primary.client().transcript("INCR k => 2");
    assert_converges(&replica, &primary, "after the restart");
}

#[test]
fn an_operator_goes_on_without_the_majority_and_those_that_return_follow() {
    let [mut primary, mut survivor, mut other] = group(1, "");
    primary.client().must_all(["SET k 1", "WAIT 2 0"]);
    survivor.kill();
    primary.client().must("SET lost 1");
    primary.kill();
    other.kill();
    survivor.restart();
    promote(&survivor);
    let mut client = survivor.client();
    client.transcript(
        "GET k                                    => -LOADING ...
         CONFIG SET min-replicas-to-acknowledge 0 => +OK
         INCR k                                   => 2
         CONFIG SET min-replicas-to-acknowledge 1 => +OK",
    );
    other.restart();
    follow(&other, survivor.port());
    wait_until_it_serves(&survivor);
    client.transcript("INCR k => 3 \n EXISTS lost => 0");
    assert_converges(&other, &survivor, "after its return");
}

#[test]
fn a_server_from_another_group_becomes_a_replica_like_any_other() {
    let ([primary, _replica], [mut elsewhere, stranger]) = (group(1, ""), group(1, ""));
    primary.client().must("SET ours 1");
    for _ in 0..2 {
        elsewhere.restart();
        wait_until_it_serves(&elsewhere);
    }
    elsewhere.client().must("SET theirs 1");
    follow(&stranger, primary.port());
    assert_converges(&stranger, &primary, "in its new group");
    primary.client().transcript("INCR ours => 2 \n EXISTS theirs => 0");
}

#[test]
fn a_backup_that_is_restored_on_the_primary_is_kept_until_the_operator_chooses() {
    let [mut primary, replica] = group(1, "");
    primary.client().must_all(["SET k backup", "SAVE", "SET k later"]);
    primary.kill();
    fs::remove_dir_all(primary.directory().join("appendonlydir")).unwrap();
    primary.restart();
    replica.wait_for_output("it holds the history of another group");
    replica.client().transcript(r#"GET k => "later""#);
    primary.client().transcript(
        r#"
        GET k                                    => -LOADING ...
        CONFIG SET min-replicas-to-acknowledge 0 => +OK
        CONFIG SET min-replicas-to-acknowledge 1 => +OK
        GET k                                    => "backup"
        "#,
    );
    assert_converges(&replica, &primary, "after the restore");
}

#[test]
fn failover_trades_roles_and_the_other_member_follows_through_the_old_primary() {
    let [old, heir, other] = group(1, "");
    let epoch = next_epoch(&old);
    old.client()
        .must_all([words!["SET", "k", 1], words!["FAILOVER", "TO", "127.0.0.1", heir.port()]]);
    wait_until_it_serves(&heir);
    heir.client().transcript("INCR k => 2");
    assert_converges(&old, &heir, "after FAILOVER");
    assert_converges(&other, &old, "after FAILOVER");
    assert_eq!(other.client().info_number("history_epoch"), epoch);
    wait_for_info(
        &old,
        "failover_risk",
        "a member follows this replica, where it confirms nothing",
    );
}

#[test]
fn a_member_is_not_taken_back_by_following_a_replica_that_is_behind_it() {
    let [primary, behind, ahead] = group(1, "");
    let cable = Cable::to(&primary);
    follow(&behind, cable.port());
    wait_until_in_step(&behind, &primary);
    cable.allow(0);
    primary.client().must("SET k 1");
    follow(&ahead, behind.port());
    ahead.wait_for_output("it may be ahead of the replica that it follows");
    ahead.client().transcript("EXISTS k => 1");
    cable.allow(usize::MAX);
    assert_converges(&ahead, &behind, "once that has caught up");
}

#[test]
fn a_server_with_no_history_is_not_enough_while_one_that_has_it_may_still_come() {
    for stranger in ["--min-replicas-to-acknowledge 1", ""] {
        let [mut primary, mut lagging, current] = group(1, "--min-replicas-ack-timeout 600000");
        primary.client().must_all(["SET first 1", "WAIT 2 0"]);
        lagging.kill();
        primary.client().must("SET k 1");
        let epoch = next_epoch(&primary);
        primary.kill();
        lagging.restart();
        promote(&lagging);
        let _stranger = node(words!["--replicaof", "127.0.0.1", lagging.port()].and(stranger));
        wait_for_info(&lagging, "epoch", &epoch.to_string());
        let (mut reader, mut observer) = (lagging.client(), lagging.client());
        reader.send("GET k");
        assert!(reader.is_unanswered(&mut observer));
        follow(&current, lagging.port());
        reader.transcript(r#"=> "1""#);
    }
}

#[test]
fn a_new_server_makes_up_the_number_if_no_other_comes() {
    let [mut primary, heir] = group(1, "");
    primary.client().must("SET k 1");
    primary.kill();
    heir.client().must_all(["CONFIG SET min-replicas-ack-timeout 1", "REPLICAOF NO ONE"]);
    let _new = member(1, words!["--replicaof", "127.0.0.1", heir.port()]);
    wait_for_a_hasty_takeover(&heir);
    heir.client().transcript("INCR k => 2");
}

#[test]
fn a_primary_that_turns_the_setting_off_and_on_stays_in_its_group() {
    let [mut primary, mut absent, current] = group(1, "");
    let mut client = primary.client();
    client.must_all(["SET first 1", "WAIT 2 0"]);
    absent.kill();
    client.must_all(
        [0, 1].map(|needed| words!["CONFIG", "SET", "min-replicas-to-acknowledge", needed]),
    );
    client.must("SET k 1");
    primary.kill();
    absent.restart();
    promote(&absent);
    follow(&current, absent.port());
    wait_until_it_serves(&absent);
    absent.client().transcript("INCR k => 2");
}

#[test]
fn a_recovery_to_an_earlier_time_is_not_undone_by_the_replicas() {
    let [mut primary, replica] = group(1, "");
    primary.client().must_all(["SET precious 1", "FLUSHALL", "WAIT 1 0"]);
    primary.kill();
    let listed = amberkv(words!["recover", primary.directory(), "--list"]).stdout;
    let flush = listed.lines().find(|line| line.ends_with("FLUSHALL")).unwrap();
    let (time, out) = (flush.split_once("  ").unwrap().0, primary.directory().join("recovered"));
    assert!(
        amberkv(words!["recover", primary.directory(), "--until", time, "--out", out])
            .status
            .success()
    );
    assert!(amberkv(words!["check", out]).status.success());

    primary.restart_with(words!["--dir", out, "--min-replicas-to-acknowledge", 1]);
    primary.wait_for_output("To keep the replica's data, promote the replica");
    let mut client = primary.client();
    client.must_all(
        [0, 1].map(|needed| words!["CONFIG", "SET", "min-replicas-to-acknowledge", needed]),
    );
    client.transcript("EXISTS precious => 1");
    assert_converges(&replica, &primary, "after the recovery");
}

#[test]
fn failover_is_refused_where_the_old_primary_alone_would_not_be_enough() {
    let [primary, _first, _second] = group(2, "");
    primary.client().transcript("FAILOVER => -ERR FAILOVER brings the new primary one replica...");
}

#[test]
fn members_form_a_chain_under_a_primary_without_the_setting() {
    let primary = node("");
    let first = replica_of(&primary, "--min-replicas-to-acknowledge 1");
    let second = replica_of(&first, "--min-replicas-to-acknowledge 1");
    primary.client().must_all(["SET k 1", "WAIT 1 0"]);
    assert_converges(&second, &first, "along the chain");
}
