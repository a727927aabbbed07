//! MIGRATE between two instances, and to targets that refuse, stall or die.

use std::net::{Shutdown, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use crate::support::certificates::Certificates;
use crate::support::replication::{Cable, node, replica_of};
use crate::support::{
    Client, Port, Server, Value, Words, contents, populate, wait_for, wait_until, words,
};

/// A time-out, in milliseconds, that is far beyond the deadline of a test.
const NEVER: u64 = 600_000;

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
    let started = Instant::now();
    for db in [0, 9] {
        let keys: Vec<_> =
            expected.keys().filter(|(home, _)| *home == db).map(|(_, key)| key).collect();
        client.must(words!["SELECT", db]);
        assert_eq!(
            client.must(migrate_to(target.port(), words!["", db, NEVER, "KEYS"]).and(keys)),
            Value::ok()
        );
    }
    // MIGRATE sends the time that a key has left, so its expiry moves by the time on the way.
    let slack = started.elapsed() + Duration::from_secs(1);
    assert_eq!(client.info_number("migrate_cached_sockets"), 1);
    source.restart();
    target.restart();
    assert!(contents(&mut source.client()).is_empty());
    assert_eq!(contents(&mut target.client()).difference(&expected, slack), None);
}

#[test]
fn exactly_the_keys_that_the_target_accepts_are_deleted() {
    let (source, target) = (Server::volatile(), Server::with("--requirepass secret"));
    let (port, mut there) = (target.port(), target.client());
    there.must_all(["AUTH secret", "SET b theirs"]);
    source.client().transcript(format!(r#"
        MSET a 1 b 2 c 3 d 4 => +OK
        MIGRATE 127.0.0.1 {port} none 0 {NEVER} => +NOKEY
        MIGRATE 127.0.0.1 {port} a 0 {NEVER} KEYS b => -ERR When using MIGRATE KEYS option...
        MIGRATE 127.0.0.1 {port} a 0 {NEVER} AUTH wrong => -ERR Target instance replied with error: WRONGPASS ...
        MIGRATE 127.0.0.1 {port} a 99 {NEVER} AUTH secret => -ERR Target instance replied with error: ERR DB index ...
        MIGRATE 127.0.0.1 {port} "" 0 {NEVER} AUTH secret KEYS a b c c none => -ERR Target instance replied with error: BUSYKEY ...
        KEYS * => sorted ["b", "d"]
        MIGRATE 127.0.0.1 {port} d 0 {NEVER} => -ERR Target instance replied with error: NOAUTH ...
        MIGRATE 127.0.0.1 {port} b 0 {NEVER} COPY REPLACE AUTH2 default secret => +OK
        MULTI => +OK
        MIGRATE 127.0.0.1 {port} d 0 {NEVER} AUTH secret => +QUEUED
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
        assert!(client.call(migrate_to(port, words!["big", db, NEVER, "REPLACE"])).is_error());
        client.transcript("STRLEN big => 3000000");
    }
}

/// The connection of a `MIGRATE` to a target that answers only when the test does.
fn accept(listener: &TcpListener) -> TcpStream {
    listener.set_nonblocking(true).unwrap();
    wait_for("the source to connect", || listener.accept().ok()).0
}

/// The first argument of the next request.
fn next_argument(target: &mut Client) -> String {
    target.receive().items()[1].text().to_owned()
}

#[test]
fn thousands_of_keys_go_out_before_the_first_answer_and_the_connection_serves_again() {
    const KEYS: usize = 3000;
    let (source, listener) = (Server::volatile(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (port, mut mover) = (listener.local_addr().unwrap().port(), source.client());
    let keys = Words::from_iter((0..KEYS).map(|number| number.to_string()));
    mover.must_all((0..=KEYS).map(|number| words!["SET", number, "value"]));
    mover.send(migrate_to(port, words!["", 0, NEVER, "KEYS"]).and(keys));
    let mut target = Client::over(accept(&listener));
    target.transcript(r#"=> ["SELECT", "0"]"#);
    target.send_raw("+OK\r\n");
    for number in 0..KEYS {
        assert_eq!(next_argument(&mut target), number.to_string());
    }
    target.send_raw("+OK\r\n".repeat(KEYS));
    mover.transcript("=> +OK \n DBSIZE => 1");

    mover.send(migrate_to(port, words![KEYS, 0, NEVER]));
    assert_eq!(next_argument(&mut target), KEYS.to_string());
    target.send_raw("+OK\r\n");
    mover.transcript("=> +OK \n DBSIZE => 0");
}

#[test]
fn a_plain_connection_is_not_reused_once_tls_is_asked_for() {
    let certificates = Certificates::generate();
    let source = Server::launch().volatile().arguments(certificates.arguments()).start();
    let target = Server::volatile();
    let (port, mut there) = (target.port(), target.client());
    let before = there.info_number("total_connections_received");
    source.client().transcript(format!(
        "MSET a 1 b 2                         => +OK
         MIGRATE 127.0.0.1 {port} a 0 {NEVER} => +OK
         CONFIG SET tls-cluster yes           => +OK
         MIGRATE 127.0.0.1 {port} b 0 200     => -IOERR ..."
    ));
    wait_until("a second connection", || {
        there.info_number("total_connections_received") == before + 2
    });
    there.transcript(r#"KEYS * => ["a"]"#);
}

#[test]
fn a_key_leaves_a_writable_replica() {
    let (primary, target) = (node(""), Server::volatile());
    let (replica, port) = (replica_of(&primary, "--replica-read-only no"), target.port());
    replica.client().transcript(format!(
        "SET k v => +OK \n MIGRATE 127.0.0.1 {port} k 0 {NEVER} => +OK \n EXISTS k => 0"
    ));
    target.client().transcript(r#"GET k => "v""#);
}

/// A `MIGRATE` of `a` and `b`, whose target has accepted `a` and says no more, and a write of `a`.
struct Stall {
    mover: Client,
    writer: Client,
    target: TcpStream,
    _source: Server,
}

impl Stall {
    /// Checks that reads go on and the write waits. Gives nothing if that took so long that the
    /// time-out may have come first.
    fn begin(timeout_millis: u64) -> Option<Self> {
        let (source, listener) = (Server::volatile(), TcpListener::bind("127.0.0.1:0").unwrap());
        let port = listener.local_addr().unwrap().port();
        let [mut mover, mut writer, mut bystander] = [(); 3].map(|()| source.client());
        mover.must("MSET a 1 b 2");
        let started = Instant::now();
        mover.send(migrate_to(port, words!["", 0, timeout_millis, "KEYS", "a", "b"]));
        let target = accept(&listener);
        let mut connection = Client::over(target.try_clone().unwrap());
        let accepted = [(); 2].map(|()| {
            let request = connection.try_receive().ok()?;
            connection.try_send_raw("+OK\r\n").ok()?;
            Some(request.items()[1].text().to_owned())
        });
        writer.send("APPEND a later");
        let write_waits = writer.is_unanswered(&mut bystander);
        let replies = bystander.pipeline(["GET a", "SET other 1"]);
        if started.elapsed() >= Duration::from_millis(timeout_millis) {
            return None;
        }
        assert_eq!(accepted[1].as_deref(), Some("a"));
        assert_eq!(replies, [Value::bulk("1"), Value::ok()]);
        assert!(write_waits);
        Some(Self { mover, writer, target, _source: source })
    }

    fn assert_ends_with_only_the_accepted_key_gone(mut self) {
        self.mover.transcript("=> -IOERR ...");
        self.writer.transcript("=> 5 \n MGET a b => [\"later\", \"2\"]");
    }
}

#[test]
fn while_a_target_stalls_reads_go_on_and_writes_of_its_keys_wait_until_it_dies() {
    let stall = Stall::begin(NEVER).unwrap();
    stall.target.shutdown(Shutdown::Write).unwrap();
    stall.assert_ends_with_only_the_accepted_key_gone();
}

#[test]
fn while_a_target_stalls_reads_go_on_and_writes_of_its_keys_wait_until_the_timeout() {
    let stall = [250, 1500, 20_000].into_iter().find_map(Stall::begin).unwrap();
    stall.assert_ends_with_only_the_accepted_key_gone();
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
        // The source sends only some thousands of keys ahead of the answers, so it stops midway.
        cable.allow(KEYS / 6 * "+OK\r\n".len());
        client.send(migrate_to(cable.port(), words!["", 0, NEVER, "KEYS"]).and(keys.clone()));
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
