//! `import-mode` and `CLIENT IMPORT-SOURCE`.

use crate::support::{Client, Server, contents, wait_until};

/// Writes a set `old`, which has expired.
fn source_of(server: &Server) -> Client {
    let mut source = server.client();
    source.must_all(["CLIENT IMPORT-SOURCE ON", "SADD old a", "PEXPIREAT old 1"]);
    source
}

#[test]
fn only_the_source_sees_an_expired_key_and_it_stays_until_the_mode_ends() {
    let server = Server::with("--import-mode yes");
    let (mut source, mut other) = (source_of(&server), server.client());
    // This takes a tick, in which the key would have been deleted.
    other.must("HOTKEYS START METRICS 1 NET DURATION 1");
    wait_until("a tick", || other.info_number("hotkeys-tracking-active") == 0);
    other.transcript(
        r#"
        SMEMBERS old => []
        WATCH old    => +OK
        EVAL "return redis.call('scard', 'old')" 0 => 0
        DBSIZE       => 1
        "#,
    );
    source.transcript(
        r#"
        SMEMBERS old => ["a"]
        EVAL "return redis.call('sadd', 'old', 'b')" 0 => 1
        SCARD old    => 2
        SCAN 0       => ["0", ["old"]]
        SETRANGE k 600000000 x    => -ERR string exceeds maximum allowed size...
        CONFIG SET import-mode no => +OK
        "#,
    );
    wait_until("the key to expire", || other.must("DBSIZE").integer() == 0);
}

#[test]
fn writes_that_meet_an_expired_key_replay_to_the_same_data() {
    let mut server = Server::launch().arguments("--import-mode yes").start();
    let mut other = server.client();
    source_of(&server);
    other.transcript("SADD new b => 1 \n SUNIONSTORE first new old => 1");
    source_of(&server).transcript("SUNIONSTORE second new old => 2");
    other.must_all(["MULTI", "CONFIG SET import-mode no", "SUNIONSTORE third new old", "EXEC"]);
    let before = contents(&mut other);
    server.restart();
    contents(&mut server.client()).assert_same(&before, "after a restart");
}

#[test]
fn nothing_is_evicted_during_an_import() {
    Server::with("--import-mode yes --maxmemory-policy allkeys-random").client().transcript(
        r#"
        SET k v                   => +OK
        CONFIG SET maxmemory 1    => +OK
        SET j v                   => -OOM ...
        DBSIZE                    => 1
        CONFIG SET import-mode no => +OK
        DBSIZE                    => 0
        "#,
    );
}
