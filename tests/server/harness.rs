//! The checks that other tests rely on can fail, and their servers are gone afterwards.

use std::time::Duration;

use rustix::process::test_kill_process;

use crate::support::random::Rule;
use crate::support::{Server, Value, Words, contents, populate, words};

#[test]
fn words_read_back_from_their_text() {
    let words = words!["SET", "", "two words", b"\x00\xff\r\n\"'\\", -1];
    assert_eq!(Words::from(words.to_string()), words);
}

#[test]
#[should_panic(expected = "expected: [\"a\", ...]\n     got: [\"b\", \"a\"]")]
fn a_transcript_fails_at_a_wrong_reply() {
    Server::volatile().client().transcript(
        r#"
        RPUSH l b a   => 2
        GET l         => -WRONGTYPE ...
        LRANGE l 0 -1 => sorted ["a", "b"]
        LRANGE l 0 -1 => ["a", ...]
        "#,
    );
}

#[test]
fn a_request_counts_as_unanswered_only_while_it_waits() {
    let server = Server::volatile();
    let (mut client, mut observer) = (server.client(), server.client());
    for _ in 0..100 {
        client.send("BLPOP queue 0");
        assert!(client.is_unanswered(&mut observer));
        observer.must("RPUSH queue job");
        assert!(!client.is_unanswered(&mut observer));
        client.transcript(r#"=> ["queue", "job"]"#);
        client.send("PING");
        assert!(!client.is_unanswered(&mut observer));
        client.transcript("=> +PONG");
    }
}

#[test]
fn contents_show_each_small_change_in_either_protocol() {
    let server = Server::volatile();
    let mut client = server.client();
    populate(&mut client);
    let mut before = contents(&mut server.client().resp3());
    contents(&mut client).assert_same(&before, "in RESP2");
    for change in [
        "SETRANGE string:compressible 19999 x",
        "LSET list:large 2000 x",
        "HSET hash:small a x",
        "SREM set:large member:77",
        "ZINCRBY zset:large 1e-9 member:5",
        "EXPIRE string:text 100000",
        "MOVE string:empty 15",
    ] {
        client.must(change);
        let after = contents(&mut client);
        assert!(after.difference(&before, Duration::ZERO).is_some(), "{change} went unseen");
        before = after;
    }
}

#[test]
fn each_rule_allows_only_its_own_freedom() {
    let list = |text| Value::Array(Words::from(text).0.into_iter().map(Value::Bulk).collect());
    for (rule, same, different) in [
        (Rule::Exact, "a 1 b 2", "b 2 a 1"),
        (Rule::Unordered, "2 1 b a", "a 1 b b"),
        (Rule::UnorderedPairs, "b 2 a 1", "a 2 b 1"),
        (Rule::Shape, "w x y z", "a 1 b"),
        (Rule::Within(0.5), "a 1.25 b 2", "a 1 b 3"),
    ] {
        assert!(rule.accepts(&list("a 1 b 2"), &list(same)), "{rule:?}");
        assert!(!rule.accepts(&list("a 1 b 2"), &list(different)), "{rule:?}");
        assert!(!rule.accepts(&Value::Error("ERR a".into()), &Value::Error("ERR b".into())));
    }
    assert!(!Rule::Within(60.0).accepts(&Value::Integer(-1), &Value::Integer(-2)));
}

#[test]
fn a_server_with_a_password_and_a_wrapper_restarts_and_ends_with_its_handle() {
    // With a command after it, the shell stays as the server's parent.
    let wrapper = words!["sh", "-c", r#""$@"; exit $?"#, "sh"];
    let launch = Server::launch().config("requirepass secret\n").wrapper(wrapper);
    let mut server = launch.start();
    assert!(server.terminate().status.success());
    server.restart();
    let mut client = server.client();
    client.transcript("PING => -NOAUTH ... \n AUTH secret => +OK");
    assert_eq!(client.info_number("process_id"), i64::from(server.pid().as_raw_pid()));

    server.restart_with("--requirepass other");
    let pid = server.pid();
    drop(server);
    assert!(test_kill_process(pid).is_err());
}
