//! Careless clients against a server with little memory and few descriptors, beside a client that
//! behaves. That one must get no error and lose no key.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;

use crate::support::{Client, Server, Value, Words, random, words};

const STEPS: usize = 120;
/// Careless connections that stay open at once. Bursts come on top of them.
const LINGERING: usize = 40;
const MB: usize = 1 << 20;

/// What one careless client sends, without ever reading.
fn mischief(random: &mut Rng) -> Vec<u8> {
    const READS: &[&str] = &[
        "GET string",
        "GETRANGE string 1 -2",
        "HGET hash field",
        "HGETALL hash",
        "LRANGE list 0 -1",
        "DUMP string",
        "SORT list BY nosort GET str*",
        "EVAL \"return redis.call('hget', 'hash', 'field')\" 0",
    ];
    let (read, times) =
        (format!("{}\r\n", READS[random.usize(..READS.len())]), random.usize(1..1500));
    let script = |text: &str| words!["EVAL", text, 0, times].encode();
    match random.u8(..10) {
        0..3 => read.repeat(times).into_bytes(),
        3 => format!("MULTI\r\n{}EXEC\r\n", read.repeat(times.min(600))).into_bytes(),
        4 => words!["HMGET", "hash"].and(Words::from_iter(vec!["field"; times])).encode(),
        5 => script(
            "local t, v = {}, redis.call('get', 'string') for i = 1, ARGV[1] do t[i] = v end return t",
        ),
        6 => ["SUBSCRIBE news\r\n", "PSUBSCRIBE *\r\n"][random.usize(..2)].into(),
        7 => script(
            "local v = redis.call('getrange', 'string', 0, 99999)
             for i = 1, ARGV[1] do redis.call('publish', 'news', v) end",
        ),
        // Each reply keeps another version of the string.
        8 => "SETRANGE string 0 x\r\nGET string\r\n".repeat(times.min(300)).into_bytes(),
        // A request that is never finished.
        _ => format!("*2\r\n$4\r\nECHO\r\n$400000000\r\n{}", "x".repeat(random.usize(..20 * MB)))
            .into_bytes(),
    }
}

fn run(arguments: &str, seed: u64) {
    let launch = Server::launch().limited(&["-v 700000", "-n 128"]);
    let mut server = launch.arguments("--busy-reply-threshold 0").arguments(arguments).start();
    let (mut good, random) = (server.client(), &mut Rng::with_seed(seed));
    good.must_all([
        words!["SET", "string", "s".repeat(MB)],
        words!["HSET", "hash", "field", "h".repeat(MB)],
        words!["RPUSH", "list"].and(["ing"; 300]),
    ]);
    let (mut stored, mut lingering) = (BTreeMap::new(), VecDeque::new());
    for step in 0..STEPS {
        let mut careless = server.client();
        // It may be refused, or closed before it has sent it all.
        _ = careless.try_send_raw(mischief(random));
        lingering.push_back(careless);
        lingering.drain(..lingering.len().saturating_sub(LINGERING));
        let burst = if random.u8(..10) == 0 { 150 } else { 0 };
        let _burst = Vec::from_iter((0..burst).map(|_| server.client()));
        if random.u8(..20) == 0 {
            good.call(["BGREWRITEAOF", "BGSAVE"][random.usize(..2)]);
        }
        let (key, value) =
            (format!("key:{}", random.u8(..50)), step.to_string().repeat(random.usize(..20_000)));
        good.must_all([words!["SET", key, value], words!["PING"], words!["GET", "string"]]);
        stored.insert(key, value);
    }
    let check = |client: &mut Client| {
        for (key, value) in &stored {
            assert!(client.must(["GET", key]) == Value::bulk(value), "{key} with seed {seed}");
        }
        assert_eq!(client.must("DBSIZE").integer() as usize, stored.len() + 3, "seed {seed}");
    };
    check(&mut good);
    assert!(good.info_number("rejected_connections") > 0, "seed {seed} made no burst");
    assert!(!server.output().contains("could not be"), "seed {seed}");
    server.restart();
    check(&mut server.client());
}

#[test]
fn on_the_default_settings() {
    random::seeds().for_each(|seed| run("", seed));
}

#[test]
fn as_a_cache_with_a_limit_on_its_clients() {
    let arguments = "--maxmemory 20mb --maxmemory-policy allkeys-lru --maxmemory-clients 64mb";
    random::seeds().for_each(|seed| run(arguments, seed));
}
