//! Channels, patterns, shard channels and keyspace notifications.

use crate::support::{Server, wait_until, words};

#[test]
fn a_message_reaches_its_channel_and_each_pattern_that_matches() {
    let server = Server::volatile();
    let [mut listener, mut sender] = [server.client(), server.client()];
    listener.transcript(
        r#"
        SUBSCRIBE news news => ["subscribe", "news", 1]
                            => ["subscribe", "news", 1]
        PSUBSCRIBE n*       => ["psubscribe", "n*", 2]
        SSUBSCRIBE news     => ["ssubscribe", "news", 1]
        "#,
    );
    sender.transcript(
        r#"
        PUBLISH news "a\r\n" => 2
        PUBLISH other b      => 0
        SPUBLISH news c      => 1
        SPUBLISH note d      => 0
        PUBLISH note e       => 1
        "#,
    );
    listener.transcript(
        r#"
        => ["message", "news", "a\r\n"]
        => ["pmessage", "n*", "news", "a\r\n"]
        => ["smessage", "news", "c"]
        => ["pmessage", "n*", "note", "e"]
        "#,
    );
}

#[test]
fn a_resp2_client_is_restricted_until_its_last_subscription_ends() {
    Server::volatile().client().transcript(
        r#"
        UNSUBSCRIBE    => ["unsubscribe", nil, 0]
        SUBSCRIBE a b  => ["subscribe", "a", 1]
                       => ["subscribe", "b", 2]
        SSUBSCRIBE s   => ["ssubscribe", "s", 1]
        PUNSUBSCRIBE x => ["punsubscribe", "x", 2]
        UNSUBSCRIBE    => ["unsubscribe", "a", 1]
                       => ["unsubscribe", "b", 0]
        GET k          => -ERR Can't execute 'get': only ...
        SUNSUBSCRIBE   => ["sunsubscribe", "s", 0]
        GET k          => nil
        "#,
    );
}

#[test]
fn a_message_to_its_own_sender_follows_the_whole_reply() {
    Server::volatile().client().resp3().transcript(
        r#"
        SUBSCRIBE c  => push["subscribe", "c", 1]
        MULTI        => +OK
        PUBLISH c 1  => +QUEUED
        SSUBSCRIBE s => +QUEUED
        PUBLISH c 2  => +QUEUED
        EXEC         => [1, -ERR SSUBSCRIBE isn't allowed ..., 1]
                     => push["message", "c", "1"]
                     => push["message", "c", "2"]
        "#,
    );
}

#[test]
fn switching_replies_off_silences_neither_confirmations_nor_messages() {
    let server = Server::volatile();
    let mut listener = server.client();
    listener.send("CLIENT REPLY OFF");
    listener.transcript(r#"SUBSCRIBE c => ["subscribe", "c", 1]"#);
    server.client().transcript("PUBLISH c 1 => 1");
    listener.transcript(r#"=> ["message", "c", "1"]"#);
}

#[test]
fn pubsub_shows_subscriptions_until_their_client_resets_or_leaves() {
    let server = Server::volatile();
    let [mut first, mut second, mut asker] = [(); 3].map(|()| server.client());
    first.must_all(["SUBSCRIBE a", "SUBSCRIBE b", "PSUBSCRIBE p*", "SSUBSCRIBE s"]);
    second.must_all(["SUBSCRIBE a", "PSUBSCRIBE p*"]);
    asker.transcript(
        r#"
        PUBSUB CHANNELS        => sorted ["a", "b"]
        PUBSUB CHANNELS [b-s]  => ["b"]
        PUBSUB CHANNELS a b    => -ERR unknown subcommand or wrong number of arguments ...
        PUBSUB NUMSUB a b s    => ["a", 2, "b", 1, "s", 0]
        PUBSUB NUMPAT          => 1
        PUBSUB SHARDCHANNELS   => ["s"]
        PUBSUB SHARDNUMSUB s a => ["s", 1, "a", 0]
        "#,
    );
    first.must("RESET");
    asker.transcript("PUBSUB CHANNELS => [\"a\"]\nPUBSUB SHARDCHANNELS => []");
    drop(second);
    wait_until("the pattern is forgotten", || asker.call("PUBSUB NUMPAT").integer() == 0);
    asker.transcript("PUBSUB CHANNELS => []");
}

#[test]
fn a_subscriber_that_does_not_read_is_cut_off_at_its_limit() {
    let server = Server::volatile();
    let [mut idle, mut sender] = [server.client(), server.client()];
    sender.must(words!["CONFIG", "SET", "client-output-buffer-limit", "pubsub 1mb 0 0"]);
    idle.must("SUBSCRIBE c");
    let publish = words!["PUBLISH", "c", "x".repeat(500_000)];
    wait_until("the subscriber is gone", || sender.call(&publish).integer() == 0);
}

#[test]
fn keyspace_events_go_to_both_kinds_of_channel_for_the_chosen_classes() {
    let server = Server::volatile();
    let [mut listener, mut writer] = [server.client(), server.client()];
    listener.must("PSUBSCRIBE __key*");
    writer.must_all(["SET unheard 1", "CONFIG SET notify-keyspace-events KEx", "SELECT 3"]);
    writer.must("SET k 1 PX 1");
    listener.transcript(
        r#"
        => ["pmessage", "__key*", "__keyspace@3__:k", "expired"]
        => ["pmessage", "__key*", "__keyevent@3__:expired", "k"]
        "#,
    );
}

#[test]
fn string_commands_announce_the_events_that_redis_does() {
    let server = Server::volatile();
    let [mut listener, mut writer] = [server.client(), server.client()];
    writer.must("CONFIG SET notify-keyspace-events KAnm");
    listener.must("SUBSCRIBE __keyspace@0__:k");
    for (request, events) in [
        ("GET k", "keymiss"),
        ("SETEX k 100 1", "new set expire"),
        ("SETNX k 2", ""),
        ("GETEX k PERSIST", "persist"),
        ("GETEX k PERSIST", ""),
        ("DECR k", "incrby"),
        ("INCRBYFLOAT k 1", "incrbyfloat"),
        ("APPEND k 1", "append"),
        ("SETRANGE k 0 2", "setrange"),
        ("BITFIELD k INCRBY u8 0 1", "setbit"),
        ("BITOP NOT k k", "set"),
        ("GETDEL k", "del"),
        ("PFADD k a", "new pfadd"),
        ("PFCOUNT k", ""),
        ("PFMERGE k", "pfadd"),
        ("GETEX k PXAT 1", "del"),
    ] {
        writer.must(request);
        for event in events.split_whitespace() {
            assert_eq!(listener.receive().items()[2].text(), event, "{request}");
        }
    }
}

#[test]
fn fields_that_expire_are_named_on_the_channels_for_subkeys() {
    let server = Server::with("--notify-keyspace-events hSI");
    let mut listener = server.client();
    listener.must("PSUBSCRIBE *");
    server.client().must_all([r#"HSETEX "two\nlines" PX 1 FIELDS 1 f v"#]);
    listener.transcript(
        r#"=> ["pmessage", "*", "__subkeyspace@0__:two\nlines", "hset|1:f"]
        => ["pmessage", "*", "__subkeyspace@0__:two\nlines", "hexpire|1:f"]
        => ["pmessage", "*", "__subkeyspace@0__:two\nlines", "hexpired|1:f"]"#,
    );
}
