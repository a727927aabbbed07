//! What a replica gets from its primary, and what it shows its own clients.

use super::{AOF, SNAPSHOTS, VOLATILE};
use crate::support::data::{files, wait_for_background_work};
use crate::support::replication::*;
use crate::support::{Server, contents, populate, random, wait_until, words};

#[test]
fn random_commands_arrive_through_a_full_sync_and_a_broken_link() {
    for (seed, storage) in random::seeds().zip([AOF, VOLATILE].into_iter().cycle()) {
        println!("AMBERKV_SEED={seed}");
        let requests = random::steps(random::ALL, seed).map(|step| step.request);
        check_under_load(&node(storage), &node(storage), requests);
    }
}

#[test]
fn a_chain_carries_the_stream_and_its_selected_database() {
    let primary = node(VOLATILE);
    let middle = replica_of(&primary, AOF);
    let mut writer = primary.client();
    populate(&mut writer);
    writer.must_all(["SELECT 5", "SET before 1"]);
    wait_until_in_step(&middle, &primary);
    let last = replica_of(&middle, VOLATILE);
    writer.must_all(["MULTI", "INCR after", "INCR after", "EXEC"]);
    wait_until_in_step(&middle, &primary);
    assert_converges(&last, &middle, "at the end of the chain");
    last.client().transcript("SELECT 5 => +OK \n GET after => \"2\"");

    middle.client().must("REPLICAOF NO ONE");
    middle.client().must("SET promoted 1");
    assert_converges(&last, &middle, "after the middle was promoted");
    assert_eq!(syncs(&middle), (1, 1));
}

#[test]
fn a_replica_refuses_writes_unless_it_is_told_otherwise() {
    let primary = node(VOLATILE);
    let replica = replica_of(&primary, VOLATILE);
    replica.client().transcript(format!(
        r#"
        ROLE                               => ["slave", "127.0.0.1", {}, "connected", ...]
        SET k v                            => -READONLY You can't write against a read only replica.
        EVAL "redis.call('SET', 'k', 1)" 0 => -READONLY ...
        CONFIG SET slave-read-only no      => +OK
        SET k v                            => +OK
        "#,
        primary.port()
    ));
    primary.client().transcript(format!(
        r#"ROLE => ["master", ..., [["127.0.0.1", "{}", ...]]]"#,
        replica.port()
    ));
}

#[test]
fn a_replica_that_is_cut_off_can_refuse_to_show_stale_data() {
    let mut primary = node(VOLATILE);
    let replica = replica_of(&primary, "--replica-serve-stale-data no");
    replica.client().transcript("GET k => nil");
    primary.kill();
    wait_for_info(&replica, "master_link_status", "down");
    replica.client().transcript("GET k => -MASTERDOWN ...");
}

#[test]
fn a_replica_authenticates_with_masterauth_and_masteruser() {
    let (primary, replica) = (node("--requirepass secret"), node(VOLATILE));
    let (mut writer, mut reader) = (primary.client(), replica.client());
    writer.must_all(["AUTH secret", "SET k 1", "ACL SETUSER copy on >word +psync +replconf"]);
    follow(&replica, primary.port());
    replica.wait_for_output("NOAUTH");
    reader.must("CONFIG SET masterauth guess");
    replica.wait_for_output("WRONGPASS");
    reader.must("CONFIG SET masterauth secret");
    wait_until("the snapshot", || reader.must("EXISTS k").integer() == 1);

    reader.must_all(["CONFIG SET masteruser copy masterauth word", "CLIENT KILL TYPE master"]);
    writer.transcript("SET k 2 => +OK \n WAIT 1 0 => 1");
    assert!(writer.must("CLIENT LIST TYPE replica").text().contains("user=copy"));
    assert!(!replica.output().contains("secret"));
}

#[test]
fn a_replica_hides_an_expired_key_until_its_primary_deletes_it() {
    let (primary, replica) = (node("--enable-debug-command yes"), node(VOLATILE));
    follow(&replica, primary.port());
    wait_until_in_step(&replica, &primary);
    let (mut writer, mut reader) = (primary.client(), replica.client());
    writer.must_all(["DEBUG SET-ACTIVE-EXPIRE 0", "SET k v PX 50", "WAIT 1 0"]);
    wait_until("the key to expire", || reader.must("GET k").is_nil());
    reader.transcript("TTL k => -2 \n KEYS * => [] \n DBSIZE => 1");
    writer.transcript("GET k => nil");
    wait_until("the deletion", || reader.must("DBSIZE").integer() == 0);
}

#[test]
fn subscribers_and_blocked_readers_on_a_replica_are_served_by_the_stream() {
    let primary = node(AOF);
    let replica = replica_of(&primary, AOF);
    let (mut listener, mut reader) = (replica.client(), replica.client());
    listener.must("SUBSCRIBE news");
    reader.send("XREAD BLOCK 0 STREAMS s $");
    wait_for_info(&replica, "blocked_clients", "1");
    primary.client().must_all(["PUBLISH news hello", "XADD s 1-1 f v"]);
    listener.transcript(r#"=> ["message", "news", "hello"]"#);
    reader.transcript(r#"=> [["s", [["1-1", ["f", "v"]]]]]"#);
}

#[test]
fn functions_arrive_in_the_snapshot_and_in_the_stream() {
    let load = |name: &str| {
        let options = "callback = function() return 7 end, flags = {'no-writes'}";
        let body = format!("redis.register_function{{function_name = '{name}', {options}}}");
        words!["FUNCTION", "LOAD", format!("#!lua name={name}\n{body}")]
    };
    let (primary, replica) = (node(VOLATILE), node(AOF));
    primary.client().must(load("early"));
    replica.client().must(load("stale"));
    follow(&replica, primary.port());
    wait_until_in_step(&replica, &primary);
    primary.client().must_all([load("late"), "WAIT 1 0".into()]);
    replica.client().transcript(
        "FCALL early 0 => 7 \n FCALL late 0 => 7 \n FCALL stale 0 => -ERR Function not found",
    );
}

#[test]
fn a_slow_replica_is_dropped_at_its_buffer_limit_and_comes_back() {
    let (primary, replica) = (node(VOLATILE), node(VOLATILE));
    let (cable, mut writer) = (Cable::to(&primary), primary.client());
    writer.must("CONFIG SET client-output-buffer-limit 'replica 4mb 0 0'");
    follow(&replica, cable.port());
    wait_until_in_step(&replica, &primary);
    cable.allow(0);
    wait_until("the replica to be dropped", || {
        writer.must(words!["SET", "k", "x".repeat(1 << 20)]);
        writer.info_number("connected_slaves") == 0
    });
    assert_eq!(writer.info_number("client_output_buffer_limit_disconnections"), 1);
    cable.allow(usize::MAX);
    assert_converges(&replica, &primary, "after being dropped");
}

#[test]
fn replicas_that_ask_within_the_sync_delay_all_wait_for_it() {
    let primary = node(VOLATILE);
    primary.client().must_all(["SET k v", "CONFIG SET repl-diskless-sync-delay 1000"]);
    let replicas = [node(VOLATILE), node(VOLATILE)];
    replicas.iter().for_each(|replica| follow(replica, primary.port()));
    wait_until("both to wait", || {
        primary.client().must("INFO replication").text().matches("wait_bgsave").count() == 2
    });
    primary.client().must("CONFIG SET repl-diskless-sync-delay 0");
    replicas.iter().for_each(|replica| assert_converges(replica, &primary, "after the delay"));
}

#[test]
fn enough_waiting_replicas_end_the_sync_delay() {
    let (primary, first) = (node("--repl-diskless-sync-max-replicas 2"), node(VOLATILE));
    let mut operator = primary.client();
    operator.must_all(["SET k v", "CONFIG SET repl-diskless-sync-delay 1000"]);
    follow(&first, primary.port());
    wait_until("one to wait", || operator.must("INFO replication").text().contains("wait_bgsave"));
    let _second = replica_of(&primary, VOLATILE);
    assert_converges(&first, &primary, "once the second has come");
}

#[test]
fn a_full_sync_reaches_the_replicas_own_disk() {
    for storage in [AOF, SNAPSHOTS] {
        let mut primary = node(VOLATILE);
        populate(&mut primary.client());
        let expected = contents(&mut primary.client());
        let mut replica = replica_of(&primary, storage);
        wait_for_background_work(&mut replica.client());
        primary.kill();
        replica.restart();
        contents(&mut replica.client()).assert_same(&expected, storage);
    }
}

#[test]
fn a_full_sync_takes_no_file_and_no_process() {
    let (primary, replica) = (node(VOLATILE), node(VOLATILE));
    // More than the sockets hold, so that the primary is still at work when the cable stalls.
    let noise: Vec<u8> = (0..100_000).map(|_| fastrand::u8(..)).collect();
    primary.client().must_all((0..400).map(|key| words!["SET", key, noise]));
    let cable = Cable::to(&primary);
    cable.allow(10_000);
    follow(&replica, cable.port());
    cable.wait_until_stalled();
    assert!(files(primary.directory()).is_empty());
    let parent = primary.pid().as_raw_pid();
    for entry in std::fs::read_dir("/proc").unwrap().flatten() {
        let status = std::fs::read_to_string(entry.path().join("status")).unwrap_or_default();
        assert!(!status.contains(&format!("\nPPid:\t{parent}\n")), "{status}");
    }
}

#[test]
fn a_replica_follows_a_primary_that_restarts_empty_and_says_what_it_dropped() {
    let mut primary = node(VOLATILE);
    primary.client().must("MSET a 1 b 2");
    let replica = replica_of(&primary, AOF);
    primary.restart();
    replica.wait_for_output("The primary is empty, so this replica has dropped its 2 keys");
    replica.client().transcript("DBSIZE => 0");
}

#[test]
fn plain_sync_gets_a_snapshot_of_a_stated_length_and_then_the_stream() {
    let primary = node(AOF);
    let (mut writer, mut link) = (primary.client(), primary.client());
    // Several times what a primary queues for a replica at once.
    let noise: Vec<u8> = (0..100_000).map(|_| fastrand::u8(..)).collect();
    writer.must_all((0..100).map(|key| words!["SET", key, noise]));
    link.send("SYNC");
    let header: Vec<_> = std::iter::repeat_with(|| link.receive_raw(1)[0])
        .skip_while(|&byte| byte != b'$')
        .take_while(|&byte| byte != b'\n')
        .collect();
    let expected = contents(&mut writer);
    writer.must("SET later 1");
    let directory = tempfile::tempdir().unwrap();
    let len = String::from_utf8_lossy(&header[1..]).trim_end().parse().unwrap();
    std::fs::write(directory.path().join("dump.rdb"), link.receive_raw(len)).unwrap();
    let copy = Server::launch().directory(directory.path()).start();
    contents(&mut copy.client()).assert_same(&expected, "from the snapshot");
    wait_until("the later write", || link.receive().to_string() == r#"["SET", "later", "1"]"#);
}

#[test]
fn a_small_buffer_limit_does_not_count_the_snapshot() {
    let primary = node("--appendonly no --rdbcompression no --repl-backlog-size 16kb");
    let mut client = primary.client();
    client.must(["CONFIG", "SET", "client-output-buffer-limit", "replica 256kb 0 0"]);
    client.must("SETRANGE large 30000000 x");
    let cable = Cable::to(&primary);
    cable.allow(100_000);
    let replica = node(words!["--replicaof", "127.0.0.1", cable.port()]);
    wait_until("more than the limit to be unsent", || {
        let list = client.must("CLIENT LIST TYPE replica");
        let unsent = list.text().split(' ').find_map(|field| field.strip_prefix("omem="));
        unsent.is_some_and(|bytes| bytes.parse::<usize>().unwrap() > 256 << 10)
    });
    client.must("SET meanwhile 1");
    cable.allow(usize::MAX);
    assert_converges(&replica, &primary, "after one full sync");
    assert_eq!(syncs(&primary), (1, 0));
}
