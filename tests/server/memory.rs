//! `maxmemory`, eviction and `MEMORY`.

use crate::support::data::wait_for_background_work;
use crate::support::replication::{Cable, follow, node, wait_until_in_step};
use crate::support::{Client, Server, Value, contents, wait_until, words};

const ROOM: i64 = 400_000;

fn limit(client: &mut Client, policy: &str) -> i64 {
    let limit = client.info_number("used_memory") + ROOM;
    client.must(words!["CONFIG", "SET", "maxmemory", limit, "maxmemory-policy", policy]);
    limit
}

fn write(client: &mut Client, key: String, options: &str) -> Value {
    client.call(words!["SET", key, "x".repeat(1000)].and(options))
}

fn count(client: &mut Client, pattern: &str) -> usize {
    client.must(words!["KEYS", pattern]).items().len()
}

#[test]
fn without_eviction_only_commands_that_take_memory_are_refused() {
    let server = Server::volatile();
    let mut client = server.client();
    limit(&mut client, "noeviction");
    let stored =
        (0..1000).take_while(|n| !write(&mut client, n.to_string(), "").is_error()).count();
    assert!((200..440).contains(&stored), "{stored}");
    client.transcript(
        "CONFIG SET maxmemory 1 => +OK \n SET a 1 => -OOM ... \n STRLEN 0 => 1000 \n DEL 0 => 1",
    );
}

#[test]
fn every_policy_keeps_to_the_limit_and_to_the_keys_that_it_may_evict() {
    for policy in [
        "allkeys-lru",
        "allkeys-lfu",
        "allkeys-random",
        "volatile-lru",
        "volatile-lfu",
        "volatile-random",
        "volatile-ttl",
    ] {
        let mut server = Server::with("--appendfsync no");
        let mut client = server.client();
        // The first base of the AOF takes memory while it is written.
        wait_for_background_work(&mut client);
        let limit = limit(&mut client, policy);
        for (prefix, options, keys) in [("lasting", "", 100), ("volatile", "EX 1000", 1200)] {
            assert!(
                (0..keys).all(|n| !write(&mut client, format!("{prefix}{n}"), options).is_error()),
                "{policy}"
            );
        }
        // Eviction works in slices of time, so it can be behind after the last reply.
        wait_until(policy, || client.info_number("used_memory") < limit + 50_000);
        client.must("CONFIG SET maxmemory 0");
        assert_eq!(client.info_number("evicted_keys") + client.must("DBSIZE").integer(), 1300);
        assert!(client.must("DBSIZE").integer() > 200, "{policy}");
        assert_eq!(
            count(&mut client, "lasting*") == 100,
            policy.starts_with("volatile"),
            "{policy}"
        );
        let expected = contents(&mut client);
        server.restart();
        contents(&mut server.client()).assert_same(&expected, "after evictions");
    }
}

#[test]
fn keys_that_are_recent_frequent_or_far_from_expiry_outlast_the_others() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must(words![
        "SET",
        "model",
        (0..1000).map(|n: u32| (n.wrapping_mul(2_654_435_761) >> 24) as u8).collect::<Vec<_>>()
    ]);
    let payload = client.must("DUMP model");
    for (policy, favoured, other) in [
        ("allkeys-lru", (0, "IDLETIME 0"), (0, "IDLETIME 1000")),
        ("allkeys-lfu", (0, "FREQ 200"), (0, "FREQ 1")),
        ("volatile-ttl", (9_000_000, ""), (1_000_000, "")),
    ] {
        // After a FLUSHALL, the limit would depend on how much had been freed so far.
        let server = Server::volatile();
        let mut client = server.client();
        limit(&mut client, policy);
        for (prefix, (ttl, history), keys) in [("favoured", favoured, 60), ("other", other, 1000)] {
            (0..keys).for_each(|n| {
                _ = client.must(
                    words!["RESTORE", format!("{prefix}{n}"), ttl, payload.bytes()].and(history),
                )
            });
        }
        wait_until(policy, || count(&mut client, "other*") < 400);
        assert!(count(&mut client, "favoured*") >= 57, "{policy}");
    }
}

#[test]
fn eviction_during_a_snapshot_does_not_empty_the_database() {
    // The snapshot is that of a full sync, which a test can hold still, unlike that of BGSAVE.
    let [server, replica] = [(); 2].map(|()| node("--appendonly no --save '' --rdbcompression no"));
    let (mut client, cable) = (server.client(), Cable::to(&server));
    // Far more than the sockets hold, so that the snapshot still has most keys when it stalls.
    let set = |key: String| words!["SET", key, "x".repeat(2000)];
    client.must_all((0..30_000).map(|n| set(n.to_string())));
    cable.allow(10_000);
    follow(&replica, cable.port());
    cable.wait_until_stalled();
    limit(&mut client, "allkeys-random");
    client.must_all((0..5000).map(|n| set(format!("new{n}"))));
    assert!(client.info_number("evicted_keys") > 0);
    assert!(client.must("DBSIZE").integer() > 25_000);
    cable.allow(usize::MAX);
    wait_until_in_step(&replica, &server);
    assert!(client.must("DBSIZE").integer() > 25_000);
}

#[test]
fn memory_is_counted_as_it_comes_and_goes() {
    let server = Server::volatile();
    let mut client = server.client();
    let before = client.info_number("used_memory");
    client.must_all((0..20_000).map(|n| words!["HSET", "hash", n, "x".repeat(200)]));
    let (grown, usage) = (
        client.info_number("used_memory") - before,
        client.must("MEMORY USAGE hash SAMPLES 0").integer(),
    );
    assert!(grown > 4_000_000 && (grown - usage).abs() < grown / 10, "{grown} and {usage}");
    assert_eq!(client.must("MEMORY STATS").field("keys.count").integer(), 1);
    client.transcript("MEMORY USAGE none => nil \n MEMORY USAGE hash SAMPLES => -ERR syntax error \n DEL hash => 1");
    wait_until("the hash to be freed", || client.info_number("used_memory") < before + 500_000);
}

#[test]
fn debug_is_refused_unless_it_is_enabled() {
    Server::volatile().client().transcript("DEBUG SLEEP 0 => -ERR DEBUG command not allowed...");
    Server::with("--enable-debug-command local").client().transcript(
        r#"
        SET a hello    => +OK
        DEBUG RELOAD   => +OK
        DEBUG OBJECT a => +Value refcount:1 encoding:embstr serializedlength:6 ...
        DEBUG JMAP     => -ERR unknown subcommand ...
    "#,
    );
}
