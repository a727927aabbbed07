//! MIGRATE between two instances, and to targets that refuse, stall or die.

use std::io::{BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use crate::support::certificates::Certificates;
use crate::support::replication::{Cable, node, replica_of};
use crate::support::{Port, Server, Value, Words, contents, populate, words};

fn migrate_to(port: u16, rest: impl Into<Words>) -> Words {
    words!["MIGRATE", "127.0.0.1", port].and(rest)
}

#[test]
fn every_type_moves_small_and_large_and_stays_moved() {
    let (mut source, mut target) = (Server::start(), Server::start());
    let mut client = source.client();
    populate(&mut client);
    client.must_all([
        "XADD stream 1-1 f v",
        "XGROUP CREATE stream g 0",
        "XREADGROUP GROUP g c STREAMS stream >",
    ]);
    client.must_all((0..10_000).map(|number| words!["SET", number, number]));
    let expected = contents(&mut client);
    for db in [0, 9] {
        let keys: Vec<_> =
            expected.keys().filter(|(home, _)| *home == db).map(|(_, key)| key).collect();
        client.must(words!["SELECT", db]);
        assert_eq!(
            client.must(migrate_to(target.port(), words!["", db, 20_000, "KEYS"]).and(keys)),
            Value::ok()
        );
    }
    assert_eq!(client.info_number("migrate_cached_sockets"), 1);
    source.restart();
    target.restart();
    assert!(contents(&mut source.client()).is_empty());
    assert_eq!(contents(&mut target.client()).difference(&expected, Duration::from_secs(20)), None);
}

#[test]
fn exactly_the_keys_that_the_target_accepts_are_deleted() {
    let (source, target) = (Server::volatile(), Server::with("--requirepass secret"));
    let (port, mut there) = (target.port(), target.client());
    there.must_all(["AUTH secret", "SET b theirs"]);
    source.client().transcript(format!(r#"
        MSET a 1 b 2 c 3 d 4 => +OK
        MIGRATE 127.0.0.1 {port} none 0 5000 => +NOKEY
        MIGRATE 127.0.0.1 {port} a 0 5000 KEYS b => -ERR When using MIGRATE KEYS option...
        MIGRATE 127.0.0.1 {port} a 0 5000 AUTH wrong => -ERR Target instance replied with error: WRONGPASS ...
        MIGRATE 127.0.0.1 {port} a 99 5000 AUTH secret => -ERR Target instance replied with error: ERR DB index ...
        MIGRATE 127.0.0.1 {port} "" 0 5000 AUTH secret KEYS a b c c none => -ERR Target instance replied with error: BUSYKEY ...
        KEYS * => sorted ["b", "d"]
        MIGRATE 127.0.0.1 {port} d 0 5000 => -ERR Target instance replied with error: NOAUTH ...
        MIGRATE 127.0.0.1 {port} b 0 5000 COPY REPLACE AUTH2 default secret => +OK
        MULTI => +OK
        MIGRATE 127.0.0.1 {port} d 0 5000 AUTH secret => +QUEUED
        KEYS * => +QUEUED
        EXEC => [+OK, ["b"]]
    "#));
    there.transcript(r#"MGET a b c d => ["1", "2", "3", "4"]"#);
}

#[test]
fn a_key_stays_when_the_target_is_absent_too_small_or_the_server_itself() {
    let (source, small, nobody) =
        (Server::volatile(), Server::with("--proto-max-bulk-len 1mb"), Port::reserve());
    let mut client = source.client();
    let mut random = fastrand::Rng::with_seed(1);
    client.must(words!["SET", "big", (0..3_000_000).map(|_| random.u8(..)).collect::<Vec<_>>()]);
    for (port, db) in
        [(nobody.number(), 0), (small.port(), 0), (source.port(), 0), (source.port(), 1)]
    {
        assert!(client.call(migrate_to(port, words!["big", db, 5000, "REPLACE"])).is_error());
        client.transcript("STRLEN big => 3000000");
    }
}

/// A target that answers only when the test does.
struct Puppet(BufReader<TcpStream>);

impl Puppet {
    fn accept(listener: &TcpListener) -> Self {
        let mut puppet = Self(BufReader::new(listener.accept().unwrap().0));
        puppet.accept_request();
        puppet
    }

    /// Answers `OK` to the next request, and returns its first argument.
    fn accept_request(&mut self) -> String {
        let request = Value::read(&mut self.0).unwrap();
        self.0.get_mut().write_all(b"+OK\r\n").unwrap();
        request.items()[1].text().to_owned()
    }
}

#[test]
fn thousands_of_keys_go_out_before_the_first_answer_and_the_connection_serves_again() {
    const KEYS: usize = 3000;
    let (source, listener) = (Server::volatile(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (port, mut mover) = (listener.local_addr().unwrap().port(), source.client());
    let keys = Words::from_iter((0..KEYS).map(|number| number.to_string()));
    mover.must_all((0..=KEYS).map(|number| words!["SET", number, "value"]));
    mover.send(migrate_to(port, words!["", 0, 20_000, "KEYS"]).and(keys));
    let mut puppet = Puppet::accept(&listener);
    for number in 0..KEYS {
        assert_eq!(Value::read(&mut puppet.0).unwrap().items()[1].text(), number.to_string());
    }
    puppet.0.get_mut().write_all(&b"+OK\r\n".repeat(KEYS)).unwrap();
    mover.transcript("=> +OK \n DBSIZE => 1");

    mover.send(migrate_to(port, words![KEYS, 0, 20_000]));
    assert_eq!(puppet.accept_request(), KEYS.to_string());
    mover.transcript("=> +OK \n DBSIZE => 0");
}

#[test]
fn a_plain_connection_is_not_reused_once_tls_is_asked_for() {
    let certificates = Certificates::generate();
    let source = Server::launch().volatile().arguments(certificates.arguments()).start();
    let target = Server::volatile();
    let port = target.port();
    source.client().transcript(format!(
        "MSET a 1 b 2                      => +OK
         MIGRATE 127.0.0.1 {port} a 0 5000 => +OK
         CONFIG SET tls-cluster yes        => +OK
         MIGRATE 127.0.0.1 {port} b 0 200  => -IOERR ..."
    ));
    target.client().transcript(r#"KEYS * => ["a"]"#);
}

#[test]
fn a_key_leaves_a_writable_replica() {
    let (primary, target) = (node(""), Server::volatile());
    let (replica, port) = (replica_of(&primary, "--replica-read-only no"), target.port());
    replica.client().transcript(format!(
        "SET k v => +OK \n MIGRATE 127.0.0.1 {port} k 0 5000 => +OK \n EXISTS k => 0"
    ));
    target.client().transcript(r#"GET k => "v""#);
}

#[test]
fn while_a_target_stalls_reads_go_on_and_writes_of_its_keys_wait() {
    let (source, listener) = (Server::volatile(), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = listener.local_addr().unwrap().port();
    let [mut mover, mut writer, mut bystander] = [(); 3].map(|()| source.client());
    for (timeout, dies) in [(20_000, true), (1500, false)] {
        mover.must("MSET a 1 b 2");
        mover.send(migrate_to(port, words!["", 0, timeout, "KEYS", "a", "b"]));
        let mut puppet = Puppet::accept(&listener);
        assert_eq!(puppet.accept_request(), "a");
        writer.send("APPEND a later");
        bystander.transcript("GET a => \"1\" \n SET other 1 => +OK");
        assert!(writer.is_silent_for(Duration::from_millis(50)));
        if dies {
            puppet.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
        }
        mover.transcript(r#"=> -IOERR ..."#);
        writer.transcript("=> 5 \n MGET a b => [\"later\", \"2\"]");
    }
}

#[test]
fn killing_either_side_midway_leaves_every_key_whole_on_at_least_one() {
    const KEYS: usize = 30_000;
    let value = |number: usize| format!("{number:0200}");
    for kills_source in [true, false] {
        let (mut source, mut target) = (Server::start(), Server::start());
        let mut client = source.client();
        client.must_all((0..KEYS).map(|number| words!["SET", number, value(number)]));
        let keys = Words((0..KEYS).map(|number| number.to_string().into_bytes()).collect());
        let mut watcher = target.client();
        let cable = Cable::to(&target);
        cable.allow(KEYS / 6 * "+OK\r\n".len());
        client.send(migrate_to(cable.port(), words!["", 0, 20_000, "KEYS"]).and(keys.clone()));
        cable.wait_until_stalled();
        assert!((1..KEYS as i64).contains(&watcher.must("DBSIZE").integer()));
        if !kills_source {
            target.kill();
            cable.cut();
            client.transcript("=> -IOERR ...");
        }
        source.restart();
        target.restart();
        let [here, there] =
            [&source, &target].map(|side| side.client().must(words!["MGET"].and(keys.clone())));
        for (number, (here, there)) in here.items().iter().zip(there.items()).enumerate() {
            let mut copies = [here, there].into_iter().filter(|copy| !copy.is_nil()).peekable();
            assert!(
                copies.peek().is_some() && copies.all(|copy| copy.text() == value(number)),
                "key {number}"
            );
        }
    }
}
