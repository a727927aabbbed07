//! Payloads and snapshot files, to and from each peer.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::support::{
    Client, Contents, Feature, Launch, Peer, Server, Value, Words, contents, populate,
    populate_newest, wait_until, words,
};

/// Streams that are empty, fully trimmed, or have pending entries that were deleted.
const SMALL_STREAMS: &str = "
    XADD stream:plain 1-1 a 1
    XGROUP CREATE stream:empty group $ MKSTREAM
    XADD stream:trimmed 5-5 a 1
    XTRIM stream:trimmed MAXLEN 0
    XADD stream:deleted 1-9 a 1
    XADD stream:deleted 2-0 b 2 c 3
    XADD stream:deleted 18446744073709551615-3 a -70000
    XGROUP CREATE stream:deleted group 0
    XREADGROUP GROUP group reader COUNT 2 STREAMS stream:deleted >
    XCLAIM stream:deleted group claimer 0 1-9 RETRYCOUNT 7
    XGROUP CREATECONSUMER stream:deleted group idler
    XDEL stream:deleted 2-0
    XGROUP CREATE stream:deleted late $
    PEXPIREAT stream:deleted 4102444800000";

fn add_streams(client: &mut Client) {
    client.must_all(SMALL_STREAMS.trim().lines());
    // The lengths cross each bound of a listpack's encodings.
    let lengths = (0..200).chain(4090..4100).chain(16_370..16_385);
    client.must_all(lengths.map(|len| {
        let name = if len % 7 == 0 { "other" } else { "name" };
        words!["XADD", "stream:large", format!("{len}-*"), name, "x".repeat(len), len * len, len]
    }));
    client.must("XGROUP CREATE stream:large group 0");
    client.must("XREADGROUP GROUP group reader COUNT 150 STREAMS stream:large >");
}

fn add_field_expiries(client: &mut Client) {
    for (key, len) in [("expiring:small", 3), ("expiring:large", 1000)] {
        client.must_all((0..len).map(|field| words!["HSET", key, field, format!("v{field}")]));
        let expire = |field: i64| words!["HPEXPIREAT", key, (1 << 42) - field, "FIELDS", 1, field];
        client.must_all((0..len).step_by(2).map(expire));
    }
}

/// Writes every type that `peer` has, and returns what the server then holds.
fn fill(server: &Server, peer: Peer) -> Contents {
    let client = &mut server.client();
    populate(client);
    add_streams(client);
    populate_newest(client, peer);
    if peer.has(Feature::FieldExpiry) {
        add_field_expiries(client);
    }
    contents(client)
}

/// amberkv, set to write field expiry as `peer` reads it.
fn amberkv_for(peer: Peer) -> Launch {
    Server::launch().volatile().arguments(peer.format())
}

/// Calls `check` with a filled source and a way to start the target, for each direction.
fn for_each_route(check: impl Fn(Server, Contents, Launch, &str)) {
    for peer in Peer::ALL {
        let (ours, theirs) = (amberkv_for(peer), peer.launch().volatile());
        for (from, to, route) in [(&ours, &theirs, "to"), (&theirs, &ours, "from")] {
            let source = from.clone().start();
            let expected = fill(&source, peer);
            check(source, expected, to.clone(), &format!("{route} {peer:?}"));
        }
    }
}

fn copy_by_dump(source: &Server, keys: &Contents, target: &Server) {
    let (mut from, mut to) = (source.client(), target.client());
    for (database, key) in keys.keys() {
        from.must(words!["SELECT", database]);
        to.must(words!["SELECT", database]);
        let payload = from.must(words!["DUMP", key]);
        let expiry = from.must(words!["PEXPIRETIME", key]).integer().max(0);
        to.must(words!["RESTORE", key, expiry, payload.bytes(), "ABSTTL"]);
    }
}

/// Stops `source`, and starts `target` on the snapshot that it has saved.
fn hand_over(source: &mut Server, target: Launch) -> Server {
    source.kill();
    target.directory(source.directory()).start()
}

#[test]
fn payloads_carry_every_type_to_and_from_each_peer() {
    for_each_route(|source, expected, target, route| {
        let target = target.start();
        copy_by_dump(&source, &expected, &target);
        contents(&mut target.client()).assert_same(&expected, route);
    });
}

#[test]
fn snapshots_carry_every_type_to_and_from_each_peer() {
    for_each_route(|mut source, expected, target, route| {
        source.client().must("SAVE");
        contents(&mut hand_over(&mut source, target).client()).assert_same(&expected, route);
    });
}

#[test]
fn field_expiry_crosses_between_the_families() {
    for (from, to) in [(Peer::Redis88, Peer::Valkey91), (Peer::Valkey91, Peer::Redis88)] {
        let (source, mut bridge) = (from.launch().volatile().start(), amberkv_for(to).start());
        add_field_expiries(&mut source.client());
        let expected = contents(&mut source.client());
        copy_by_dump(&source, &expected, &bridge);
        bridge.client().must("SAVE");
        let target = hand_over(&mut bridge, to.launch().volatile());
        contents(&mut target.client()).assert_same(&expected, &format!("{from:?} to {to:?}"));
    }
}

#[test]
fn odd_streams_come_back_the_same_from_the_aof_a_payload_and_a_snapshot() {
    let mut server = Server::start();
    add_streams(&mut server.client());
    let expected = contents(&mut server.client());
    server.restart();
    contents(&mut server.client()).assert_same(&expected, "from the AOF");

    // Unlike the AOF, these two also keep the times of deliveries and of consumers.
    let in_full = |server: &Server| {
        let describe = |(_, key)| words!["XINFO", "STREAM", key, "FULL"];
        let streams = server.client().must_all(expected.keys().map(describe));
        Vec::from_iter(streams.iter().map(|stream| stream.field("groups").clone()))
    };
    let (groups, copy) = (in_full(&server), Server::volatile());
    copy_by_dump(&server, &expected, &copy);
    server.client().must("SAVE");
    let loaded = hand_over(&mut server, Server::launch().volatile());
    for (server, route) in [(copy, "from payloads"), (loaded, "from a snapshot")] {
        contents(&mut server.client()).assert_same(&expected, route);
        assert_eq!(in_full(&server), groups, "{route}");
    }
}

/// Changes strings and large collections, and the number of the latest step, all at once.
fn step(number: i64) -> Vec<Words> {
    let name = |stride: i64| format!("member:{}", number * stride % 20_000);
    vec![
        words!["MULTI"],
        words!["SET", name(7919), number],
        words!["DEL", name(101)],
        words!["HSET", "hash:large", name(1), number],
        words!["ZADD", "zset:large", number, name(3)],
        words!["SREM", "set:large", name(1)],
        words!["LMOVE", "list:large", "list:large", "LEFT", "RIGHT"],
        words!["SET", "step", number],
        words!["EXEC"],
    ]
}

#[test]
fn redis_finds_the_instant_at_which_a_save_under_writes_began() {
    let (mut server, model) = (Server::volatile(), Peer::Redis88.launch().volatile().start());
    for server in [&server, &model] {
        populate(&mut server.client());
        let set = |number| words!["SET", format!("member:{number}"), "x".repeat(100)];
        server.client().must_all((0..20_000).map(set));
    }
    let (mut writer, mut client, is_saved) =
        (server.client(), server.client(), AtomicBool::new(false));
    let instant = std::thread::scope(|scope| {
        let is_saved = &is_saved;
        scope.spawn(move || {
            let steps = (1..100_000).take_while(|_| !is_saved.load(Relaxed));
            steps.for_each(|number| _ = writer.must_all(step(number)));
        });
        wait_until("the writes begin", || !client.must("GET step").is_nil());
        // These run in one turn, so that the last is certain to come while the save is under way.
        let replies = client.must_all(["GET step", "BGSAVE", "GET step", "DEL hash:large"]);
        wait_until("the save ends", || client.info_number("rdb_bgsave_in_progress") == 0);
        is_saved.store(true, Relaxed);
        replies
    });
    assert_eq!(instant[0], instant[2], "the pipeline was interrupted");

    let steps: i64 = instant[0].text().parse().unwrap();
    model.client().must_all((1..=steps).flat_map(step));
    let loaded = hand_over(&mut server, Peer::Redis88.launch().volatile());
    assert_eq!(loaded.client().must("GET step"), Value::bulk(steps.to_string()));
    contents(&mut loaded.client()).assert_same(&contents(&mut model.client()), "the snapshot");
}

#[test]
fn a_negative_zero_loses_its_sign_when_a_large_sorted_set_is_restored_as_a_small_one() {
    for launch in [Server::launch(), Peer::Redis88.launch(), Peer::Valkey91.launch()] {
        let server = launch.volatile().arguments("--zset-max-listpack-entries 0").start();
        let mut client = server.client();
        client.must("ZADD large -0 a");
        let payload = client.must("DUMP large");
        client.must("CONFIG SET zset-max-listpack-entries 128");
        client.must(words!["RESTORE", "small", 0, payload.bytes()]);
        client.transcript(
            r#"
            ZSCORE large a => "-0"
            ZSCORE small a => "0"
            "#,
        );
    }
}
