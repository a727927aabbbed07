//! The forms in which scripts start `redis-server`.

use std::fs;
use std::os::unix::fs::symlink;

use tempfile::TempDir;

use crate::support::certificates::Certificates;
use crate::support::{AMBERKV, Launch, Port, Server, Words, amberkv, run, words};

#[test]
fn a_dash_reads_the_file_from_standard_input() {
    let script = r#"printf 'timeout 70\r\nmaxmemory 1mb' | "$0" - "$@""#;
    let launch = Server::launch().wrapper(words!["sh", "-c", script]);
    launch.arguments("--maxmemory 1gb").start().client().transcript(
        r#"
        CONFIG GET timeout maxmemory => ["timeout", "70", "maxmemory", "1073741824"]
        CONFIG REWRITE               => -ERR The server is running without a config file
        "#,
    );
}

#[test]
fn standard_input_overrides_the_file_and_options_override_both() {
    for line in [r#""$0" "$file" - "$@""#, r#""$0" "$file" "$@" -"#] {
        let script = format!(r"file=$1; shift; printf 'timeout 2\nhz 2' | {line}");
        let launch = Server::launch().wrapper(words!["sh", "-c", script]);
        let launch = launch.config("databases 1\ntimeout 1\nhz 1").arguments("--hz 3 --save");
        launch.start().client().transcript(
            r#"
            CONFIG GET databases timeout hz save => ["databases", "1", "timeout", "2", "hz", "3", "save", ""]
            CONFIG REWRITE                       => +OK
            "#,
        );
    }
}

#[test]
fn a_value_may_look_like_one_of_the_programs_own_flags() {
    for value in ["-", "--", "-v", "-h", "--help", "--version", "--sentinel", "check"] {
        let server = Server::launch().volatile().arguments(["--masterauth", value]).start();
        server
            .client()
            .transcript(format!(r#"CONFIG GET masterauth => ["masterauth", "{value}"]"#));
    }
}

#[test]
fn the_version_has_that_of_redis_as_its_third_word() {
    let redis = Server::volatile().client().info_field("redis_version");
    for flag in ["--version", "-v", "-V"] {
        let exit = amberkv(flag);
        assert!(exit.status.success());
        assert_eq!(exit.stdout, format!("amberkv {} v={redis}\n", env!("CARGO_PKG_VERSION")));
    }
}

#[test]
fn readiness_is_logged_for_each_kind_of_connection() {
    let (certificates, port) = (Certificates::generate(), Port::reserve());
    let more = words!["--unixsocket", "socket", "--tls-port", port.number()];
    let server = Server::with(more.and(certificates.arguments()));
    for kind in ["tcp", "tls", "unix"] {
        server.wait_for_output(&format!("* Ready to accept connections {kind}\n"));
    }
}

#[test]
fn the_machine_can_be_checked_without_starting_a_server() {
    let tested = amberkv("--test-memory 2");
    assert!(tested.status.success() && tested.stdout.starts_with("2 MB of memory passed"));
    for (arguments, cause) in [
        ("--test-memory", "takes a number of megabytes"),
        ("--test-memory 99999999999999999", "cannot allocate"),
    ] {
        let exit = amberkv(arguments);
        assert!(exit.status.code() == Some(1) && exit.stderr.contains(cause), "{exit:?}");
    }
    let exit = run(words!["sh", "-c", r#"ulimit -n 256 && "$0" --check-system"#, AMBERKV]);
    assert!(!exit.status.success() && exit.stdout.contains("[open-files]...WARNING"), "{exit:?}");
}

#[test]
fn the_binary_serves_checks_or_refuses_under_the_names_of_redis() {
    let links = TempDir::new().unwrap();
    let [server, sentinel, check] =
        ["redis-server", "redis-sentinel", "valkey-check-rdb"].map(|name| {
            symlink(AMBERKV, links.path().join(name)).unwrap();
            links.path().join(name)
        });
    let server = Launch::of(server).start();
    server.client().must("SAVE");
    let checked = run(words![check, server.directory().join("dump.rdb")]);
    assert!(checked.status.success() && checked.stdout.contains("is sound"), "{checked:?}");

    let file = links.path().join("sentinel.conf");
    fs::write(&file, "a-line-of-its-own 1").unwrap();
    let lines: [Words; 2] = [words![sentinel, file], words![AMBERKV, file, "--sentinel"]];
    for exit in lines.map(run) {
        assert!(
            !exit.status.success() && exit.stderr.contains("not run as a Sentinel"),
            "{exit:?}"
        );
    }
}
