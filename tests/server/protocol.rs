//! Requests as bytes on a socket: well formed, malformed, split, huge and cut short.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpStream};

use crate::support::{Client, DEADLINE, Server, Value, Words, wait_until, words};

#[test]
fn a_malformed_request_gets_its_error_and_closes_only_that_connection() {
    let server = Server::volatile();
    let mut bystander = server.client();
    let endless = "1".repeat(64 * 1024 + 1);
    for (request, error) in [
        ("*x\r\n", "invalid multibulk length"),
        ("*3000000000\r\n", "invalid multibulk length"),
        ("*1\r\n$-5\r\n", "invalid bulk length"),
        ("*1\r\n$2000000000\r\n", "invalid bulk length"),
        ("*1\r\n$four\r\n", "invalid bulk length"),
        ("*1\r\n+PING\r\n", "expected '$', got '+'"),
        ("ECHO \"open\r\n", "unbalanced quotes in request"),
        (&endless, "too big inline request"),
        (&format!("*{}", &endless[1..]), "too big mbulk count string"),
        (&format!("*1\r\n${}", &endless[1..]), "too big bulk count string"),
    ] {
        let mut client = server.client();
        client.send_raw(format!("PING\r\n{request}"));
        let replies = String::from_utf8(client.receive_until_closed()).unwrap();
        assert_eq!(replies, format!("+PONG\r\n-ERR Protocol error: {error}\r\n"));
        bystander.transcript("PING => +PONG");
    }
}

#[test]
fn unknown_commands_and_wrong_arities_leave_the_connection_open() {
    Server::volatile().client().transcript(
        r#"
        NOPE a "b\r\n+OK" => -ERR unknown command 'NOPE', with args beginning with: 'a' 'b  +OK'...
        CLIENT nope       => -ERR unknown subcommand 'nope'. Try CLIENT HELP.
        GET               => -ERR wrong number of arguments for 'get' command
        CLIENT            => -ERR wrong number of arguments for 'client' command
        CLIENT ID 1       => -ERR wrong number of arguments for 'client|id' command
        pInG              => +PONG
        "#,
    );
}

#[test]
fn inline_commands_take_quotes_and_empty_requests_are_skipped() {
    let server = Server::volatile();
    let mut client = server.client();
    client.send_raw("\r\n*0\r\n*-1\r\nSET  k \"a b\\x00\\n\"\nGET 'k'\r\n");
    client.transcript("=> +OK\n=> \"a b\\x00\\n\"\nPING => +PONG");
}

#[test]
fn keys_and_values_hold_any_bytes() {
    let server = Server::volatile();
    let mut client = server.client();
    let bytes: Vec<u8> = (0..=255).chain(*b"\r\n$1\r\n").collect();
    client.must(words!["SET", bytes, bytes]);
    assert_eq!(client.call(words!["GET", bytes]), Value::bulk(&bytes));
    client.transcript("SET '' '' => +OK\nGET '' => \"\"");
}

#[test]
fn a_request_may_arrive_one_byte_at_a_time() {
    let server = Server::volatile();
    let (mut client, mut observer) = (server.client(), server.client());
    let list = format!("CLIENT LIST ID {}", client.must("CLIENT ID").integer());
    let requests = [&Words::from("SET key a-longer-value").encode()[..], b"GET key\r\n"].concat();
    for (sent, byte) in (Words::from("CLIENT ID").encode().len() + 1..).zip(requests) {
        client.send_raw([byte]);
        wait_until("the byte to be read", || {
            observer.must(list.as_str()).text().contains(&format!(" tot-net-in={sent} "))
        });
    }
    client.transcript("=> +OK\n=> \"a-longer-value\"");
}

#[test]
fn a_client_that_has_stopped_sending_still_gets_its_replies() {
    let server = Server::start();
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, server.port())).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    let requests = "SET k v\r\n".repeat(5000) + "GET k\r\n*2\r\n$3\r\nDEL\r\n$1\r\n";
    stream.write_all(requests.as_bytes()).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    let mut replies = String::new();
    stream.read_to_string(&mut replies).unwrap();
    assert!(replies == "+OK\r\n".repeat(5000) + "$1\r\nv\r\n", "got {} bytes", replies.len());
    server.client().transcript(r#"GET k => "v""#);
}

#[test]
fn a_unix_socket_serves_the_same_data_and_is_removed_at_exit() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket");
    let mut server = Server::launch().volatile().arguments(words!["--unixsocket", path]).start();
    Client::unix(&path).transcript("SET k v => +OK\nCLIENT INFO => \"... flags=U ...\"");
    server.client().transcript(r#"GET k => "v""#);
    server.terminate();
    assert!(!path.exists());
}

#[test]
fn the_redis_crate_works_in_both_protocols() {
    let server = Server::volatile();
    for protocol in ["resp2", "resp3"] {
        let url = format!("redis://127.0.0.1:{}/3?protocol={protocol}", server.port());
        let connection = &mut redis::Client::open(url).unwrap().get_connection().unwrap();
        let mut transaction = redis::pipe();
        transaction.atomic().set("k", protocol).ignore().get("k").get("missing");
        let replies: (String, Option<String>) = transaction.query(connection).unwrap();
        assert_eq!(replies, (protocol.into(), None));
        let info: redis::InfoDict = redis::cmd("INFO").query(connection).unwrap();
        assert_eq!(info.get("db3"), Some("keys=1,expires=0,avg_ttl=0".to_owned()));
    }
}

#[test]
fn one_request_may_have_250_000_arguments() {
    let server = Server::volatile();
    let mut client = server.client();
    let elements = Words::from_iter((0..250_000).map(|number| number.to_string()));
    assert_eq!(client.call(Words::from("RPUSH list").and(elements)).integer(), 250_000);
    client.transcript(r#"LINDEX list -1 => "249999""#);
}

#[test]
fn thirty_megabytes_may_be_sent_before_any_reply_is_read() {
    const REQUESTS: usize = 30_000;
    let server = Server::volatile();
    let mut client = server.client();
    let message = "m".repeat(1000);
    client.send_raw(words!["ECHO", message].encode().repeat(REQUESTS));
    for _ in 0..REQUESTS {
        assert_eq!(client.receive(), Value::bulk(&message));
    }
}

#[test]
fn an_http_request_is_closed_before_its_body_runs() {
    let server = Server::volatile();
    for start in ["POST / HTTP/1.1", "PUT / HTTP/1.1"] {
        let mut client = server.client();
        client.send_raw(format!("{start}\r\nHost: localhost\r\n\r\nSET k v\r\n"));
        client.receive_until_closed();
        server.client().transcript("GET k => nil");
    }
}
