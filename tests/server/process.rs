//! What the system shows of the process: its title, its score and its processors.

use std::fs;

use crate::support::{Port, Server, words};

fn read(server: &Server, file: &str) -> String {
    let text = fs::read_to_string(format!("/proc/{}/{file}", server.pid().as_raw_pid())).unwrap();
    text.trim_end_matches(['\0', '\n']).into()
}

fn cpus(status: &str) -> &str {
    status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:")).unwrap().trim()
}

#[test]
fn the_title_replaces_the_command_line_and_follows_the_settings() {
    let server = Server::with("--masterauth secret");
    let title = read(&server, "cmdline");
    assert!(title.ends_with(&format!("amberkv 127.0.0.1:{}", server.port())), "{title}");
    for title in ["longer than the arguments ".repeat(12) + "were", "short".into()] {
        server.client().must(["CONFIG", "SET", "proc-title-template", &title]);
        assert_eq!(read(&server, "cmdline"), title);
    }
    assert!(
        read(&Server::with("--set-proc-title no"), "cmdline").ends_with("--set-proc-title\0no")
    );
}

#[test]
fn the_oom_score_follows_the_settings_and_the_role() {
    let own: i64 = fs::read_to_string("/proc/self/oom_score_adj").unwrap().trim().parse().unwrap();
    let server = Server::with("--oom-score-adj yes --oom-score-adj-values 10 20 30");
    let (mut client, nobody) = (server.client(), Port::reserve());
    for (request, score) in [
        ("PING".into(), own + 10),
        (words!["REPLICAOF", "127.0.0.1", nobody.number()], own + 20),
        ("CONFIG SET oom-score-adj absolute oom-score-adj-values '0 2000 0'".into(), 1000),
        ("CONFIG SET oom-score-adj no".into(), own),
    ] {
        client.must(request);
        assert_eq!(read(&server, "oom_score_adj"), score.min(1000).to_string());
    }
}

#[test]
fn the_event_loop_runs_on_its_own_processors() {
    let own = fs::read_to_string("/proc/self/status").unwrap();
    let first = cpus(&own).split([',', '-']).next().unwrap();
    let server = Server::with(["--server-cpulist", first]);
    server.wait_for_output("Ready to accept connections");
    assert_eq!(cpus(&read(&server, "status")), first);
}

#[test]
fn other_threads_keep_to_their_own_list_and_not_to_that_of_the_loop() {
    let own = fs::read_to_string("/proc/self/status").unwrap();
    let first = cpus(&own).split([',', '-']).next().unwrap();
    for (list, expected) in [("--server-cpulist", cpus(&own)), ("--bio-cpulist", first)] {
        let server = Server::launch().volatile().arguments([list, first]).start();
        server.client().must_all(["CONFIG SET appendonly yes", "SET k v"]);
        let threads = fs::read_dir(format!("/proc/{}/task", server.pid().as_raw_pid())).unwrap();
        let mut states =
            threads.flatten().flat_map(|it| fs::read_to_string(it.path().join("status")));
        let aof = states.find(|status| status.starts_with("Name:\taof")).unwrap();
        assert_eq!(cpus(&aof), expected, "{list}");
    }
}
