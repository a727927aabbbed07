//! Arrays: what a comparison with Redis does not show.

use crate::support::{Server, Words, contents, words};

#[test]
fn gaps_take_no_memory_and_any_index_can_be_used() {
    let server = Server::volatile();
    let mut client = server.client().resp3();
    client.transcript(
        r#"ARMSET a 0 first 18446744073709551614 last => 2
        ARLEN a                          => big(18446744073709551615)
        ARCOUNT a                        => 2
        ARSET a 18446744073709551614 x y => -ERR array index overflow
        ARMSET a 1 x -1 y                => -ERR invalid array index
        ARSCAN a 18446744073709551614 0  => [[big(18446744073709551614), "last"], [0, "first"]]
        ARGETRANGE a 0 1000000           => -ERR range exceeds maximum of 1000000 items
        AROP a 0 18446744073709551614 USED => 2
        ARSEEK a 18446744073709551615    => 1
        ARNEXT a                         => null
        ARINSERT a x                     => -ERR insert index overflow
        TYPE a                           => +array
        SCAN 0 TYPE array                => ["0", ["a"]]"#,
    );
    assert!(client.must("MEMORY USAGE a").integer() < 400);
    client.transcript("ARDELRANGE a 18446744073709551614 0 => 2 \n EXISTS a => 0");
}

#[test]
fn a_ring_keeps_its_newest_elements_when_its_size_changes() {
    Server::volatile().client().transcript(
        r#"ARRING r 3 a b c d => 0
        ARRING r 5 e       => 3
        ARGETRANGE r 0 4   => ["b", "c", "d", "e", nil]
        ARRING r 2 f       => 0
        ARLASTITEMS r 9    => ["e", "f"]"#,
    );
}

#[test]
fn each_change_is_announced_in_the_class_of_arrays() {
    let server = Server::with("--notify-keyspace-events Eag");
    let mut listener = server.client();
    listener.must("PSUBSCRIBE __keyevent@0__:*");
    let writes = ["ARSET a 0 x", "ARMSET a 1 y", "ARINSERT a z", "ARRING a 9 w", "ARSEEK a 1"];
    server.client().must_all(writes.into_iter().chain([
        "ARDEL a 7",
        "ARDEL a 0",
        "ARDELRANGE a 0 9",
    ]));
    for event in "arset armset arinsert arring arseek ardel ardelrange del".split(' ') {
        assert_eq!(listener.receive().items()[2].text(), format!("__keyevent@0__:{event}"));
    }
}

#[test]
fn long_ranges_come_whole_from_a_worker_and_survive_a_restart() {
    let mut server = Server::start();
    let mut client = server.client();
    client.must(words!["ARSET", "a", 10].and((0..5000).collect::<Words>()));
    client.must(words!["ARSET", "a", 20, "x".repeat(1 << 20)]);
    for (request, len) in [("ARGETRANGE a 9999 0", 10_000), ("ARSCAN a 0 9999 LIMIT 4000", 4000)] {
        assert_eq!(client.must(request).items().len(), len, "{request}");
    }
    client.transcript(
        r#"AROP a 0 9999 SUM                       => "12497490"
        ARGREP a + - RE ^49.9$ GLOB *9?9 AND LIMIT 2 => [5009, 4999]
        ARDELRANGE a 100 4000                   => 3901"#,
    );
    let expected = contents(&mut client);
    server.restart();
    contents(&mut server.client()).assert_same(&expected, "after kill -9");
}

#[test]
fn a_search_refuses_what_it_cannot_compile_and_matches_in_linear_time() {
    let server = Server::volatile();
    let mut client = server.client();
    client.must(words!["ARSET", "a", 0, "a".repeat(100_000), "a&b", "é"]);
    client.transcript(
        r#"ARGREP a - + RE '(a*)*b{2}'   => []
        ARGREP a - + RE '[a&&b]{3}$'     => [0, 1]
        ARGREP a - + RE '^..$'           => [2]
        ARGREP a - + RE '\Qa&\E\<'       => [1]
        ARGREP a - + RE '(a)\1'          => -ERR regular expression backreferences are not supported
        ARGREP a - + RE 'a{256}'         => -ERR invalid regular expression: Maximum repetition...
        ARGREP a - + RE '[[:word:]]'     => -ERR invalid regular expression: Unknown character class name
        ARGREP a - + RE '((a{255}){255}){255}' => -ERR invalid regular expression: Out of memory"#,
    );
    let search =
        |tests: Words| server.client().call(words!["ARGREP", "a", 0, 0].and(tests)).to_string();
    assert!(search(words!["RE", "a".repeat(2049)]).contains("maximum is 2048 bytes"));
    assert!(search(words!["RE", "(".repeat(1000) + &")".repeat(1000)]).contains("too deeply"));
    assert!(search(["EXACT", "a"].repeat(251).into_iter().collect()).contains("maximum is 250"));
}

#[test]
fn a_pipeline_with_bad_requests_among_its_elements_gets_the_replies_of_single_requests() {
    let requests = "ARGET a 1|ARSET a 70 x|ARGET a 0|ARGET a 70|ARGET a|ARSET|ARGET a -1|SET s x|\
        ARGET s 0|ARSET s 0 x|ARGET a 18446744073709551614|ARSET a 3 y z|ARGET a 4";
    let server = Server::volatile();
    let mut client = server.client();
    let mut one_by_one = || Vec::from_iter(requests.split('|').map(|request| client.call(request)));
    // The first pass makes the keys.
    one_by_one();
    let expected = one_by_one();
    assert_eq!(client.pipeline(requests.split('|')), expected);
}
