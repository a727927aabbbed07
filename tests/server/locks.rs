//! Which servers may share a directory, and when the next one may start.

use std::fs::{self, File};

use crate::support::{Launch, Server, amberkv, wait_until, words};

#[track_caller]
fn assert_kept_out(launch: Launch) {
    let refusal = launch.try_start().unwrap_err().output();
    assert!(refusal.contains("another process is using the data directory"), "{refusal}");
}

#[test]
fn servers_share_a_directory_as_long_as_their_files_differ() {
    let mut first = Server::with("--appendonly no --dbfilename first.rdb");
    let directory = first.directory().to_owned();
    let beside = |arguments| Server::launch().directory(&directory).arguments(arguments);
    let mut second = beside("--appendonly no --dbfilename second.rdb").start();
    let mut third = beside("--dbfilename third.rdb").start();
    let mut fourth = beside("--dbfilename fourth.rdb --appendfilename fourth.aof").start();
    assert_kept_out(beside("--appendonly no --dbfilename first.rdb"));
    assert_kept_out(beside("--dbfilename fifth.rdb"));
    for server in [&mut first, &mut second, &mut third, &mut fourth] {
        server.client().must_all([words!["SET", server.port(), 1], words!["SAVE"]]);
        server.restart();
        server.client().transcript(format!("KEYS * => [\"{}\"]", server.port()));
    }
}

/// Over NFS, another host sees a lock on a file, and none on a directory.
#[test]
fn the_lock_is_on_a_file_and_is_taken_again_if_that_is_removed() {
    let server = Server::start();
    let path = server.directory().join("appendonlydir.appendonly.aof.lock");
    let is_locked = || File::open(&path).is_ok_and(|file| file.try_lock().is_err());
    assert!(is_locked());
    server.client().must("SET k v");
    fs::remove_file(&path).unwrap();
    wait_until("a new lock file", || path.exists());
    assert_kept_out(Server::launch().directory(server.directory()).arguments("--save ''"));
    let repair = amberkv(words!["check", server.directory(), "--fix"]).output();
    assert!(repair.contains("stop the server"), "{repair}");
}

#[test]
fn a_server_of_the_first_release_which_locks_the_directory_is_respected() {
    let directory = tempfile::tempdir().unwrap();
    let handle = File::open(directory.path()).unwrap();
    handle.lock().unwrap();
    assert_kept_out(Server::launch().directory(directory.path()));
}

#[test]
fn by_the_time_that_shutdown_closes_its_connection_the_next_server_can_start() {
    let server = Server::with("--save '' --pidfile pid");
    let mut client = server.client();
    // Memory that takes the process a while to give back.
    client.must_all((0..3).map(|key| words!["BITFIELD", key, "SET", "u1", 800_000_000, 1]));
    client.must_all((0..3).map(|key| words!["BITOP", "NOT", key, key]));
    client.send("SHUTDOWN");
    client.receive_until_closed();
    File::open(server.directory()).unwrap().try_lock().unwrap();
    std::net::TcpListener::bind(("127.0.0.1", server.port())).unwrap();
    let left = fs::read_dir(server.directory()).unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(Vec::from_iter(left), ["appendonlydir"]);
}

#[test]
fn an_aof_whose_lock_file_cannot_be_made_is_locked_all_the_same() {
    let mut server = Server::start();
    assert!(server.terminate().status.success());
    let path = server.directory().join("appendonlydir.appendonly.aof.lock");
    std::os::unix::fs::symlink("nowhere/lock", &path).unwrap();
    server.restart();
    let rival = Server::launch().directory(server.directory()).arguments("--save ''");
    assert_kept_out(rival.clone());
    fs::remove_file(path).unwrap();
    assert_kept_out(rival);
    server.client().must("SET k v");
}
