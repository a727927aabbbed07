//! Large writes beside other writes, expiries, `WATCH` and snapshots.
//!
//! A second server is given each request when the first has completed it, and runs it at once and
//! alone, in a transaction. The two must agree on every reply, every event and the data.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;

use super::{FakeDisk, Machine, config};
use crate::client_id::ClientId;
use crate::config::Config;
use crate::resp::Request;
use crate::services::clients::Wait;

const SEEDS: u64 = 8;
const STEPS: usize = 900;
/// Later writes and rewrites would hide a fault from a single replay at the end.
const REPLAY_EVERY: usize = 150;
const WRITERS: usize = 4;
/// Just above what runs on the loop.
const MANY: usize = 8400;
const MANY_TO_SCAN: usize = 132_000;

/// `#` stands for a number.
#[rustfmt::skip]
const LARGE: &[&str] = &[
    "SUNIONSTORE out set other", "SINTERSTORE set set other", "SORT zset BY nosort STORE zset",
    "SDIFFSTORE out set other", "ZUNIONSTORE out 2 zset set WEIGHTS 0.1 0.3",
    "ZUNIONSTORE zset 2 zset missing:#", "ZINTERSTORE out 2 zset set",
    "ZDIFFSTORE out 2 zset other", "ZRANGESTORE out zset 1 -1", "ZREMRANGEBYSCORE zset 5 8300",
    "ZREMRANGEBYRANK zset 0 -2", "ZPOPMAX zset 8200", "ZMPOP 2 missing:# zset MIN COUNT 9000",
    "GEOSEARCHSTORE out places FROMLONLAT 10 20 BYRADIUS 500 km", "SORT list DESC STORE out",
    "SORT set BY weight:* GET weight:* STORE list", "SORT list BY weight:* ALPHA STORE out",
    "RPOP list 8200", "LMPOP 1 long LEFT COUNT 8200", "LTRIM long 0 #", "LREM long 0 #",
    "LINSERT long AFTER nothing x", "XTRIM stream MAXLEN # DELREF", "ARRING array 8300 x",
    "BITOP XOR out text text", "BITOP ONE text text weight:#", "APPEND text #",
    "SETBIT text 40000000 1", "SETRANGE text # x", "BITFIELD text INCRBY u8 # 1",
];
const KEYS: &[&str] =
    &["set", "other", "zset", "places", "list", "long", "stream", "array", "text"];
/// `$` stands for one of the `KEYS`. The scripts do not name their keys.
#[rustfmt::skip]
const SMALL: &[&str] = &[
    "SADD set #x", "SREM other #", "ZADD zset -# #", "LPUSH list #", "SET weight:# #", "DEL out",
    "PEXPIRE $ 150", "PEXPIRE out 150", "SET weight:# 7 PX 150", "SET unrelated #", "TYPE out",
    "SCARD set", "ZCARD zset", "LLEN list", "STRLEN text", "RENAME out moved", "SWAPDB 0 0",
    "EVAL \"return redis.call('set', 'weight:#', '#')\" 0", "EVAL \"return redis.call('del', '$')\" 0",
    "EVAL \"return redis.call('copy', 'whole:$', '$', 'replace')\" 0", "COPY whole:$ $ REPLACE",
    "COPY whole:$ $ REPLACE", "COPY whole:$ $ REPLACE", "COPY whole:$ $ REPLACE",
];
const WATCHING: &[&str] =
    &["WATCH $ out", "MULTI\r\nINCR watched\r\nEXEC", "MULTI\r\nCOPY whole:$ $ REPLACE\r\nEXEC"];

fn setup() -> Vec<u8> {
    let request = |head: &str, count: usize, item: fn(usize) -> String| {
        let line = (0..count).fold(head.to_owned(), |line, number| line + " " + &item(number));
        Request::new(&Vec::from_iter(line.split(' '))).args().encoded().to_vec()
    };
    let mut requests = vec![
        request("SADD whole:set", MANY, |n| n.to_string()),
        request("SADD whole:other", MANY, |n| (n + 100).to_string()),
        request("ZADD whole:zset", MANY, |n| format!("{n} {n}")),
        request("GEOADD whole:places", MANY, |n| format!("10.{n} 20 {n}")),
        request("RPUSH whole:list", MANY, |n| (n * 7919 % MANY).to_string()),
        request("RPUSH whole:long", MANY_TO_SCAN, |n| (n % 100).to_string()),
        request("ARINSERT whole:array", MANY, |n| n.to_string()),
        b"SETRANGE whole:text 2090000 x\r\nSETRANGE whole:text 2200000 x\r\n".to_vec(),
    ];
    requests.extend((1..=MANY).map(|n| format!("XADD whole:stream {n} f v\r\n").into_bytes()));
    requests.extend(KEYS.iter().map(|key| format!("COPY whole:{key} {key}\r\n").into_bytes()));
    requests.push(b"CONFIG SET notify-keyspace-events K$lshzgtmn\r\n".to_vec());
    requests.concat()
}

fn start(config: Config, disk: &FakeDisk, setup: &[u8]) -> (Machine, Vec<ClientId>) {
    let mut machine = Machine::start(config, disk, 1).unwrap();
    let clients = Vec::from_iter((0..WRITERS + 3).map(|_| machine.connect()));
    machine.settle();
    machine.call(clients[0], setup);
    machine.call(clients[0], b"");
    machine.call(clients[SUBSCRIBER], b"PSUBSCRIBE *\r\n");
    (machine, clients)
}

const WATCHER: usize = WRITERS;
const SUBSCRIBER: usize = WRITERS + 1;
const OPERATOR: usize = WRITERS + 2;

#[derive(Default)]
struct Seen {
    on_a_worker: BTreeSet<&'static str>,
    waits: usize,
    stale_results: usize,
}

struct Trial<'a> {
    live: Machine,
    serial: Machine,
    clients: Vec<ClientId>,
    /// By client: the request that has yet to complete, and what `live` and `serial` have sent.
    running: Vec<Option<String>>,
    received: Vec<Vec<u8>>,
    expected: Vec<Vec<u8>>,
    seen: &'a mut Seen,
}

impl Trial<'_> {
    fn wait_of(&mut self, client: ClientId) -> Option<Wait> {
        self.live.executor().clients.slots.wait_of(client)
    }

    fn send(&mut self, index: usize, template: &'static str, random: &mut Rng) {
        let number = random.u8(1..20).to_string();
        let line = template.replace('#', &number).replace('$', KEYS[random.usize(..KEYS.len())]);
        let client = self.clients[index];
        self.live.send(client, format!("{line}\r\n").as_bytes());
        self.running[index] = Some(line);
        match self.wait_of(client) {
            Some(Wait::Work) => _ = self.seen.on_a_worker.insert(template),
            Some(_) => self.seen.waits += 1,
            None => {}
        }
        self.note_completion(index);
    }

    fn note_completion(&mut self, index: usize) {
        let (id, executor) = (self.clients[index], self.live.executor());
        let client = executor.clients.slots.get(id).unwrap();
        let is_done = client.wait.is_none() && client.input.is_empty();
        let Some(line) = self.running[index].take_if(|_| is_done) else { return };
        let (request, framing) = match index {
            WATCHER => (format!("{line}\r\n"), ""),
            _ => (format!("MULTI\r\n{line}\r\nEXEC\r\n"), "+OK\r\n+QUEUED\r\n*1\r\n"),
        };
        self.serial.send(id, request.as_bytes());
        self.expected[index].extend(&self.serial.receive(id)[framing.len()..]);
    }

    /// Runs the clients that can go on, one by one, so that their order is known.
    fn run_clients(&mut self) {
        for (&id, received) in self.clients.iter().zip(&mut self.received) {
            received.extend(self.live.receive(id));
        }
        while let Some(id) = {
            let mut executor = self.live.executor();
            executor.review_pauses();
            executor.clients.dequeue()
        } {
            let was_computed = self.live.executor().observers.large_writes.attempt_of(id).is_some();
            self.live.send(id, b"");
            self.seen.stale_results += usize::from(was_computed && self.wait_of(id).is_some());
            self.note_completion(self.clients.iter().position(|it| *it == id).unwrap());
        }
    }

    fn turn(&mut self, pause: Duration) {
        self.live.turn(pause);
        self.serial.turn(pause);
    }

    fn step(&mut self, random: &mut Rng) {
        let index = random.usize(..=WATCHER);
        match random.u8(..40) {
            ..28 if self.running[index].is_none() => {
                let is_large = random.u8(..3) == 0;
                let choices = if index == WATCHER {
                    WATCHING
                } else if is_large {
                    LARGE
                } else {
                    SMALL
                };
                self.send(index, choices[random.usize(..choices.len())], random);
            }
            ..38 => self.work(random.usize(..)),
            38 => {
                self.turn(Duration::from_millis(110));
                // This is the turn in which keys expire.
                self.turn(Duration::ZERO);
            }
            _ => {
                let request: &[u8] =
                    if random.bool() { b"BGSAVE\r\n" } else { b"BGREWRITEAOF\r\n" };
                self.live.send(self.clients[OPERATOR], request);
            }
        }
        self.run_clients();
    }

    fn work(&mut self, choice: usize) {
        self.live.parts.run_job(choice);
        self.live.parts.step_writer();
        self.turn(Duration::ZERO);
    }

    fn check_replay(&mut self, disk: &FakeDisk, seed: u64) {
        self.turn(Duration::ZERO);
        self.live.parts.step_writer();
        let copy = FakeDisk::holding(&config().dir, &disk.files());
        copy.state().now = disk.state().now;
        let replayed = Machine::start(config(), &copy, 2).unwrap().contents();
        let differences = replayed.differences(&self.serial.contents(), self.serial.now());
        assert_eq!(differences, [], "seed {seed}, replayed");
        self.run_clients();
    }
}

#[test]
fn large_writes_give_the_results_of_running_one_at_a_time() {
    let (setup, mut seen) = (setup(), Seen::default());
    for seed in 0..SEEDS {
        let [disk, unused] = [(); 2].map(|()| FakeDisk::new(&config().dir, seed));
        let (live, clients) = start(config(), &disk, &setup);
        let (serial, _) = start(Config { appendonly: false, ..config() }, &unused, &setup);
        let (running, expected) = (vec![None; clients.len()], vec![Vec::new(); clients.len()]);
        let received = expected.clone();
        let mut trial =
            Trial { live, serial, clients, running, received, expected, seen: &mut seen };
        let random = &mut Rng::with_seed(seed);
        for _ in 0..STEPS / REPLAY_EVERY {
            (0..REPLAY_EVERY).for_each(|_| trial.step(random));
            trial.check_replay(&disk, seed);
        }
        for _ in 0..100 {
            trial.work(0);
            trial.run_clients();
        }
        assert!(trial.running.iter().all(Option::is_none), "seed {seed}: {:?}", trial.running);

        let Trial { mut live, mut serial, clients, received, mut expected, .. } = trial;
        expected[SUBSCRIBER] = serial.receive(clients[SUBSCRIBER]);
        for index in 0..OPERATOR {
            assert!(received[index] == expected[index], "seed {seed}, client {index}");
        }
        let (contents, now) = (serial.contents(), serial.now());
        assert_eq!(live.contents().differences(&contents, now), [], "seed {seed}");
        live.close();
        let mut replayed = Machine::start(config(), &disk, 2).unwrap();
        assert_eq!(replayed.contents().differences(&contents, now), [], "seed {seed}, replayed");
    }
    let missed = LARGE.iter().filter(|it| !seen.on_a_worker.contains(*it));
    assert_eq!(Vec::from_iter(missed.copied()), [""; 0]);
    assert!(seen.waits > 100 && seen.stale_results > 3, "{} {}", seen.waits, seen.stale_results);
}
