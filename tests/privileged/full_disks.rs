//! The real binary on a disk that is full or cannot be written.

use std::fs;

use crate::faults::tamper;
use crate::support::http::{self, assert_health};
use crate::support::mount::Mount;
use crate::support::replication::*;
use crate::support::sentinel::{self, primary_port};
use crate::support::{Client, Port, Server, Value, wait_until, words};

/// Writes the keys 0, 1 and so on until one is refused. Returns how many were not, and the error.
fn write_until_refused(client: &mut Client, value_len: usize) -> (i64, String) {
    let value = "x".repeat(value_len);
    let mut replies = (0..).map(|number: i64| (number, client.call(words!["SET", number, value])));
    let (accepted, refusal) = replies.find(|(_, reply)| reply.is_error()).unwrap();
    let refusal = refusal.to_string();
    assert!(refusal.starts_with("-MISCONF") && refusal.contains("No space"), "{refusal}");
    (accepted, refusal)
}

#[test]
fn a_full_disk_shows_everywhere_while_reads_work_and_writes_resume_when_there_is_room() {
    // One value is far smaller than the space that is kept in reserve, and one far larger.
    for value_len in [10_000, 3_000_000] {
        let (disk, port) = (Mount::tmpfs("size=16m"), Port::reserve());
        fs::write(disk.path().join("ballast"), vec![1; 9 << 20]).unwrap();
        let launch = Server::launch().directory(disk.path());
        let mut server = launch.arguments(words!["--metrics-port", port.number()]).start();
        let mut client = server.client();
        let (accepted, _) = write_until_refused(&mut client, value_len);
        client.transcript(format!(
            "PING => -MISCONF ... \n DBSIZE => {accepted} \n STRLEN 0 => {value_len}"
        ));
        assert_eq!(client.info_field("amberkv_health"), "refusing-writes");
        assert_health(&port, "503", "refusing-writes");
        assert!(http::get(&port, "/metrics").contains("\namberkv_writes_refused 1\n"));

        disk.make_room();
        wait_until("room", || client.call("PING") == Value::Status("PONG".into()));
        assert_health(&port, "200", "ready");
        client.must(words!["SET", accepted, "x".repeat(value_len)]);
        server.restart();
        assert_eq!(server.client().must("DBSIZE").integer(), accepted + 1);
        assert!(!server.output().contains("torn"));
    }
}

#[test]
fn another_directory_is_a_way_out_of_a_full_disk() {
    let (disk, roomy) = (Mount::tmpfs("size=8m"), tempfile::TempDir::new().unwrap());
    let launch = Server::launch().directory(disk.path());
    let mut server = launch.arguments("--enable-protected-configs yes").start();
    let mut client = server.client();
    let (accepted, _) = write_until_refused(&mut client, 100_000);
    client.must(words!["CONFIG", "SET", "dir", roomy.path()]);
    client.transcript("PING => +PONG \n SET after 1 => +OK");
    server.kill();
    let moved = Server::launch().directory(roomy.path()).start();
    assert_eq!(moved.client().must("DBSIZE").integer(), accepted + 1);
}

#[test]
fn sentinel_moves_off_a_primary_whose_disk_is_full() {
    let disk = Mount::tmpfs("size=8m");
    let primary = start(Server::launch().config("").directory(disk.path()));
    let config = format!("replicaof 127.0.0.1 {}\n", primary.port());
    let replica = start(Server::launch().config(config));
    wait_until_in_step(&replica, &primary);
    let sentinels = sentinel::watch(primary.port(), 1);
    let (accepted, _) = write_until_refused(&mut primary.client(), 100_000);
    wait_until("a failover", || sentinels.iter().all(|it| primary_port(it) == replica.port()));
    replica.client().transcript(format!("DBSIZE => {accepted} \n SET k v => +OK"));
}

#[test]
fn a_replica_with_a_full_disk_says_that_it_is_stale_and_catches_up_when_there_is_room() {
    // With the larger value the disk is not full, but has no room for the next write.
    for (value_len, writes) in [(10_000, 300), (20_000_000, 1)] {
        let (disk, port) = (Mount::tmpfs("size=64m"), Port::reserve());
        let primary = node("--appendonly no --min-replicas-max-lag 1");
        let launch = Server::launch().directory(disk.path());
        let replica = start(
            launch.arguments(
                words!["--replicaof", "127.0.0.1", primary.port(), "--metrics-port", port.number()]
                    .and("--replica-serve-stale-data no"),
            ),
        );
        wait_until_in_step(&replica, &primary);
        let (mut writer, mut reader) = (primary.client(), replica.client());
        writer.must_all(["SET first 1", "WAIT 1 0"]);
        disk.fill();
        writer.must_all((0..writes).map(|number| words!["SET", number, "x".repeat(value_len)]));

        wait_for_info(&replica, "master_link_status", "down");
        reader.transcript("GET first => -MASTERDOWN ... \n PING => -MISCONF ...");
        assert!(reader.info_field("master_link_stop_reason").contains("No space"));
        assert_health(&port, "503", "stale");
        writer.must("CONFIG SET min-replicas-to-write 1");
        wait_for_info(&primary, "min_slaves_good_slaves", "0");
        writer.transcript("SET k v => -NOREPLICAS ...");
        assert_health(&port, "503", "stale");

        disk.make_room();
        wait_for_info(&replica, "master_link_status", "up");
        assert_converges(&replica, &primary, "once there is room");
        assert_health(&port, "200", "ready");
        wait_for_info(&primary, "min_slaves_good_slaves", "1");
        assert_eq!(syncs(&primary), (1, 0));
    }
}

#[test]
fn a_disk_that_cannot_reserve_refuses_writes_before_it_is_full() {
    let disk = Mount::image("ext2", 8);
    let server = Server::launch().directory(disk.path()).start();
    let mut client = server.client();
    let (accepted, _) = write_until_refused(&mut client, 10_000);
    client
        .transcript(format!("DBSIZE => {accepted} \n STRLEN 0 => 10000 \n SET k v => -MISCONF..."));
}

#[test]
fn when_a_write_that_has_run_finds_the_disk_full_no_reply_waits_without_end() {
    let disk = Mount::image("ext2", 8);
    let mut server = Server::launch().directory(disk.path()).start();
    let (mut client, mut listener) = (server.client(), server.client());
    client.must_all(["SET other 1", "CONFIG SET notify-keyspace-events E$"]);
    listener.must("SUBSCRIBE __keyevent@0__:set");
    disk.fill();
    client.send(words!["SET", "stuck", "x".repeat(500_000)]);
    client.transcript(
        r#"=> -MISCONF ...The command has run...
        SET k v      => -MISCONF ...
        STRLEN stuck => -MISCONF ...
        DBSIZE       => -MISCONF ...
        GET other    => "1"
        PING         => -MISCONF ..."#,
    );
    assert!(listener.receive_until_closed().starts_with(b"-MISCONF"));

    disk.make_room();
    wait_until("room", || !client.call("SET k v").is_error());
    server.restart();
    server.client().transcript("DBSIZE => 3 \n STRLEN stuck => 500000");
}

#[test]
fn a_write_that_is_too_large_for_the_disk_takes_no_space_and_hinders_no_other() {
    // In the second round the disk does not say how much is free, so the reservation is tried.
    for is_free_space_known in [true, false] {
        let disk = Mount::image("ext4", 32);
        let server = Server::launch().directory(disk.path()).start();
        let mut client = server.client();
        client.must("SET first 1");
        let _tracer = (!is_free_space_known).then(|| tamper(&server, "fstatfs", "error=ENOSYS"));
        let free = disk.free_bytes();
        let refusal = client.call(words!["SET", "large", "x".repeat(40 << 20)]).to_string();
        assert!(refusal.starts_with("-MISCONF"), "{refusal}");
        client.transcript("SET small 1 => +OK \n PING => +PONG");
        rustix::fs::syncfs(fs::File::open(disk.path()).unwrap()).unwrap();
        assert!(disk.free_bytes() > free - (2 << 20), "{} of {free}", disk.free_bytes());
    }
}

#[test]
fn a_read_only_directory_stops_start_up_and_says_how_to_do_without_it() {
    let disk = Mount::tmpfs("ro");
    let launch = Server::launch().directory(disk.path());
    let refusal = launch.clone().arguments("--save ''").try_start().unwrap_err().output();
    for part in ["Read-only file system", "writable", "--appendonly no"] {
        assert!(refusal.contains(part), "{refusal}");
    }
    launch.arguments("--appendonly no").start().client().transcript("SET k v => +OK");
}

#[test]
fn failover_hands_over_from_a_primary_whose_disk_is_full() {
    let disk = Mount::tmpfs("size=8m");
    let primary = start(Server::launch().directory(disk.path()));
    let replica = replica_of(&primary, "");
    let (accepted, _) = write_until_refused(&mut primary.client(), 100_000);
    primary.client().must("FAILOVER");
    wait_for_info(&replica, "role", "master");
    wait_for_info(&primary, "master_failover_state", "no-failover");
    replica.client().transcript(format!("DBSIZE => {accepted} \n SET k v => +OK"));
}

#[test]
fn a_message_needs_no_room_on_the_disk() {
    let disk = Mount::tmpfs("size=2m");
    let server = Server::launch().directory(disk.path()).start();
    let mut client = server.client();
    client.must(words!["PUBLISH", "news", "x".repeat(3 << 20)]);
    client.must_all(["SET k v", "WAITAOF 1 0 0"]);
    client.transcript("SET k w => +OK \n PING => +PONG");
}
