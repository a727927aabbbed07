//! Snapshots: when they are taken, which instant they hold, and how one serves as a backup.

use std::fs;

use crate::support::data::wait_for_background_work;
use crate::support::{Server, contents, populate, wait_for, wait_until, words};

#[test]
fn a_snapshot_holds_the_instant_when_it_began() {
    let mut server = Server::volatile();
    let mut client = server.client();
    populate(&mut client);
    client.must_all((0..5000).map(|number| words!["SET", number, number]));
    let expected = contents(&mut client);
    client.must_all([
        "BGSAVE",
        "RENAME 1 renamed",
        "MOVE 2 3",
        "APPEND 3 x",
        "SWAPDB 0 9",
        "FLUSHALL",
    ]);
    wait_for_background_work(&mut client);
    server.restart();
    contents(&mut server.client()).assert_same(&expected, "after a restart");
}

#[test]
fn a_save_rule_saves_once_its_time_and_changes_are_reached() {
    let mut server = Server::with(words!["--appendonly", "no", "--save", "1 2"]);
    let mut client = server.client();
    let started = client.must("LASTSAVE").integer();
    client.must_all(["SET a 1", "SET b 2"]);
    wait_until("a save", || client.must("LASTSAVE").integer() > started);
    assert_eq!(client.info_number("rdb_changes_since_last_save"), 0);
    server.restart();
    server.client().transcript("DBSIZE => 2");
}

#[test]
fn shutdown_saves_unless_it_is_told_not_to() {
    let mut server = Server::with("--appendonly no");
    for (request, kept) in [("SHUTDOWN NOSAVE", 0), ("SHUTDOWN", 1)] {
        let mut client = server.client();
        client.must("SET a 1");
        client.send(request);
        assert!(client.receive_until_closed().is_empty() && server.wait().status.success());
        server.restart();
        assert_eq!(server.client().must("DBSIZE").integer(), kept);
    }
}

#[test]
fn a_failed_save_stops_writes_and_shutdown_until_one_succeeds() {
    let server = Server::with("--appendonly no");
    let obstacle = server.directory().join("dump.rdb");
    fs::create_dir(&obstacle).unwrap();
    server.client().transcript(
        r#"
        SET a 1  => +OK
        SAVE     => -ERR ...
        SET a 2  => -MISCONF ...
        GET a    => "1"
        SHUTDOWN => -ERR Errors trying to SHUTDOWN. Check logs.
    "#,
    );
    fs::remove_dir(obstacle).unwrap();
    server.client().transcript("SAVE => +OK \n SET a 2 => +OK");
}

#[test]
fn a_copy_of_a_live_servers_snapshot_restores_into_an_empty_directory() {
    let live = Server::start();
    let mut client = live.client();
    populate(&mut client);
    let expected = contents(&mut client);
    client.must_all(["SAVE", "FLUSHALL"]);
    let directory = tempfile::tempdir().unwrap();
    let backup = directory.path().join("dump.rdb");
    fs::copy(live.directory().join("dump.rdb"), &backup).unwrap();
    assert!(crate::support::amberkv(words!["check", backup]).status.success());
    let restored = Server::launch().directory(directory.path()).start();
    contents(&mut restored.client()).assert_same(&expected, "after restoring");
}

#[test]
fn a_shutdown_does_not_rely_on_the_snapshot_of_an_aborted_one() {
    let (mut server, _clients) = wait_for("a save that outlasts the request to abort it", || {
        let server = Server::with("--appendonly no");
        let (mut first, mut second) = (server.client(), server.client());
        first.must_all((0..100_000).map(|number| words!["SET", number, number]));
        first.send("SHUTDOWN");
        wait_until("the save to begin", || {
            let info = second.try_call("INFO persistence");
            !info.is_ok_and(|info| info.text().contains("rdb_bgsave_in_progress:0"))
        });
        second.try_send_raw("SHUTDOWN ABORT\r\nSET late 1\r\nSHUTDOWN\r\n").ok()?;
        assert_eq!(second.try_receive().ok()?.text(), "OK");
        second.transcript("=> +OK");
        Some((server, [first, second]))
    });
    assert!(server.wait().status.success());
    server.restart();
    server.client().transcript("EXISTS late => 1");
}

#[test]
fn where_snapshots_are_all_there_is_flushall_outlasts_a_crash() {
    let script = r#"EVAL "return redis.call('flushall')" 0"#;
    for flush in [&["FLUSHALL"][..], &["FLUSHALL ASYNC"], &["MULTI", "FLUSHALL", "EXEC"], &[script]]
    {
        let mut server = Server::with("--appendonly no");
        let mut client = server.client();
        client.must_all(["SET k v", "SAVE", "BGSAVE"]);
        client.must_all(flush.iter().copied());
        server.restart();
        server.client().transcript("DBSIZE => 0");
    }
}

#[test]
fn a_modules_own_state_is_left_out_with_a_warning() {
    let mut server = Server::volatile();
    server.kill();
    let aux = b"\xf7\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03\x02\x01\x05\x02ab\x04\0\0\0\0\0\0\0\0\0";
    let metadata = b"\xf3\x01\x01\x02\x03\x04\x02\x05\0";
    let file = [b"REDIS0014", &aux[..], metadata, b"\0\x01k\x01v", aux, b"\xff", &[0; 8]].concat();
    std::fs::write(server.directory().join("dump.rdb"), file).unwrap();
    server.restart();
    server.client().transcript(r#"GET k => "v""#);
    for name in ["the module 'ReJSON-RL'", "the module class 'BAMC'"] {
        assert_eq!(server.output().matches(name).count(), 1, "{}", server.output());
    }
}

#[test]
fn a_save_that_has_yet_to_start_can_be_cancelled() {
    let server = Server::volatile();
    server.client().transcript(
        r#"BGSAVE CANCEL => -ERR Background saving is currently not in progress or scheduled
        MULTI         => +OK
        BGSAVE        => +QUEUED
        BGSAVE CANCEL => +QUEUED
        EXEC          => [+Background saving scheduled, +Scheduled background saving cancelled]
        SHUTDOWN FAILOVER => -ERR SHUTDOWN FAILOVER is only supported in cluster mode."#,
    );
    assert_eq!(server.client().info_number("rdb_saves"), 0);
}
