//! Running out of descriptors or of memory.

use rustix::process::{Pid, Resource, getrlimit, prlimit, setpriority_process};
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};

use crate::support::data::wait_for_background_work;
use crate::support::replication::{follow, node, start, wait_for_info, wait_until_in_step};
use crate::support::{Client, Server, Value, wait_until, words};

#[test]
fn bursts_of_connections_are_refused_and_leave_the_aof_its_descriptors() {
    let mut server = Server::launch().limited(&["-n 256"]).start();
    let mut clients = Vec::from_iter((0..220).map(|_| server.client()));
    clients.iter_mut().for_each(|client| client.transcript("PING => +PONG"));
    let client = &mut clients[0];
    for round in 1..=20 {
        wait_for_background_work(client);
        server.signal(rustix::process::Signal::STOP);
        client.send_raw("BGREWRITEAOF\r\nBGSAVE\r\n");
        let mut burst = Vec::from_iter((0..100).map(|_| server.client()));
        server.signal(rustix::process::Signal::CONT);
        client.transcript(format!("=> +... \n => +... \n INCR n => {round}"));
        burst[99].transcript("=> -ERR max number of clients reached");
    }
    wait_for_background_work(client);
    assert!(!server.output().contains("Too many open files"));
    server.restart();
    server.client().transcript(r#"GET n => "20""#);
}

#[test]
fn maxclients_cannot_be_raised_past_the_limit_on_open_files() {
    Server::launch().limited(&["-n 256"]).arguments("--io-threads 1").start().client().transcript(
        "CONFIG SET maxclients 100000 => -ERR ...try with 224: the limit on open files (ulimit -n) is 256
        CONFIG SET maxclients 100     => +OK
        CONFIG SET maxclients 224     => +OK",
    );
}

#[test]
fn connections_to_other_servers_leave_the_aof_its_descriptors() {
    let server = Server::launch().limited(&["-n 64"]).start();
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = silent.local_addr().unwrap().port();
    let mut clients = vec![server.client()];
    let most = clients[0].info_number("maxclients");
    clients.extend((2..most).map(|_| server.client()));
    clients.iter_mut().for_each(|client| _ = client.must("SET k v"));
    let (operator, migrators) = clients.split_first_mut().unwrap();
    for migrator in migrators.iter_mut() {
        migrator.send(words!["MIGRATE", "127.0.0.1", port, "k", 0, 600_000, "COPY"]);
    }
    wait_until("a connection to be refused", || {
        operator.must("INFO").text().contains("errorstat_IOERR")
    });
    operator.must_all(["SAVE", "BGREWRITEAOF"]);
    wait_for_background_work(operator);
}

fn fill(client: &mut Client, value_len: usize) -> i64 {
    let value = "x".repeat(value_len);
    let pipelines = (0..).map(|pipeline| {
        client.pipeline(
            (0..(1usize << 20).div_ceil(value_len))
                .map(|n| words!["SET", format!("{pipeline}:{n}"), value]),
        )
    });
    let stored = pipelines.take_while(|replies| !replies.iter().any(Value::is_error)).count();
    stored as i64
}

#[test]
fn at_the_end_of_memory_writes_are_refused_and_all_else_goes_on() {
    for (limit, value_len) in [("-v 400000", 3000), ("-d 300000", 1 << 20)] {
        let launch = Server::launch().limited(&[limit]).arguments("--appendfsync no");
        let mut server = launch.arguments("--auto-aof-rewrite-percentage 0").start();
        let mut client = server.client();
        client.transcript(
            "SETRANGE huge 500000000 x => -OOM ... \n SETBIT huge 4000000000 1 => -OOM ...",
        );
        let megabytes = fill(&mut client, value_len);
        assert!(megabytes > 100, "{megabytes} MB under {limit}");
        client.transcript(format!("STRLEN 0:0 => {value_len} \n SAVE => +OK"));
        let keys = client.must("DBSIZE").integer();
        client.must_all(["SELECT 1", "SWAPDB 0 1", "DEL 0:0"]);
        server.restart_with("");
        server.client().transcript(format!("SELECT 1 => +OK \n DBSIZE => {}", keys - 1));
    }
}

#[test]
fn writes_resume_once_memory_has_been_freed() {
    let server = Server::launch().volatile().limited(&["-v 400000"]).start();
    let mut client = server.client();
    let first = fill(&mut client, 3000);
    // The buffers of the last requests may make room for a few more.
    wait_until("the last of the memory to go", || {
        client.call(words!["RPUSH", "list"].and(vec!["x".repeat(3000); 50]));
        client.call("PING").to_string().starts_with("-OOM")
    });
    client.must("FLUSHALL");
    wait_until("room", || !client.call("PING").is_error());
    let second = fill(&mut client, 3000);
    // If the system has refused memory, the ceiling is now what was in use then, and the data stops
    // an eighth below it.
    assert!(second > first * 5 / 6, "{second} MB after {first}");
}

#[test]
fn data_that_does_not_fit_in_memory_stops_the_start_with_a_message() {
    let mut source = Server::with("--appendonly no --rdbcompression no");
    source.client().must_all(["SETRANGE a 150000000 x", "SAVE"]);
    source.kill();
    let launch = Server::launch().volatile().directory(source.directory());
    let exit =
        launch.limited(&["-d 150000"]).arguments("--logfile messages").try_start().unwrap_err();
    let messages = std::fs::read_to_string(source.directory().join("messages")).unwrap();
    assert!(messages.contains("out of memory"), "{messages}\n{exit:?}");
}

#[test]
fn a_string_is_not_changed_while_there_is_no_memory_for_the_copy_that_a_reader_needs() {
    let server = Server::launch().volatile().limited(&["-v 600000"]).start();
    let (mut writer, mut reader) = (server.client(), server.client());
    writer.must("SETRANGE text 249999999 x");
    // A small part does not keep the whole string as it was.
    writer.must_all(["MULTI", "GETRANGE text 0 9999", "SETRANGE text 0 y", "EXEC"]);
    writer.transcript(r#"GETRANGE text 0 0 => "y""#);
    reader.send("GET text");
    reader.receive_raw(1);
    writer.transcript(
        "APPEND text z => -OOM ... \n SETBIT text 0 1 => -OOM ... \n STRLEN text => 250000000",
    );
}

#[test]
fn a_transaction_that_outgrows_memory_has_its_later_writes_refused() {
    let server = Server::launch().volatile().limited(&["-v 400000"]).start();
    let mut client = server.client();
    client.must(words!["SADD", "set"].and(Vec::from_iter((0..1000).map(|n| format!("{n:0999}")))));
    client.must("MULTI");
    client.must_all((0..500).map(|copy| words!["SUNIONSTORE", copy, "set"]));
    assert!(client.call("EXEC").to_string().contains("OOM"));
    client.transcript("SCARD 0 => 1000");
}

#[test]
fn a_request_with_more_arguments_than_memory_can_index_costs_only_its_own_connection() {
    let server = Server::launch().volatile().limited(&["-v 400000"]).start();
    let mut client = server.client();
    client.send_raw("*100000000\r\n");
    let arguments = "$0\r\n\r\n".repeat(1 << 20);
    assert!((0..90).any(|_| client.try_send_raw(&arguments).is_err()));
    server.client().transcript("SET k v => +OK");
}

#[test]
fn an_aof_is_replayed_whatever_its_commands_would_reply() {
    let mut server = Server::with("--appendfsync no --auto-aof-rewrite-percentage 0 --save ''");
    let mut client = server.client();
    client.must(words!["RPUSH", "0"].and(vec!["x".repeat(900); 1000]));
    client.must("EVAL \"for i = 1, 150 do redis.call('rpush', 'list', unpack(redis.call('lrange', 0, 0, -1))) end\" 0");
    client.must("BGREWRITEAOF");
    wait_for_background_work(&mut client);
    client.transcript("LLEN list => 150000");
    client.must_all(["LPOP list 149999", "SET last 1"]);
    server.kill();
    let launch = Server::launch().directory(server.directory()).limited(&["-d 330000"]);
    launch.start().client().transcript("LLEN list => 1 \n EXISTS last => 1");
}

#[test]
fn a_replica_that_lacks_memory_stays_stale_through_broken_links_until_it_gets_more() {
    for is_full_sync in [false, true] {
        let primary = node("--appendonly no --save '' --rdbcompression no");
        let replica = start(Server::launch().volatile().limited(&["-S -d 200000"]));
        let mut writer = primary.client();
        let mut write = || {
            writer.must_all((0..220).map(|key| words!["SET", key, "x".repeat(1 << 20)]));
        };
        is_full_sync.then(&mut write);
        follow(&replica, primary.port());
        if !is_full_sync {
            wait_until_in_step(&replica, &primary);
            write();
        }
        wait_for_info(&replica, "amberkv_health", "stale");
        replica.client().must("CLIENT KILL TYPE master");
        wait_for_info(&primary, "connected_slaves", "0");
        replica.client().transcript("PING => -OOM ...");

        prlimit(Some(replica.pid()), Resource::Data, getrlimit(Resource::Data)).unwrap();
        wait_for_info(&replica, "amberkv_health", "ready");
        wait_until_in_step(&replica, &primary);
        replica.client().transcript("DBSIZE => 220");
    }
}

#[test]
fn a_snapshot_that_arrives_faster_than_it_loads_does_not_exhaust_a_replica() {
    let primary = node("--appendonly no --save '' --rdbcompression no");
    primary.client().must_all((0..300).map(|key| words!["SETRANGE", key, 1 << 20, "x"]));
    let replica = start(Server::launch().volatile().limited(&["-S -d 200000"]));
    let mut client = replica.client();
    // On one processor, a loader of the lowest priority falls behind the loop.
    let mut processor = CpuSet::new();
    processor.set(sched_getcpu());
    let starve_loader = || {
        let threads = std::fs::read_dir(format!("/proc/{}/task", replica.pid().as_raw_pid()));
        for thread in threads.unwrap().flatten() {
            let id = Pid::from_raw(thread.file_name().to_str().unwrap().parse().unwrap());
            let name = std::fs::read_to_string(thread.path().join("comm")).unwrap_or_default();
            // It may have ended meanwhile.
            _ = sched_setaffinity(id, &processor);
            if id != Some(replica.pid()) && !name.starts_with("io") {
                _ = setpriority_process(id, 19);
            }
        }
    };
    client.must(words!["REPLICAOF", "127.0.0.1", primary.port()]);
    wait_until("the replica to give the snapshot up", || {
        starve_loader();
        client.call("PING");
        replica.output().contains("its snapshot cannot be loaded")
    });
    client.transcript("PING => -OOM ...");
}
