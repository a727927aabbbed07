//! Keys in chosen slots, written once or all the time, and the check that none of them is lost.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::thread::{self, JoinHandle};

use crate::support::cluster::{ClusterClient, Node, SLOTS};
use crate::support::{Value, Words, wait_until, words};

const HOUR: i64 = 3_600_000;
/// Half an hour into the year 2100, in Unix milliseconds.
const FAR_FUTURE: i64 = 4_102_444_800_000 + HOUR / 2;
/// Past every limit on packed collections.
const LARGE: usize = 600;

/// CRC-16/XMODEM, worked out here so that no server is trusted with it.
fn slot_of(tag: &str) -> usize {
    let shift = |crc: u16, _| (crc << 1) ^ if crc & 0x8000 == 0 { 0 } else { 0x1021 };
    let crc = tag.bytes().fold(0, |crc, byte| (0..8).fold(crc ^ (u16::from(byte) << 8), shift));
    usize::from(crc) % SLOTS
}

/// `name`, with a hash tag that puts it in `slot`.
pub fn key_in(slot: usize, name: &str) -> String {
    static TAGS: LazyLock<BTreeMap<usize, u32>> =
        LazyLock::new(|| (0..120_000).map(|tag| (slot_of(&tag.to_string()), tag)).collect());
    format!("{{{}}}{name}", TAGS[&slot])
}

/// A few slots of each primary, if there are up to three.
pub fn scattered_slots() -> impl Iterator<Item = usize> {
    (0..SLOTS).step_by(1500)
}

/// How many keys the primaries among `nodes` hold. A key that was left behind counts twice.
#[track_caller]
pub fn count_keys(nodes: &[Node]) -> usize {
    let primaries = nodes.iter().filter(|node| node.is_primary());
    primaries.map(|node| node.client().must("DBSIZE").integer() as usize).sum()
}

/// Keys of every classic type, and what reading them gave when they were new.
#[derive(Default)]
pub struct Keys {
    count: usize,
    readings: Vec<(Words, Value)>,
}

impl Keys {
    #[track_caller]
    pub fn write(nodes: &[Node], slots: impl IntoIterator<Item = usize>) -> Self {
        let mut keys = Self::default();
        keys.add(nodes, slots);
        keys
    }

    /// Writes new keys to each of the slots.
    #[track_caller]
    pub fn add(&mut self, nodes: &[Node], slots: impl IntoIterator<Item = usize>) {
        let mut client = ClusterClient::of(nodes);
        let members = Words::from_iter((0..LARGE).map(|number| format!("member:{number}")));
        let kinds = [
            ("SET", words![b"text\x00\xff"], "GET", ""),
            ("RPUSH", members.clone(), "LRANGE", "0 -1"),
            ("HSET", "a 1 b 2".into(), "HMGET", "a b"),
            ("SADD", members, "SORT_RO", "ALPHA"),
            ("ZADD", "1.5 a -inf b".into(), "ZRANGE", "0 -1 WITHSCORES"),
            ("XADD", "1-1 field value".into(), "XRANGE", "- +"),
        ];
        for slot in slots {
            for (write, value, read, range) in &kinds {
                let key = key_in(slot, &format!("key:{}", self.count));
                self.count += 1;
                must(&mut client, words![write, key].and(value));
                let mut reads = vec![words![read, key].and(*range), words!["PEXPIRETIME", key]];
                match *write {
                    "SET" => _ = must(&mut client, words!["PEXPIREAT", key, FAR_FUTURE]),
                    // The two families encode the expiry of a field differently.
                    "HSET" => {
                        must(&mut client, words!["HPEXPIREAT", key, FAR_FUTURE].and("FIELDS 1 a"));
                        reads.push(words!["HPEXPIRETIME", key].and("FIELDS 2 a b"));
                    }
                    _ => {}
                }
                let reading = |read: Words| (read.clone(), roughly(must(&mut client, read)));
                self.readings.extend(reads.into_iter().map(reading));
            }
        }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    #[track_caller]
    pub fn assert_served_by(&self, nodes: &[Node]) {
        let mut client = ClusterClient::of(nodes);
        for (read, expected) in &self.readings {
            assert_eq!(&roughly(client.call(read)), expected, "{read}");
        }
    }

    /// The nodes serve these keys, and hold no others.
    #[track_caller]
    pub fn assert_all_of(&self, nodes: &[Node]) {
        self.assert_served_by(nodes);
        assert_eq!(count_keys(nodes), self.count, "the number of keys");
    }
}

/// `MIGRATE` sends the time that a key has left, so its expiry time drifts. This keeps the hour.
fn roughly(reply: Value) -> Value {
    match reply {
        Value::Integer(time) if time > 0 => Value::Integer(time / HOUR),
        other => other,
    }
}

#[track_caller]
fn must(client: &mut ClusterClient, request: Words) -> Value {
    let reply = client.call(&request);
    assert!(!reply.is_error(), "{request} => {reply}");
    reply
}

/// A thread that adds 0, 1, 2 and so on to sets in some slots, until it is stopped or dropped.
pub struct Writer {
    progress: Arc<Progress>,
    thread: Option<JoinHandle<()>>,
}

struct Progress {
    slots: Vec<usize>,
    acknowledged: AtomicUsize,
    is_stopped: AtomicBool,
}

impl Progress {
    /// New sets keep coming, so that a slot on the move has writes to old keys and to new ones.
    fn key_of(&self, number: usize) -> String {
        const SET_SIZE: usize = 20;
        let (round, index) = (number / self.slots.len(), number % self.slots.len());
        key_in(self.slots[index], &format!("written:{}", round / SET_SIZE))
    }
}

impl Writer {
    /// `nodes` may include some that have yet to join.
    #[track_caller]
    pub fn start<'a>(
        nodes: impl IntoIterator<Item = &'a Node>,
        slots: impl IntoIterator<Item = usize>,
    ) -> Self {
        let (acknowledged, is_stopped) = Default::default();
        let slots = Vec::from_iter(slots);
        let progress = Arc::new(Progress { slots, acknowledged, is_stopped });
        let (mut client, shared) = (ClusterClient::of(nodes), Arc::clone(&progress));
        let thread = thread::spawn(move || {
            for number in (0..).take_while(|_| !shared.is_stopped.load(Relaxed)) {
                must(&mut client, words!["SADD", shared.key_of(number), number]);
                shared.acknowledged.store(number + 1, Relaxed);
            }
        });
        let writer = Self { progress, thread: Some(thread) };
        writer.wait_for_a_round();
        writer
    }

    /// Waits until each of its slots has taken another write.
    #[track_caller]
    pub fn wait_for_a_round(&self) {
        let goal = self.acknowledged() + self.progress.slots.len();
        wait_until("more writes", || {
            assert!(self.thread.as_ref().is_some_and(|it| !it.is_finished()), "the writer ended");
            self.acknowledged() > goal
        });
    }

    fn acknowledged(&self) -> usize {
        self.progress.acknowledged.load(Relaxed)
    }

    /// Ends the thread after another round, and finds every write. Returns the number of sets.
    #[track_caller]
    pub fn finish(mut self, nodes: &[Node]) -> usize {
        self.wait_for_a_round();
        assert!(self.stop(), "the writer failed");
        self.assert_served_by(nodes)
    }

    /// Whether the thread ended well.
    fn stop(&mut self) -> bool {
        self.progress.is_stopped.store(true, Relaxed);
        self.thread.take().is_none_or(|thread| thread.join().is_ok())
    }

    /// Finds every write that has been acknowledged so far. Returns the number of their sets.
    #[track_caller]
    pub fn assert_served_by(&self, nodes: &[Node]) -> usize {
        let mut sets = BTreeMap::<_, Vec<_>>::new();
        for number in 0..self.acknowledged() {
            sets.entry(self.progress.key_of(number)).or_default().push(number.to_string());
        }
        let mut client = ClusterClient::of(nodes);
        for (key, numbers) in &sets {
            let members = must(&mut client, words!["SMEMBERS", key]);
            let members = BTreeSet::from_iter(members.items().iter().map(Value::text));
            let lost = Vec::from_iter(numbers.iter().filter(|it| !members.contains(it.as_str())));
            assert!(lost.is_empty(), "{key} has lost the acknowledged writes {lost:?}");
        }
        sets.len()
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.stop();
    }
}
