//! HyperLogLogs: accuracy, the cached count, and damaged values.

use crate::support::{Client, Server, Value, Words, words};

const DENSE_LEN: i64 = 12304;

fn add(client: &mut Client, key: &str, elements: std::ops::Range<u32>) {
    let mut request = words!["PFADD", key];
    request.0.extend(elements.map(|element| element.to_string().into_bytes()));
    client.must(request);
}

#[test]
fn the_estimate_stays_close_in_both_encodings() {
    let server = Server::volatile();
    let mut client = server.client();
    let mut added = 0;
    for total in [10, 100, 1000, 10_000, 100_000] {
        add(&mut client, "h", std::mem::replace(&mut added, total)..total);
        let estimate = client.call("PFCOUNT h").integer();
        assert!(estimate.abs_diff(total.into()) <= u64::from(total) / 40, "{estimate} for {total}");
        assert_eq!(client.call("PFCOUNT h missing").integer(), estimate);
        assert_eq!(client.call("STRLEN h").integer() == DENSE_LEN, total > 1000);
    }
}

#[test]
fn a_count_that_redis_cached_is_used_until_the_sketch_changes() {
    Server::volatile().client().transcript(
        r#"
        PFADD h a b c                                   => 1
        SETRANGE h 8 "\x07\x00\x00\x00\x00\x00\x00\x00" => 27
        PFCOUNT h                                       => 7
        PFADD h a                                       => 0
        PFCOUNT h                                       => 7
        PFADD h d                                       => 1
        WATCH h                                         => +OK
        PFCOUNT h                                       => 4
        MULTI                                           => +OK
        EXEC                                            => []
        "#,
    );
}

#[test]
fn damage_gets_the_errors_of_redis() {
    Server::volatile().client().transcript(
        r#"
        PFADD h a b c       => 1
        APPEND h a          => 28
        PFCOUNT h           => -INVALIDOBJ Corrupted HLL object detected
        PFMERGE out h       => -INVALIDOBJ Corrupted HLL object detected
        EXISTS out          => 0
        SETRANGE h 4 "\x00" => 28
        PFCOUNT h           => -WRONGTYPE Key is not a valid HyperLogLog string value.
        SET h HYLL          => +OK
        PFADD h a           => -WRONGTYPE Key is not a valid HyperLogLog string value.
        "#,
    );
}

#[test]
fn a_write_to_a_damaged_sketch_succeeds_or_changes_nothing() {
    let server = Server::volatile();
    let (mut client, mut random) = (server.client(), fastrand::Rng::with_seed(1));
    add(&mut client, "sparse", 0..300);
    add(&mut client, "dense", 0..5000);
    client.must("CONFIG SET hll-sparse-max-bytes 700");
    let originals = client.must_all(["GET sparse", "GET dense"]);
    let mut failures = 0;
    for round in 0..200 {
        let mut bytes = originals[usize::from(round % 8 == 0)].bytes().to_vec();
        let start = random.usize(4..bytes.len());
        let end = bytes.len().min(start + random.usize(1..9));
        random.fill(&mut bytes[start..end]);
        client.must(words!["SET", "h", bytes]);
        client.call("PFCOUNT h");
        let mut write = Words::from(if random.bool() { "PFADD h" } else { "PFMERGE h sparse" });
        write.0.extend((0..40).map(|_| random.u32(..).to_string().into_bytes()));
        if client.call(write).is_error() {
            failures += 1;
            assert_eq!(client.call("GET h"), Value::bulk(bytes));
        }
    }
    assert!((1..200).contains(&failures));
}

#[test]
fn a_damaged_sketch_does_not_stop_a_restart_with_a_lower_sparse_limit() {
    let mut server = Server::start();
    let mut client = server.client();
    client.must_all(["PFADD h a", "APPEND h damage", "PFADD h b c d"]);
    let before = client.call("GET h");
    server.restart_with("--hll-sparse-max-bytes 30");
    assert_eq!(server.client().call("GET h"), before);
}

#[test]
fn a_sketch_can_be_looked_into_and_stays_dense_after_a_restart() {
    let mut server = Server::start();
    server.client().transcript(
        r#"
        PFADD h a b c           => 1
        PFDEBUG DECODE h        => "Z:8436 v:1,1 Z:4274 v:2,1 Z:3068 v:1,1 Z:603"
        COPY h damaged          => 1
        APPEND damaged a        => 28
        PFDEBUG GETREG damaged  => -INVALIDOBJ Corrupted HLL object detected
        PFDEBUG TODENSE damaged => -INVALIDOBJ Corrupted HLL object detected
        PFDEBUG TODENSE h       => 1
        PFDEBUG SIMD ON         => +disabled
        PFDEBUG SIMD h          => -ERR Argument must be ON or OFF
        "#,
    );
    server.restart();
    server.client().transcript("PFDEBUG ENCODING h => +dense \n PFCOUNT h => 3");
}

#[test]
fn the_self_test_passes() {
    Server::volatile().client().transcript("PFSELFTEST => +OK");
}
