//! What replies and messages may take, and that they never take it from the keys.

use crate::support::{Client, Server, Value, Words, wait_until, words};

const MB: usize = 1 << 20;

fn megabyte() -> String {
    "v".repeat(MB)
}

fn used(client: &mut Client) -> usize {
    client.info_number("used_memory") as usize
}

fn wait_for_calls(observer: &mut Client, command: &str, calls: usize) {
    let line = format!("cmdstat_{command}:calls={calls},");
    wait_until(&line, || observer.must("INFO commandstats").text().contains(&line));
}

#[test]
fn reading_evicts_no_key() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must("CONFIG SET maxmemory 100mb maxmemory-policy allkeys-lru");
    client.must_all((0..59).map(|key| words!["SET", key, megabyte()]));
    client.must(words!["HSET", "hash", "field", megabyte()]);
    for read in ["GET 0", "HGET hash field"] {
        let replies = client.must_all([&[read, "SET small 1"][..]; 70].concat());
        assert_eq!(replies.iter().filter(|reply| **reply == Value::bulk(megabyte())).count(), 70);
        let transaction = [&["MULTI"][..], &[read; 70], &["EXEC", "SET small 1"]].concat();
        client.must_all(transaction);
    }
    client.must(r#"EVAL "local t = {} for i = 1, 70 do t[i] = redis.call('get', 0) .. i end" 0"#);
    client.transcript("SET small 1 => +OK \n DBSIZE => 61");
}

#[test]
fn unread_replies_refer_to_a_long_string_and_keep_it_as_it_was() {
    let server = Server::volatile();
    let (mut reader, mut other) = (server.client(), server.client());
    other.must(words!["SET", "k", megabyte()]);
    let before = used(&mut other);
    reader.send_raw("GET k\r\n".repeat(5000));
    wait_for_calls(&mut other, "get", 5000);
    assert!(used(&mut other) < before + 2 * MB);
    for change in ["SETRANGE k 0 changed", "DEL k"] {
        other.must(change);
        (0..20).for_each(|_| assert!(reader.receive() == Value::bulk(megabyte())));
    }
    drop(reader);
    wait_until("the value to be freed", || used(&mut other) < before - MB / 2);
}

#[test]
fn a_client_far_behind_in_reading_waits_and_may_still_send_its_whole_pipeline_first() {
    let server = Server::volatile();
    let (mut client, mut observer) = (server.client(), server.client());
    client.must(words!["HSET", "hash", "field", megabyte()]);
    // More than a socket's buffers hold, so that the server has to go on reading.
    let writes = words!["SET", "k", "x".repeat(100_000)].encode().repeat(200);
    client.send_raw([&"HGET hash field\r\n".repeat(400).into_bytes()[..], &writes].concat());
    observer.transcript("EXISTS k => 0");
    (0..400).for_each(|_| assert_eq!(client.receive().bytes().len(), MB));
    (0..200).for_each(|_| assert_eq!(client.receive(), Value::ok()));
    assert!(server.peak_memory() < 200 * MB, "{}", server.peak_memory());
}

#[test]
fn a_client_that_never_reads_its_short_replies_has_all_its_writes_run() {
    let server = Server::volatile();
    let [mut hog, mut writer, mut observer] = [(); 3].map(|()| server.client());
    hog.must(words!["HSET", "hash", "field", megabyte()]);
    hog.send_raw("HGET hash field\r\n".repeat(100));
    wait_until("the hog to wait", || used(&mut observer) > 32 * MB);
    let swap = words!["GETSET", "k", "x".repeat(4000)].encode();
    writer.send_raw(swap.repeat(5000));
    wait_for_calls(&mut observer, "getset", 5000);
}

/// Requests whose one reply is 5,000 times a megabyte.
fn huge_requests(client: &mut Client) -> Vec<Vec<u8>> {
    client.must_all([words!["SET", "k", megabyte()], words!["HSET", "hash", "f", megabyte()]]);
    client.must(words!["RPUSH", "list"].and(["k"; 5000]));
    let script = "local t, v = {}, redis.call('get', 'k') for i = 1, 5000 do t[i] = v end return t";
    let transaction = |body: &str| format!("MULTI\r\n{}EXEC\r\n", body.repeat(5000)).into_bytes();
    vec![
        words!["MGET"].and(["k"; 5000]).encode(),
        Words::from("SORT list BY nosort GET *").encode(),
        transaction("GET k\r\n"),
        words!["HMGET", "hash"].and(["f"; 5000]).encode(),
        transaction("HGETALL hash\r\n"),
        words!["EVAL", script, 0].encode(),
    ]
}

#[test]
fn the_output_limit_binds_while_one_reply_is_being_written() {
    let server = Server::launch().volatile().limited(&["-v 3000000"]).start();
    let mut observer = server.client();
    observer.must(["CONFIG", "SET", "client-output-buffer-limit", "normal 64mb 0 0"]);
    for (request, closed) in huge_requests(&mut observer).into_iter().zip(1..) {
        let mut client = server.client();
        client.send_raw(request);
        assert!(client.receive_until_closed().len() < MB);
        assert_eq!(observer.info_number("client_output_buffer_limit_disconnections"), closed);
    }
    assert!(server.peak_memory() < 200 * MB, "{}", server.peak_memory());
}

#[test]
fn with_no_limit_set_a_reply_that_memory_cannot_hold_costs_only_its_own_connection() {
    let server = Server::launch().volatile().limited(&["-v 600000"]).start();
    let mut observer = server.client();
    for request in huge_requests(&mut observer).drain(3..5) {
        let mut client = server.client();
        client.send_raw(request);
        assert!(client.receive_until_closed().len() < MB);
    }
    let script = "return #redis.call('mget', unpack(ARGV))";
    let refusal = observer.call(words!["EVAL", script, 0].and(["k"; 5000])).to_string();
    assert!(refusal.contains("not enough memory"), "{refusal}");
    observer.transcript("SORT list BY nosort GET * STORE copies => -OOM ... \n SET k v => +OK");
    assert_eq!(observer.info_number("evicted_clients"), 2);
}

#[test]
fn a_subscriber_that_does_not_read_is_closed_while_a_script_is_still_publishing() {
    let server = Server::start();
    let (mut subscriber, mut publisher) = (server.client(), server.client().resp3());
    subscriber.must("SUBSCRIBE news");
    let script = "for i = 1, 4000 do redis.call('publish', 'news', ARGV[1]) end";
    let publish = words!["EVAL", script, 0, "m".repeat(100_000)];
    publisher.must(&publish);
    subscriber.receive_until_closed();
    // The same holds for messages to the script's own caller.
    publisher.must("SUBSCRIBE news");
    publisher.send(publish);
    publisher.receive_until_closed();
    assert!(server.peak_memory() < 100_000_000, "{}", server.peak_memory());
}

#[test]
fn a_transaction_that_publishes_much_delivers_it_all_in_order_and_after_its_own_reply() {
    let server = Server::start();
    let (mut subscriber, mut publisher) = (server.client(), server.client().resp3());
    subscriber.must("SUBSCRIBE news");
    publisher.must_all(["SUBSCRIBE news", "MULTI"]);
    let message = |number: usize| format!("{number} {}", "m".repeat(number % 3 * 100_000));
    publisher.must_all((0..50).map(|number| words!["PUBLISH", "news", message(number)]));
    assert_eq!(publisher.must("EXEC").items().len(), 50);
    for client in [&mut subscriber, &mut publisher] {
        (0..50).for_each(|number| assert!(client.receive().items()[2].text() == message(number)));
    }
}

#[test]
fn a_message_is_stored_once_for_all_its_subscribers() {
    let server = Server::volatile();
    let mut subscribers = Vec::from_iter((0..30).map(|_| server.client()));
    subscribers.iter_mut().for_each(|subscriber| _ = subscriber.must("PSUBSCRIBE n*"));
    let mut publisher = server.client();
    publisher.must(words!["PUBLISH", "news", "m".repeat(20 * MB)]);
    assert!(server.peak_memory() < 120 * MB, "{}", server.peak_memory());
    assert_eq!(subscribers[29].receive().items()[3].bytes().len(), 20 * MB);
}

#[test]
fn maxmemory_clients_closes_the_largest_clients_and_keeps_the_keys() {
    let arguments = "--maxmemory-clients 8mb --maxmemory 20mb --maxmemory-policy allkeys-lru";
    let server = Server::launch().volatile().arguments(arguments).start();
    let [mut observer, mut exempt, mut reader, mut sender] = [(); 4].map(|()| server.client());
    observer.must_all((0..10).map(|key| words!["SET", key, megabyte()]));
    exempt.must("CLIENT NO-EVICT on");
    exempt.send_raw("GET 0\r\n".repeat(40));
    wait_for_calls(&mut observer, "get", 40);
    reader.send_raw("GET 0\r\n".repeat(40));
    // The server may close the connection before all of it is written.
    _ = sender.try_send_raw(words!["SET", "k", "v".repeat(30 * MB)].encode());
    wait_until("two to be closed", || observer.info_number("evicted_clients") == 2);
    assert!(reader.receive_until_closed().len() < 40 * MB);
    assert_eq!(sender.receive_until_closed(), b"");
    (0..40).for_each(|_| assert_eq!(exempt.receive().bytes().len(), MB));
    observer.transcript("DBSIZE => 10");
}

#[test]
fn maxmemory_clients_binds_all_clients_together_and_may_be_a_percentage() {
    let server = Server::volatile();
    let mut observer = server.client();
    observer.transcript(
        r#"CONFIG SET maxmemory-clients 101% => -ERR ...less or equal to 100
        CONFIG SET maxmemory-clients some => -ERR ...must be a memory or percent value
        CONFIG SET maxmemory 100mb maxmemory-clients 5% => +OK
        CONFIG GET maxmemory-clients => ["maxmemory-clients", "5%"]"#,
    );
    let mut queuers = Vec::from_iter((0..10).map(|_| server.client()));
    for queuer in &mut queuers {
        queuer.must("MULTI");
        _ = queuer.try_call(words!["SET", "k", megabyte()]);
    }
    let left = queuers.iter_mut().filter_map(|queuer| queuer.try_call("DISCARD").ok()).count();
    assert!((2..=4).contains(&left), "{left}");
    assert_eq!(observer.info_number("evicted_clients"), 10 - left as i64);
}

#[test]
fn a_reply_that_is_never_sent_counts_against_no_limit() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must(words!["SET", "k", megabyte()]);
    client.must(["CONFIG", "SET", "client-output-buffer-limit", "normal 64kb 0 0"]);
    client.send_raw("PING\r\nCLIENT REPLY OFF\r\nGETDEL k\r\nCLIENT REPLY ON\r\n");
    client.transcript("=> +PONG \n => +OK \n EXISTS k => 0");
}

#[test]
fn a_script_that_catches_a_reply_over_its_limit_is_still_bound_by_it() {
    let server = Server::with("--appendonly no --script-max-memory 8mb");
    let mut client = server.client();
    client.must(words!["HSET", "hash", "field", "v".repeat(1000)]);
    let read = "pcall(redis.call, 'hrandfield', 'hash', -300000, 'withvalues')";
    client.call(words!["EVAL", format!("{read} {read}"), 0]);
    assert!(server.peak_memory() < 100 * MB, "{}", server.peak_memory());
}

#[test]
fn queued_and_unfinished_requests_of_many_arguments_evict_no_key() {
    let server = Server::volatile();
    let (mut writer, mut queuer, mut slow) = (server.client(), server.client(), server.client());
    writer.must("CONFIG SET maxmemory 40mb maxmemory-policy allkeys-lru");
    writer.must_all((0..25).map(|key| words!["SET", key, megabyte()]));
    queuer.must("MULTI");
    (0..30).for_each(|_| _ = queuer.must(words!["EXISTS"].and(vec![""; 50_000])));
    let before = writer.info_number("total_net_input_bytes");
    slow.send_raw(format!("*2000000\r\n{}", "$0\r\n\r\n".repeat(1_500_000)));
    wait_until("the input", || writer.info_number("total_net_input_bytes") > before + 9_000_000);
    writer.transcript("SET small 1 => +OK \n DBSIZE => 26");
}

#[test]
fn no_bystander_is_closed_for_what_a_running_command_takes() {
    let server = Server::launch().volatile().limited(&["-v 600000"]).start();
    let (mut bystander, mut greedy) = (server.client(), server.client());
    bystander.must(words!["HSET", "hash", "field", "v".repeat(1000)]);
    bystander.must("MULTI");
    bystander.must(words!["ECHO", megabyte()]);
    let mut subscriber = server.client();
    subscriber.must("SUBSCRIBE news");
    greedy.must("MULTI");
    for _ in 0..60 {
        greedy.must("HRANDFIELD hash -10000 WITHVALUES");
        greedy.must(words!["PUBLISH", "news", "x".repeat(300_000)]);
    }
    greedy.send("EXEC");
    greedy.receive_until_closed();
    bystander.transcript("DISCARD => +OK");
}
