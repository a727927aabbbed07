//! The formats of the log, and syslog.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::path::Path;

use tempfile::TempDir;

use crate::support::{DEADLINE, Port, Server, words};

fn with_syslog(path: &Path, more: &str) -> Server {
    let arguments = words!["--syslog-socket", path, "--syslog-enabled", "yes"].and(more);
    Server::launch().volatile().arguments(arguments.and("--enable-debug-command yes")).start()
}

fn next_with(syslog: &UnixDatagram, text: &str) -> String {
    syslog.set_read_timeout(Some(DEADLINE)).unwrap();
    let next = || {
        let mut record = [0; 1024];
        let len = syslog.recv(&mut record).unwrap();
        String::from_utf8_lossy(&record[..len]).into_owned()
    };
    std::iter::repeat_with(next).find(|record| record.contains(text)).unwrap()
}

#[test]
fn syslog_gets_each_message_with_its_priority_also_after_its_own_restart() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("log");
    let syslog = UnixDatagram::bind(&path).unwrap();
    let server = with_syslog(&path, "--syslog-ident cache --syslog-facility local3");
    let (ready, pid) = (next_with(&syslog, "Ready"), server.pid().as_raw_pid());
    let (header, message) = ready.split_at("<157>Jan  1 00:00:00".len());
    assert!(header.starts_with("<157>"), "{ready}");
    assert_eq!(message, format!(" cache[{pid}]: Ready to accept connections tcp"));
    server.wait_for_output("Ready to accept connections");

    // A child that another test is starting may keep the socket open for a moment.
    syslog.shutdown(std::net::Shutdown::Both).unwrap();
    fs::remove_file(&path).unwrap();
    let syslog = UnixDatagram::bind(&path).unwrap();
    server.client().must(r#"DEBUG LOG "a\nb""#);
    let warning = next_with(&syslog, "DEBUG LOG");
    assert!(warning.starts_with("<156>") && warning.ends_with(r"a\nb"), "{warning}");
}

#[test]
fn syslog_may_listen_on_a_stream() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("log");
    let syslog = UnixListener::bind(&path).unwrap();
    let _server = with_syslog(&path, "");
    let first = BufReader::new(syslog.accept().unwrap().0).split(0).next().unwrap().unwrap();
    let first = String::from_utf8(first).unwrap();
    assert!(first.starts_with("<133>") && first.contains(" redis["), "{first}");
}

#[test]
fn a_syslog_that_is_absent_or_never_reads_holds_nothing_up() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("log");
    let server = with_syslog(&path, "");
    assert!(server.output().contains("Cannot reach syslog"));
    let (_syslog, mut client) = (UnixDatagram::bind(&path).unwrap(), server.client());
    (0..2000).for_each(|_| _ = client.must("DEBUG LOG unread"));
}

#[test]
fn a_line_has_the_chosen_format_and_the_servers_role() {
    let (server, nobody) = (Server::with("--enable-debug-command yes"), Port::reserve());
    let (mut client, pid) = (server.client(), server.pid().as_raw_pid());
    let mut line = |settings: &str| {
        client.must_all([format!("CONFIG SET {settings}"), r#"DEBUG LOG "a\"b""#.into()]);
        server.output().lines().rfind(|line| line.contains("DEBUG LOG")).unwrap().to_owned()
    };
    let json = line("log-format json log-timestamp-format iso8601");
    let json: serde_json::Value = serde_json::from_str(&json).unwrap();
    assert_eq!((&json["pid"], &json["role"]), (&pid.into(), &"primary".into()));
    assert_eq!((&json["level"], &json["message"]), (&"warning".into(), &"DEBUG LOG: a\"b".into()));
    json["timestamp"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap();

    let logfmt = line("log-format logfmt log-timestamp-format milliseconds");
    let rest = logfmt.strip_prefix(&format!("pid={pid} role=primary timestamp=\"")).unwrap();
    let time = rest.strip_suffix(r#"" level=warning message="DEBUG LOG: a\"b""#).unwrap();
    assert!(time.len() == 13 && time.parse::<u64>().is_ok(), "{logfmt}");

    client.must("CONFIG SET log-format legacy");
    client.must(words!["REPLICAOF", "127.0.0.1", nobody.number()]);
    server.wait_for_output(&format!("\n{pid}:S "));
}

#[test]
fn user_data_is_left_out_of_an_error_on_request() {
    let mut snapshot = b"REDIS0009\xfe\0\0\x07private\x3f".to_vec();
    snapshot.extend([0xff; 9]);
    let aof = words!["NOSUCH", "private"].encode();
    for (name, content) in [("dump.rdb", snapshot), ("appendonly.aof", aof)] {
        let directory = TempDir::new().unwrap();
        fs::write(directory.path().join(name), content).unwrap();
        for (hides, shown) in [("no", "private"), ("yes", "*redacted*")] {
            let launch = Server::launch().arguments(["--hide-user-data-from-log", hides]);
            let output = launch.directory(&directory).try_start().unwrap_err().output();
            assert!(output.contains(shown), "{output}");
            assert_eq!(output.contains("private"), hides == "no", "{output}");
        }
    }
}
