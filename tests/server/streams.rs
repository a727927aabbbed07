//! Streams: what depends on the clock, on waiting, on chunks or on a restart.

use std::fs;

use tempfile::TempDir;

use crate::support::data::rewrite_aof;
use crate::support::{Client, Server, Value, Words, contents, wait_until, words};

const DURABLE: &str = "--appendonly yes --appendfsync always";

/// A client that has sent `request` and is waiting.
fn blocked(server: &Server, request: &str) -> Client {
    let (mut observer, mut client) = (server.client(), server.client());
    let before = observer.info_number("blocked_clients");
    client.send(request);
    wait_until("the client to block", || observer.info_number("blocked_clients") > before);
    client
}

fn fill(client: &mut Client, key: &str, count: usize) {
    client.must_all((1..=count).map(|millis| words!["XADD", key, millis, "field", "value"]));
}

/// Each group of `s` with its position, and its pending entries with their times and counts.
fn groups(client: &mut Client) -> Vec<Value> {
    let stream = client.must("XINFO STREAM s FULL COUNT 0");
    let fields = ["name", "last-delivered-id", "entries-read", "lag", "pending"];
    let groups = stream.field("groups").items().iter();
    groups.flat_map(|group| fields.map(|name| group.field(name).clone())).collect()
}

#[test]
fn generated_ids_rise_even_past_the_clock_and_end_at_the_greatest() {
    Server::volatile().client().transcript(
        r#"
        XADD s 0-* a 1                                => "0-1"
        XADD s 99999999999999-18446744073709551615 a 1 => "..."
        XADD s 99999999999999-* a 1                   => -ERR The ID specified in XADD is equal...
        XADD s * a 1                                  => "100000000000000-0"
        XADD s * a 1                                  => "100000000000000-1"
        XADD s 18446744073709551615-18446744073709551615 a 1 => "..."
        XADD s * a 1                                  => -ERR The stream has exhausted...
        XREAD STREAMS s 18446744073709551615-18446744073709551615 => nil-array
        XREVRANGE s + - COUNT 1 => [["18446744073709551615-18446744073709551615", ["a", "1"]]]
        XADD t 0-0 a 1                                => -ERR The ID specified in XADD must be...
        XADD t 18446744073709551616 a 1               => -ERR Invalid stream ID...
        EXISTS t                                      => 0
        "#,
    );
}

#[test]
fn approximate_trims_take_whole_chunks_within_their_limit() {
    let server = Server::with("--stream-node-max-entries 10");
    let mut client = server.client();
    fill(&mut client, "s", 100);
    client.transcript(
        "
        XTRIM s MAXLEN ~ 95              => 0
        XTRIM s MAXLEN ~ 55 LIMIT 9      => 0
        XTRIM s MAXLEN ~ 55 LIMIT 39     => 30
        XTRIM s MINID ~ 50               => 10
        XTRIM s MAXLEN ~ 45 DELREF       => 10
        XGROUP CREATE s g 65             => +OK
        XTRIM s MAXLEN ~ 0 ACKED         => 15
        XLEN s                           => 35
        ",
    );
}

#[test]
fn a_range_of_megabytes_comes_whole_and_in_its_turn() {
    let server = Server::volatile();
    let (mut client, value) = (server.client(), "v".repeat(300_000));
    client.must_all((1..=8).map(|millis| words!["XADD", "s", millis, "field", &value]));
    let replies = client.must_all(["XREVRANGE s 7 2", "XDEL s 4", "XRANGE s - +"]);
    assert_eq!([0, 2].map(|index| replies[index].items().len()), [6, 7]);
    assert_eq!(replies[0].items()[0].items()[0].text(), "7-0");
    assert_eq!(replies[2].items()[6].items()[1].field("field").text(), value);
}

#[test]
fn a_waiting_read_gets_all_that_came_after_it_began() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must("XADD s 1 a old");
    let mut after_last = blocked(&server, "XREAD BLOCK 0 STREAMS other s $ $");
    let mut newest = blocked(&server, "XREAD BLOCK 0 STREAMS empty +");
    let mut later = blocked(&server, "XREAD BLOCK 0 STREAMS s 3");
    client.must_all(["MULTI", "XADD s 2 a 2", "XADD s 3 a 3", "XADD empty 7 b 7", "EXEC"]);
    after_last.transcript(r#"=> [["s", [["2-0", ["a", "2"]], ["3-0", ["a", "3"]]]]]"#);
    newest.transcript(r#"=> [["empty", [["7-0", ["b", "7"]]]]]"#);
    client.must_all(["DEL s", "SET s text", "DEL s", "XADD s 4 a 4"]);
    later.transcript(r#"=> [["s", [["4-0", ["a", "4"]]]]]"#);
}

#[test]
fn a_read_that_cannot_wait_or_waits_in_vain_gives_nil() {
    Server::volatile().client().transcript(
        "
        XGROUP CREATE s g $ MKSTREAM              => +OK
        XREAD BLOCK 1 STREAMS s $                 => nil-array
        XREADGROUP GROUP g c BLOCK 1 STREAMS s >  => nil-array
        XREAD BLOCK -1 STREAMS s $                => -ERR timeout is negative
        MULTI                                     => +OK
        XREAD BLOCK 0 STREAMS s $                 => +QUEUED
        XREADGROUP GROUP g c BLOCK 0 STREAMS s >  => +QUEUED
        EXEC                                      => [nil-array, nil-array]
        ",
    );
}

#[test]
fn waiting_consumers_take_entries_in_turn_and_the_rest_wait_on() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must("XGROUP CREATE s g $ MKSTREAM");
    let consumers = ["a", "b", "c"]
        .map(|name| blocked(&server, &format!("XREADGROUP GROUP g {name} BLOCK 0 STREAMS s >")));
    for (millis, mut consumer) in (1..).zip(consumers) {
        client.must(words!["XADD", "s", millis, "f", "v"]);
        consumer.transcript(format!(r#"=> [["s", [["{millis}-0", ["f", "v"]]]]]"#));
        assert_eq!(client.info_number("blocked_clients"), 3 - millis);
    }
    client.transcript(r#"XPENDING s g => [3, "1-0", "3-0", [["a", "1"], ["b", "1"], ["c", "1"]]]"#);
}

#[test]
fn a_waiting_consumer_learns_that_its_group_is_gone() {
    let server = Server::volatile();
    for (loss, error) in [
        ("XGROUP DESTROY s g", "NOGROUP"),
        ("DEL s", "NOGROUP"),
        ("FLUSHALL", "NOGROUP"),
        ("SET s text", "WRONGTYPE"),
    ] {
        server.client().must("XGROUP CREATE s g $ MKSTREAM");
        let mut consumer = blocked(&server, "XREADGROUP GROUP g c BLOCK 0 STREAMS s >");
        server.client().must(loss);
        consumer.transcript(format!("=> -{error} ..."));
    }
}

#[test]
fn a_wrong_type_is_found_before_bad_options_of_a_deletion() {
    Server::volatile().client().transcript(
        "
        SET s text               => +OK
        XDELEX s junk IDS 1 1    => -WRONGTYPE ...
        XACKDEL s g junk IDS 1 1 => -WRONGTYPE ...
        ",
    );
}

#[test]
fn every_deletion_of_an_entry_breaks_a_watch_and_an_acknowledgement_does_not() {
    let server = Server::volatile();
    let (mut client, mut watcher) = (server.client(), server.client());
    fill(&mut client, "s", 4);
    client.must_all(["XGROUP CREATE s g 0", "XGROUP CREATE s slow 0"]);
    client.must("XREADGROUP GROUP g c STREAMS s >");
    for (request, outcome) in [
        ("XDEL s 1", "nil-array"),
        ("XDELEX s IDS 1 2", "nil-array"),
        ("XACKDEL s g IDS 1 3", "nil-array"),
        ("XACKDEL s g ACKED IDS 1 4", "[]"),
    ] {
        watcher.must_all(["WATCH s", "MULTI"]);
        client.must(request);
        watcher.transcript(format!("EXEC => {outcome}"));
    }
}

#[test]
fn a_group_called_streams_does_not_hide_the_keys() {
    Server::volatile().client().transcript(
        r#"COMMAND GETKEYS XREADGROUP COUNT 1 GROUP STREAMS c STREAMS a b > > => ["a", "b"]"#,
    );
}

#[test]
fn counts_stop_where_the_aof_can_still_state_them() {
    let mut server = Server::with(DURABLE);
    server.client().transcript(
        r#"
        XADD s 1 a 1                                                => "1-0"
        XSETID s 1 ENTRIESADDED 9223372036854775807                 => +OK
        XGROUP CREATE s g 1 ENTRIESREAD 9223372036854775807         => +OK
        XADD s 2 a 1                                                => "2-0"
        XREADGROUP GROUP g c STREAMS s >                            => [...]
        XCLAIM s g c 0 2 RETRYCOUNT 9223372036854775807 JUSTID      => ["2-0"]
        XREADGROUP GROUP g c STREAMS s 0                            => [...]
        XPENDING s g - + 1                   => [["2-0", "c", ..., 9223372036854775807]]
        "#,
    );
    let before = groups(&mut server.client());
    server.restart();
    assert_eq!(groups(&mut server.client()), before);
}

#[test]
fn the_aof_restores_ids_trims_deliveries_and_idle_consumers() {
    let mut server = Server::with(format!("{DURABLE} --stream-node-max-entries 4"));
    let mut client = server.client();
    fill(&mut client, "s", 20);
    client.must_all([
        "XADD s MAXLEN ~ 15 * generated id",
        "XGROUP CREATE s g 0",
        "XREADGROUP GROUP g first COUNT 6 STREAMS s >",
        "XREADGROUP GROUP g first COUNT 2 STREAMS s 0",
        "XCLAIM s g second 0 7 IDLE 5000 RETRYCOUNT 9",
        "XDEL s 8",
        "XAUTOCLAIM s g third 0 8 COUNT 2",
        "XREADGROUP GROUP g careless NOACK COUNT 3 STREAMS s >",
        "XTRIM s MAXLEN 9 ACKED",
        "XCLAIM s g empty-handed 0 99 LASTID 15",
        "XREADGROUP GROUP g without-history STREAMS s 0",
        "XGROUP CREATE s late $",
    ]);
    let _waiting = blocked(&server, "XREADGROUP GROUP late waiting BLOCK 0 STREAMS s >");
    let before = (contents(&mut client), groups(&mut client));
    server.restart_with(format!("{DURABLE} --stream-node-max-entries 1"));
    contents(&mut server.client()).assert_same(&before.0, "after kill -9");
    assert_eq!(groups(&mut server.client()), before.1);
}

#[test]
fn a_consumer_that_finds_nothing_writes_nothing() {
    let server = Server::with(DURABLE);
    let mut client = server.client();
    let poll = ["XREADGROUP GROUP g c STREAMS s >", "XAUTOCLAIM s g c 0 0", "XACK s g 1"];
    client.must("XGROUP CREATE s g $ MKSTREAM");
    client.must_all(poll);
    let changes = client.info_number("rdb_changes_since_last_save");
    client.must_all(poll);
    assert_eq!(client.info_number("rdb_changes_since_last_save"), changes);
}

#[test]
fn streams_without_entries_come_back_from_the_aof_a_snapshot_and_dump() {
    let mut server = Server::with(DURABLE);
    let mut client = server.client();
    for key in ["trimmed", "s"] {
        fill(&mut client, key, 3);
    }
    client.must_all([
        "XGROUP CREATE empty g $ MKSTREAM",
        "XGROUP DESTROY empty g",
        "XTRIM trimmed MAXLEN 0",
        "XGROUP CREATE s g 0",
        "XREADGROUP GROUP g c STREAMS s >",
        "XDEL s 1 2 3",
    ]);
    let before = (contents(&mut client), groups(&mut client));
    assert_eq!(before.0.len(), 3);
    let check = |server: &Server, context| {
        contents(&mut server.client()).assert_same(&before.0, context);
        assert_eq!(groups(&mut server.client()), before.1, "{context}");
    };

    server.restart();
    check(&server, "from the AOF");
    server.client().must("SAVE");
    server.restart_with("--appendonly no");
    check(&server, "from a snapshot");
    for key in ["empty", "trimmed", "s"] {
        let payload = server.client().must(words!["DUMP", key]);
        server.client().must(words!["RESTORE", key, 0, payload.bytes(), "REPLACE"]);
    }
    check(&server, "from DUMP");
}

#[test]
fn only_the_changes_that_redis_announces_are_announced() {
    let server = Server::with("--notify-keyspace-events Kt");
    let mut listener = server.client();
    listener.must("SUBSCRIBE __keyspace@0__:s");
    for (request, events) in [
        ("XGROUP CREATE s g $ MKSTREAM", "xgroup-create"),
        ("XADD s MAXLEN 1 1 a 1", "xadd"),
        ("XADD s MAXLEN 1 2 a 1", "xadd xtrim"),
        ("XREADGROUP GROUP g c STREAMS s >", "xgroup-createconsumer"),
        ("XCLAIM s g c 0 2", ""),
        ("XNACK s g FAIL IDS 1 2", ""),
        ("XCFGSET s IDMP-MAXSIZE 5", ""),
        ("XIDMPRECORD s p a 2", ""),
        ("XACK s g 2", ""),
        ("XDELEX s IDS 1 2", "xdel"),
        ("XSETID s 9", "xsetid"),
        ("XADD s IDMP p b MAXLEN 0 * a 1", "xadd xtrim"),
        ("XADD s IDMP p b MAXLEN 0 * a 1", ""),
        ("XGROUP SETID s g 0", "xgroup-setid"),
        ("XGROUP DELCONSUMER s g c", "xgroup-delconsumer"),
        ("XGROUP DESTROY s g", "xgroup-destroy"),
    ] {
        server.client().must(request);
        for event in events.split_whitespace() {
            listener.transcript(format!(r#"=> ["message", "__keyspace@0__:s", "{event}"]"#));
        }
    }
}

#[test]
fn a_waiting_claim_wakes_when_an_entry_is_released_or_has_lain_idle() {
    let server = Server::volatile();
    let mut client = server.client();
    fill(&mut client, "s", 2);
    client.must_all(["XGROUP CREATE s g 0", "XREADGROUP GROUP g first STREAMS s >"]);
    let claim = "XREADGROUP GROUP g second CLAIM 3600000 BLOCK 0 STREAMS s >";
    let mut without_claim = blocked(&server, "XREADGROUP GROUP g third BLOCK 0 STREAMS s >");

    let mut waiter = blocked(&server, claim);
    client.must("XNACK s g SILENT IDS 1 2");
    waiter.transcript(r#"=> [["s", [["2-0", ["field", "value"], ..., 0]]]]"#);

    // The entry comes of age after the waiter has looked again, and before it begins to wait.
    let mut waiter = blocked(&server, claim);
    client.must("XCLAIM s g first 0 1 IDLE 3599950 JUSTID");
    waiter.transcript(r#"=> [["s", [["1-0", ["field", "value"], 36..., 1]]]]"#);
    client.must("XCLAIM s g first 0 1 IDLE 3599950 JUSTID");
    waiter.transcript(format!(r#"{claim} => [["s", [["1-0", ["field", "value"], 36..., 2]]]]"#));
    assert!(without_claim.is_unanswered(&mut client));
}

#[test]
fn a_claim_passes_over_a_pending_entry_that_is_deleted() {
    Server::volatile().client().transcript(
        r#"
        XGROUP CREATE s g $ MKSTREAM                       => +OK
        XADD s 1 a 1                                       => "1-0"
        XREADGROUP GROUP g c STREAMS s >                   => [...]
        XDEL s 1                                           => 1
        XREADGROUP GROUP g c CLAIM 0 BLOCK 20 STREAMS s >  => nil-array
        XREADGROUP GROUP g c CLAIM -1 STREAMS s >          => -ERR min-idle-time must be a positive...
        XREAD CLAIM 0 STREAMS s 0                          => -ERR The CLAIM option is only supported...
        XPENDING s g                                       => [1, "1-0", "1-0", [["c", "1"]]]
        "#,
    );
}

#[test]
fn released_entries_keep_their_order_apart_from_a_consumer_without_a_name() {
    let mut server = Server::with(DURABLE);
    fill(&mut server.client(), "s", 4);
    server.client().must_all([
        "XGROUP CREATE s g 0",
        r#"XREADGROUP GROUP g "" STREAMS s >"#,
        "XNACK s g FAIL IDS 3 3 1 2",
    ]);
    rewrite_aof(&mut server.client());
    server.client().must("XNACK s g SILENT IDS 1 1");
    server.restart();
    server.client().transcript(
        r#"
        COPY s copy               => 1
        XGROUP DELCONSUMER s g "" => 1
        XPENDING s g              => [3, "1-0", "3-0", []]
        XPENDING s g - + 1        => [["1-0", "", -1, 0]]
        XREADGROUP GROUP g c CLAIM 0 STREAMS copy > => [["copy", [["3-0", ...], ["2-0", ...], ["1-0", ...], ["4-0", ...]]]]
        "#,
    );
}

#[test]
fn an_iid_is_forgotten_in_time_and_the_aof_keeps_both_of_its_entries() {
    let mut server = Server::with(format!("{DURABLE} --stream-idmp-duration 1"));
    let (mut client, add) = (server.client(), "XADD s IDMP p a * f v");
    let first = client.must(add);
    wait_until("the iid to expire", || client.must(add) != first);
    let entries = client.must("XRANGE s - +");
    assert_eq!(entries.items().len(), 2);
    server.restart_with(DURABLE);
    assert_eq!(server.client().must("XRANGE s - +"), entries);
    assert_eq!(server.client().must("XINFO STREAM s").field("idmp-duration").integer(), 1);
}

#[test]
fn a_log_of_redis_adds_each_entry_that_it_added_and_no_duplicate() {
    let directory = TempDir::new().unwrap();
    let log = [
        "XADD s IDMP p a 1-0 f 1",
        "XADD s IDMP p a * f duplicate",
        "XADD s IDMPAUTO p 99999999999999-0 f 2",
        "XADD s IDMPAUTO p MAXLEN 0 * f 2",
        "XADD s IDMPAUTO p 99999999999999-1 f 2",
        "XIDMPRECORD s p deleted 99999999999998-0",
    ];
    let encode = |line: &str| {
        let words = Vec::from_iter(line.split(' ').map(|it| format!("${}\r\n{it}\r\n", it.len())));
        format!("*{}\r\n{}", words.len(), words.concat())
    };
    fs::write(directory.path().join("appendonly.aof"), log.map(encode).concat()).unwrap();
    Server::launch().directory(directory.path()).start().client().transcript(
        r#"
        XLEN s                       => 3
        XADD s IDMPAUTO p * f 2      => "99999999999999-1"
        XADD s IDMP p deleted * f 3  => "99999999999998-0"
        "#,
    );
}

#[test]
fn a_stream_takes_the_directives_when_it_is_made_and_stores_only_settings_of_its_own() {
    let mut server = Server::with(format!("{DURABLE} --stream-idmp-maxsize 7"));
    let sizes = |server: &Server| {
        let info = |key| server.client().must(words!["XINFO", "STREAM", key]);
        ["plain", "set", "used"].map(|key| info(key).field("idmp-maxsize").integer())
    };
    server.client().must_all([
        "XADD plain 1 a 1",
        "XADD set 1 a 1",
        "XCFGSET set IDMP-MAXSIZE 100",
        "XADD used IDMPAUTO p * a 1",
        "CONFIG SET stream-idmp-maxsize 8",
    ]);
    assert_eq!(sizes(&server), [7, 100, 7]);
    for _ in 0..2 {
        server.restart_with(format!("{DURABLE} --stream-idmp-maxsize 9"));
        assert_eq!(sizes(&server), [9, 100, 7]);
        rewrite_aof(&mut server.client());
    }
}

#[test]
fn a_small_stream_takes_under_a_kilobyte() {
    const STREAMS: i64 = 20_000;
    let mut server = Server::with("--appendonly yes --appendfsync no");
    let empty = server.client().info_number("used_memory");
    // The buffers of the writes and of a closed connection are freed a little later.
    let assert_small = |server: &Server, when: &str| {
        let mut client = server.client();
        assert_eq!(client.must("DBSIZE").integer(), STREAMS);
        wait_until(&format!("under 1,000 bytes for each stream {when}"), || {
            (client.info_number("used_memory") - empty) / STREAMS < 1000
        });
    };
    let for_each = |server: &Server, request: &dyn Fn(String) -> Words| {
        server.client().must_all((0..STREAMS).map(|number| request(format!("stream:{number}"))));
    };
    for_each(&server, &|key| words!["XADD", key, "*", "field", "value"]);
    for_each(&server, &|key| words!["XGROUP", "CREATE", key, "group", 0]);
    for_each(&server, &|key| words!["XGROUP", "CREATECONSUMER", key, "group", "consumer"]);
    assert_small(&server, "with a consumer");

    for_each(&server, &|key| {
        words!["XREADGROUP", "GROUP", "group", "consumer", "STREAMS", key, ">"]
    });
    assert_small(&server, "with a pending entry");

    server.restart();
    assert_small(&server, "after a replay");

    rewrite_aof(&mut server.client());
    server.restart();
    assert_small(&server, "from a snapshot");

    let payload = server.client().must("DUMP stream:0");
    for_each(&server, &|key| words!["RESTORE", key, 0, payload.bytes(), "REPLACE"]);
    assert_small(&server, "after RESTORE");
}
