//! Starting, stopping and running the process.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;

use rustix::process::{Pid, Resource, Rlimit, Signal, getsid, kill_process, prlimit};
use tempfile::TempDir;

use crate::support::data::commands_that_load_slowly;
use crate::support::{Client, DEADLINE, Port, Server, Words, amberkv, wait_for, wait_until, words};

/// The whole response to an HTTP request such as `GET /health`.
fn http(port: &Port, request: &str) -> String {
    let mut client = wait_for("the endpoint", || Client::try_connect(port.number()).ok());
    client.send_raw(format!("{request} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n"));
    String::from_utf8(client.receive_until_closed()).unwrap()
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

#[test]
fn the_health_check_tells_loading_from_ready() {
    let (directory, port) = (TempDir::new().unwrap(), Port::reserve());
    let aof = directory.path().join("appendonly.aof");
    fs::write(&aof, commands_that_load_slowly()).unwrap();
    let launch = Server::launch().arguments(words!["--metrics-port", port.number()]);
    let mut server = launch.arguments("--enable-debug-command yes").directory(&directory).spawn();
    assert_has(&http(&port, "GET /health"), &["HTTP/1.1 503 ", "\r\n\r\nloading\n"]);
    assert_has(&http(&port, "GET /metrics"), &["\namberkv_loading 1\n"]);

    server.kill();
    fs::write(&aof, words!["INCR", "n"].encode()).unwrap();
    server.restart();
    assert_has(&http(&port, "GET /health"), &["HTTP/1.1 200 ", "\r\n\r\nready\n"]);
    assert_has(&http(&port, "GET /metrics"), &["\namberkv_loading 0\n"]);
}

#[test]
fn the_endpoint_is_on_loopback_and_serves_nothing_but_figures() {
    let port = Port::reserve();
    let server = Server::with(words!["--metrics-port", port.number(), "--latency-tracking", "no"]);
    assert_has(&server.output(), &[&format!("127.0.0.1:{} (metrics)", port.number())]);
    server.client().transcript("SET k v => +OK");
    let figures = ["amberkv_keys{db=\"0\"} 1\n", "amberkv_commands_total{command=\"set\"} 1\n"];
    assert_has(&http(&port, "GET /metrics?x=1"), &figures);
    assert!(http(&port, "HEAD /metrics").ends_with("\r\n\r\n"));
    for request in ["GET /", "POST /metrics", "DEL k\r\n"] {
        assert_has(&http(&port, request), &["HTTP/1.1 404 "]);
    }
    server.client().transcript("EXISTS k => 1");
}

#[test]
fn the_endpoint_shows_how_far_a_replica_lags() {
    let port = Port::reserve();
    let primary =
        Server::with(words!["--metrics-port", port.number(), "--repl-diskless-sync-delay", 0]);
    let replica = Server::with(words!["--replicaof", "127.0.0.1", primary.port()]);
    let lag = || {
        let name =
            format!("amberkv_replica_lag_bytes{{replica=\"127.0.0.1:{}\"}} ", replica.port());
        let page = http(&port, "GET /metrics");
        page.lines().find_map(|line| line.strip_prefix(&name)?.parse::<u64>().ok())
    };
    wait_until("the replica to catch up", || lag() == Some(0));
    replica.signal(Signal::STOP);
    primary.client().must(words!["SET", "k", "x".repeat(1000)]);
    wait_until("the replica to lag", || lag() > Some(1000));
    replica.signal(Signal::CONT);
    wait_until("the replica to catch up again", || lag() == Some(0));
}

/// A daemon leaves the test's process group, so it is found by its pid file and killed on drop.
struct Daemon {
    pid_file: PathBuf,
}

impl Daemon {
    fn pid(&self) -> Option<Pid> {
        Pid::from_raw(fs::read_to_string(&self.pid_file).ok()?.strip_suffix('\n')?.parse().ok()?)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        _ = self.pid().map(|pid| kill_process(pid, Signal::KILL));
    }
}

#[test]
fn a_daemon_detaches_and_keeps_a_pid_file_while_it_runs() {
    let (directory, port) = (TempDir::new().unwrap(), Port::reserve());
    let daemon = Daemon { pid_file: directory.path().join("amberkv.pid") };
    let arguments = words!["--bind", "127.0.0.1", "--port", port.number()]
        .and(words!["--dir", directory.path(), "--pidfile", daemon.pid_file])
        .and("--daemonize yes --logfile amberkv.log");
    let exit = amberkv(&arguments);
    assert!(exit.status.success(), "{exit:?}");
    let pid = daemon.pid().expect("a pid file by the time that the command returns");
    assert_eq!(getsid(Some(pid)), Ok(pid));
    let log = || fs::read_to_string(directory.path().join("amberkv.log")).unwrap();
    wait_until("the daemon to be ready", || log().contains("Ready to accept"));
    let mut client = Client::connect(port.number());
    assert_eq!(client.info_number("process_id"), i64::from(pid.as_raw_pid()));

    // A second one fails where its user can see it, and leaves the first one's file alone.
    let exit = amberkv(&arguments);
    assert!(!exit.status.success() && exit.stderr.contains("already in use"), "{exit:?}");
    assert_eq!(daemon.pid(), Some(pid));

    kill_process(pid, Signal::TERM).unwrap();
    wait_until("the daemon to stop", || log().contains("Stopped"));
    assert!(!daemon.pid_file.exists());
}

#[test]
fn a_pid_file_that_cannot_be_written_is_a_warning() {
    let server = Server::with("--pidfile missing/amberkv.pid");
    assert_has(&server.output(), &["Cannot write the pid file \"missing/amberkv.pid\""]);
}

#[test]
fn systemd_hears_of_loading_readiness_and_stopping_from_the_process_that_it_started() {
    for mode in ["systemd", "auto"] {
        let directory = TempDir::new().unwrap();
        let path = directory.path().join("notify");
        let socket = UnixDatagram::bind(&path).unwrap();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        let next_message = || {
            let mut message = [0; 256];
            let length = socket.recv(&mut message).unwrap();
            String::from_utf8_lossy(&message[..length]).into_owned()
        };
        let daemon = Daemon { pid_file: directory.path().join("amberkv.pid") };
        // Debian's file says `daemonize yes`, and its unit overrides only the supervision.
        let mut server = Server::launch()
            .wrapper(words!["env", format!("NOTIFY_SOCKET={}", path.display())])
            .config("daemonize yes")
            .arguments(words!["--supervised", mode, "--pidfile", daemon.pid_file])
            .start();
        assert_eq!(next_message(), "STATUS=Loading\n");
        assert_has(&next_message(), &["READY=1\n"]);
        assert_eq!(daemon.pid(), Some(server.pid()));
        assert!(server.terminate().status.success());
        assert_eq!(next_message(), "STOPPING=1\n");
    }
}

#[test]
fn supervision_with_no_supervisor_is_a_warning() {
    let launch = Server::launch().wrapper("env -u NOTIFY_SOCKET");
    let server = launch.arguments("--supervised systemd").start();
    assert_has(&server.output(), &["NOTIFY_SOCKET is not set"]);
}

#[test]
fn the_log_file_is_followed_after_rotation_and_sighup_is_harmless() {
    let mut server = Server::with("--logfile amberkv.log");
    let [log, rotated] = ["amberkv.log", "amberkv.log.1"].map(|name| server.directory().join(name));
    let read = |path| fs::read_to_string(path).unwrap();
    wait_until("the last line of start-up", || read(&log).contains("Ready to accept"));
    fs::rename(&log, &rotated).unwrap();
    server.signal(Signal::HUP);
    server.client().transcript("PING => +PONG");
    let exit = server.terminate();
    assert!(exit.status.success() && exit.output().is_empty(), "{exit:?}");
    assert_has(&read(&log), &["Stopping on a signal", "Stopped"]);
    assert!(!read(&rotated).contains("Stop"));
}

#[test]
fn loglevel_chooses_the_lines_and_changes_at_run_time() {
    let lines_at = |level: &str| {
        let output = Server::with(words!["--loglevel", level]).terminate().output();
        ["Stopping on a signal", "Ready to accept"].map(|line| output.contains(line))
    };
    assert_eq!(lines_at("nothing"), [false, false]);
    assert_eq!(lines_at("warning"), [true, false]);
    assert_eq!(lines_at("notice"), [true, true]);

    let server = Server::start();
    assert!(!server.output().contains(" ended: "));
    server.client().transcript("CONFIG SET loglevel verbose => +OK");
    server.wait_for_output(" ended: ");
}

#[test]
fn the_first_lines_give_the_address_the_directory_the_promise_and_what_was_loaded() {
    let mut server = Server::start();
    server.client().transcript("MSET a 1 b 2 => +OK");
    for (arguments, promise) in [
        ("", "Every write is synced to the log before it is acknowledged."),
        ("--appendfsync everysec", "A power cut can lose the last second of writes."),
    ] {
        server.restart_with(arguments);
        server.wait_for_output("Ready to accept connections");
        let output = server.output();
        let lines: Vec<_> = output.lines().filter(|line| line.contains(" * ")).collect();
        assert_has(lines[0], &[&format!("is listening on 127.0.0.1:{}", server.port())]);
        assert_has(lines[1], &[&format!("Data is in {:?}", server.directory()), promise]);
        assert_has(lines[2], &["Loaded 2 keys from", "appendonlydir"]);
    }
}

#[test]
fn help_fits_a_screen_and_has_examples() {
    let help = amberkv("--help").stdout;
    assert_has(&help, &["Examples:", "amberkv --port 7000"]);
    assert!(help.lines().count() <= 24 && help.lines().all(|line| line.len() <= 80), "{help}");
}

#[test]
fn the_man_pages_and_completions_know_the_subcommands_and_directives() {
    let share = TempDir::new().unwrap();
    let exit = amberkv(words!["--write-manual", share.path()]);
    assert!(exit.status.success(), "{exit:?}");
    let read = |path| fs::read_to_string(share.path().join(path)).unwrap();
    for path in [
        "man/man1/amberkv.1",
        "bash-completion/completions/amberkv",
        "zsh/vendor-completions/_amberkv",
        "fish/vendor_completions.d/amberkv.fish",
    ] {
        assert_has(&read(path), &["recover", "appendfsync"]);
    }
    assert_has(&read("man/man1/amberkv-recover.1"), &["until"]);
}

#[test]
fn a_missing_directory_stops_start_up_and_says_what_to_do() {
    let refusal = |arguments: Words| {
        let exit = Server::launch().arguments(arguments).try_start().unwrap_err();
        assert_eq!(exit.status.code(), Some(1));
        exit.stderr
    };
    let directory = TempDir::new().unwrap();
    let missing = directory.path().join("missing");
    let named = missing.to_str().unwrap();
    assert_has(&refusal(words!["--dir", missing]), &[named, "Create it, or set 'dir'"]);
    assert_has(&refusal(words!["--logfile", missing.join("log")]), &[named, "set 'logfile'"]);
    assert!(!missing.exists());
}

#[test]
fn systemd_is_reached_at_an_abstract_address() {
    use std::os::linux::net::SocketAddrExt;
    let name = format!("amberkv-test-{}", std::process::id());
    let address = std::os::unix::net::SocketAddr::from_abstract_name(&name).unwrap();
    let socket = UnixDatagram::bind_addr(&address).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    let launch = Server::launch().wrapper(words!["env", format!("NOTIFY_SOCKET=@{name}")]);
    let _server = launch.arguments("--supervised systemd").start();
    let mut message = [0; 256];
    wait_until("READY=1", || {
        let len = socket.recv(&mut message).unwrap();
        message[..len].ends_with(b"READY=1\n")
    });
}

#[test]
fn maxclients_is_lowered_to_fit_the_limit_on_open_files() {
    let server = Server::launch().limited(&["-n 64"]).arguments("--io-threads 1").start();
    assert_has(&server.output(), &["maxclients is lowered to 32", "ulimit -n"]);
    let mut first = server.client();
    wait_until("one client", || first.info_number("connected_clients") == 1);
    let mut others: Vec<_> = (1..32).map(|_| server.client()).collect();
    others.iter_mut().for_each(|client| client.transcript("PING => +PONG"));
    server.client().transcript("=> -ERR max number of clients reached");
    // The files that a save needs are held in reserve.
    first.transcript("SET k v => +OK\nSAVE => +OK");
}

#[test]
fn out_of_file_descriptors_the_server_says_so_serves_on_and_accepts_again_later() {
    const LIMIT: Option<u64> = Some(40);
    let server = Server::start();
    let mut first = server.client();
    first.transcript("SET k 1 => +OK");
    let limit = Rlimit { current: LIMIT, maximum: LIMIT };
    prlimit(Some(server.pid()), Resource::Nofile, limit).unwrap();
    let crowd: Vec<_> = (0..40).map(|_| server.client()).collect();
    server.client().transcript("=> -ERR max number of clients reached");
    server.wait_for_output("Raise the limit on open files");
    first.transcript("INCR k => 2");
    drop(crowd);
    wait_until("the crowd to leave", || first.info_number("connected_clients") == 1);
    server.client().transcript("INCR k => 3");
}
