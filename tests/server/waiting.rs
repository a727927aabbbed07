//! Clients whose commands are postponed, offloaded or queued behind others.

use std::io::Write;
use std::net::TcpStream;
use std::thread;
use std::time::{Duration, Instant};

use crate::support::{Server, wait_until, words};

#[test]
fn requests_that_have_run_are_not_kept() {
    const REQUESTS: usize = 3000;
    let server = Server::volatile();
    let (mut sender, mut observer) = (server.client(), server.client());
    let slow = words!["EVAL", "for i = 1, 20000 do end", 0, "x".repeat(4000)].encode();
    let before = observer.info_number("used_memory");
    let flood = thread::spawn(move || {
        (0..REQUESTS).for_each(|_| sender.send_raw(&slow));
        (0..REQUESTS).for_each(|_| assert!(sender.receive().is_nil()));
    });
    wait_until("12 MB of requests to be answered", || {
        assert!(observer.info_number("used_memory") < before + 3_000_000);
        flood.is_finished()
    });
    flood.join().unwrap();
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
    const BLOCKED: Duration = Duration::from_millis(1200);
    let server = Server::volatile();
    let (mut worker, started) = (server.client(), Instant::now());
    worker.transcript(format!("BLPOP queue {} => nil-array", BLOCKED.as_secs_f64()));
    let list = server.client().must("CLIENT LIST");
    let since_the_reply = started.elapsed().saturating_sub(BLOCKED);
    let line = list.text().lines().find(|line| line.contains("cmd=blpop")).unwrap();
    let idle = line.split(' ').find_map(|field| field.strip_prefix("idle=")).unwrap();
    assert!(idle.parse::<u64>().unwrap() <= since_the_reply.as_secs(), "{line}");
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
