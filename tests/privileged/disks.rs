//! The real binary on a disk that is slow or failing.

use std::fs;
use std::thread::{self, JoinHandle};

use rustix::process::{Pid, Signal, kill_process};

use crate::faults::tamper;
use crate::support::data::rewrite_aof;
use crate::support::{AMBERKV, Client, Process, Server, Value, wait_for, wait_until, words};

fn tamper_with_syncs(server: &Server, how: &str) -> Process {
    tamper(server, "fdatasync,fsync", how)
}

/// Keeps every sync from starting, until the process that this returns is dropped.
fn hold_syncs(server: &Server) -> Process {
    tamper_with_syncs(server, "delay_enter=600s")
}

/// Waits until a write is on its way to the disk, without reading anything that it wrote.
fn wait_for_a_sync(observer: &mut Client) {
    wait_until("a sync", || observer.info_number_in("persistence", "aof_pending_bio_fsync") == 1);
}

#[test]
fn during_a_slow_sync_only_what_shows_the_write_waits() {
    let server = Server::with("--notify-keyspace-events E$g");
    let [mut writer, mut reader, mut counter, mut listener, mut bystander] =
        [(); 5].map(|()| server.client());
    writer.must_all(["SET other 1", "SET doomed 1"]);
    listener.must("SUBSCRIBE __keyevent@0__:set");
    let hold = hold_syncs(&server);

    writer.send_raw("GET other\r\nSET key new\r\nDEL doomed\r\n");
    assert_eq!(writer.receive(), Value::bulk("1"));
    wait_for_a_sync(&mut bystander);
    reader.send("GET key");
    counter.send("EXISTS doomed");
    bystander.transcript("PING => +PONG \n GET other => \"1\"");
    for waiting in [&mut writer, &mut reader, &mut counter, &mut listener] {
        assert!(waiting.is_unanswered(&mut bystander));
    }
    drop(hold);
    writer.transcript("=> +OK \n => 1");
    reader.transcript(r#"=> "new""#);
    counter.transcript("=> 0");
    listener.transcript(r#"=> ["message", "__keyevent@0__:set", "key"]"#);
}

#[test]
fn io_threads_send_replies_in_order_and_none_before_its_sync() {
    let server = Server::with("--io-threads 3");
    let (mut observer, mut writers) = (server.client(), [(); 4].map(|()| server.client()));
    observer.must(words!["SET", "long", "x".repeat(3_000_000)]);
    let hold = hold_syncs(&server);
    for (number, writer) in writers.iter_mut().enumerate() {
        writer
            .send_raw(format!("GET long\r\n{}", format!("INCR {number}\r\nPING\r\n").repeat(500)));
        assert_eq!(writer.receive().text().len(), 3_000_000);
    }
    wait_for_a_sync(&mut observer);
    assert!(writers.iter_mut().all(|writer| writer.is_unanswered(&mut observer)));
    drop(hold);
    for writer in &mut writers {
        (1..=500).for_each(|count| writer.transcript(format!("=> {count} \n => +PONG")));
    }
}

#[test]
fn the_syncs_of_the_config_and_acl_files_keep_only_their_own_clients_waiting() {
    let folder = tempfile::TempDir::new().unwrap();
    let acl_file = folder.path().join("users.acl");
    fs::write(&acl_file, "").unwrap();
    let server =
        Server::launch().config("").volatile().arguments(words!["--aclfile", acl_file]).start();
    let [mut first, mut second, mut third, mut bystander] = [(); 4].map(|()| server.client());
    let hold = hold_syncs(&server);
    for (client, timeout) in [(&mut first, 100), (&mut second, 200)] {
        client.must(words!["CONFIG", "SET", "timeout", timeout]);
        client.send("CONFIG REWRITE");
        assert!(client.is_unanswered(&mut bystander));
    }
    third.must("ACL SETUSER ann on");
    third.send("ACL SAVE");
    assert!(third.is_unanswered(&mut bystander));
    drop(hold);
    [first, second, third].iter_mut().for_each(|client| client.transcript("=> +OK"));
    assert!(fs::read_to_string(server.config_path()).unwrap().contains("\ntimeout 200\n"));
    assert!(fs::read_to_string(acl_file).unwrap().contains("user ann on"));
}

const FLOOD_WRITES: i64 = 600;

/// Sends 60 MB of writes in one pipeline, and ends when all are acknowledged.
fn flood(mut writer: Client) -> JoinHandle<()> {
    let request = words!["SET", "key", "x".repeat(100_000)].encode();
    thread::spawn(move || {
        (0..FLOOD_WRITES).for_each(|_| writer.send_raw(&request));
        (0..FLOOD_WRITES).for_each(|_| assert_eq!(writer.receive(), Value::ok()));
    })
}

#[track_caller]
fn assert_memory_is_bounded(observer: &mut Client) {
    let used = observer.info_number_in("memory", "used_memory");
    assert!(used < 45_000_000, "{used} bytes are in use");
}

#[test]
fn when_the_disk_falls_behind_writers_are_slowed_and_memory_stays_bounded() {
    let server = Server::start();
    let mut observer = server.client();
    observer.must("SET key 0");
    let _tracer = tamper_with_syncs(&server, "delay_enter=1500ms");
    let flood = flood(server.client());
    // Each write has a deadline of its own, as all together take many syncs.
    for done in 1..=FLOOD_WRITES {
        wait_until("the next write", || {
            assert_memory_is_bounded(&mut observer);
            observer.info_number_in("persistence", "rdb_changes_since_last_save") > done
        });
    }
    flood.join().unwrap();
}

#[test]
fn when_the_disk_stands_still_a_writer_waits_for_it() {
    let server = Server::start();
    let mut observer = server.client();
    observer.must("SET key 0");
    let hold = hold_syncs(&server);
    let flood = flood(server.client());
    wait_for_a_sync(&mut observer);
    wait_until("the writer to wait", || observer.info_number_in("clients", "blocked_clients") == 1);
    assert_memory_is_bounded(&mut observer);
    drop(hold);
    flood.join().unwrap();
}

#[test]
fn under_everysec_a_late_sync_holds_writers_back() {
    let server = Server::with("--appendfsync everysec");
    let [mut first, mut second, mut observer] = [(); 3].map(|()| server.client());
    first.must_all(["SET n 0", "WAITAOF 1 0 0"]);
    let delays =
        |observer: &mut Client| observer.info_number_in("persistence", "aof_delayed_fsync");
    let before = delays(&mut observer);
    let hold = hold_syncs(&server);
    first.send("INCR n");
    wait_for_a_sync(&mut observer);
    wait_until("the sync to be late", || delays(&mut observer) > before);
    second.send("INCR n");
    assert!(second.is_unanswered(&mut observer));
    drop(hold);
    first.transcript("=> 1");
    second.transcript("=> 2");
}

#[test]
fn when_syncs_fail_no_write_is_acknowledged() {
    let mut server = Server::start();
    let mut client = server.client();
    client.must("SET safe 1");
    let tracer = tamper_with_syncs(&server, "error=EIO");
    client.send("SET unsafe 1");
    assert_eq!(client.receive_until_closed(), b"");
    let exit = server.wait();
    assert!(!exit.status.success() && exit.output().contains("Input/output error"));
    drop(tracer);
    server.restart();
    server.client().transcript("GET safe => \"1\" \n SET later 1 => +OK");
}

#[test]
fn a_replica_gets_no_write_before_the_primary_has_synced_it() {
    use crate::support::replication::{follow, node, replica_of, wait_until_in_step};
    let primary = node("");
    let (streaming, syncing) = (replica_of(&primary, ""), node(""));
    let (mut writer, mut observer) = (primary.client(), primary.client());
    writer.must("SET earlier 1");
    let hold = hold_syncs(&primary);
    writer.send("SET key new");
    wait_for_a_sync(&mut observer);
    // One would get the write in the stream, and the other in a snapshot.
    follow(&syncing, primary.port());
    let sending = format!("port={},state=send_bulk", syncing.port());
    wait_until("the full sync to begin", || {
        observer.must("INFO replication").text().contains(&sending)
    });
    // Nothing shows when a worker has encoded the snapshot, so a later full sync must overtake it.
    replica_of(&node(""), "");
    assert!(writer.is_unanswered(&mut observer));
    assert!(observer.must("INFO replication").text().contains(&sending));
    for replica in [&streaming, &syncing] {
        replica.client().transcript("PING => +PONG \n GET key => nil");
    }
    drop(hold);
    writer.transcript("=> +OK");
    for replica in [&streaming, &syncing] {
        wait_until_in_step(replica, &primary);
        replica.client().transcript(r#"GET key => "new""#);
    }
}

#[test]
fn a_file_system_that_cannot_sync_a_directory_gets_one_warning() {
    let strace = "strace -f --seccomp-bpf -o /dev/null -e trace=fsync -e inject=fsync:error=EINVAL";
    let mut server = Server::launch().wrapper(strace).start();
    let mut client = server.client();
    client.must_all(["SET k v", "SAVE"]);
    rewrite_aof(&mut client);
    assert_eq!(server.output().matches("cannot sync a directory").count(), 1);
    server.restart();
    server.client().transcript(r#"GET k => "v""#);
}

#[test]
fn a_directory_that_fails_to_sync_does_not_stop_the_server_or_lose_a_write() {
    // The first sync comes before the manifest is replaced, and the second after.
    for failing in ["error=EIO", "error=EIO:when=2+"] {
        let mut server = Server::start();
        let mut client = server.client();
        client.must("SET before 1");
        let tracer = tamper(&server, "fsync", failing);
        client.must("BGREWRITEAOF");
        server.wait_for_output("Input/output error");
        drop(tracer);
        wait_until("a write", || !client.call("SET after 1").is_error());
        server.restart();
        server.client().transcript("DBSIZE => 2");
    }
}

#[test]
fn with_no_thread_to_be_had_snapshots_rewrites_and_full_syncs_still_work() {
    use crate::support::replication::{assert_converges, node, replica_of};
    let mut server = node("--enable-debug-command yes --rdbcompression no");
    let mut client = server.client();
    client.must("SETRANGE large 10000000 x");
    let tracer = tamper(&server, "clone,clone3", "error=EAGAIN");
    client.must_all(["SAVE", "DEBUG RELOAD"]);
    rewrite_aof(&mut client);
    assert_converges(&replica_of(&server, ""), &server, "without threads");
    let target = Server::volatile();
    client.transcript(format!("MIGRATE 127.0.0.1 {} large 0 600000 => -IOERR ...", target.port()));
    drop(tracer);
    server.restart();
    server.client().transcript("STRLEN large => 10000001");
}

#[test]
fn a_file_that_shrinks_while_it_is_checked_gives_an_error_that_names_it() {
    let server = Server::with("--rdbcompression no");
    server.client().must_all(["SETRANGE large 5000000 x", "SAVE"]);
    let path = server.directory().join("dump.rdb");
    // It is stopped once it has mapped the file, and before it has read any of it.
    let mut check = Process::spawn(
        std::process::Command::new("strace")
            .args(["-o", "/dev/null", "-e", "trace=mmap", "-e", "inject=mmap:signal=STOP", "-P"])
            .args([path.as_os_str(), AMBERKV.as_ref(), "check".as_ref(), path.as_os_str()]),
    );
    let tracer = check.pid().as_raw_pid();
    let pid = wait_for("the file to be mapped", || {
        let child = fs::read_to_string(format!("/proc/{tracer}/task/{tracer}/children")).ok()?;
        let maps = fs::read_to_string(format!("/proc/{}/maps", child.trim())).ok()?;
        maps.contains("dump.rdb").then(|| Pid::from_raw(child.trim().parse().ok()?))?
    });
    fs::File::create(&path).unwrap();
    let exit = wait_for("the check to end", || {
        _ = check.includes(pid).then(|| kill_process(pid, Signal::CONT));
        check.exit()
    });
    assert_eq!(exit.status.code(), Some(1), "{exit:?}");
    assert!(exit.stderr.contains(&format!("cannot read {path:?}")), "{exit:?}");
}
