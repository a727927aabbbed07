//! `INFO`, `COMMAND`, `SLOWLOG`, `COMMANDLOG`, `HOTKEYS`, `LATENCY` and `MONITOR`.

use crate::support::replication::{node, replica_of, wait_until_in_step};
use crate::support::{Client, Server, Words, wait_until, words};

fn sections(client: &mut Client, request: &str) -> String {
    let info = client.must(request);
    info.text().lines().filter_map(|line| line.strip_prefix("# ")).collect::<Vec<_>>().join(" ")
}

#[test]
fn info_gives_the_sections_that_are_asked_for_once_each() {
    let server = Server::volatile();
    let client = &mut server.client();
    let start = "Server Clients Memory Persistence Threads Stats Replication CPU Hotkeys Modules";
    assert_eq!(sections(client, "INFO"), format!("{start} Errorstats Cluster Keyspace"));
    assert_eq!(
        sections(client, "INFO cpu all"),
        format!("{start} Commandstats Errorstats Latencystats Cluster Keyspace")
    );
    assert_eq!(sections(client, "INFO cpu SERVER cpu nothing"), "Server CPU");
    assert_eq!(sections(client, "INFO keysizes cpu"), "CPU Keysizes");
}

#[test]
fn info_has_what_job_queues_and_sentinel_check() {
    let server = Server::volatile();
    let mut client = server.client();
    for (name, value) in [
        ("redis_version", "8.8.0"),
        ("amberkv_version", env!("CARGO_PKG_VERSION")),
        ("maxmemory_policy", "noeviction"),
        ("role", "master"),
        ("cluster_enabled", "0"),
        ("tcp_port", &server.port().to_string()),
    ] {
        assert_eq!(client.info_field(name), value);
    }
    assert_ne!(client.info_field("run_id"), Server::volatile().client().info_field("run_id"));
}

#[test]
fn info_counts_commands_errors_and_lookups_until_they_are_reset() {
    Server::volatile().client().transcript(
        r#"
        CONFIG RESETSTAT  => +OK
        SET k v EX 1000   => +OK
        GET k             => "v"
        GET missing       => nil
        GET               => -ERR ...
        SELECT 99         => -ERR ...
        INFO commandstats => "...cmdstat_get:calls=2,...,rejected_calls=1,failed_calls=0\r\n..."
        INFO commandstats => "...cmdstat_select:calls=1,...,rejected_calls=0,failed_calls=1\r\n..."
        INFO errorstats   => "...Errorstats\r\nerrorstat_ERR:count=2\r\n"
        INFO stats        => "...keyspace_hits:1\r\nkeyspace_misses:1\r\n..."
        INFO latencystats => "...latency_percentiles_usec_get:p50=...,p99=...,p99.9=..."
        INFO keyspace     => "...Keyspace\r\ndb0:keys=1,expires=1,avg_ttl=...\r\n"
        LATENCY HISTOGRAM get nope => ["get", ["calls", 2, "histogram_usec", [..., 2]]]
        CONFIG RESETSTAT  => +OK
        INFO errorstats   => "...Errorstats\r\n"
        INFO stats        => "...total_commands_processed:2\r\n...keyspace_hits:0\r\n..."
        INFO persistence  => "...rdb_changes_since_last_save:1\r\n..."
        "#,
    );
}

#[test]
fn the_counts_of_saves_and_rewrites_are_reset_too() {
    Server::start().client().transcript(
        r#"
        SAVE             => +OK
        INFO persistence => "...rdb_saves:1\r\n...aof_rewrites:1\r\n..."
        CONFIG RESETSTAT => +OK
        INFO persistence => "...rdb_saves:0\r\n...aof_rewrites:0\r\n..."
        "#,
    );
}

#[test]
fn info_follows_memory_and_the_rate_of_commands() {
    const SIZE: i64 = 3 << 20;
    let server = Server::volatile();
    let mut client = server.client();
    let before = client.info_number("used_memory");
    client.must(words!["SET", "k", "v".repeat(SIZE as usize)]);
    assert!(client.info_number("used_memory") >= before + SIZE);
    assert!(client.info_number("used_memory_rss") >= SIZE);
    client.must("FLUSHALL");
    wait_until("memory to be freed", || client.info_number("used_memory") < before + SIZE);
    client.must("CONFIG RESETSTAT");
    assert!(client.info_number("used_memory_peak") >= before + SIZE);
    wait_until("a rate", || client.info_number("instantaneous_ops_per_sec") > 0);
}

#[test]
fn info_keysizes_counts_keys_by_type_and_size_on_a_worker_and_in_place() {
    let sizes = r"db0_distrib_strings_sizes:0=1,2=2,2K=1\r\ndb0_distrib_lists_items:4=1\r\n";
    Server::volatile().client().transcript(format!(
        r#"
        CONFIG RESETSTAT      => +OK
        MSET a "" b 12 c abc  => +OK
        SETRANGE d 3000 x     => 3001
        RPUSH l 1 2 3 4 5     => 5
        XADD x 1 a b          => "1-0"
        INFO keysizes         => "...Keysizes\r\n{sizes}"
        SELECT 2              => +OK
        SADD s a              => 1
        MULTI                 => +OK
        INFO keysizes         => +QUEUED
        EXEC                  => ["...Keysizes\r\n{sizes}db2_distrib_sets_items:1=1\r\n"]
        CONFIG SET key-memory-histograms yes => +OK
        INFO keysizes         => "...db0_distrib_lists_sizes:...=1\r\n...db2_distrib_sets_sizes:...=1\r\n"
        INFO commandstats     => "...cmdstat_info:calls=3,..."
        "#
    ));
}

#[test]
fn info_tells_of_pauses_of_memory_over_the_limit_and_of_keys_that_expire_untouched() {
    let server = Server::volatile();
    let mut client = server.client();
    client.transcript(
        r#"
        INFO clients => "...paused_reason:none\r\npaused_actions:none\r\npaused_timeout_milliseconds:0\r\n"
        CLIENT PAUSE 1000000 WRITE => +OK
        INFO clients => "...paused_reason:client_pause\r\npaused_actions:write\r\n..."
        "#,
    );
    assert!((1..=1_000_000).contains(&client.info_number("paused_timeout_milliseconds")));
    client.must_all(["CLIENT UNPAUSE", "SET k v PX 1", "CONFIG SET maxmemory 1"]);
    wait_until("the key to expire", || client.info_number("expired_keys_active") == 1);
    wait_until("time over the limit", || client.info_number("current_eviction_exceeded_time") > 0);
    client.must("CONFIG SET maxmemory 0");
    assert_eq!(client.info_number("current_eviction_exceeded_time"), 0);
    assert!(client.info_number("total_eviction_exceeded_time") > 0);
    client.must("CONFIG RESETSTAT");
    assert_eq!(client.info_number("total_eviction_exceeded_time"), 0);
    assert_eq!(client.info_number("expired_keys_active"), 0);
}

#[test]
fn info_tells_the_traffic_of_replication_apart() {
    let primary = node("");
    let replica = replica_of(&primary, "");
    primary.client().must(words!["SET", "k", "v".repeat(10_000)]);
    wait_until_in_step(&replica, &primary);
    let bytes = |server: &Server| {
        ["input", "output"]
            .map(|way| server.client().info_number(&format!("total_net_repl_{way}_bytes")))
    };
    assert!(matches!(bytes(&primary), [0, (10_000..)]));
    assert!(matches!(bytes(&replica), [(10_000..), 0]));
}

#[test]
fn a_reply_is_seen_to_share_a_long_value_until_its_key_is_changed() {
    let server = Server::volatile();
    let (mut client, mut slow) = (server.client(), server.client());
    client.must("SETRANGE k 50000000 x");
    slow.send("GET k");
    wait_until("the reply", || client.info_number("mem_clients_normal_shared") > 0);
    assert_eq!(client.info_number("mem_clients_normal_unshared"), 0);
    client.must("SETRANGE k 0 x");
    wait_until("another thread to drop the key's old value", || {
        client.info_number("mem_clients_normal_unshared") > 0
    });
    client.transcript(r#"MEMORY STATS => [..."db.0", ["overhead.hashtable.main", ...]...]"#);
}

#[test]
fn the_command_log_keeps_large_requests_and_replies_beside_the_slow_log() {
    let server = Server::with("--commandlog-request-larger-than 100 --slowlog-log-slower-than -1");
    server.client().transcript(format!(
        r#"
        CONFIG SET commandlog-reply-larger-than 108 => +OK
        SET k {value}                    => +OK
        AUTH nobody {value}              => -WRONGPASS ...
        GETRANGE k 1 -1                  => "v..."
        GET k                            => "v..."
        COMMANDLOG GET -1 large-reply    => [[0, ..., 108, ["GET", "k"], "127.0.0.1:...", ""]]
        COMMANDLOG GET 5 large-request   => [[1, ..., ["AUTH", "(redacted)", "(redacted)"], ...], [0, ..., 128, ["SET", "k", "{value}"], ...]]
        COMMANDLOG LEN slow              => 0
        CONFIG SET commandlog-large-request-max-len 1 => +OK
        SET k {value}                    => +OK
        COMMANDLOG LEN large-request     => 1
        COMMANDLOG RESET large-request   => +OK
        COMMANDLOG LEN large-request     => 0
        CONFIG SET commandlog-execution-slower-than 0 slowlog-entry-max-argc 3 slowlog-entry-max-string-len 4 => +OK
        MSET abcdef 1 b 2                => +OK
        COMMANDLOG GET 1 slow            => [[1, ..., ["MSET", "abcd... (2 more bytes)", "... (3 more arguments)"], ...]]
        SLOWLOG LEN                      => 3
        INFO stats                       => "...slowlog_commands_count:4\r\n..."
        INFO commandstats                => "...cmdstat_mset:...failed_calls=0,slowlog_count=1,slowlog_time_ms_sum=..."
        "#,
        value = "v".repeat(100)
    ));
}

#[test]
fn hotkeys_ranks_keys_by_the_time_that_their_commands_take() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must_all(["HOTKEYS START METRICS 1 CPU COUNT 1", "GET cold"]);
    client.must(words![
        "EVAL",
        "for i = 1, 2e7 do end return redis.call('get', 'inner')",
        1,
        "hot"
    ]);
    client.must("HOTKEYS STOP");
    let found = client.must("HOTKEYS GET").items()[0].clone();
    let [key, micros] = found.field("by-cpu-time-us").items() else { panic!("{found}") };
    assert_eq!(key.text(), "hot");
    assert!((1..=found.field("all-commands-all-slots-us").integer()).contains(&micros.integer()));
    client.must("GET later");
    assert_eq!(client.must("HOTKEYS GET").items()[0], found);
}

#[test]
fn hotkeys_samples_commands_and_stops_by_itself() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must("HOTKEYS START METRICS 1 NET SAMPLE 10");
    client.must_all(["GET k"; 2000]);
    let found = client.must("HOTKEYS GET").items()[0].clone();
    assert_eq!(found.field("net-bytes-all-commands-all-slots").integer(), 2000 * 25);
    assert!((100 * 25..400 * 25).contains(&found.field("total-net-bytes").integer()), "{found}");
    client.must_all(["HOTKEYS STOP", "HOTKEYS START METRICS 1 NET DURATION 1"]);
    wait_until("the session to end", || client.info_number("hotkeys-tracking-active") == 0);
}

#[test]
fn command_describes_rows_and_finds_keys() {
    Server::volatile().client().transcript(
        r#"
        COMMAND INFO get nope  => [["get", 2, [+readonly, +fast], 1, 1, 1, [+@read, +@string, +@fast], ...], nil]
        COMMAND INFO config|GET get|k => [["config|get", -3, ...], nil]
        COMMAND LIST FILTERBY PATTERN config|re* => ["config|resetstat", "config|rewrite"]
        COMMAND LIST FILTERBY ACLCAT transaction => sorted ["discard", "exec", "multi", "unwatch", "watch"]
        COMMAND LIST FILTERBY MODULE any => []
        COMMAND LIST FILTERBY colour red => -ERR syntax error
        COMMAND GETKEYS MSET a 1 b 2     => ["a", "b"]
        COMMAND GETKEYSANDFLAGS GET k    => [["k", [+RO, +access]]]
        COMMAND GETKEYS nope             => -ERR Invalid command specified
        COMMAND GETKEYS PING             => -ERR The command has no key arguments
        COMMAND GETKEYS GET              => -ERR Invalid number of arguments specified for command
        COMMAND GETKEYS LMPOP 9 a LEFT   => -ERR Invalid arguments specified for command
        COMMAND DOCS nope get => ["get", ["summary", "...", "group", "string", "arguments", [["name", "key", "type", "key", "key_spec_index", 0]]]]
        "#,
    );
}

#[test]
fn the_whole_table_is_well_formed_in_both_protocols() {
    let server = Server::volatile();
    for mut client in [server.client(), server.client().resp3()] {
        let count = client.must("COMMAND COUNT").integer() as usize;
        assert_eq!(client.must("COMMAND").items().len(), count);
        assert_eq!(client.must("COMMAND DOCS").pairs().len(), count);
        client.transcript("PING => +PONG");
    }
}

#[test]
fn the_slow_log_keeps_the_newest_entries_in_abridged_form() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must("CLIENT SETNAME web");
    client.must("CONFIG SET slowlog-log-slower-than 0 slowlog-max-len 2");
    client.must(words!["ECHO", "a".repeat(130)]);
    client.must(Words::from("WATCH").and(Words::from_iter((1..40).map(|key| key.to_string()))));
    client.transcript(
        r#"
        SLOWLOG GET -1 => [[..., ["WATCH", "1", ... "30", "... (9 more arguments)"], "127.0.0.1:...", "web"], [..., ["ECHO", "aaa... (2 more bytes)"], ...]]
        SLOWLOG LEN    => 2
        SLOWLOG GET -2 => -ERR count should be greater than or equal to -1
        CONFIG SET slowlog-log-slower-than -1 => +OK
        SLOWLOG RESET  => +OK
        SLOWLOG GET    => []
        "#,
    );
}

#[test]
fn no_password_reaches_the_slow_log_or_a_monitor() {
    let server = Server::launch().volatile().arguments("--slowlog-log-slower-than 0").start();
    let (mut client, mut monitor) = (server.client(), server.client());
    monitor.must("MONITOR");
    let port = server.port();
    let requests = [
        "AUTH secret".to_owned(),
        "AUTH default secret".into(),
        "HELLO 2 SETNAME auth AUTH default secret".into(),
        "ACL SETUSER app >secret".into(),
        "CONFIG SET timeout 0 masterauth secret".into(),
        format!("MIGRATE 127.0.0.1 {port} missing 0 1000 AUTH secret"),
        format!("MIGRATE 127.0.0.1 {port} missing 0 1000 AUTH2 app secret"),
    ];
    for request in requests {
        client.must("SLOWLOG RESET");
        client.call(request.as_str());
        let entry = client.must("SLOWLOG GET 1").to_string();
        assert!(entry.contains("(redacted)") && !entry.contains("secret"), "{request}: {entry}");
    }
    client.must("ECHO end");
    let lines = std::iter::repeat_with(|| monitor.receive().text().to_owned());
    let shown: Vec<_> = lines.take_while(|line| !line.contains("ECHO")).collect();
    assert_eq!(shown.len(), 5, "{shown:?}");
    assert!(shown.iter().all(|line| !line.contains("secret")), "{shown:?}");
}

#[test]
fn a_monitor_sees_commands_in_the_order_in_which_they_run() {
    let server = Server::start();
    let (mut client, mut monitor) = (server.client(), server.client());
    monitor.must("MONITOR");
    client.must_all(["SELECT 1", "MULTI", r#"SET k "it's \"\r\n\xff""#, "EXEC", "CONFIG GET port"]);
    client.must(["EVAL", "redis.call('get', 'k')", "0"]);
    let own = r#"... [1 127.0.0.1:...]"#;
    monitor.transcript(format!(
        r#"
        => +{own} "SELECT" "1"
        => +{own} "MULTI"
        => +{own} "SET" "k" "it's \"\r\n\xff"
        => +{own} "EXEC"
        => +{own} "EVAL" ...
        => +... [1 lua] "get" "k"
        RESET => +RESET
        "#
    ));
    client.must("GET k");
    monitor.transcript("PING => +PONG");
}

#[test]
fn latency_records_commands_that_reach_the_threshold() {
    let server = Server::volatile();
    let mut client = server.client();
    client.transcript(r#"LATENCY DOCTOR => "Latency monitoring is disabled. ...""#);
    client.must("CONFIG SET latency-monitor-threshold 1");
    let spin = "for _ = 1, 2e6 do end";
    wait_until("a spike", || {
        client.must(["EVAL", spin, "0"]);
        !client.must("LATENCY HISTORY command").items().is_empty()
    });
    client.transcript(
        r#"
        CONFIG SET latency-monitor-threshold 0 => +OK
        LATENCY LATEST        => [["command", ...]]
        LATENCY GRAPH command => "command - high ... ms #...\n"
        LATENCY DOCTOR        => "command: ... latency spikes, ..."
        LATENCY RESET command other => 1
        LATENCY HISTORY command     => []
        LATENCY GRAPH command => -ERR No samples available for event 'command'
        "#,
    );
}
