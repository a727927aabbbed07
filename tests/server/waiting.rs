//! Clients whose commands are postponed, offloaded or queued behind others.

use std::io::Write;
use std::net::TcpStream;

use crate::support::{Server, wait_until, words};

#[test]
fn requests_that_have_run_are_not_kept() {
    let server = Server::volatile();
    let (mut sender, mut observer) = (server.client(), server.client());
    let slow = words!["EVAL", "for i = 1, 20000 do end", 0, "x".repeat(4000)].encode();
    let before = observer.info_number("used_memory");
    let flood = std::thread::spawn(move || (0..3000).for_each(|_| sender.send_raw(&slow)));
    wait_until("12 MB of requests", || {
        assert!(observer.info_number("used_memory") < before + 3_000_000);
        flood.is_finished()
    });
}

#[test]
fn a_client_hears_of_a_change_that_its_own_command_set_off_in_another() {
    let server = Server::volatile();
    let (mut cache, mut mover) = (server.client().resp3(), server.client());
    cache.must_all(["CLIENT TRACKING ON", "LLEN target"]);
    mover.send("BLMOVE source target LEFT LEFT 0");
    wait_until("the move to block", || cache.info_number("blocked_clients") == 1);
    cache.transcript(
        r#"RPUSH source x => 1 
        => push["invalidate", ["target"]]"#,
    );
}

#[test]
fn time_spent_blocked_is_not_idle_time() {
    let server = Server::volatile();
    let mut worker = server.client();
    worker.transcript("BLPOP queue 1.2 => nil-array");
    let list = server.client().must("CLIENT LIST");
    assert!(
        list.text().lines().any(|line| line.contains("cmd=blpop") && line.contains(" idle=0 ")),
        "{list}"
    );
}

#[test]
fn a_paused_command_does_not_run_for_a_client_that_has_gone() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must_all(["RPUSH queue job", "CLIENT PAUSE 100000 WRITE"]);
    let mut leaver = TcpStream::connect(("127.0.0.1", server.port())).unwrap();
    leaver.write_all(b"BLPOP queue 0\r\n").unwrap();
    wait_until("the pop to wait", || client.info_number("blocked_clients") == 1);
    drop(leaver);
    wait_until("the hang-up", || client.info_number("blocked_clients") == 0);
    client.transcript("CLIENT UNPAUSE => +OK \n LLEN queue => 1");
}

#[test]
fn a_renamed_command_comes_back_from_its_worker() {
    let server = Server::launch().volatile().arguments("--rename-command KEYS find").start();
    let mut client = server.client();
    client.must_all((0..5000).map(|number| words!["SET", number, ""]));
    client.transcript(r#"FIND *4999 => ["4999"]"#);
}
