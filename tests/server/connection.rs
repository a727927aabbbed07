//! `HELLO`, `CLIENT` and the other commands on a connection.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::support::replication::{follow, node};
use crate::support::{Client, Server, wait_until};

fn id(client: &mut Client) -> i64 {
    client.must("CLIENT ID").integer()
}

fn own_field(client: &mut Client, name: &str) -> String {
    let line = client.must("CLIENT INFO");
    let mut fields = line.text().split_whitespace().filter_map(|field| field.split_once('='));
    fields.find(|field| field.0 == name).expect("the field").1.to_owned()
}

fn wait_until_blocked(observer: &mut Client, count: i64) {
    wait_until("clients to block", || observer.info_number("blocked_clients") == count);
}

#[test]
fn ping_echo_and_select_answer_as_in_redis() {
    Server::volatile().client().transcript(
        r#"
        PING      => +PONG
        PING hi   => "hi"
        PING a b  => -ERR wrong number of arguments for 'ping' command
        ECHO hi   => "hi"
        SET k v   => +OK
        SELECT 15 => +OK
        GET k     => nil
        SELECT 16 => -ERR DB index is out of range
        SELECT x  => -ERR value is not an integer or out of range
        LOLWUT    => "amberkv ... Redis ver. 8.8.0\n"
        "#,
    );
}

#[test]
fn time_is_the_system_clock() {
    let server = Server::volatile();
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64();
    let (before, time, after) = (now(), server.client().must("TIME"), now());
    let seconds = time.items()[0].float() + time.items()[1].float() / 1e6;
    assert!((before - 0.1..after + 0.1).contains(&seconds), "{time}");
}

#[test]
fn hello_gives_seven_fields_in_order_and_changes_nothing_when_refused() {
    let server = Server::volatile();
    let mut client = server.client();
    let id = id(&mut client);
    client.transcript(format!(
        r#"
        HELLO 2 => ["server", "redis", "version", "8.8.0", "proto", 2, "id", {id}, "mode", "standalone", "role", "master", "modules", []]
        HELLO 4                   => -NOPROTO unsupported protocol version
        HELLO x                   => -ERR Protocol version is not an integer or out of range
        HELLO 3 SETNAME a AUTH u  => -ERR Syntax error in HELLO option 'AUTH'
        HELLO 3 SETNAME "a b"     => -ERR Client names cannot contain spaces, ...
        CLIENT GETNAME            => nil
        HELLO 3 SETNAME web => {{"server": "redis", "version": "8.8.0", "proto": 3, "id": {id}, "mode": "standalone", "role": "master", "modules": []}}
        HELLO                     => {{..."proto": 3...}}
        CLIENT GETNAME            => "web"
        "#
    ));
}

#[test]
fn hello_authenticates_before_it_does_anything_else() {
    let server = Server::launch().volatile().arguments("--requirepass secret").start();
    server.client().transcript(
        r#"
        HELLO 3                     => -NOAUTH HELLO must be called with the client already ...
        HELLO 3 AUTH default wrong  => -WRONGPASS ...
        HELLO 3 AUTH default secret => {..."proto": 3...}
        GET k                       => null
        RESET                       => +RESET
        GET k                       => -NOAUTH ...
        "#,
    );
}

#[test]
fn quit_answers_and_runs_nothing_after_it() {
    let server = Server::volatile();
    let mut client = server.client();
    client.send_raw("MULTI\r\nQUIT\r\nEXEC\r\nSET k v\r\n");
    assert_eq!(client.receive_until_closed(), b"+OK\r\n+OK\r\n");
    server.client().transcript("GET k => nil");
}

#[test]
fn reset_returns_a_connection_to_its_first_state() {
    Server::volatile().client().resp3().transcript(
        r#"
        SELECT 2           => +OK
        CLIENT SETNAME a   => +OK
        CLIENT NO-TOUCH ON => +OK
        CLIENT NO-EVICT ON => +OK
        WATCH k            => +OK
        CLIENT INFO        => verbatim("... name=a ... flags=eT db=2 ... watch=1 ... resp=3 ...")
        MULTI              => +OK
        RESET              => +RESET
        CLIENT INFO        => "... name= ... flags=N db=0 ... multi=-1 watch=0 ... resp=2 ..."
        "#,
    );
}

#[test]
fn names_and_libraries_cannot_break_the_client_list() {
    Server::volatile().client().transcript(
        r#"
        CLIENT SETINFO lib-name x      => +OK
        CLIENT SETINFO LIB-VER 1.2     => +OK
        CLIENT SETINFO lib-name "a\nb" => -ERR lib-name cannot contain spaces, newlines or ...
        CLIENT SETINFO colour red      => -ERR Unrecognized option 'colour'
        CLIENT SETNAME "a b"           => -ERR Client names cannot contain spaces, newlines or ...
        CLIENT INFO                    => "... name= ... lib-name=x lib-ver=1.2 ...\n"
        "#,
    );
}

#[test]
fn client_list_has_a_line_with_a_name_for_every_connection() {
    let server = Server::volatile();
    let (mut first, mut second) = (server.client(), server.client());
    let (one, two) = (id(&mut first), id(&mut second));
    wait_until("only these two", || first.info_number("connected_clients") == 2);
    second.must("CLIENT SETNAME worker");
    first.transcript(format!(
        r#"
        CLIENT LIST => "id={one} addr=127.0.0.1:... name= ... cmd=client|list ...\nid={two} ... name=worker ...\n"
        CLIENT LIST ID {two} 999 => "id={two} ...\n"
        CLIENT LIST TYPE replica => ""
        CLIENT LIST TYPE other   => -ERR Unknown client type 'other'
        CLIENT LIST ID x         => -ERR Invalid client ID
        CLIENT LIST all          => -ERR syntax error
        "#
    ));
}

#[test]
fn client_kill_closes_those_that_match_every_filter() {
    let server = Server::volatile();
    let [mut caller, mut by_address, mut by_id, mut other] = [(); 4].map(|()| server.client());
    let (address, number) = (own_field(&mut by_address, "addr"), id(&mut by_id));
    let local = own_field(&mut other, "laddr");
    wait_until("only these four", || caller.info_number("connected_clients") == 4);
    caller.transcript(format!(
        "
        CLIENT KILL {address}                  => +OK
        CLIENT KILL {address}                  => -ERR No such client
        CLIENT KILL ID {number} TYPE pubsub    => 0
        CLIENT KILL ID {number} MAXAGE 1000    => 0
        CLIENT KILL ID {number} USER default   => 1
        CLIENT KILL ID 0                       => -ERR client-id should be greater than 0
        CLIENT KILL USER nobody                => -ERR No such user 'nobody'
        CLIENT KILL TYPE normal SKIPME         => -ERR syntax error
        CLIENT KILL LADDR {local}              => 1
        CLIENT KILL TYPE normal SKIPME no      => 1
        "
    ));
    for mut client in [caller, by_address, by_id, other] {
        assert_eq!(client.receive_until_closed(), b"");
    }
}

#[test]
fn client_reply_silences_one_reply_or_all() {
    let server = Server::volatile();
    let mut client = server.client();
    client.send_raw("CLIENT REPLY SKIP\r\nECHO a\r\nECHO b\r\n");
    client.send_raw("CLIENT REPLY OFF\r\nSET k v\r\nCLIENT REPLY SKIP\r\nNOPE\r\nPING\r\n");
    client.transcript("=> \"b\"\nCLIENT REPLY ON => +OK\nGET k => \"v\"");
}

#[test]
fn a_write_pause_holds_writes_until_it_is_lifted() {
    let server = Server::volatile();
    let (mut operator, mut writer) = (server.client(), server.client());
    operator.must("CLIENT PAUSE 600000 WRITE");
    writer.send("SET k v");
    wait_until_blocked(&mut operator, 1);
    operator.transcript(
        "
        GET k             => nil
        CLIENT PAUSE -1   => -ERR timeout is negative
        CLIENT PAUSE 1 x  => -ERR CLIENT PAUSE mode must be WRITE or ALL
        CLIENT UNPAUSE    => +OK
        ",
    );
    writer.transcript("=> +OK");
}

#[test]
fn a_full_pause_holds_everything_until_its_time_is_up() {
    const PAUSE: Duration = Duration::from_millis(200);
    let server = Server::volatile();
    let (mut client, start) = (server.client(), SystemTime::now());
    client.transcript(format!("CLIENT PAUSE {} => +OK\nPING => +PONG", PAUSE.as_millis() + 5));
    assert!(start.elapsed().unwrap() >= PAUSE);
}

#[test]
fn client_unblock_ends_a_blocking_command_as_a_timeout_or_an_error() {
    let server = Server::volatile();
    let (mut operator, mut waiter) = (server.client(), server.client());
    let number = id(&mut waiter);
    for (reason, reply) in [("", "nil-array"), ("ERROR", "-UNBLOCKED client unblocked via ...")] {
        operator.transcript(format!("CLIENT UNBLOCK {number} => 0"));
        waiter.send("BLPOP queue 0");
        wait_until_blocked(&mut operator, 1);
        operator.transcript(format!("CLIENT UNBLOCK {number} {reason} => 1"));
        waiter.transcript(format!("=> {reply}\nPING => +PONG"));
    }
}

#[test]
fn cluster_and_module_commands_answer_as_on_a_standalone_server() {
    Server::volatile().client().transcript(
        "
        CLUSTER SLOTS    => -ERR This instance has cluster support disabled
        CLUSTER nope     => -ERR unknown subcommand 'nope'. Try CLUSTER HELP.
        READONLY         => -ERR This instance has cluster support disabled
        ASKING           => -ERR This instance has cluster support disabled
        MODULE LIST      => []
        MODULE LOAD a.so => -ERR MODULE command not allowed. ...
        ",
    );
}

#[test]
fn client_kill_takes_the_filters_of_client_list() {
    let server = Server::volatile();
    let [mut admin, mut kept, mut killed] = [(); 3].map(|()| server.client());
    kept.must_all(["CLIENT SETNAME worker", "SELECT 1"]);
    killed.must("CLIENT SETNAME worker");
    let number = id(&mut killed);
    admin.transcript(format!(
        r#"
        CLIENT LIST NAME worker NOT-DB 1  => "id={number} ...\n"
        CLIENT KILL NAME worker IDLE 1000 => 0
        CLIENT KILL NAME worker NOT-DB 1  => 1
        "#
    ));
    assert_eq!(killed.receive_until_closed(), b"");
    wait_until("an idle second", || !admin.must("CLIENT LIST IDLE 1 DB 1").text().is_empty());
}

#[test]
fn hello_and_info_name_the_availability_zone() {
    Server::with("--availability-zone eu-1a").client().transcript(
        r#"
        HELLO 3     => {..."modules": [], "availability_zone": "eu-1a"}
        CONFIG SET availability-zone "a\r\nrole:b" => +OK
        INFO server => verbatim("...availability_zone:a  role:b\r\n...")
        "#,
    );
}

#[test]
fn a_replica_redirects_only_a_client_that_has_asked_for_that() {
    let (primary, server) = (node(""), node(""));
    let (mut client, mut plain, port) = (server.client(), server.client(), primary.port());
    client.must_all(["CLIENT CAPA redirect", "SET k v", "MULTI", "SET k w"]);
    let mut waiter = server.client();
    waiter.must("CLIENT CAPA redirect");
    waiter.send("BLPOP q 0");
    assert!(waiter.is_unanswered(&mut plain));
    follow(&server, port);
    waiter.transcript(format!("=> -REDIRECT 127.0.0.1:{port}"));
    client.transcript(format!(
        r##"
        EXEC                       => -REDIRECT 127.0.0.1:{port}
        EXEC                       => -ERR EXEC without MULTI
        GET k                      => -REDIRECT 127.0.0.1:{port}
        EVAL "#!lua\nreturn 1" 0   => -REDIRECT 127.0.0.1:{port}
        READONLY                   => +OK
        GET missing                => nil
        SET k v                    => -REDIRECT 127.0.0.1:{port}
        CLIENT INFO                => "... flags=r ... capa=r\n"
        "##
    ));
    plain.transcript("SET k v => -READONLY ... \n GET missing => nil");
}
