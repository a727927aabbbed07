//! The config files that the peers ship and write, and the ones that we write for them.

use std::fs;
use std::path::Path;

use crate::support::{Launch, Peer, Server, peer_program};

/// The stock files name a pid file in the installation.
fn start_from(launch: Launch, file: &Path) -> Server {
    launch.config(fs::read(file).unwrap()).arguments("--pidfile ''").start()
}

#[test]
fn the_stock_file_of_each_redis_starts() {
    for name in ["redis-7.4", "redis-8.6", "redis-8.8"] {
        let program = fs::canonicalize(peer_program(name)).unwrap();
        let stock = program.ancestors().nth(2).unwrap().join("etc/redis.conf");
        let server = start_from(Server::launch(), &stock);
        server.client().transcript(r#"CONFIG GET appendonly => ["appendonly", "no"]"#);
        assert!(!server.output().contains("is ignored"), "{}", server.output());
    }
}

#[test]
fn every_directive_of_a_peer_starts_with_that_peers_value() {
    for peer in Peer::ALL {
        let peer = peer.start();
        let all = peer.client().call("CONFIG GET *");
        let pairs = all.items().chunks(2).map(|pair| (pair[0].text(), pair[1].text()));
        // No line can say that there is no primary in this way.
        let pairs = pairs.filter(|(name, _)| !["replicaof", "slaveof"].contains(name));
        let file: String = pairs.map(|(name, value)| format!("{name} {value:?}\n")).collect();
        let server = Server::launch().config(file).start();
        assert!(!server.output().contains("is ignored"), "{}", server.output());
    }
}

#[test]
fn a_file_that_a_peer_has_rewritten_starts() {
    for peer in Peer::ALL {
        let peer = peer.launch().config("").start();
        peer.client().must_all([
            "CONFIG SET maxmemory 1gb shutdown-on-sigint 'now nosave' oom-score-adj-values '1 2 3'",
            "ACL SETUSER app on >secret ~* +get",
            "CONFIG REWRITE",
        ]);
        start_from(Server::launch(), &peer.config_path()).client().transcript(
            r#"
            CONFIG GET shutdown-on-sigint => ["shutdown-on-sigint", "nosave now"]
            AUTH app secret               => +OK
            "#,
        );
    }
}

#[test]
fn a_file_that_we_have_rewritten_starts_each_peer() {
    let server = Server::launch().config("syslog-ident cache\nserver_cpulist 0-1023\n").start();
    server.client().must_all([
        "CONFIG SET shutdown-on-sigterm 'save now' oom-score-adj relative tls-ciphers HIGH:!aNULL",
        "CONFIG SET proc-title-template '{title} {port}' oom-score-adj-values '1 2 3'",
        "CONFIG REWRITE",
    ]);
    for peer in Peer::ALL {
        start_from(peer.launch(), &server.config_path()).client().transcript(
            r#"
            CONFIG GET shutdown-on-sigterm => ["shutdown-on-sigterm", "save now"]
            CONFIG GET proc-title-template => ["proc-title-template", "{title} {port}"]
            "#,
        );
    }
}
