//! Stock Sentinel over a primary and two replicas.

use std::io;

use crate::support::replication::*;
use crate::support::sentinel::{self, primary_port};
use crate::support::{Client, Server, Value, wait_for, wait_until, words};

/// A client that asks the Sentinels for the primary whenever it has no working connection.
struct Writer<'a> {
    sentinels: &'a [Server],
    connection: Option<Client>,
    next: usize,
    /// The writes that WAIT has confirmed on every replica.
    confirmed: Vec<usize>,
}

impl Writer<'_> {
    fn write(&mut self, count: usize, replicas: i64) {
        for _ in 0..count {
            wait_until("a confirmed write", || self.attempt(replicas).unwrap_or(false));
            self.confirmed.push(self.next);
        }
    }

    fn attempt(&mut self, replicas: i64) -> io::Result<bool> {
        self.next += 1;
        let sentinel = &self.sentinels[self.next % self.sentinels.len()];
        let known = self.connection.take();
        let mut client = known.map_or_else(|| Client::try_connect(primary_port(sentinel)), Ok)?;
        let is_confirmed = !client.try_call(words!["SADD", "written", self.next])?.is_error()
            && client.try_call(words!["WAIT", replicas, 1000])? == Value::Integer(replicas);
        self.connection = is_confirmed.then_some(client);
        Ok(is_confirmed)
    }
}

#[test]
fn sentinel_fails_over_and_no_write_confirmed_on_all_replicas_is_lost() {
    let launch = |config: String| start(Server::launch().config(config));
    let mut primary = launch(String::new());
    let replicas = [(); 2].map(|()| launch(format!("replicaof 127.0.0.1 {}\n", primary.port())));
    replicas.iter().for_each(|replica| wait_until_in_step(replica, &primary));
    let sentinels = sentinel::watch(primary.port(), replicas.len());

    let mut writer =
        Writer { sentinels: &sentinels, connection: None, next: 0, confirmed: Vec::new() };
    writer.write(100, 2);
    // The crash comes in the middle of further writes.
    primary.client().send_raw("INCR unconfirmed\r\n".repeat(2000));
    primary.kill();
    writer.write(100, 1);
    let heir = wait_for("the Sentinels to agree", || {
        replicas.iter().find(|it| sentinels.iter().all(|known| primary_port(known) == it.port()))
    });

    primary.restart();
    // Sentinel closes the old primary's connections when it demotes it.
    primary.wait_for_output("Following the primary");
    writer.write(10, 2);
    let found =
        heir.client().must_all(writer.confirmed.iter().map(|n| words!["SISMEMBER", "written", n]));
    assert_eq!(found, vec![Value::Integer(1); 210]);
    for server in replicas.iter().chain([&primary]).filter(|it| it.port() != heir.port()) {
        assert_converges(server, heir, "after the failover");
    }
}
