//! Memory that is given back, and memory that the system refuses.

use std::fs;
use std::ops::Range;

use rustix::process::{Resource, Rlimit, prlimit};

use crate::support::{Client, Server, Words, contents, wait_until, words};

const MB: usize = 1024 * 1024;
/// Enough that a tenth of it stands out from the server's own memory.
const DATA_BYTES: usize = 48 * MB;

/// A figure of `/proc/PID/status`, in bytes.
fn status(server: &Server, label: &str) -> usize {
    let text = fs::read_to_string(format!("/proc/{}/status", server.pid().as_raw_pid())).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(label)).unwrap();
    line.split_whitespace().next().unwrap().parse::<usize>().unwrap() * 1024
}

fn resident(server: &Server) -> usize {
    status(server, "RssAnon:")
}

fn value(number: usize, size: usize) -> String {
    format!("{number:08}") + &"x".repeat(size - 8)
}

fn set_all(client: &mut Client, numbers: Range<usize>, size: usize) {
    client.must_all(numbers.map(|number| words!["SET", number, value(number, size)]));
}

/// Fills a server with elements of `size` bytes, removes nine in ten, and waits for most of the
/// memory to go back.
fn assert_most_is_given_back(
    size: usize,
    add: impl Fn(usize) -> Words,
    remove: impl Fn(usize) -> Words,
) {
    let server = Server::volatile();
    let (mut client, empty, count) = (server.client(), resident(&server), DATA_BYTES / size);
    client.must_all((0..count).map(add));
    assert!(resident(&server) > empty + DATA_BYTES * 9 / 10);
    client.must_all((0..count).filter(|number| number % 10 != 0).map(remove));
    let expected = contents(&mut client);
    wait_until("most memory to go back", || resident(&server) < empty + DATA_BYTES * 2 / 5);
    contents(&mut client).assert_same(&expected, "after compaction");
}

#[test]
fn memory_goes_back_when_keys_come_and_go_at_once() {
    let server = Server::volatile();
    let (mut client, empty) = (server.client(), resident(&server));
    // One script, so that nothing in the server sees the keys while they exist.
    let script = "local value = string.rep('x', 2000)
                  for n = 1, ARGV[1] do redis.call('SET', n, value) end
                  for n = 1, ARGV[1] do redis.call('DEL', n) end";
    client.must(words!["EVAL", script, 0, DATA_BYTES / 2000]);
    assert!(status(&server, "VmHWM:") > DATA_BYTES);
    wait_until("the memory to go back", || resident(&server) < empty + DATA_BYTES / 5);
}

fn assert_strings_are_given_back(size: usize) {
    assert_most_is_given_back(size, |n| words!["SET", n, value(n, size)], |n| words!["DEL", n]);
}

#[test]
fn memory_goes_back_from_between_keys_of_a_kilobyte() {
    assert_strings_are_given_back(1000);
}

#[test]
fn memory_goes_back_from_between_long_strings() {
    assert_strings_are_given_back(6000);
    assert_strings_are_given_back(100_000);
}

#[test]
fn memory_goes_back_from_inside_a_hash() {
    let add = |n| words!["HSET", "hash", n, value(n, 1000)];
    assert_most_is_given_back(1000, add, |n| words!["HDEL", "hash", n]);
}

#[test]
fn memory_goes_back_from_inside_a_set() {
    let command = |name| move |n| words![name, "set", value(n, 500)];
    assert_most_is_given_back(500, command("SADD"), command("SREM"));
}

#[test]
fn memory_goes_back_from_inside_a_sorted_set() {
    let add = |n| words!["ZADD", "zset", n, value(n, 490)];
    assert_most_is_given_back(490, add, |n| words!["ZREM", "zset", value(n, 490)]);
}

#[test]
fn memory_goes_back_from_between_the_chunks_of_lists() {
    let add = |n| words!["RPUSH", n % 10, value(n, 3000)];
    assert_most_is_given_back(3000, add, |n| words!["LPOP", n % 10]);
    // Lists of a few chunks have a root of another kind.
    let add = |n| words!["RPUSH", n % 1500, value(n, 3000)];
    assert_most_is_given_back(3000, add, |n| words!["LPOP", n % 1500]);
}

#[test]
fn memory_goes_back_from_between_full_slabs() {
    // The keys that stay have a size of their own, so their slabs are full.
    let add = |n| words!["SET", n, value(n, if n % 10 == 0 { 400 } else { 490 })];
    assert_most_is_given_back(490, add, |n| words!["DEL", n]);
}

#[test]
fn memory_goes_back_from_between_strings_of_megabytes() {
    let server = Server::volatile();
    let (mut client, empty) = (server.client(), resident(&server));
    // Freeing one block this large makes glibc cut smaller ones from its heap.
    client.must_all([words!["SETRANGE", "first", 20 * MB, "x"], words!["DEL", "first"]]);
    wait_until("it to be freed", || client.info_number("used_memory") < 10 * MB as i64);
    let fill = |key| [words!["SETRANGE", key, 5 * MB, "x"], words!["BITOP", "NOT", key, key]];
    client.must_all((0..10).flat_map(fill));
    assert!(resident(&server) > empty + DATA_BYTES);
    client.must_all((0..9).map(|key| words!["DEL", key]));
    wait_until("most memory to go back", || resident(&server) < empty + DATA_BYTES * 2 / 5);
}

#[test]
fn memory_goes_back_from_inside_a_stream() {
    assert_most_is_given_back(
        5000,
        |n| words!["XADD", "stream", n + 1, "field", value(n, 5000)],
        |n| words!["XDEL", "stream", n + 1],
    );
}

#[test]
fn a_limit_on_mapped_memory_is_left_for_the_data() {
    // The last two leave little beside a first arena of 1 GiB.
    for limit in ["-v 1000000", "-d 1000000", "-v 1150000", "-d 1080000"] {
        let server = Server::launch().limited(&[limit]).start();
        let mut client = server.client();
        client.transcript("SET a 1 => +OK \n SAVE => +OK");
        assert!(status(&server, "VmSize:") < 200 * MB, "ulimit {limit}");
        client.must(words!["SETRANGE", "b", 200 * MB, "x"]);
    }
}

#[test]
fn entries_are_stored_while_there_is_no_room_to_map_a_region() {
    const SIZE: usize = 490;
    // With the more keys, a thread is mapping regions ahead of need.
    for stored in [1, 12 * MB / SIZE] {
        let server = Server::volatile();
        let mut client = server.client();
        set_all(&mut client, 0..stored, SIZE);
        let bytes = Some((status(&server, "VmSize:") + 7 * MB / 2) as u64);
        prlimit(Some(server.pid()), Resource::As, Rlimit { current: bytes, maximum: bytes })
            .unwrap();
        let last = stored + 5 * MB / 2 / SIZE;
        for _ in 0..2 {
            set_all(&mut client, stored..last + 1, SIZE);
            assert_eq!(client.must(words!["GET", last]).text(), value(last, SIZE));
            client.must_all((stored..=last).map(|number| words!["DEL", number]));
        }
    }
}
