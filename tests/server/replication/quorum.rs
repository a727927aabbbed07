//! `min-replicas-to-acknowledge` on a primary that stays one.

use rustix::process::Signal;

use super::VOLATILE;
use crate::support::replication::*;
use crate::support::{Client, Port, Server, Value, http, wait_until, words};

const PATIENT: &str = "--min-replicas-ack-timeout 600000";

#[test]
fn only_what_shows_a_write_waits_for_the_replica() {
    let [primary, replica] = group(1, words!["--notify-keyspace-events", "E$"].and(PATIENT));
    let [mut writer, mut reader, mut counter, mut listener, mut bystander] =
        [(); 5].map(|()| primary.client());
    writer.must("SET other 1");
    listener.must("SUBSCRIBE __keyevent@0__:set");
    replica.signal(Signal::STOP);

    writer.send("SET key new");
    wait_for_info(&primary, "waiting_writes", "1");
    wait_for_info(&primary, "aof_buffer_length", "0");
    reader.send("GET key");
    counter.send("INFO keyspace");
    bystander.transcript("PING => +PONG \n GET other => \"1\" \n PUBLISH c m => 0");
    for waiting in [&mut writer, &mut reader, &mut counter, &mut listener] {
        assert!(waiting.is_unanswered(&mut bystander));
    }
    replica.signal(Signal::CONT);
    writer.transcript("=> +OK");
    reader.transcript(r#"=> "new""#);
    assert!(counter.receive().text().contains("keys=2"));
    listener.transcript(r#"=> ["message", "__keyevent@0__:set", "key"]"#);
}

#[test]
fn a_write_waits_for_as_many_replicas_as_the_setting_says_now() {
    let [primary, _quick, slow] = group(2, PATIENT);
    let (mut writer, mut operator) = (primary.client(), primary.client());
    slow.signal(Signal::STOP);
    writer.send("INCR n");
    assert!(writer.is_unanswered(&mut operator));
    operator.must("CONFIG SET min-replicas-to-acknowledge 1");
    writer.transcript("=> 1 \n INCR n => 2");
}

#[test]
fn with_too_few_replicas_a_write_is_refused_and_reads_go_on() {
    let [primary, mut replica] = group(1, "--enable-debug-command yes");
    let mut client = primary.client();
    client.must_all(["DEBUG SET-ACTIVE-EXPIRE 0", "SET k 1", "PFADD sketch a", "SET brief 1 PX 1"]);
    replica.kill();
    wait_for_info(&primary, "connected_slaves", "0");
    client.transcript(
        r#"
        SET k 2                                      => -NOREPLICAS Not enough good replicas to write.
        EVAL "return redis.call('SET', 'k', 3)" 0    => -NOREPLICAS ...
        EVAL "return redis.call('GET', 'k')" 0       => "1"
        GET brief                                    => nil
        PFCOUNT sketch                               => 1
        PING                                         => +PONG
        "#,
    );
    assert_eq!(client.info_number("waiting_writes"), 0);
    replica.restart();
    wait_until_in_step(&replica, &primary);
    client.transcript("SET k 4 => +OK");
}

#[test]
fn a_write_that_is_not_confirmed_in_time_has_an_unknown_outcome() {
    let [primary, replica] = group(1, "");
    let [mut writer, mut flusher, mut reader] = [(); 3].map(|()| primary.client());
    writer.must_all(["SET other 1", "SELECT 1", "SET doomed 1", "SELECT 0"]);
    flusher.must_all(["CONFIG SET min-replicas-ack-timeout 600000", "SELECT 1"]);
    replica.signal(Signal::STOP);
    writer.send_raw("SET k 1\r\nMULTI\r\nINCR n\r\nEXEC\r\n");
    wait_for_info(&primary, "waiting_writes", "2");
    reader.transcript(r#"GET other => "1""#);
    flusher.send("FLUSHDB SYNC");
    wait_for_info(&primary, "waiting_writes", "3");

    reader.must("CONFIG SET min-replicas-ack-timeout 1");
    (0..4).for_each(|_| writer.transcript("=> -UNCONFIRMED The outcome is unknown. ..."));
    flusher.transcript("=> -UNCONFIRMED ...");
    reader.transcript("GET k => -UNCONFIRMED ... \n SET later 1 => -NOREPLICAS ...");
    primary.wait_for_output("too few replicas have synced one within min-replicas-ack-timeout");

    reader.must("CONFIG SET min-replicas-ack-timeout 600000");
    replica.signal(Signal::CONT);
    writer.transcript("GET k => \"1\" \n INCR n => 2");
}

#[test]
fn writers_wait_once_32_mib_are_unconfirmed() {
    let [primary, replica] = group(1, PATIENT);
    let (mut writers, mut observer) = ([(); 12].map(|()| primary.client()), primary.client());
    replica.signal(Signal::STOP);
    for (number, writer) in writers.iter_mut().enumerate() {
        writer.send(words!["SET", number, "x".repeat(4 << 20)]);
        assert!(writer.is_unanswered(&mut observer));
        // A write also waits for a disk that is behind, which is not the limit under test.
        wait_for_info(&primary, "waiting_writes", &(number + 1).min(8).to_string());
        wait_for_info(&primary, "aof_buffer_length", "0");
    }
    assert_eq!(observer.info_number("waiting_writes"), 8);
    replica.signal(Signal::CONT);
    writers.iter_mut().for_each(|writer| writer.transcript("=> +OK"));
}

#[test]
fn a_demoted_primary_gives_up_its_unconfirmed_writes_and_does_not_show_them() {
    let ([primary, replica], nobody) = (group(1, PATIENT), Port::reserve());
    let (mut writer, mut operator) = (primary.client(), primary.client());
    replica.signal(Signal::STOP);
    writer.send("SET k 1");
    wait_for_info(&primary, "waiting_writes", "1");
    let demotion = format!("REPLICAOF 127.0.0.1 {}", nobody.number());
    let replies = operator.pipeline(["MULTI", "SET last 1", &demotion, "EXEC"]);
    assert!(matches!(&replies[3], Value::Error(error) if error.starts_with("UNCONFIRMED")));
    writer.transcript("=> -UNCONFIRMED ... \n GET k => -UNCONFIRMED ... \n GET other => nil");
}

#[test]
fn it_is_turned_on_and_off_under_a_client_that_sees_no_error() {
    let primary = node("");
    let replicas = [(); 2].map(|()| replica_of(&primary, ""));
    let mut client = primary.client();
    for (round, needed) in (1..).zip([1, 0, 1]) {
        let setting = format!("CONFIG SET min-replicas-to-acknowledge {needed}");
        for replica in &replicas {
            replica.client().must(&*setting);
            wait_until_in_step(replica, &primary);
        }
        let replies = client.must_all([&*setting, "EXISTS missing", "INCR n"]);
        assert_eq!(replies[2], Value::Integer(round));
        replicas.iter().for_each(|replica| assert_converges(replica, &primary, &setting));
        let info = client.must("INFO replication");
        assert_eq!(info.text().contains("\nmin_replicas_to_acknowledge:1\r"), needed == 1);
    }
    assert_eq!(syncs(&primary).0, 2);
    assert_eq!(client.info_field("failover_risk"), "none");
}

#[test]
fn turning_it_on_without_replicas_refuses_the_very_next_write() {
    let server = Server::start();
    let mut client = server.client();
    client.must("SET k 1");
    client.send_raw("CONFIG SET min-replicas-to-acknowledge 1\r\nSET k 2\r\nGET k\r\n");
    client.transcript("=> +OK \n => -NOREPLICAS ... \n => \"1\"");
}

#[test]
fn a_setting_that_cannot_keep_the_promise_is_refused() {
    let member = member(1, "");
    for (setting, needed) in [
        ("appendonly no", "appendonly yes"),
        ("appendfsync everysec", "appendfsync always"),
        ("replica-read-only no", "replica-read-only yes"),
        ("replica-ignore-maxmemory no", "replica-ignore-maxmemory yes"),
    ] {
        let cause = format!("min-replicas-to-acknowledge needs '{needed}'");
        member.client().transcript(format!("CONFIG SET {setting} => -ERR ...{cause}..."));
        let other = Server::launch().config(setting);
        let refusal = other.clone().arguments("--min-replicas-to-acknowledge 1").try_start();
        assert!(refusal.unwrap_err().output().contains(&cause));
        let turn_on = format!("CONFIG SET min-replicas-to-acknowledge 1 => -ERR ...{cause}...");
        other.start().client().transcript(turn_on);
    }
}

#[test]
fn a_replica_that_weakens_the_promise_is_reported() {
    let [primary, _first, _second] = group(1, "");
    for (arguments, risk) in [
        (VOLATILE, "a replica has no AOF"),
        ("", "a replica knows no epochs"),
        ("--min-replicas-to-acknowledge 2", "a replica has another min-replicas-to-acknowledge"),
        (
            "--min-replicas-to-acknowledge 1",
            "min-replicas-to-acknowledge makes no majority of so many replicas",
        ),
    ] {
        wait_for_info(&primary, "failover_risk", "none");
        let _third = replica_of(&primary, arguments);
        wait_for_info(&primary, "failover_risk", risk);
        primary.wait_for_output(&format!("A failover could lose acknowledged writes: {risk}"));
    }
}

#[test]
fn a_replica_without_an_aof_does_not_count() {
    let primary = member(1, "");
    let _replica = replica_of(&primary, VOLATILE);
    wait_for_info(&primary, "failover_risk", "a replica has no AOF");
    primary.client().transcript("SET k 1 => -NOREPLICAS ...");
}

#[test]
fn a_replica_that_is_connected_twice_counts_once() {
    let primary = member(2, PATIENT);
    let connect = || {
        let mut link = primary.client();
        link.send("PSYNC ? -1");
        link
    };
    let confirm_all = |link: &mut Client| {
        let offset = primary.client().info_number("master_repl_offset");
        link.send(words!["REPLCONF", "ACK", offset, "FACK", offset]);
    };
    primary.client().must("CONFIG SET min-replicas-to-acknowledge 0");
    let (mut old, mut other) = (connect(), connect());
    wait_until("both to be online", || {
        [&mut old, &mut other].into_iter().for_each(confirm_all);
        primary.client().must("ROLE").items()[2].items().len() == 2
    });
    primary.client().must("CONFIG SET min-replicas-to-acknowledge 2");
    wait_until("the primary to serve", || {
        [&mut old, &mut other].into_iter().for_each(confirm_all);
        primary.client().info_field("takeover_state") == "done"
    });

    let (mut writer, mut observer) = (primary.client(), primary.client());
    writer.send("SET k 1");
    wait_for_info(&primary, "waiting_writes", "1");
    confirm_all(&mut old);
    let mut new = connect();
    wait_until("the new connection to be online", || {
        confirm_all(&mut new);
        observer.must("ROLE").items()[2].items().len() == 3
    });
    confirm_all(&mut new);
    assert!(writer.is_unanswered(&mut observer));
    confirm_all(&mut other);
    writer.transcript("=> +OK");
}

#[test]
fn info_and_the_metrics_show_the_epoch_and_the_confirmations() {
    let port = Port::reserve();
    let primary = member(1, words!["--metrics-port", port.number()]);
    http::assert_health(&port, "503", "syncing");
    let replica = member(1, words!["--replicaof", "127.0.0.1", primary.port()]);
    wait_for_info(&primary, "takeover_state", "done");
    let mut client = primary.client();
    let before = client.info_number("master_repl_offset");
    client.must("SET k 1");
    assert!(client.info_number("confirmed_offset") > before);
    assert!(client.info_number("confirm_usec_max") > 0);
    assert_eq!(replica.client().info_number("history_epoch"), 1);
    http::assert_health(&port, "200", "ready");
    let page = http::get(&port, "/metrics");
    for line in [
        "epoch 1\n",
        "waiting_writes 0\n",
        "confirm_duration_seconds_count 1\n",
        "confirmed_offset_bytes ",
    ] {
        assert!(page.contains(&format!("\namberkv_{line}")), "{line} in {page}");
    }
}
