//! What is special to I/O threads. Every other test runs on them too, under `AMBERKV_IO_THREADS`.

use std::collections::BTreeSet;
use std::{fs, thread};

use crate::support::{Client, Server, Value, wait_until, words};

fn thread_of(client: &mut Client) -> String {
    let info = client.must("CLIENT INFO");
    info.text().split(' ').find_map(|field| field.strip_prefix("io-thread=")).unwrap().into()
}

#[test]
fn connections_are_spread_over_the_threads_that_the_setting_gives_when_they_come() {
    let server = Server::with("--io-threads 1");
    let mut first = server.client();
    assert_eq!((&*thread_of(&mut first), first.info_number("io_threads_active")), ("0", 0));
    first.must("CONFIG SET io-threads 4");
    let mut later = [(); 6].map(|()| server.client());
    assert_eq!(
        BTreeSet::from(later.each_mut().map(thread_of)),
        ["1", "2", "3"].map(String::from).into()
    );
    assert_eq!((&*thread_of(&mut first), first.info_number("io_threads_active")), ("0", 1));
    assert_eq!(first.info_number("io_threaded_reads_processed"), 6);
    assert!(first.info_field("io_thread_3").starts_with("clients=2,reads=2,"));

    for none in ["1", "0", "-5"] {
        first.must(words!["CONFIG", "SET", "io-threads", none]);
        assert_eq!(thread_of(&mut server.client()), "0");
    }
    later[0].transcript("PING => +PONG");
}

#[test]
fn more_threads_than_descriptors_leave_the_server_working() {
    let server = Server::launch().limited(&["-n 64"]).arguments("--io-threads 1").start();
    let mut client = server.client();
    client.must("CONFIG SET io-threads 1000000");
    server.client().transcript("SET k v => +OK");
    client.transcript("SAVE => +OK");
}

#[test]
fn replies_of_every_size_keep_their_order() {
    let server = Server::with("--io-threads 3");
    thread::scope(|scope| {
        for seed in 0..6 {
            let mut client = server.client();
            scope.spawn(move || {
                let (random, key) = (&mut fastrand::Rng::with_seed(seed), format!("key:{seed}"));
                let values = Vec::from_iter((0..150).map(|number| {
                    let longest = [10, 3000, 50_000, 1_500_000][random.usize(..4)];
                    format!("{number}:{}", "x".repeat(random.usize(..longest)))
                }));
                let requests = values.iter().flat_map(|value| {
                    [words!["SET", key, value], words!["GET", key], words!["INCR", seed]]
                });
                let replies = client.pipeline(requests);
                for ((replies, value), count) in replies.chunks(3).zip(&values).zip(1..) {
                    assert!(replies[1..] == [Value::bulk(value), Value::Integer(count)], "{count}");
                }
            });
        }
    });
}

#[test]
fn idle_threads_sleep() {
    let server = Server::with("--io-threads 3");
    let [mut client, _other] = [(); 2].map(|()| server.client());
    client.must("SET k v");
    let tasks = fs::read_dir(format!("/proc/{}/task", server.pid().as_raw_nonzero())).unwrap();
    let paths = Vec::from_iter(tasks.map(|task| task.unwrap().path()));
    let is_io = |path: &&std::path::PathBuf| {
        fs::read_to_string(path.join("comm")).is_ok_and(|name| name.starts_with("io-"))
    };
    let threads = Vec::from_iter(paths.iter().filter(is_io));
    assert_eq!(threads.len(), 2);
    wait_until("each thread to wait without a timeout", || {
        threads.iter().all(|path| {
            // The fourth argument of `epoll_wait` is its timeout.
            let call = fs::read_to_string(path.join("syscall")).unwrap();
            call.split(' ').nth(4).is_some_and(|timeout| timeout.ends_with("ffffffff"))
        })
    });
}
