//! The modes of `redis-cli` that operators watch a server with.

use std::fs::{self, File};
use std::process::Command;

use crate::programs::{Service, isolated, succeed};
use crate::support::{Server, peer_program, wait_until, words};

fn redis_cli(server: &Server, arguments: &str) -> Command {
    // Off a terminal, the modes that never end would never flush their output.
    let mut command = isolated("stdbuf");
    command.arg("-oL").arg(peer_program("redis-cli"));
    command.args(["-h", "127.0.0.1", "-p", &server.port().to_string()]).args(arguments.split(' '));
    command
}

#[track_caller]
fn assert_prints(command: &mut Command, texts: &[&str]) {
    let output = succeed(command);
    for text in texts {
        assert!(output.contains(text), "{text:?} is not in:\n{output}");
    }
}

/// A server with the 300 small strings `key:N`.
fn filled(arguments: &str) -> Server {
    let server = Server::with(arguments);
    server.client().must_all((0..300).map(|number| words!["SET", format!("key:{number}"), 1]));
    server
}

#[test]
fn bigkeys_and_memkeys_find_the_largest_key_of_each_type() {
    let server = filled("");
    let mut client = server.client();
    client.must(words!["SET", "large", "x".repeat(5000)]);
    client.must_all(["RPUSH l a b", "HSET h a 1", "SADD s a", "ZADD z 1 a", "XADD x * a 1"]);
    let found = [
        "Sampled 306 keys",
        r#"string found '"large"' has 5000 bytes"#,
        r#"list found '"l"' has 2 items"#,
        r#"hash found '"h"' has 1 fields"#,
        r#" set found '"s"' has 1 members"#,
        r#"zset found '"z"' has 1 members"#,
        r#"stream found '"x"' has 1 entries"#,
    ];
    assert_prints(&mut redis_cli(&server, "--bigkeys"), &found);
    let bytes = client.must("MEMORY USAGE large").integer();
    let found = format!(r#"string found '"large"' has {bytes} bytes"#);
    assert_prints(&mut redis_cli(&server, "--memkeys"), &[&found]);
}

#[test]
fn hotkeys_puts_the_most_read_key_first() {
    let server = filled("--maxmemory-policy allkeys-lfu --lfu-log-factor 0");
    server.client().must_all(["GET key:7"; 100]);
    let output = succeed(&mut redis_cli(&server, "--hotkeys"));
    let first = output.lines().find(|line| line.starts_with("hot key found"));
    assert!(first.is_some_and(|line| line.ends_with(r#""key:7""#)), "{output}");
}

#[test]
fn scan_lists_each_matching_key_once() {
    let output = succeed(&mut redis_cli(&filled(""), "--scan --pattern key:1??"));
    let mut keys: Vec<_> = output.lines().collect();
    keys.sort_unstable();
    assert_eq!(keys, Vec::from_iter((100..200).map(|number| format!("key:{number}"))));
}

#[test]
fn stat_shows_keys_memory_clients_and_requests() {
    let server = filled("");
    let mut stat = Service::start(&mut redis_cli(&server, "--stat -i 0.05"));
    wait_until("a row of figures", || stat.output().lines().count() > 2);
    let output = stat.output();
    let row: Vec<_> = output.lines().nth(2).unwrap().split_whitespace().collect();
    let ["300", memory, clients, "0", requests, ..] = row[..] else { panic!("{row:?}") };
    assert!(memory.ends_with(['K', 'M']), "{memory}");
    assert!(clients.parse::<i64>().unwrap() >= 1 && requests.parse::<i64>().unwrap() >= 300);
}

#[test]
fn latency_takes_samples() {
    let server = Server::start();
    let output = succeed(&mut redis_cli(&server, "--latency -i 0.1"));
    let samples = output.split_whitespace().last().unwrap();
    let pings = server.client().info_field("cmdstat_ping");
    assert!(pings.starts_with(&format!("calls={samples},")), "{output} against {pings}");
}

#[test]
fn pipe_loads_every_command_and_durably() {
    let mut server = Server::start();
    let path = server.directory().join("commands");
    let commands = (0..20_000).flat_map(|number| words!["SET", number, number].encode());
    fs::write(&path, Vec::from_iter(commands)).unwrap();
    let input = File::open(path).unwrap();
    assert_prints(redis_cli(&server, "--pipe").stdin(input), &["errors: 0, replies: 20000"]);
    server.restart();
    server.client().transcript("DBSIZE => 20000");
}

#[test]
fn help_comes_from_the_command_table() {
    let server = Server::start();
    let docs = server.client().must("COMMAND DOCS getex");
    let summary = docs.field("getex").field("summary").text();
    assert_prints(&mut redis_cli(&server, "help getex"), &[summary, "EX seconds"]);
}
