//! A real Prometheus scrapes the built-in endpoint and redis_exporter.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

use crate::programs::{Service, installed, isolated, url};
use crate::support::{Port, Process, Server, wait_until, words};

fn address(port: &Port) -> String {
    format!("127.0.0.1:{}", port.number())
}

fn start_exporter(server: &Server, port: &Port) -> Service {
    Service::start(
        isolated(installed("debian/usr/bin/prometheus-redis-exporter"))
            .args(["-redis.addr", &url(server), "-web.listen-address", &address(port)])
            .args(["-check-keys", "queue", "-check-streams", "events", "-count-keys", "key:*"])
            .args(["-export-client-list", "-include-config-metrics", "-include-system-metrics"]),
    )
}

fn start_prometheus(directory: &Path, port: &Port, targets: [&Port; 2]) -> Service {
    let config = format!(
        "global: {{scrape_interval: 500ms}}\n\
         scrape_configs: [{{job_name: amberkv, static_configs: [{{targets: {:?}}}]}}]\n",
        targets.map(address)
    );
    fs::write(directory.join("prometheus.yml"), config).unwrap();
    Service::start(
        isolated(installed("debian/usr/bin/prometheus"))
            .current_dir(directory)
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
            .args(["--web.listen-address", &address(port)]),
    )
}

/// Waits until a query has a result. A comparison has one only where it holds.
fn wait_for_result(prometheus: &Port, query: &str) {
    let mut promtool = isolated(installed("debian/usr/bin/promtool"));
    promtool.args(["query", "instant", &format!("http://{}", address(prometheus)), query]);
    wait_until(query, || Process::spawn(&mut promtool).wait().stdout.contains("=>"));
}

#[test]
fn prometheus_sees_the_writes_through_the_endpoint_and_through_the_exporter() {
    let [endpoint, exporter_port, prometheus] = [(); 3].map(|()| Port::reserve());
    let server = Server::with(words!["--metrics-port", endpoint.number()]);
    let mut client = server.client();
    // So that the exporter has a slow log and latency events to parse.
    client.must("CONFIG SET slowlog-log-slower-than 0 latency-monitor-threshold 1");
    client.must_all((0..25).map(|number| words!["SET", format!("key:{number}"), number]));
    client.must_all(["RPUSH queue a b c", "XADD events * kind click", "EXPIRE queue 1000"]);
    client.must_all(["XGROUP CREATE events all 0", "XREADGROUP GROUP all me STREAMS events >"]);

    let directory = TempDir::new().unwrap();
    let mut exporter = start_exporter(&server, &exporter_port);
    let _prometheus = start_prometheus(directory.path(), &prometheus, [&endpoint, &exporter_port]);
    for query in [
        "sum(up) == 2",
        r#"amberkv_keys{db="0"} == 27"#,
        r#"amberkv_commands_total{command="set"} == 25"#,
        r#"amberkv_command_duration_seconds_count{command="set"} == 25"#,
        "histogram_quantile(0.99, amberkv_sync_duration_seconds_bucket) > 0",
        "amberkv_memory_used_bytes > 0 and amberkv_log_size_bytes > 0",
        "amberkv_writes_refused == 0 and amberkv_snapshot_age_seconds < 600",
        "redis_up == 1 and redis_aof_enabled == 1 and redis_memory_used_bytes > 0",
        r#"redis_db_keys{db="db0"} == 27 and redis_db_keys_expiring == 1"#,
        r#"redis_commands_total{cmd="set"} == 25"#,
        r#"redis_key_size{key="queue"} == 3"#,
        "redis_keys_count == 25",
        r#"redis_stream_group_messages_pending{group="all"} == 1"#,
        "redis_slowlog_length > 0",
        r#"redis_connected_clients_details{name="redis_exporter"}"#,
    ] {
        wait_for_result(&prometheus, query);
    }
    client.must("SET one more");
    let both = r#"{__name__=~"(amberkv|redis)_commands_total", cmd=~"set|", command=~"set|"}"#;
    wait_for_result(&prometheus, &format!("count({both} == 26) == 2"));

    let log = exporter.output();
    assert!(log.contains("level=info") && log.lines().all(|line| line.contains("level=info")));
}
