//! The limits that keep one client from taking the whole server.

use crate::support::{Client, Server, wait_for, wait_until, words};

fn server_with(arguments: &str) -> Server {
    Server::launch().volatile().arguments(arguments).start()
}

fn wait_for_count(observer: &mut Client, name: &str, count: i64) {
    wait_until(name, || observer.info_number(name) == count);
}

#[test]
fn a_client_beyond_maxclients_is_told_so_until_another_leaves() {
    let server = Server::volatile();
    let (mut operator, mut second) = (server.client(), server.client());
    second.must("PING");
    wait_for_count(&mut operator, "connected_clients", 2);
    operator.must("CONFIG SET maxclients 2");
    assert_eq!(server.client().receive_until_closed(), b"-ERR max number of clients reached\r\n");
    assert_eq!(operator.info_number("rejected_connections"), 1);
    drop(second);
    wait_for_count(&mut operator, "connected_clients", 1);
    server.client().transcript("PING => +PONG");
}

#[test]
fn timeout_closes_an_idle_client_but_not_one_that_waits_or_listens() {
    let server = Server::volatile();
    let [mut blocked, mut subscriber, mut idle] = [(); 3].map(|()| server.client());
    blocked.send("BLPOP queue 0");
    wait_for_count(&mut idle, "blocked_clients", 1);
    subscriber.must("SUBSCRIBE news");
    // The other two have been silent for longer than this one, so they would be closed no later.
    idle.must("CONFIG SET timeout 1");
    assert_eq!(idle.receive_until_closed(), b"");
    server.client().transcript("CONFIG SET timeout 0 => +OK");
    server.client().transcript("RPUSH queue job => 1\nPUBLISH news hi => 1");
    blocked.transcript(r#"=> ["queue", "job"]"#);
    subscriber.transcript("=> [\"message\", \"news\", \"hi\"]\nPING => [\"pong\", \"\"]");
}

#[test]
fn a_client_is_closed_when_its_input_passes_the_query_buffer_limit() {
    let server = server_with("--client-query-buffer-limit 1mb");
    let (mut client, mut observer) = (server.client(), server.client());
    // The server may close the connection before all of it is written.
    _ = client.try_send_raw(words!["SET", "k", "v".repeat(4 << 20)].encode());
    assert_eq!(client.receive_until_closed(), b"");
    assert_eq!(observer.info_number("client_query_buffer_limit_disconnections"), 1);
    observer.transcript("GET k => nil");
}

#[test]
fn queued_commands_count_against_the_query_buffer_limit() {
    let server = server_with("--client-query-buffer-limit 1mb");
    let mut client = server.client();
    client.must("MULTI");
    let request = words!["SET", "k", "v".repeat(100_000)];
    let accepted = (0..20).take_while(|_| client.try_call(&request).is_ok()).count();
    assert!((9..=10).contains(&accepted), "{accepted} were queued");
}

#[test]
fn a_claimed_length_takes_no_memory() {
    let server = Server::volatile();
    let (mut client, mut observer) = (server.client(), server.client());
    let before = observer.info_number("used_memory");
    client.send_raw("*2000000000\r\n$500000000\r\nabc");
    wait_until("the bytes to be read", || observer.must("CLIENT LIST").text().contains("qbuf=28 "));
    assert!(observer.info_number("used_memory") < before + (1 << 20));
}

#[test]
fn requests_are_small_until_a_client_has_authenticated() {
    let server = server_with("--requirepass secret");
    for (request, what) in [("*11\r\n", "multibulk"), ("*1\r\n$16385\r\n", "bulk")] {
        let mut client = server.client();
        client.send_raw(request);
        client.transcript(format!("=> -ERR Protocol error: unauthenticated {what} length"));
        assert_eq!(client.receive_until_closed(), b"");
    }
    server.client().must_all([words!["AUTH", "secret"], words!["SET", "k", "v".repeat(20_000)]]);
}

#[test]
fn a_client_that_reads_no_replies_is_closed_at_the_hard_or_the_soft_limit() {
    for limit in ["normal 4mb 0 0", "normal 0 4mb 1"] {
        let server = Server::volatile();
        let (mut client, mut observer) = (server.client(), server.client());
        observer.must(["CONFIG", "SET", "client-output-buffer-limit", limit]);
        observer.must(words!["SET", "k", "v".repeat(1 << 20)]);
        client.send_raw("GET k\r\n".repeat(40));
        wait_for_count(&mut observer, "client_output_buffer_limit_disconnections", 1);
        assert!(client.receive_until_closed().len() < 40 << 20);
    }
}

#[test]
fn a_subscriber_or_a_monitor_that_falls_behind_is_closed() {
    for listen in ["SUBSCRIBE news", "MONITOR"] {
        let server = Server::volatile();
        let (mut listener, mut publisher) = (server.client(), server.client());
        publisher.must(["CONFIG", "SET", "client-output-buffer-limit", "pubsub 1mb 0 0"]);
        listener.must(listen);
        let closed = wait_for("the listener to be closed", || {
            publisher.must(words!["PUBLISH", "news", "m".repeat(500_000)]);
            let closed = publisher.info_number("client_output_buffer_limit_disconnections");
            (closed > 0).then_some(closed)
        });
        assert_eq!(closed, 1);
        listener.receive_until_closed();
    }
}
