//! A command passes the same checks whether it comes from a client, `EXEC`, a script or a wait.

use rustix::process::Signal;

use crate::support::replication::*;
use crate::support::{Client, Server, wait_until};

fn block(server: &Server, request: &str) -> Client {
    let (mut client, mut observer) = (server.client(), server.client());
    // A write that waits for the AOF of a new server counts as blocked too.
    observer.must_all(["SET ready 1", "DEL ready"]);
    let before = observer.info_number("blocked_clients");
    client.send(request);
    wait_until("it to block", || observer.info_number("blocked_clients") > before);
    client
}

#[test]
fn a_woken_write_waits_for_a_pause_and_keeps_its_turn() {
    let server = Server::start();
    let mut waiters = [(); 2].map(|()| block(&server, "BLPOP q 0"));
    let mut client = server.client();
    client.must_all(["MULTI", "RPUSH q x y", "CLIENT PAUSE 600000 WRITE", "EXEC"]);
    client.transcript("LLEN q => 2 \n CLIENT UNPAUSE => +OK");
    waiters[0].transcript(r#"=> ["q", "x"]"#);
    waiters[1].transcript(r#"=> ["q", "y"]"#);
}

#[test]
fn writes_that_have_waited_for_a_pause_run_before_one_that_arrives_as_it_ends() {
    let server = Server::volatile();
    let [mut operator, mut early, mut late] = [(); 3].map(|()| server.client());
    late.must("PING");
    operator.must("CLIENT PAUSE 600000 WRITE");
    early.send("RPUSH q early");
    wait_until("it to wait", || operator.info_number("blocked_clients") == 1);
    // The server finds both requests in one turn.
    server.signal(Signal::STOP);
    operator.send("CLIENT UNPAUSE");
    late.send("RPUSH q late");
    server.signal(Signal::CONT);
    late.transcript("=> 2");
    late.transcript(r#"LRANGE q 0 -1 => ["early", "late"]"#);
}

#[test]
fn a_woken_read_does_not_wait_behind_a_woken_write() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must("XGROUP CREATE s g 0 MKSTREAM");
    let mut consumer = block(&server, "XREADGROUP GROUP g c BLOCK 0 STREAMS s >");
    let mut reader = block(&server, "XREAD BLOCK 0 STREAMS s $");
    client.must_all(["MULTI", "XADD s 1 f v", "CLIENT PAUSE 600000 WRITE", "EXEC"]);
    reader.transcript(r#"=> [["s", [["1-0", ["f", "v"]]]]]"#);
    client.transcript("XPENDING s g - + 9 => [] \n CLIENT UNPAUSE => +OK");
    consumer.transcript(r#"=> [["s", [["1-0", ["f", "v"]]]]]"#);
}

#[test]
fn a_woken_write_is_refused_for_the_same_reasons_as_a_new_one() {
    for (setting, code) in [("min-replicas-to-write 1", "NOREPLICAS"), ("maxmemory 1", "OOM")] {
        let server = Server::volatile();
        let mut waiter = block(&server, "BLMOVE q other LEFT LEFT 0");
        let mut client = server.client();
        client.must_all(["MULTI", "RPUSH q x", &format!("CONFIG SET {setting}"), "EXEC"]);
        waiter.transcript(format!("=> -{code} ... \n LLEN q => 1"));
        assert_eq!(client.info_number("blocked_clients"), 0);
    }
}

#[test]
fn exec_is_refused_on_a_replica_that_has_gone_stale_since_its_reads_were_queued() {
    let mut primary = node("--appendonly no");
    let replica = replica_of(&primary, "--replica-serve-stale-data no");
    let (mut reader, mut asker) = (replica.client(), replica.client());
    reader.must_all(["MULTI", "GET k"]);
    asker.must_all(["MULTI", "ECHO allowed"]);
    primary.kill();
    wait_for_info(&replica, "master_link_status", "down");
    reader.transcript("EXEC => -EXECABORT ...MASTERDOWN...");
    asker.transcript(r#"EXEC => ["allowed"]"#);
}

#[test]
fn exec_waits_for_a_pause_if_a_queued_function_has_since_been_made_to_write() {
    let library = |flags: &str| {
        format!(
            "#!lua name=library\nredis.register_function{{function_name='f', flags={{{flags}}}, \
             callback=function() return redis.call('incr', 'n') end}}"
        )
    };
    let server = Server::volatile();
    let (mut client, mut operator) = (server.client(), server.client());
    operator.must(["FUNCTION", "LOAD", &library("'no-writes'")]);
    client.must_all(["MULTI", "FCALL f 0"]);
    operator.must(["FUNCTION", "LOAD", "REPLACE", &library("")]);
    operator.must("CLIENT PAUSE 600000 WRITE");
    client.send("EXEC");
    wait_until("EXEC to wait", || operator.info_number("blocked_clients") == 1);
    operator.transcript("GET n => nil \n CLIENT UNPAUSE => +OK");
    client.transcript("=> [1]");
}
