//! amberkv as the primary and as the replica of each peer.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::thread;

use crate::support::replication::*;
use crate::support::{Peer, Server, Words, contents, populate, random, wait_until, words};

/// More than `check_under_load` runs, even of those that the oldest peer has.
const DRAWN: usize = 10_000;

crate::test_each_peer!(amberkv_leads, amberkv_follows);

/// The differential test's requests, but for those with one of the `excluded` words.
fn requests(seed: u64, excluded: &[&str]) -> impl Iterator<Item = Words> {
    println!("AMBERKV_SEED={seed}");
    let is_excluded =
        |word: &Vec<u8>| excluded.iter().any(|it| word.eq_ignore_ascii_case(it.as_bytes()));
    let requests = random::steps(random::ALL, seed).take(DRAWN).map(|step| step.request);
    requests.filter(move |request| !request.0.iter().any(is_excluded))
}

fn amberkv_leads(peer: Peer) {
    for seed in random::seeds() {
        let (replica, primary) = (start(peer.launch().volatile()), node(peer.format()));
        check_under_load(&replica, &primary, peer.accepted(requests(seed, &[])).into_iter());
    }
}

fn amberkv_follows(peer: Peer) {
    let excluded: &[&str] = match peer {
        // It does not pass on how many entries a group has read.
        Peer::Redis70 => &["XREADGROUP"],
        // They cap a count that is past the stream's end, but pass on the one that they were given.
        Peer::Redis74 | Peer::Redis86 | Peer::Redis88 => &["ENTRIESREAD"],
        Peer::Valkey91 => &[],
    };
    // FLUSHALL makes a peer abandon the snapshot that it is sending.
    let excluded = [excluded, &["FLUSHALL"]].concat();
    for seed in random::seeds() {
        let (replica, primary) = (node(""), start(peer.launch().volatile()));
        check_under_load(&replica, &primary, requests(seed, &excluded).flat_map(replicable));
    }
}

/// Steers a request clear of side effects that a peer has and its replica does not repeat.
fn replicable(mut request: Words) -> Vec<Words> {
    let original = request.clone();
    let name = original.0[0].to_ascii_uppercase();
    let mut words: Vec<_> = original.0.iter().map(Vec::as_slice).collect();
    words[0] = &name;
    let create =
        |key: &[u8], group, consumer| words!["XGROUP", "CREATECONSUMER", key, group, consumer];
    let mut requests = Vec::new();
    match words[..] {
        // They do not pass on a consumer that is created by a claim or read that finds nothing.
        [b"XCLAIM" | b"XAUTOCLAIM", key, group, consumer, ..] => {
            requests.push(create(key, group, consumer));
        }
        [b"XREADGROUP", _, group, consumer, ref rest @ ..] => {
            let streams = rest.rsplit(|word| word.eq_ignore_ascii_case(b"STREAMS")).next().unwrap();
            let keys = &streams[..streams.len() / 2];
            requests.extend(keys.iter().map(|key| create(key, group, consumer)));
            // Nor that a pending entry has been delivered again.
            request.0[words.len() - keys.len()..].fill(b">".into());
        }
        _ => {}
    }
    requests.push(request);
    requests
}

#[test]
fn amberkv_follows_conditions_and_options_in_the_order_that_redis_was_given_them() {
    let primary = start(Peer::Redis88.launch().volatile());
    let replica = replica_of(&primary, "");
    primary.client().must_all([
        "SET k v",
        "SET k w IFNE x",
        "HSET h f v",
        "HEXPIRE h 100 FIELDS 1 f NX",
    ]);
    assert_converges(&replica, &primary, "after Redis 8's own forms");
    replica.client().transcript(r#"GET k => "w""#);
}

#[test]
fn a_replica_that_meets_a_vector_set_stops_and_names_it() {
    let (primary, replica) = (start(Peer::Redis88.launch().volatile()), node(""));
    follow(&replica, primary.port());
    wait_until_in_step(&replica, &primary);
    let wait_for_reason = |parts: [&str; 2]| {
        wait_until("the replica to stop", || {
            let info = replica.client().must("INFO replication");
            let reason = info.text().split_once("master_link_stop_reason:");
            reason.is_some_and(|(_, reason)| parts.iter().all(|part| reason.contains(part)))
        });
    };
    primary.client().must_all(["SET kept 1", "VADD points VALUES 2 0.5 1 a"]);
    wait_for_reason(["vector sets", "'points'"]);
    follow(&replica, primary.port());
    wait_for_reason(["'vectorset'", r#"key "points""#]);
    replica.client().transcript("GET kept => \"1\" \n PING => -MISCONF Replication has stopped...");
    assert_eq!(syncs(&primary), (2, 0));

    primary.client().must("DEL points");
    follow(&replica, primary.port());
    assert_converges(&replica, &primary, "without the module's key");
}

#[test]
fn amberkv_follows_the_commands_that_only_valkey_has() {
    let primary = start(Peer::Valkey91.launch().arguments("--repl-diskless-sync no"));
    let replica = replica_of(&primary, "");
    primary.client().must_all([
        "MSET a 1 b 1",
        "SET a 2 IFEQ 1",
        "SET a 3 IFEQ 2 GET EX 1000",
        "DELIFEQ b 1",
        "MSETEX 2 c 1 d 2 NX EX 1000",
        "MSETEX 2 c 3 d 4 XX KEEPTTL",
        "HSETEX h NX EX 1000 FIELDS 1 f v",
    ]);
    assert_converges(&replica, &primary, "after Valkey's own commands");
}

#[test]
fn a_live_redis_moves_to_amberkv_and_loses_nothing() {
    let redis = start(Peer::Redis88.launch().volatile());
    populate(&mut redis.client());
    let before = contents(&mut redis.client());
    let (mut heir, acknowledged) = (node(""), AtomicI64::new(0));
    let wait_for_writes = || {
        let target = acknowledged.load(Relaxed) + 200;
        wait_until("more writes", || acknowledged.load(Relaxed) >= target);
    };
    let mut clients = [redis.client(), heir.client()];
    let writer = || {
        // It moves on when Redis has stepped down, and stops when amberkv is killed.
        for client in &mut clients {
            while let Ok(reply) = client.try_call(words!["RPUSH", "n", acknowledged.load(Relaxed)])
            {
                if reply.to_string().starts_with("-READONLY") {
                    wait_for_info(&heir, "role", "master");
                    break;
                }
                assert_eq!(reply.integer(), acknowledged.fetch_add(1, Relaxed) + 1);
            }
        }
    };
    thread::scope(|scope| {
        let _crash = Crash([&redis, &heir]);
        scope.spawn(writer);
        wait_for_writes();
        follow(&heir, redis.port());
        wait_until("amberkv to be online", || {
            redis.client().must("INFO replication").text().contains("state=online")
        });
        wait_for_writes();
        redis.client().must(words!["FAILOVER", "TO", "127.0.0.1", heir.port()]);
        wait_for_info(&heir, "role", "master");
        wait_for_writes();
    });
    heir.restart();
    let list = heir.client().must(words!["LRANGE", "n", 0, acknowledged.load(Relaxed) - 1]);
    let numbers = list.items().iter().map(|item| item.text().parse::<i64>().unwrap());
    assert!(numbers.eq(0..acknowledged.load(Relaxed)));
    heir.client().must("DEL n");
    contents(&mut heir.client()).assert_same(&before, "the other keys");
}

#[test]
fn the_same_steps_move_the_data_back_out() {
    for peer in Peer::ALL {
        let (ours, heir) = (node(""), start(peer.launch().volatile()));
        populate(&mut ours.client());
        follow(&heir, ours.port());
        wait_until_in_step(&heir, &ours);
        ours.client().must("SET last 1");
        let expected = contents(&mut ours.client());
        ours.client().must(words!["FAILOVER", "TO", "127.0.0.1", heir.port()]);
        wait_for_info(&heir, "role", "master");
        contents(&mut heir.client()).assert_same(&expected, "after the failover");
        wait_until_in_step(&ours, &heir);
        ours.client().transcript("GET last => \"1\" \n SET last 2 => -READONLY ...");
    }
}

/// Kills servers when it is dropped, which also ends their writers if the test fails.
struct Crash<'a>([&'a Server; 2]);

impl Drop for Crash<'_> {
    fn drop(&mut self) {
        self.0.iter().for_each(|server| server.signal(rustix::process::Signal::KILL));
    }
}
