//! A fixed data set with every classic type in each of its encodings.

use super::{Client, Feature, Peer, Words, words};

/// Past every limit on packed collections, and several pages long.
const LARGE: i64 = 1500;
/// The year 2100, in Unix milliseconds.
const FAR_FUTURE: i64 = 4_102_444_800_123;

/// Writes strings, lists, hashes, sets and sorted sets, small and large, with and without expiry
/// times, under text and binary keys, to databases 0 and 9. Selects database 0.
pub fn populate(client: &mut Client) {
    let mut random = fastrand::Rng::with_seed(0);
    let noise: Vec<u8> = (0..20_000).map(|_| random.u8(..)).collect();
    let integers = || (0..LARGE).map(|number| (number - 700) * number * number);
    let names = || (0..LARGE).map(|number| format!("member:{number}"));
    let numbered = |number: i64| words![number as f64 / 8.0 - 50.0, format!("member:{number}")];
    let pairs = || (0..LARGE).map(numbered).fold(Words::default(), Words::and);
    let edges = r#"a "" "\x00\xff\r\n" 0 -1 127 128 -32769 2147483648 -9223372036854775808 007"#;

    let values: Vec<(&str, &str, Words)> = vec![
        ("SET", "string:empty", words![""]),
        ("SET", "string:text", words!["hello, world"]),
        ("SET", "string:integer", words![-12345]),
        ("SET", "string:wide-integer", words![i64::MAX]),
        ("SET", "string:compressible", words!["amber".repeat(4000)]),
        ("SET", "string:noise", words![noise]),
        ("RPUSH", "list:small", edges.into()),
        ("RPUSH", "list:large", Words::from_iter(names()).and(Words::from_iter(integers()))),
        ("RPUSH", "list:long-element", words!["first", noise, "last"]),
        ("HSET", "hash:small", Words::from(edges).and("last")),
        ("HSET", "hash:large", pairs()),
        ("HSET", "hash:long-value", words!["field", noise]),
        ("SADD", "set:small", edges.into()),
        ("SADD", "set:small-integers", words![1, -2, 70_000, i64::MIN]),
        ("SADD", "set:large", names().collect()),
        ("SADD", "set:large-integers", integers().collect()),
        ("ZADD", "zset:small", r#"-inf a 0 "" 0 "\x00\xff" 0.1 7 3 b 1e300 c inf d"#.into()),
        ("ZADD", "zset:large", pairs()),
        ("ZADD", "zset:long-member", words![1.5, noise, "-inf", "a"]),
    ];

    let mut requests = Vec::new();
    for (index, (command, name, value)) in (0..).zip(&values) {
        let binary = [b"\x00\xff\r\n", name.as_bytes()].concat();
        requests.extend([
            words!["SELECT", if index % 3 == 0 { 9 } else { 0 }],
            words![command, binary].and(value),
            words!["PEXPIREAT", binary, FAR_FUTURE + index],
            words!["SELECT", 0],
            words![command, name].and(value),
        ]);
    }
    requests.push(words!["SET", "", "under the empty key"]);
    client.must_all(requests);
}

/// Writes what only the newest servers have, as far as `peer` does.
pub fn populate_newest(client: &mut Client, peer: Peer) {
    if peer.has(Feature::Idempotence) {
        client.must_all([
            "XADD stream:idempotent 99999999999999-1 a 1",
            "XCFGSET stream:idempotent IDMP-DURATION 86400 IDMP-MAXSIZE 7",
            "XIDMPRECORD stream:idempotent producer first 99999999999999-1",
        ]);
    }
    if peer.has(Feature::Redis88) {
        let dense = (0..LARGE).map(|number| format!("{}", number as f64 / 4.0 - 50.0));
        client.must(words!["ARSET", "array:large", 4000].and(Words::from_iter(dense)));
        client.must(words!["ARMSET", "array:long-element", 1, "amber".repeat(20_000), 2, ""]);
        client.must_all([
            r#"ARSET array:small 0 a "" "\x00\xff\r\n" 0 -1 007 1.0 -0.0 0.1 1e3 -9223372036854775808"#,
            "ARMSET array:sparse 18446744073709551614 last 4294967296 middle",
            "ARSEEK array:sparse 18446744073709551615",
            "ARRING array:ring 3 a b c d",
            "PEXPIREAT array:ring 4102444800000",
            "XADD stream:released 1-1 a 1",
            "XADD stream:released 2-1 b 2",
            "XADD stream:released 3-1 c 3",
            "XGROUP CREATE stream:released group 0",
            "XREADGROUP GROUP group reader STREAMS stream:released >",
            "XNACK stream:released group FAIL IDS 2 3-1 1-1",
        ]);
    }
}
