//! The real binary on a disk that is slow, failing or full.

use std::fs;
use std::path::Path;
use std::time::Duration;

use crate::support::{Process, Server, Value, run, wait_until, words};

/// Tampers with the server's syncs from now on, until the process that this returns is dropped.
fn tamper_with_syncs(server: &Server, how: &str) -> Process {
    let tracer = Process::spawn(
        std::process::Command::new("strace")
            .args(["-f", "-o", "/dev/null", "-e", "trace=fdatasync,fsync", "-e"])
            .arg(format!("inject=fdatasync,fsync:{how}"))
            .args(["-p", &server.pid().as_raw_nonzero().to_string()]),
    );
    wait_until("strace to attach", || tracer.output().contains("attached"));
    tracer
}

/// Waits until a write is on its way to the disk, without reading anything that it wrote.
fn wait_for_a_sync(server: &Server) {
    let mut client = server.client();
    wait_until("a sync", || {
        client.must("INFO persistence").text().contains("aof_pending_bio_fsync:1")
    });
}

#[test]
fn during_a_slow_sync_only_what_shows_the_write_waits() {
    let server = Server::with("--notify-keyspace-events E$g");
    let [mut writer, mut reader, mut counter, mut listener, mut bystander] =
        [(); 5].map(|()| server.client());
    writer.must_all(["SET other 1", "SET doomed 1"]);
    listener.must("SUBSCRIBE __keyevent@0__:set");
    let _tracer = tamper_with_syncs(&server, "delay_enter=1500000");

    writer.send_raw("GET other\r\nSET key new\r\nDEL doomed\r\n");
    assert_eq!(writer.receive(), Value::bulk("1"));
    wait_for_a_sync(&server);
    reader.send("GET key");
    counter.send("EXISTS doomed");
    bystander.transcript("PING => +PONG \n GET other => \"1\"");
    // The bystander has been answered, and these still have not.
    for waiting in [&mut writer, &mut reader, &mut counter, &mut listener] {
        assert!(waiting.is_silent_for(Duration::from_millis(50)));
    }
    writer.transcript("=> +OK \n => 1");
    reader.transcript(r#"=> "new""#);
    counter.transcript("=> 0");
    listener.transcript(r#"=> ["message", "__keyevent@0__:set", "key"]"#);
}

#[test]
fn when_the_disk_falls_behind_writers_are_slowed_and_memory_stays_bounded() {
    let server = Server::start();
    server.client().must("SET key 0");
    let _tracer = tamper_with_syncs(&server, "delay_enter=1500000");
    let (mut writer, mut observer) = (server.client(), server.client());
    let request = words!["SET", "key", "x".repeat(100_000)].encode();
    let flood = std::thread::spawn(move || (0..600).for_each(|_| writer.send_raw(&request)));
    wait_until("60 MB of writes", || {
        let memory = observer.must("INFO memory");
        let used = memory.text().lines().find_map(|line| line.strip_prefix("used_memory:"));
        assert!(used.unwrap().parse::<u64>().unwrap() < 45_000_000);
        flood.is_finished()
    });
    flood.join().unwrap();
}

#[test]
fn under_everysec_a_late_sync_holds_writers_back() {
    let server = Server::with("--appendfsync everysec");
    let mut client = server.client();
    client.must_all(["SET n 0", "WAITAOF 1 0 0"]);
    let _tracer = tamper_with_syncs(&server, "delay_enter=2500000");
    wait_until("a write to be held back", || {
        client.send("INCR n");
        let was_held = client.is_silent_for(Duration::from_millis(700));
        client.receive().integer() > 1 && was_held && client.info_number("aof_delayed_fsync") > 0
    });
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

struct Tmpfs(tempfile::TempDir);

impl Tmpfs {
    fn mount(options: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let exit = run(words!["mount", "-t", "tmpfs", "-o", options, "tmpfs", directory.path()]);
        assert!(exit.status.success(), "{}", exit.output());
        Self(directory)
    }

    fn path(&self) -> &Path {
        self.0.path()
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        run(words!["umount", "--lazy", self.path()]);
    }
}

#[test]
fn on_a_full_disk_reads_work_and_writes_resume_when_there_is_room() {
    // One value is far smaller than the space that is kept in reserve, and one far larger.
    for value_len in [10_000, 3_000_000] {
        let disk = Tmpfs::mount("size=16m");
        let ballast = disk.path().join("ballast");
        fs::write(&ballast, vec![1; 9 << 20]).unwrap();
        let mut server = Server::launch().directory(disk.path()).start();
        let (mut client, value) = (server.client(), "x".repeat(value_len));
        let mut write = |number: i64| client.call(words!["SET", number, value]);
        let (accepted, refusal) = (0..)
            .map(|number| (number, write(number)))
            .find(|(_, reply)| reply.is_error())
            .unwrap();
        assert!(
            refusal.to_string().starts_with("-MISCONF") && refusal.to_string().contains("No space")
        );
        server.client().transcript(format!(
            "PING => +PONG \n DBSIZE => {accepted} \n STRLEN 0 => {value_len}"
        ));

        fs::remove_file(ballast).unwrap();
        wait_until("room", || !write(accepted).is_error());
        server.restart();
        assert_eq!(server.client().must("DBSIZE").integer(), accepted + 1);
        assert!(!server.output().contains("torn"));
    }
}

#[test]
fn a_read_only_directory_stops_start_up_and_says_what_to_do() {
    let disk = Tmpfs::mount("ro");
    let refusal = Server::launch().directory(disk.path()).try_start().unwrap_err().output();
    assert!(refusal.contains("Read-only file system") && refusal.contains("writable"), "{refusal}");
}

#[test]
fn a_replica_gets_no_write_before_the_primary_has_synced_it() {
    use crate::support::replication::{follow, node, replica_of, wait_until_in_step};
    let primary = node("");
    let (streaming, syncing) = (replica_of(&primary, ""), node(""));
    let mut writer = primary.client();
    let _tracer = tamper_with_syncs(&primary, "delay_enter=3000000");
    writer.send("SET key new");
    wait_for_a_sync(&primary);
    // One would get the write in the stream, and the other in a snapshot.
    follow(&syncing, primary.port());
    primary.wait_for_output(&format!(":{} needs a full sync", syncing.port()));
    assert!(writer.is_silent_for(Duration::from_millis(300)));
    for replica in [&streaming, &syncing] {
        replica.client().transcript("GET key => nil");
    }
    assert!(writer.is_silent_for(Duration::from_millis(1)));
    writer.transcript("=> +OK");
    for replica in [&streaming, &syncing] {
        wait_until_in_step(replica, &primary);
        replica.client().transcript(r#"GET key => "new""#);
    }
}
