//! twemproxy over two shards, and `redis-cli` taking a backup.

use std::fs;
use std::process::Command;

use crate::support::{Client, Peer, Port, Process, Server, Value, contents, peer_program};
use crate::support::{Words, populate, run, wait_for, wait_until, words};

#[test]
fn twemproxy_spreads_keys_over_two_shards_and_one_can_restart() {
    const KEYS: i64 = 300;
    let mut shards = [Server::start(), Server::start()];
    let (scratch, port, stats) = (tempfile::tempdir().unwrap(), Port::reserve(), Port::reserve());
    let config = format!(
        "main:\n  listen: 127.0.0.1:{}\n  redis: true\n  hash: murmur\n  distribution: ketama\n  \
         servers:\n    - 127.0.0.1:{}:1 first\n    - 127.0.0.1:{}:1 second\n",
        port.number(),
        shards[0].port(),
        shards[1].port()
    );
    fs::write(scratch.path().join("proxy.yml"), config).unwrap();
    let _proxy = Process::spawn(
        Command::new(peer_program("nutcracker"))
            .current_dir(scratch.path())
            .args(["-c", "proxy.yml", "-o", "proxy.log", "-p", "proxy.pid"])
            .args(["-a", "127.0.0.1", "-s", &stats.number().to_string()]),
    );
    let mut client = wait_for("twemproxy", || Client::try_connect(port.number()).ok());
    client.must_all((0..KEYS).map(|key| words!["SET", key, key]));
    let sizes = shards.each_ref().map(|shard| shard.client().must("DBSIZE").integer());
    assert!(sizes[0] > 0 && sizes[1] > 0 && sizes[0] + sizes[1] == KEYS, "{sizes:?}");

    let reads = || (0..KEYS).map(|key| words!["GET", key]);
    shards[1].kill();
    let served = client.pipeline(reads()).iter().filter(|reply| !reply.is_error()).count();
    assert_eq!(served as i64, sizes[0]);
    shards[1].restart();
    wait_until("the shard to be back", || !client.pipeline(reads()).iter().any(Value::is_error));
    let expected: Vec<_> = (0..KEYS).map(|key| Value::bulk(key.to_string())).collect();
    let all = words!["MGET"].and(Words::from_iter(0..KEYS));
    assert_eq!(client.must(all).items(), expected);
}

#[test]
fn redis_cli_takes_a_backup_that_redis_loads() {
    let (server, scratch) = (Server::start(), tempfile::tempdir().unwrap());
    populate(&mut server.client());
    let library = "#!lua name=lib\nredis.register_function('seven', function() return 7 end)";
    server.client().must(words!["FUNCTION", "LOAD", library]);
    for (option, has_keys) in [("--rdb", true), ("--functions-rdb", false)] {
        let path = scratch.path().join("dump.rdb");
        let exit = run(words![peer_program("redis-cli"), "-p", server.port(), option, path]);
        assert!(exit.status.success(), "{}", exit.output());
        let redis = Peer::Redis70.launch().directory(scratch.path()).start();
        redis.client().transcript("FCALL seven 0 => 7");
        match contents(&mut redis.client()) {
            copy if has_keys => copy.assert_same(&contents(&mut server.client()), option),
            copy => assert!(copy.is_empty()),
        }
    }
    wait_until("redis-cli to be forgotten", || {
        server.client().info_number("connected_slaves") == 0
    });
}
