//! Data moves to and from each peer by `MIGRATE`, in an AOF, and through `amberkv convert`.
//! The routes by snapshot are in `snapshots.rs`.

use std::fs;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::support::data::{aof_file, rewrite_aof};
use crate::support::random::{self, CLOCK_SLACK};
use crate::support::replication::{self, assert_converges, follow, wait_until_in_step};
use crate::support::{
    Contents, Feature, Launch, Peer, Process, Server, Words, amberkv, contents, peer_program,
    populate, populate_newest, run, words,
};

/// How many random commands are drawn for each server's turn at an AOF.
const STEPS: usize = 2500;

crate::test_each_peer!(
    migrate_carries_every_type_there_and_back,
    keys_that_the_others_migrated_here_go_on_by_replication_and_in_the_aof,
    an_aof_that_we_began_passes_back_and_forth,
    an_aof_that_the_peer_began_passes_back_and_forth,
    a_converted_snapshot_and_its_commands_load,
    a_full_sync_and_the_stream_carry_every_type_both_ways,
    what_the_peer_cannot_hold_is_dropped_only_on_request,
);

/// Writes every type that `peer` has, small and large.
fn fill(server: &Server, peer: Peer) -> Contents {
    let client = &mut server.client();
    populate(client);
    for (key, len) in [(&b"events"[..], 4), (b"events\x00\xff", 1200)] {
        let entry = |number: i64| words!["XADD", key, number, "n", number, b"\xfe", "text"];
        client.must_all((1..=len).map(entry));
        client.must_all([
            words!["XGROUP", "CREATE", key, b"\xffgroup", 0],
            words!["XGROUP", "CREATE", key, "late", "$"],
            words!["XGROUP", "CREATECONSUMER", key, "late", "idler"],
            words![
                "XREADGROUP",
                "GROUP",
                b"\xffgroup",
                "reader",
                "COUNT",
                len - 1,
                "STREAMS",
                key,
                ">"
            ],
            // Redis 7.0 does not pass this count on by itself.
            words!["XGROUP", "SETID", key, b"\xffgroup", len - 1, "ENTRIESREAD", len - 1],
            words!["XACK", key, b"\xffgroup", 2],
            words!["XDEL", key, 3],
            words!["PEXPIREAT", key, 1_i64 << 42],
        ]);
    }
    populate_newest(client, peer);
    if peer.has(Feature::FieldExpiry) {
        client.must("HPEXPIREAT hash:small 4102444800000 FIELDS 1 a");
        client.must("HPEXPIREAT hash:large 4102444800001 FIELDS 2 -50 0.125");
    }
    contents(client)
}

/// amberkv and `peer`, each with an AOF.
fn pair(peer: Peer) -> [Launch; 2] {
    [Server::launch().arguments(peer.format()), peer.launch()]
        .map(|launch| launch.arguments("--appendonly yes --appendfsync everysec --save ''"))
}

fn migrate_all(keys: &Contents, source: &Server, target: &Server) {
    let mut client = source.client();
    for database in [0, 9] {
        let keys = keys.keys().filter(|key| key.0 == database).map(|key| key.1);
        let migrate = words!["MIGRATE", "127.0.0.1", target.port(), "", database, 30_000, "KEYS"];
        client.must_all([words!["SELECT", database], migrate.and(Words::from_iter(keys))]);
    }
    assert!(contents(&mut client).is_empty(), "{source:?} kept some keys");
}

fn migrate_carries_every_type_there_and_back(peer: Peer) {
    let [ours, theirs] = pair(peer).map(|launch| launch.volatile().start());
    for (source, target) in [(&ours, &theirs), (&theirs, &ours)] {
        let expected = fill(source, peer);
        migrate_all(&expected, source, target);
        // MIGRATE sends the time that a key has left, not when it expires.
        let difference = contents(&mut target.client()).difference(&expected, CLOCK_SLACK);
        assert_eq!(difference, None, "from {source:?}");
        target.client().must("FLUSHALL");
    }
}

fn a_full_sync_and_the_stream_carry_every_type_both_ways(peer: Peer) {
    let [ours, theirs] = pair(peer);
    for launches in [[&ours, &theirs], [&theirs, &ours]] {
        let [primary, replica] = launches.map(|it| replication::start(it.clone().volatile()));
        fill(&primary, peer);
        follow(&replica, primary.port());
        assert_converges(&replica, &primary, "after the full sync");
        primary.client().must("FLUSHALL");
        fill(&primary, peer);
        assert_converges(&replica, &primary, "from the stream");
        assert_eq!(replication::syncs(&primary), (1, 0));
    }
}

/// They come in payloads of a version that `peer` refuses.
fn keys_that_the_others_migrated_here_go_on_by_replication_and_in_the_aof(peer: Peer) {
    let other = if peer == Peer::Valkey91 { Peer::Redis88 } else { Peer::Valkey91 };
    let ([ours, theirs], source) = (pair(peer), other.launch().volatile().start());
    let (mut bridge, replica) = (replication::start(ours), peer.launch().volatile().start());
    follow(&replica, bridge.port());
    wait_until_in_step(&replica, &bridge);
    // Valkey holds what Redis 7.4 does.
    let shared = if peer.has(Feature::Idempotence) { Peer::Redis74 } else { peer };
    migrate_all(&fill(&source, shared), &source, &bridge);
    let library = "#!lua name=moved\nredis.register_function('moved', function() end)";
    source.client().must(words!["FUNCTION", "LOAD", library]);
    let payload = source.client().must("FUNCTION DUMP");
    bridge.client().must(words!["FUNCTION", "RESTORE", payload.bytes(), "FLUSH"]);
    assert_converges(&replica, &bridge, "on a replica");
    assert_eq!(replica.client().must("FUNCTION LIST LIBRARYNAME moved").items().len(), 1);

    let expected = contents(&mut bridge.client());
    drop(replica);
    assert!(bridge.terminate().status.success());
    let heir = theirs.directory(bridge.directory()).start();
    contents(&mut heir.client()).assert_same(&expected, "from the AOF");
}

/// Whether a command stays out of the AOFs. A flush would leave nothing of the base. Only some
/// peers cap a count of entries that is made up.
fn is_left_out(request: &Words) -> bool {
    let words = ["FLUSHALL", "FLUSHDB", "ENTRIESREAD", "ENTRIESADDED"];
    request
        .0
        .iter()
        .any(|word| words.iter().any(|left_out| word.eq_ignore_ascii_case(left_out.as_bytes())))
}

/// Random commands of every family, as far as `peer` takes them.
fn varied_commands(peer: Peer, seed: u64) -> Vec<Words> {
    let drawn = random::steps(random::ALL, seed).take(STEPS).map(|step| step.request);
    peer.accepted(drawn.filter(|request| !is_left_out(request)))
}

/// Starts an AOF whose base holds every type.
fn begin_aof(launch: Launch, directory: &Path, peer: Peer) -> Server {
    let server = launch.directory(directory).start();
    fill(&server, peer);
    rewrite_aof(&mut server.client());
    server
}

/// Adds to the increment and shuts down. Gives what the AOF then holds for the server that wrote
/// it, since a peer's own AOF does not keep every statistic of a consumer group.
fn append_and_stop(mut server: Server, peer: Peer, seed: u64) -> Contents {
    let size = |server: &Server| fs::metadata(aof_file(server.directory(), "incr")).unwrap().len();
    server.client().pipeline(varied_commands(peer, seed));
    // A peer propagates this read, so it has to replay.
    server.client().must_all(["PFADD counted a", "PFCOUNT counted", "DEL counted"]);
    assert!(server.terminate().status.success());
    assert!(size(&server) > 10_000, "the increment is all but empty");
    server.restart();
    let held = contents(&mut server.client());
    assert!(server.terminate().status.success());
    held
}

/// The two servers take turns in one directory, and each appends to what the other left.
fn relay([first, second]: [Launch; 2], peer: Peer) {
    for seed in random::seeds() {
        let directory = TempDir::new().unwrap();
        let mut server = begin_aof(first.clone(), directory.path(), peer);
        for (turn, next) in (0..).zip([&second, &first]) {
            let expected = append_and_stop(server, peer, 2 * seed + turn);
            server = next.clone().directory(directory.path()).start();
            let context = format!("{server:?}, in turn {turn} of AMBERKV_SEED={seed}");
            contents(&mut server.client()).assert_same(&expected, &context);
        }
    }
}

fn an_aof_that_we_began_passes_back_and_forth(peer: Peer) {
    relay(pair(peer), peer);
}

fn an_aof_that_the_peer_began_passes_back_and_forth(peer: Peer) {
    let [ours, theirs] = pair(peer);
    relay([theirs, ours], peer);
}

#[test]
fn an_old_single_aof_loads_with_and_without_a_preamble() {
    let peer = Peer::Redis70;
    for (preamble, start) in [("yes", "REDIS"), ("no", "*")] {
        let ([ours, theirs], [old, new]) = (pair(peer), [(); 2].map(|()| TempDir::new().unwrap()));
        let theirs = theirs.arguments(words!["--aof-use-rdb-preamble", preamble]);
        let expected = append_and_stop(begin_aof(theirs, old.path(), peer), peer, 1);
        let aof =
            ["base", "incr"].map(|part| fs::read(aof_file(old.path(), part)).unwrap()).concat();
        assert!(aof.starts_with(start.as_bytes()));
        fs::write(new.path().join("appendonly.aof"), aof).unwrap();

        let mut server = ours.directory(new.path()).start();
        contents(&mut server.client()).assert_same(&expected, "from the single AOF");
        server.restart();
        contents(&mut server.client()).assert_same(&expected, "from the AOF that replaced it");
    }
}

/// Converts what `source` holds into the `dump.rdb` of a new directory.
fn convert(source: &Server, target: &str) -> TempDir {
    source.client().must("SAVE");
    let directory = TempDir::new().unwrap();
    let [input, output] = [source.directory(), directory.path()].map(|it| it.join("dump.rdb"));
    let exit = amberkv(words!["convert", input, output, "--for"].and(target));
    assert!(exit.status.success(), "{}", exit.output());
    directory
}

fn a_converted_snapshot_and_its_commands_load(peer: Peer) {
    let source = Peer::Redis88.launch().volatile().start();
    let expected = fill(&source, peer);
    let targets = match peer {
        Peer::Redis70 => ["redis-7"].as_slice(),
        Peer::Redis74 => &["redis-7.4", "redis-8"],
        Peer::Redis86 => &["redis-8.6"],
        Peer::Redis88 => &["redis-8.8"],
        Peer::Valkey91 => &["valkey-9"],
    };
    for target in targets {
        let directory = convert(&source, target);
        let server = peer.launch().volatile().directory(directory.path()).start();
        contents(&mut server.client()).assert_same(&expected, target);
    }

    let (directory, server) = (convert(&source, "resp"), peer.launch().volatile().start());
    let mut pipe = Command::new(peer_program("redis-cli"));
    pipe.args(["-p", &server.port().to_string(), "--pipe"]);
    pipe.stdin(fs::File::open(directory.path().join("dump.rdb")).unwrap());
    let exit = Process::spawn(&mut pipe).wait();
    assert!(exit.stdout.contains("errors: 0,"), "{}", exit.output());
    contents(&mut server.client()).assert_same(&expected, "through redis-cli --pipe");
}

fn what_the_peer_cannot_hold_is_dropped_only_on_request(peer: Peer) {
    let source = Peer::Redis88.launch().volatile().start();
    populate_newest(&mut source.client(), Peer::Redis88);
    let directory = convert(&source, &format!("{} --drop-unsupported", peer.name()));
    let server = peer.launch().volatile().directory(directory.path()).start();
    let has_all = peer.has(Feature::Redis88);
    assert_eq!(server.client().must("EXISTS array:ring").integer(), i64::from(has_all));
    server.client().transcript("XLEN stream:released => 3 \n XLEN stream:idempotent => 1");
    let input = source.directory().join("dump.rdb");
    let exit = amberkv(words!["convert", input, "/dev/null", "--for", peer.name()]);
    assert_eq!(exit.stderr.contains("the target cannot hold"), !has_all, "{}", exit.output());
}

#[test]
fn field_expiry_crosses_from_redis_to_valkey_and_back_through_convert() {
    let redis = Peer::Redis88.launch().volatile().start();
    let expected = fill(&redis, Peer::Valkey91);
    let there = convert(&redis, "valkey-9");
    let valkey = Peer::Valkey91.launch().volatile().directory(there.path()).start();
    valkey.client().transcript("HPEXPIRETIME hash:large FIELDS 2 -50 1 => [4102444800001, -1]");
    let back = convert(&valkey, "redis-8");
    let redis = Peer::Redis88.launch().volatile().directory(back.path()).start();
    contents(&mut redis.client()).assert_same(&expected, "back in Redis");
}

#[test]
fn a_field_expiry_too_late_for_redis_is_kept_for_valkey_and_dropped_only_on_request() {
    let mut valkey = Peer::Valkey91.launch().volatile().start();
    valkey.client().must_all([
        "HSETEX mixed PXAT 281474976710655 FIELDS 1 last 1",
        "HSETEX mixed PXAT 281474976710656 FIELDS 1 beyond 2",
        "HSETEX late PXAT 281474976710656 FIELDS 1 beyond 3",
    ]);
    let expected = contents(&mut valkey.client());
    let dropped = convert(&valkey, "redis-8 --drop-unsupported");
    Peer::Redis88.launch().volatile().directory(dropped.path()).start().client().transcript(
        "HPEXPIRETIME mixed FIELDS 2 last beyond => [281474976710655, -1]
         HPEXPIRETIME late FIELDS 1 beyond       => [-1]",
    );
    let exit =
        amberkv(words!["convert", valkey.directory().join("dump.rdb"), "-", "--for", "redis-8"]);
    assert!(!exit.status.success() && exit.stderr.contains("after the year 10889, in the key"));

    valkey.kill();
    let ours = Server::launch().volatile().directory(valkey.directory()).start();
    ours.client().must("SAVE");
    drop(ours);
    valkey.restart();
    contents(&mut valkey.client()).assert_same(&expected, "from our snapshot");
}

#[test]
fn a_terminal_is_shown_progress_and_no_binary_output() {
    let server = Server::volatile();
    server.client().must_all(["CONFIG SET rdbcompression no", "SETRANGE k 5000000 v", "SAVE"]);
    // Debian's `script` gives a command a terminal, and copies out what appears on it.
    let on_terminal = |arguments: &str| {
        let (program, directory) = (env!("CARGO_BIN_EXE_amberkv"), server.directory().display());
        let line = format!("cd '{directory}' && TERM=xterm '{program}' {arguments}");
        run(words!["script", "--quiet", "--command", line, "/dev/null"]).stdout
    };
    for arguments in ["inspect dump.rdb", "convert dump.rdb out.rdb --for redis-7"] {
        let shown = on_terminal(arguments);
        assert!(shown.contains("MiB of 4.77 MiB"), "{shown}");
    }
    let shown = on_terminal("convert dump.rdb - --for redis-7");
    assert!(shown.contains("not for a terminal") && !shown.contains("REDIS"), "{shown}");
}
