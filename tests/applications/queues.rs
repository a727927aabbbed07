//! Job queues lose nothing to `kill -9`, on the default settings.
//!
//! `PROGRAM enqueue N` enqueues the jobs 0 to N - 1, and `PROGRAM work` runs a worker until
//! SIGTERM. A job appends its number to the list `done`.

use crate::programs::{Service, program, succeed, url};
use crate::support::{Client, Server, wait_until, words};

const JOBS: i64 = 40;

/// `count_finished` reads the framework's own record, once the worker has stopped.
fn enqueue_crash_and_work(path: &str, count_finished: fn(&mut Client) -> i64) {
    let mut server = Server::start();
    succeed(program(path, &url(&server)).args(["enqueue", &JOBS.to_string()]));
    server.restart();
    let mut client = server.client();
    client.transcript("EXISTS done => 0");

    let mut worker = Service::start(program(path, &url(&server)).arg("work"));
    wait_until("every job to run", || client.must("LLEN done").integer() >= JOBS);
    let exit = worker.terminate();
    assert!(exit.status.success(), "the worker ended with {}", exit.status);

    let done = client.must("SORT done");
    let done: Vec<i64> = done.items().iter().map(|job| job.text().parse().unwrap()).collect();
    assert_eq!(done, Vec::from_iter(0..JOBS));
    assert_eq!(count_finished(&mut client), JOBS, "jobs that the framework calls finished");
}

#[test]
fn celery_finishes_every_job_after_a_crash() {
    enqueue_crash_and_work("python/celery_queue.py", |client| {
        let keys = client.must("KEYS celery-task-meta-*");
        let results = client.must_all(keys.items().iter().map(|key| words!["GET", key.text()]));
        results.iter().filter(|result| result.text().contains(r#""SUCCESS""#)).count() as i64
    });
}

#[test]
fn rq_finishes_every_job_after_a_crash() {
    enqueue_crash_and_work("python/rq_queue.py", |client| {
        client.must("ZCARD rq:finished:default").integer()
    });
}

#[test]
fn bullmq_finishes_every_job_after_a_crash() {
    enqueue_crash_and_work("javascript/bullmq_queue.js", |client| {
        client.must("ZCARD bull:jobs:completed").integer()
    });
}

#[test]
fn sidekiq_finishes_every_job_after_a_crash() {
    enqueue_crash_and_work("ruby/sidekiq_queue.rb", |client| {
        let mut count = |key| client.must(words!["INCRBY", key, 0]).integer();
        count("stat:processed") - count("stat:failed")
    });
}
