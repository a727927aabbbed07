//! Writes that a worker computes. `simulation::large_writes` has them run beside one another.

use crate::support::{Client, Server, Value, Words, contents, wait_until, words};

const MANY: i64 = 20_000;

fn fill(client: &mut Client, head: &str) {
    client.must(Words::from(head).and(Words::from_iter((0..MANY).map(|it| it.to_string()))));
}

#[test]
fn a_large_write_counts_and_announces_once_and_survives_a_kill() {
    let mut server = Server::with("--notify-keyspace-events Esmn");
    let [mut client, mut listener] = [(); 2].map(|()| server.client());
    client.must("SELECT 3");
    fill(&mut client, "SADD set");
    client.must("CONFIG RESETSTAT");
    listener.must("PSUBSCRIBE *");
    client.transcript("SUNIONSTORE out set missing => 20000 \n PUBLISH end . => 1");
    listener.transcript(
        r#"=> ["pmessage", "*", "__keyevent@3__:keymiss", "missing"]
           => ["pmessage", "*", "__keyevent@3__:new", "out"]
           => ["pmessage", "*", "__keyevent@3__:sunionstore", "out"]
           => ["pmessage", "*", "end", "."]"#,
    );
    let lookups = ["keyspace_hits", "keyspace_misses"].map(|name| client.info_number(name));
    assert_eq!(lookups, [1, 1]);
    assert!(client.info_field("cmdstat_sunionstore").starts_with("calls=1,"));

    assert_eq!(client.must("SPOP out 15000").items().len(), 15_000);
    let before = contents(&mut client);
    server.restart();
    contents(&mut server.client()).assert_same(&before, "after a restart");
}

#[test]
fn one_that_fails_on_its_worker_changes_nothing_and_frees_its_keys() {
    let server = Server::start();
    let mut client = server.client();
    fill(&mut client, "RPUSH list text");
    client.transcript(
        "SORT list STORE out => -ERR One or more scores can't be converted into double
         EXISTS out          => 0",
    );
    server.client().transcript("LPOP list => \"text\" \n SORT list STORE out => 20000");
}

#[test]
fn one_that_was_admitted_is_not_refused_for_the_memory_that_it_has_taken() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must("SETRANGE long 30000000 x");
    let limit = client.info_number("used_memory") + 10_000_000;
    client.must(words!["CONFIG", "SET", "maxmemory", limit]);
    client.transcript("BITOP NOT out long => 30000001 \n BITOP NOT more long => -OOM ...");
}

#[test]
fn one_whose_client_is_killed_or_refused_frees_its_keys() {
    for interruption in ["CLIENT KILL USER ann", "ACL SETUSER ann -sunionstore"] {
        let server = Server::start();
        let [mut writer, mut operator] = [(); 2].map(|()| server.client());
        fill(&mut operator, "SADD set");
        operator.must("ACL SETUSER ann on nopass ~* +@all");
        writer.must("AUTH ann any");
        writer.send_raw("SUNIONSTORE out set set set set\r\n".repeat(1000));
        assert_eq!(writer.receive(), Value::Integer(MANY));
        // This has to come between two of them.
        operator.transcript("SREM set 0 => 1");
        operator.must(interruption);
        operator.transcript("DEL set out => 2");
    }
}

#[test]
fn a_client_that_hangs_up_at_once_still_has_its_write_done() {
    let server = Server::start();
    let mut client = server.client();
    fill(&mut client, "SADD set");
    server.client().send("SUNIONSTORE out set");
    wait_until("the write", || client.must("SCARD out") == Value::Integer(MANY));
}

#[test]
fn many_at_once_pass_maxmemory_by_no_more_than_one_does() {
    let server = Server::launch().volatile().arguments("--maxmemory 100mb").start();
    let mut clients = Vec::from_iter((0..20).map(|_| server.client()));
    for (key, client) in clients.iter_mut().enumerate() {
        client.send(words!["SETRANGE", key, 30_000_000, "x"]);
    }
    let stored = clients.iter_mut().map(Client::receive).filter(|reply| !reply.is_error());
    assert!((3..=4).contains(&stored.count()));
}

#[test]
fn a_write_that_waits_is_not_overtaken_for_ever() {
    let server = Server::start();
    let mut operator = server.client();
    fill(&mut operator, "SADD set");
    let mut writers = [(); 3].map(|()| server.client());
    for (key, writer) in writers.iter_mut().enumerate() {
        writer.send_raw(format!("SUNIONSTORE {key} set\r\nINCR done\r\n").repeat(500));
        assert_eq!(writer.receive(), Value::Integer(MANY));
    }
    let replies = operator.must_all(["SREM set 0", "FUNCTION FLUSH", "INCR done"]);
    assert!(replies[2].integer() < 1000, "{replies:?}");
}

#[test]
fn each_shows_once_to_a_monitor_and_with_its_whole_time_in_the_slow_log() {
    let server = Server::with("--maxmemory 1gb --slowlog-log-slower-than 1000");
    let [mut first, mut second, mut monitor] = [(); 3].map(|()| server.client());
    fill(&mut first, "SADD set");
    first.must("SLOWLOG RESET");
    monitor.must("MONITOR");
    first.send("SUNIONSTORE a set set set set set set set set");
    second.send("SUNIONSTORE b set set set set set set set set");
    first.transcript("=> 20000");
    second.transcript("=> 20000");
    assert_eq!(format!("{:?}", first.must("SLOWLOG GET")).matches("SUNIONSTORE").count(), 2);
    first.must("PING");
    monitor.transcript("=> +...SUNIONSTORE... \n => +...SUNIONSTORE... \n => +...PING...");
}
