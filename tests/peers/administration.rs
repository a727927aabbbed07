//! The commands on users, clients and monitoring, against the peer that has each.

use std::collections::BTreeSet;
use std::fs;

use tempfile::TempDir;

use crate::support::{Client, Peer, Server, Value, words};

/// Sends each request to amberkv and to the peer, and compares what `shown` makes of the replies.
/// Requests are parted by `|` or by lines.
#[track_caller]
fn compare(clients: &mut [Client; 2], requests: &str, shown: fn(Value) -> String) {
    for request in requests.split(['\n', '|']).map(str::trim).filter(|it| !it.is_empty()) {
        let [ours, theirs] = clients.each_mut().map(|client| shown(client.call(request)));
        assert_eq!(ours, theirs, "{request}");
    }
}

fn whole(reply: Value) -> String {
    reply.to_string()
}

fn connect(servers: &[Server; 2]) -> [Client; 2] {
    servers.each_ref().map(Server::client)
}

#[test]
fn rules_on_databases_are_read_and_enforced_as_by_valkey() {
    let servers = [Server::volatile(), Peer::Valkey91.start()];
    let (admins, users) = (&mut connect(&servers), &mut connect(&servers));
    for rule in
        "db= db=, db=1, db=1,,2 db=a db=-1 db=-0 DB=16 db=2147483648 db=99999999999999999999 \
                 db=01 db=+1 db=1-3 db=* db db=3,1,1 resetdbs (db=1)"
            .split(' ')
    {
        compare(
            admins,
            &format!("ACL SETUSER r db=9 | ACL SETUSER r {rule} | ACL GETUSER r"),
            whole,
        );
    }
    compare(admins, "ACL SETUSER u on nopass +@all ~* &* db=1,2", whole);
    let requests = r#"
        AUTH u x | PING | GET k | SET k v | DBSIZE | KEYS * | SCAN 0 | FLUSHDB | WATCH k
        EVAL "return 1" 0 | FUNCTION FLUSH | SPUBLISH a b | SWAPDB 1 2 | SELECT 0 | SELECT 99 | SELECT x
        MULTI | SELECT 0 | EXEC | MULTI | GET k | EXEC | MULTI | SELECT 99 | SELECT 1 | GET k | EXEC
        SET k v | MOVE k 0 | MOVE k x | MOVE k 99 | COPY k db | COPY k j DB 0 | COPY k j DB 99
        COPY k j DB | COPY k j DB 2 | MOVE k 2 | SWAPDB 0 1 | SWAPDB 1 3 | SWAPDB 0 99 | FLUSHALL
        EVAL "return redis.pcall('select', 0)" 0 | EVAL "return redis.acl_check_cmd('move', 'k', 0)" 0
        FLUSHDB | MULTI | SELECT 2 | GET k
    "#;
    compare(users, requests, whole);
    compare(admins, "ACL SETUSER u db=1", whole);
    compare(users, "EXEC", whole);
    compare(admins, "ACL LOG 100", |log| {
        let fields = |it: &Value| {
            ["count", "reason", "context", "object"].map(|name| it.field(name).to_string())
        };
        format!("{:?}", Vec::from_iter(log.items().iter().map(fields)))
    });
    let requests = r#"
        ACL DRYRUN u GET k | ACL DRYRUN u SELECT 0 | ACL DRYRUN u flushall | ACL DRYRUN u SWAPDB 1 3
        SELECT 1 | ACL DRYRUN u GET k | ACL DRYRUN u MOVE k 3 | ACL DRYRUN u COPY k j DB 3
        ACL SETUSER s +@all ~a* db=1 "(+get ~b* db=2)" | ACL DRYRUN s GET a | ACL DRYRUN s GET b
        SELECT 2 | ACL DRYRUN s GET a | ACL DRYRUN s GET b | ACL DRYRUN s SET b v
        SELECT 3 | ACL DRYRUN s GET a | ACL DRYRUN r GET a
        ACL SETUSER u db=0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15 | ACL DRYRUN u FLUSHALL
        ACL SETUSER u db=0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,16 | ACL DRYRUN u FLUSHALL
    "#;
    compare(admins, requests, whole);
}

#[test]
fn an_acl_file_goes_from_valkey_through_amberkv_to_either_peer() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("users.acl");
    fs::write(&path, "user a on nopass ~k* +get (+set ~j*)\nuser b db=1 (resetdbs)\n").unwrap();
    let with_file = || words!["--aclfile", path];
    let valkey = Peer::Valkey91.launch().arguments(with_file()).start();
    let users = valkey.client().must_all(["ACL SAVE", "ACL LIST"]);
    let server = Server::with(with_file());
    server.client().must("ACL SAVE");
    assert_eq!(valkey.client().must_all(["ACL LOAD", "ACL LIST"]), users);

    server.client().must_all(["ACL DELUSER b", "ACL SAVE"]);
    let redis = Peer::Redis88.launch().arguments(with_file()).start();
    compare(&mut [server.client(), redis.client()], "ACL LIST | ACL GETUSER a", whole);
}

#[test]
fn client_filters_choose_the_connections_that_they_do_in_valkey() {
    let servers = [Server::volatile(), Peer::Valkey91.start()];
    let (admins, others) = (&mut connect(&servers), &mut connect(&servers));
    compare(
        admins,
        "CLIENT SETNAME admin | CLIENT IMPORT-SOURCE on | CLIENT IMPORT-SOURCE x",
        whole,
    );
    let requests = "
        CLIENT SETNAME other | SELECT 2 | CLIENT SETINFO lib-name py | CLIENT CAPA x REDIRECT | READONLY
        CONFIG SET import-mode yes | CLIENT IMPORT-SOURCE x | CLIENT IMPORT-SOURCE on
    ";
    compare(others, requests, whole);
    let filters = r#"
        NOT-ID 999 | NOT-ID 0 | NOT-ID | ID 998 999 NAME other | TYPE | NOT-TYPE x | NOT-TYPE normal
        TYPE pubsub TYPE normal | NOT-TYPE normal NOT-TYPE pubsub | NOT-USER x | NOT-USER default
        SKIPME yes | SKIPME x | MAXAGE 0 | MAXAGE x | IDLE 0 | IDLE x | IDLE 500 | NOT-IDLE 1
        FLAGS N | FLAGS rI | FLAGS rN | FLAGS q | FLAGS "" | NOT-FLAGS rx | NOT-FLAGS N | NOT-FLAGS q
        NAME other | NAME OTHER | NAME "" | NOT-NAME other | LIB-NAME py | LIB-NAME "" | NOT-LIB-NAME py
        LIB-VER 1 | NOT-LIB-VER 1 | DB 2 | DB x | DB 16 | DB -1 | NOT-DB 2 | not-db 16 | NOT-DB x
        CAPA r | CAPA x | NOT-CAPA r | NOT-CAPA x | IP 127.0.0.1 | IP 127.0.0 | NOT-IP 127.0.0.1
        NOT-ADDR x | NOT-LADDR x | ADDR x | DB 2 NAME admin | what | what ever
    "#;
    for filter in filters.trim().split(['\n', '|']) {
        compare(admins, &format!("CLIENT LIST {filter}"), |reply| match reply.is_error() {
            true => reply.to_string(),
            false => reply.text().split(' ').filter(|it| it.starts_with("name=")).collect(),
        });
    }
    compare(admins, "CLIENT KILL ID 998 999 | CLIENT KILL NOT-DB 2 | CLIENT KILL CAPA r", whole);
}

#[test]
fn a_replica_redirects_the_commands_that_valkey_does() {
    let (primary, servers) = (Server::volatile(), [Server::volatile(), Peer::Valkey91.start()]);
    let clients = &mut connect(&servers);
    compare(clients, &format!("REPLICAOF 127.0.0.1 {}", primary.port()), whole);
    let requests = r#"
        CLIENT CAPA redirect | GET k | SET k v | PING | DBSIZE | FLUSHALL | PUBLISH a b | WATCH k
        EVAL "return 1" 1 k | EVAL_RO "return 1" 1 k | MULTI | GET k | EXEC
        READONLY | GET k | SET k v | MULTI | GET k | EXEC | READWRITE | GET k
        READONLY | RESET | GET k | REPLICAOF NO ONE | GET k
    "#;
    compare(clients, requests, whole);
}

#[test]
fn the_command_log_has_the_sizes_and_errors_that_valkey_gives() {
    let servers = [Server::volatile(), Peer::Valkey91.start()];
    let clients = &mut connect(&servers);
    let requests = "
        COMMANDLOG GET -2 slow | COMMANDLOG GET x y | COMMANDLOG GET 1 y | COMMANDLOG LEN y
        COMMANDLOG RESET y | CONFIG SET commandlog-request-larger-than 43 commandlog-reply-larger-than 23
        SET a 0123456789abcde | GET a | SET a 0123456789abcdef | GET a
    ";
    compare(clients, requests, whole);
    for (log, count) in [("large-reply", -1), ("LARGE-REQUEST", 2), ("large-request", 0)] {
        compare(clients, &format!("COMMANDLOG GET {count} {log}"), |entries| {
            let shown = |it: &Value| [0, 2, 3, 5].map(|at| it.items()[at].to_string());
            format!("{:?}", Vec::from_iter(entries.items().iter().map(shown)))
        });
    }
}

#[test]
fn hotkeys_takes_the_options_and_counts_the_bytes_that_redis_does() {
    let servers = [Server::volatile(), Peer::Redis88.start()];
    let clients = &mut connect(&servers);
    let options = "
        | METRICS | METRICS 1 | METRICS 0 CPU | METRICS x CPU | METRICS 3 CPU NET CPU | METRICS 2 CPU
        METRICS 2 CPU cpu | METRICS 2 NET NET | METRICS 1 FOO | METRICS 2 CPU FOO | METRICS 1 CPU NET
        COUNT 5 METRICS 1 CPU | METRICS 1 CPU COUNT | METRICS 1 CPU COUNT 0 | METRICS 1 CPU COUNT 65
        METRICS 1 CPU DURATION 0 | METRICS 1 CPU DURATION 1000000 | METRICS 1 CPU DURATION 1000001
        METRICS 1 CPU SAMPLE 0 | METRICS 1 CPU SAMPLE 2147483648 | METRICS 1 CPU SLOTS 1 1
        METRICS 1 CPU SLOTS | METRICS 1 NET sample 2 count 64
    ";
    // Times differ from run to run.
    let untimed = |reply: Value| {
        let fields = reply.items()[0].pairs().into_iter().map(|(name, value)| {
            let is_time = name.text().ends_with("-us") || name.text().ends_with("-ms");
            if is_time { name.to_string() } else { format!("{name}: {value}") }
        });
        Vec::from_iter(fields).join(", ")
    };
    for options in options.trim().split(['\n', '|']) {
        let requests =
            format!("HOTKEYS START {options} | HOTKEYS STOP | HOTKEYS RESET | HOTKEYS GET");
        compare(clients, &requests, whole);
    }
    for (protocol, metrics) in [(2, "2 NET CPU"), (3, "1 NET"), (3, "1 CPU")] {
        compare(clients, &format!("HELLO {protocol}"), |_| String::new());
        let requests = format!(
            r#"HOTKEYS START METRICS {metrics} COUNT 3 | HOTKEYS START | HOTKEYS RESET
            SET a 1234567890 | MSET b 1 c 2 | GET c | PING | EVAL "return redis.call('get', 'e')" 1 f"#
        );
        compare(clients, &requests, whole);
        compare(clients, "HOTKEYS GET", untimed);
        compare(clients, "HOTKEYS STOP", whole);
        compare(clients, "HOTKEYS GET", untimed);
    }
}

#[test]
fn key_sizes_are_those_that_redis_counts() {
    let servers = [Server::volatile(), Peer::Redis88.start()];
    let requests = r#"
        SET a "" | SET b 123 | SETRANGE c 1023 x | SETRANGE d 3000000 x | SADD s 1 2 3 4 | ZADD z 1 a
        XADD x 1 a b | RPUSH l 1 2 3 | SELECT 3 | HSET h a b | INFO keysizes
    "#;
    compare(&mut connect(&servers), requests, whole);
}

#[test]
fn every_field_of_info_that_is_not_our_own_is_one_that_a_peer_has() {
    const OWN: &[&str] = &["amberkv_", "memory_ceiling", "rdb_last_freeze_usec"];
    let names = |server: Server| {
        let info = server.client().must("INFO");
        BTreeSet::from_iter(
            info.text().lines().filter_map(|it| Some(it.split_once(':')?.0.to_owned())),
        )
    };
    let threaded =
        |launch: crate::support::Launch| launch.volatile().arguments("--io-threads 3").start();
    let theirs = &names(threaded(Peer::Redis88.launch())) | &names(Peer::Valkey91.start());
    let mut unknown = &names(threaded(Server::launch())) - &theirs;
    unknown.retain(|name| !OWN.iter().any(|own| name.starts_with(own)));
    assert_eq!(unknown, BTreeSet::new());
}
