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
