//! What is known of how keys are used: under the LRM policies, and across a restart.

use crate::support::data::rewrite_aof;
use crate::support::{Client, Server, words};

fn restore_aged(client: &mut Client, key: &str, option: &str) {
    client.must("SET model value");
    let payload = client.must("DUMP model");
    client
        .must_all([words!["DEL", "model"], words!["RESTORE", key, 0, payload.bytes()].and(option)]);
}

fn is_old(client: &mut Client, key: &str) -> bool {
    let idle = client.must(words!["OBJECT", "IDLETIME", key]).integer();
    assert!(!(600..5000).contains(&idle) && idle < 5600, "{key} has been idle for {idle} s");
    idle >= 5000
}

#[test]
fn idle_times_and_frequencies_outlast_a_restart() {
    for storage in ["--appendonly no", "--appendonly yes"] {
        for (policy, option) in [("allkeys-lru", "IDLETIME 5000"), ("volatile-lfu", "FREQ 200")] {
            let mut server =
                Server::with(format!("{storage} --maxmemory-policy {policy} --lfu-decay-time 0"));
            let mut client = server.client();
            restore_aged(&mut client, "k", option);
            client.must_all(["SET fresh 1", "SAVE"]);
            rewrite_aof(&mut client);
            server.restart();
            let mut client = server.client();
            match policy {
                "allkeys-lru" => assert!(is_old(&mut client, "k") && !is_old(&mut client, "fresh")),
                _ => client.transcript("OBJECT FREQ k => 200 \n OBJECT FREQ fresh => 5"),
            }
        }
    }
}

#[test]
fn under_lrm_only_a_change_makes_a_key_recent() {
    let server = Server::with("--maxmemory-policy allkeys-lrm");
    let mut client = server.client();
    let uses =
        [("GET k", true), ("TOUCH k", true), ("SET k w NX", true), ("SETRANGE k 0 ''", true)];
    let changes = ["APPEND k x", "SET k w", "EXPIRE k 1000"].map(|request| (request, false));
    for (request, stays_old) in uses.into_iter().chain(changes) {
        restore_aged(&mut client, "k", "REPLACE IDLETIME 5000");
        client.must(request);
        assert_eq!(is_old(&mut client, "k"), stays_old, "{request}");
    }
}

#[test]
fn lrm_evicts_what_has_gone_unchanged_however_often_it_is_read() {
    for (policy, evicted) in
        [("allkeys-lrm", ["plain", "volatile"].as_slice()), ("volatile-lrm", &["volatile"])]
    {
        let server = Server::with(format!(
            "--appendonly no --maxmemory-policy {policy} --maxmemory-samples 64"
        ));
        let mut client = server.client();
        client.must(words!["SET", "big", "x".repeat(4 << 20)]);
        let payload = client.must("DUMP big");
        for (key, ttl) in [("plain", 0), ("volatile", 1_000_000)] {
            client.must(words!["RESTORE", key, ttl, payload.bytes(), "IDLETIME", 5000]);
            client.must(words!["STRLEN", key]);
        }
        let limit = client.info_number("used_memory") - (evicted.len() as i64 * 4 - 2) * (1 << 20);
        client.must(words!["CONFIG", "SET", "maxmemory", limit]);
        crate::support::wait_until("evictions", || {
            client.call("SET small 1");
            client.info_number("evicted_keys") >= evicted.len() as i64
        });
        assert_eq!(
            client.must(words!["EXISTS"].and(crate::support::Words::from_iter(evicted))).integer(),
            0
        );
        client.transcript("EXISTS big => 1");
    }
}
