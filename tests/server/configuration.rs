//! Settings from a file, from arguments and from `CONFIG`, and the signals that stop the server.

use std::fs;

use rustix::process::Signal;
use tempfile::NamedTempFile;

use crate::support::{Server, words};

const PACKAGED_CONFIG: &str = include_str!("../../scripts/debian/amberkv.conf");

#[test]
fn config_set_changes_every_directive_or_none() {
    Server::volatile().client().transcript(
        r#"
        CONFIG SET maxmemory 1gb timeout 70      => +OK
        CONFIG GET maxmemory timeout time*       => ["maxmemory", "1073741824", "timeout", "70"]
        CONFIG SET timeout 80 maxmemory-policy x => -ERR CONFIG SET failed (possibly related to argument 'maxmemory-policy') - ...
        CONFIG SET timeout 80 colour red         => -ERR Unknown option or number of arguments for CONFIG SET - 'colour'
        CONFIG SET mptcp no server-cpulist ""    => +OK
        CONFIG SET mptcp yes                     => -ERR ... can't set immutable config
        CONFIG SET timeout 80 databases 2        => -ERR ... can't set immutable config
        CONFIG SET timeout 80 maxmemory          => -ERR syntax error
        CONFIG GET timeout                       => ["timeout", "70"]
        CONFIG GET colour                        => []
        CONFIG SET notify-keyspace-events Egx    => +OK
        CONFIG GET notify-keyspace-events        => ["notify-keyspace-events", "gxE"]
        CONFIG REWRITE                           => -ERR The server is running without a config file
        "#,
    );
}

#[test]
fn a_protected_directive_changes_only_where_that_is_enabled() {
    for (enabled, reply) in
        [("no", "-ERR ... can't set protected config"), ("local", "+OK"), ("yes", "+OK")]
    {
        let launch = Server::launch().volatile().arguments(["--enable-protected-configs", enabled]);
        launch.start().client().transcript(format!("CONFIG SET dbfilename other.rdb => {reply}"));
    }
}

#[test]
fn old_names_are_accepted_and_both_spellings_are_known() {
    let config = "slave-read-only no\nhash-max-ziplist-entries 7\n";
    Server::launch().volatile().config(config).start().client().resp3().transcript(
        r#"
        CONFIG GET slave-read-only replica-read-only => {"slave-read-only": "no", "replica-read-only": "no"}
        CONFIG GET hash-max-*-entries => {"hash-max-listpack-entries": "7", "hash-max-ziplist-entries": "7"}
        "#,
    );
}

#[test]
fn a_rewritten_file_keeps_its_comments_and_restores_settings_and_users() {
    let mut server = Server::launch().volatile().config("# Ours.\ntimeout 100\n").start();
    server.client().must_all([
        "CONFIG SET timeout 200 masterauth \"a b\\nport 1\"",
        "ACL SETUSER app on >secret +get ~*",
        "CONFIG REWRITE",
    ]);
    assert!(
        fs::read_to_string(server.config_path()).unwrap().starts_with("# Ours.\ntimeout 200\n")
    );
    server.restart();
    server.client().transcript(
        r#"
        CONFIG GET timeout masterauth => ["timeout", "200", "masterauth", "a b\nport 1"]
        AUTH app secret               => +OK
        SET k v                       => -NOPERM ...
        "#,
    );
}

#[test]
fn the_packaged_file_starts_a_durable_server() {
    let mut server = Server::launch().config(PACKAGED_CONFIG).start();
    server.client().transcript("SET k v => +OK");
    server.restart();
    server.client().transcript(r#"GET k => "v""#);
    let output = server.output();
    assert!(output.contains("Every write is synced") && !output.contains("no effect"), "{output}");
}

#[test]
fn the_examples_in_the_packaged_file_are_valid() {
    let is_example = |line: &&str| line.starts_with(char::is_lowercase) && !line.ends_with('.');
    let comments = PACKAGED_CONFIG.lines().filter_map(|line| line.strip_prefix("# "));
    let examples = comments.filter(is_example).collect::<Vec<_>>().join("\n");
    let launch = Server::launch().config(examples);
    // Nothing may reach outside the test.
    let server = launch.arguments("--unixsocket '' --metrics-port 0 --replicaof no one").start();
    server.client().transcript(
        r#"
        AUTH a-long-random-password => +OK
        CONFIG GET maxmemory-policy => ["maxmemory-policy", "allkeys-lru"]
        "#,
    );
}

#[test]
fn a_comment_in_an_acl_file_ends_at_any_kind_of_newline() {
    for newline in ["\n", "\r\n", "\r"] {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, ["# Ours.", "user default on >secret +@all", ""].join(newline)).unwrap();
        Server::with(words!["--aclfile", file.path()]).client().transcript(
            "
            PING        => -NOAUTH ...
            AUTH secret => +OK
            ",
        );
    }
}

#[test]
fn an_acl_file_reads_the_same_with_tabs_and_in_upper_case() {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, "\tUSER\tdefault ON\t>secret\t~*\t+@ALL").unwrap();
    let server = Server::with(words!["--aclfile", file.path()]);
    server.client().transcript("GET k => -NOAUTH ...\n AUTH secret => +OK\n SET k v => +OK");
}

#[test]
fn a_bad_line_stops_start_up_and_is_named() {
    for (line, cause) in [
        ("maxmemroy 1gb", "maxmemory"),
        ("appendfsync sometimes", "appendfsync"),
        ("timeout -1", "timeout"),
        ("gopher-enabled yes", "gopher-enabled"),
    ] {
        let exit = Server::launch().config(format!("# Ours.\n\n{line}\n")).try_start().unwrap_err();
        let output = exit.output();
        assert_eq!(exit.status.code(), Some(1), "{output}");
        let names_line = output.contains("server.conf:3") || output.contains("line 3");
        assert!(names_line && output.contains(cause), "{output}");
    }
}

#[test]
fn a_renamed_command_answers_only_to_its_new_name_and_its_writes_outlive_that_name() {
    let mut server = Server::with("--rename-command set put --rename-command flushall ''");
    server.client().transcript(
        "
        SET k v                          => -ERR unknown command 'SET', ...
        FLUSHALL                         => -ERR unknown command 'FLUSHALL', ...
        COMMAND INFO flushall            => [nil]
        COMMAND LIST FILTERBY PATTERN flushall => []
        PUT k v                          => +OK
        ",
    );
    server.restart_with("--rename-command set ''");
    server.client().transcript(r#"GET k => "v""#);
}

#[test]
fn sigterm_and_sigint_save_the_data_and_exit_cleanly() {
    for (signal, arguments) in
        [(Signal::TERM, "--appendonly no"), (Signal::INT, "--appendonly yes")]
    {
        let mut server = Server::with(arguments);
        let mut client = server.client();
        client.must("SET k v");
        server.signal(signal);
        let exit = server.wait();
        assert!(exit.status.success(), "{}", exit.output());
        assert_eq!(client.receive_until_closed(), b"");
        server.restart();
        server.client().transcript(r#"GET k => "v""#);
    }
}

#[test]
fn each_signal_stops_the_server_with_its_own_options() {
    for (arguments, signal, saves) in [
        ("--save '' --shutdown-on-sigterm save", Signal::TERM, true),
        ("--save '' --shutdown-on-sigterm save", Signal::INT, false),
        ("--shutdown-on-sigint nosave now", Signal::INT, false),
        ("--shutdown-on-sigint nosave now", Signal::TERM, true),
    ] {
        let mut server = Server::launch().arguments("--appendonly no").arguments(arguments).start();
        server.signal(signal);
        assert!(server.wait().status.success());
        assert_eq!(server.directory().join("dump.rdb").exists(), saves, "{arguments}: {signal:?}");
    }
}

#[test]
fn a_signal_stops_a_server_that_cannot_save_only_with_force() {
    let mut server = Server::with("--appendonly no");
    fs::create_dir_all(server.directory().join("dump.rdb/in-the-way")).unwrap();
    server.signal(Signal::TERM);
    server.wait_for_output("Not stopping");
    server.client().transcript(
        r#"
        CONFIG SET shutdown-on-sigterm "save nosave" => -ERR ... can't be used simultaneously
        CONFIG SET shutdown-on-sigterm "force save"  => +OK
        CONFIG GET shutdown-on-sigterm               => ["shutdown-on-sigterm", "save force"]
        "#,
    );
    assert!(server.terminate().status.success());
}

#[test]
fn a_locale_that_does_not_compare_bytes_is_a_warning_at_start_up_and_an_error_later() {
    let server = Server::with("--locale-collate de_DE.UTF-8");
    assert!(server.output().contains("locale-collate is ignored"), "{}", server.output());
    server.client().transcript(
        r#"
        CONFIG GET locale-collate             => ["locale-collate", ""]
        CONFIG SET locale-collate de_DE.UTF-8 => -ERR ... Invalid locale name...
        CONFIG SET locale-collate C           => +OK
        "#,
    );
}

#[test]
fn a_stock_config_turns_durability_off_unless_the_arguments_override_it() {
    let mut server = Server::launch().config("appendonly no\nappendfsync everysec\n").start();
    server.client().must_all(["SET saved 1", "SAVE", "SET lost 1"]);
    server.restart_with("--appendonly yes --appendfsync always");
    server.client().must("SET kept 1");
    server.restart();
    server.client().transcript(
        r#"
        KEYS *                 => sorted ["kept", "saved"]
        CONFIG GET appendfsync => ["appendfsync", "always"]
        "#,
    );
}

#[test]
fn servers_with_one_hash_seed_share_their_cursors() {
    let [one, twin, other] = ["a", "a", "b"].map(|seed| {
        let server = Server::launch().volatile().arguments(["--hash-seed", seed]).start();
        server.client().must_all((0..500).map(|key| words!["SET", key, 1]));
        server.client().call("SCAN 0")
    });
    assert!(one == twin && one != other, "{one} {twin} {other}");
}
