//! A replica of another make ends with the same data, whatever order it keeps inside.

use std::time::{SystemTime, UNIX_EPOCH};

use crate::support::random::{self, Family};
use crate::support::replication::*;
use crate::support::{Feature, Peer, Server, Words, contents, wait_until, words};

const FIELD_EXPIRY: &[&str] =
    &["HEXPIRE", "HPEXPIRE", "HEXPIREAT", "HPEXPIREAT", "HGETEX", "HSETEX"];

/// A primary with a replica that is past its full sync, so that it runs what is propagated.
struct Pair {
    peer: Peer,
    primary: Server,
    replica: Server,
    cable: Cable,
}

impl Pair {
    fn with(peer: Peer) -> Self {
        let (primary, replica) = (node("--appendonly no"), start(peer.launch().volatile()));
        let cable = Cable::to(&primary);
        follow(&replica, cable.port());
        wait_until_in_step(&replica, &primary);
        Self { peer, primary, replica, cable }
    }

    #[track_caller]
    fn assert_same(&self, context: &str) {
        let context = format!("{:?} {context}", self.peer);
        assert_converges(&self.replica, &self.primary, &context);
        let errors = self.replica.client().info_number("unexpected_error_replies");
        assert_eq!(errors, 0, "{context}: {}", self.replica.output());
        assert_eq!(syncs(&self.primary), (1, 0), "{context}");
    }

    /// How often the replica has run a command.
    fn calls(&self, command: &str) -> usize {
        let stats = self.replica.client().must("INFO commandstats");
        let rest = stats.text().split_once(&format!("cmdstat_{command}:calls="));
        rest.map_or(0, |(_, rest)| rest.split(',').next().unwrap().parse().unwrap())
    }
}

/// Runs a request from each line on a primary of each peer.
#[track_caller]
fn check(lines: &str) -> Vec<Pair> {
    let pairs = Vec::from(Peer::ALL.map(Pair::with));
    for pair in &pairs {
        pair.primary.client().must_all(lines.trim().lines());
        pair.assert_same("in the end");
    }
    pairs
}

#[test]
fn a_sort_by_equal_texts_stores_the_same_elements() {
    let pairs = check(
        "RPUSH ids 3 1 2
        MSET name:1 same name:2 same name:3 same
        SORT ids BY name:* ALPHA LIMIT 0 2 STORE out
        SET expiring old EX 1000
        SORT ids BY missing:* ALPHA DESC STORE expiring
        SET emptied old
        SORT ids BY name:* ALPHA LIMIT 5 1 STORE emptied
        SORT ids BY name:* ALPHA STORE ids",
    );
    pairs[0].replica.client().transcript(r#"LRANGE out 0 -1 => ["1", "2"]"#);
}

#[test]
fn a_sort_with_numbers_or_patterns_that_a_peer_reads_differently_stores_the_same_elements() {
    check(
        r#"RPUSH huge 2 1e999 1
        SORT huge STORE a
        RPUSH ids 1 2
        MSET tiny:1 1 tiny:2 1e-310 empty:1 1 empty:2 "" cut:1 "2\x00x" cut:2 1 "k\x001" 2 "k\x002" 1
        SORT ids BY tiny:* STORE b
        SORT ids BY empty:* STORE c
        SORT ids BY cut:* STORE d
        SORT ids BY "k\x00*" GET "k\x00*" STORE e"#,
    );
}

#[test]
fn a_request_that_does_the_same_everywhere_is_propagated_as_it_is() {
    let pairs = check(
        "SADD ids 3 1 2 10
        MSET rank:1 5 rank:2 5 rank:3 0.5 name:1 b name:2 B name:3 a
        SORT ids STORE a
        SORT ids BY rank:* DESC LIMIT 0 3 GET name:* STORE b
        SORT ids BY name:* ALPHA STORE c
        SORT ids BY nosort LIMIT 1 2 STORE d
        ZADD x 0.1 1 0.2 2
        ZADD y 7 1 -8 2
        ZUNIONSTORE e 2 x y
        ZUNIONSTORE f 3 x y ids WEIGHTS 0.1 2 3 AGGREGATE MAX
        ZUNIONSTORE g 3 y y ids WEIGHTS 1 2 3
        ZADD names 0 a 0 b
        ZREMRANGEBYLEX names - [a",
    );
    for pair in pairs {
        let calls = ["sort", "zunionstore", "zremrangebylex", "del"].map(|name| pair.calls(name));
        assert_eq!(calls, [4, 3, 1, 0], "{:?}", pair.peer);
    }
}

#[test]
fn a_sum_that_depends_on_its_order_is_propagated_as_its_result() {
    let pairs = check(
        "ZADD x 0.1 m
        ZADD y 0.2 m
        ZADD z 0.3 m
        ZADD endless inf m
        ZUNIONSTORE a 3 x y z
        ZINTERSTORE b 2 x y WEIGHTS 0.7 3
        ZINTERSTORE c 2 x endless WEIGHTS 1 0 AGGREGATE MIN",
    );
    for pair in pairs {
        assert_eq!(["zunionstore", "zinterstore"].map(|name| pair.calls(name)), [0, 0]);
    }
}

#[test]
fn a_geo_search_stores_the_same_places() {
    check(
        "GEOADD edge 180 0 east -180 0 west 179.9 0 near
        GEOSEARCHSTORE a edge FROMLONLAT 179.9 0 BYRADIUS 100 km
        GEOADD tied 1 1 a 1 1 b 1 1 c 1 1 d 1 1 e 1 1 f 1 1 g 1 1 h -1 1 i 1 -1 j
        GEORADIUS tied 0 0 500 km COUNT 3 STORE b
        GEORADIUSBYMEMBER tied a 500 km COUNT 4 DESC STOREDIST c
        GEOSEARCHSTORE d tied FROMLONLAT 0 0 BYBOX 900 900 km COUNT 2 ANY",
    );
}

#[test]
fn a_range_of_names_among_unequal_scores_has_the_same_members() {
    check(
        "ZADD z 1 d 2 a 3 e 4 b 5 f 6 c
        ZRANGESTORE a z [b [e BYLEX
        ZRANGESTORE b z [e [a BYLEX REV
        ZADD y 1 b 2 c 3 a
        ZREMRANGEBYLEX y [b [c",
    );
}

#[test]
fn hexadecimal_numbers_reach_a_replica_that_does_not_read_them() {
    check(
        "ZADD z CH 0x10 0x10 -0X1p-2 b
        ZINCRBY z 0x1 b
        ZUNIONSTORE u 1 z WEIGHTS 0x2
        GEOADD g NX 0x10 0x1.8 0x10",
    );
}

#[test]
fn deletions_from_a_stream_reach_a_replica_without_the_commands_of_redis_8() {
    let entries: String = (1..=9).map(|id| format!("XADD s {id} f v\n")).collect();
    check(
        &(entries
            + "XGROUP CREATE s g 0
            XGROUP CREATE s h 0
            XREADGROUP GROUP g c STREAMS s >
            XREADGROUP GROUP h c STREAMS s >
            XACKDEL s g ACKED IDS 2 1 8
            XACK s h 1
            XTRIM s MAXLEN 8 ACKED
            XTRIM s MINID 3 DELREF
            XADD s DELREF MAXLEN 7 10 f v
            XDELEX s DELREF IDS 2 5 99
            XDELEX s IDS 1 6
            XACKDEL s h DELREF IDS 2 6 7"),
    );
}

#[test]
fn a_count_of_entries_read_may_pass_the_entries_added() {
    check(
        "XADD s 1 f v
        XADD s 2 f v
        XGROUP CREATE s g 1 ENTRIESREAD 2
        XREADGROUP GROUP g c STREAMS s >",
    );
}

#[test]
fn a_large_result_comes_in_one_transaction_of_bounded_commands() {
    let pair = Pair::with(Peer::Redis88);
    let mut client = pair.primary.client();
    client.must(words!["SADD", "ids"].and((0..2500).collect::<Words>()));
    client.must_all((0..4).map(|id| words!["SET", format!("long:{id}"), "x".repeat(600_000)]));
    client.must("SORT ids BY missing:* ALPHA STORE many");
    pair.assert_same("with many elements");
    assert_eq!(["multi", "rpush"].map(|name| pair.calls(name)), [1, 3]);

    client.must("SADD few 0 1 2 3");
    client.must("SORT few BY missing:* ALPHA GET long:* STORE long");
    pair.assert_same("with long elements");
    assert_eq!(["multi", "rpush"].map(|name| pair.calls(name)), [2, 5]);
}

/// Runs `requests` while the keys and fields that they use are live, but lets the replica have
/// them only once those have expired by its clock.
fn check_after_expiry(peer: Peer, requests: &[&str]) {
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis();
    let pair = Pair::with(peer);
    pair.cable.allow(0);
    let transaction = ["MULTI"].iter().chain(requests).chain(&["EXEC"]).copied();
    let replies = pair.primary.client().must_all(transaction);
    assert!(!replies.last().unwrap().items().iter().any(|reply| reply.is_error()), "{replies:?}");
    let expired = now() + 2;
    wait_until("the expiry to pass", || now() > expired);
    // Reading makes the primary delete expired fields, and it finds expired keys by itself.
    let mut client = pair.primary.client();
    let live = contents(&mut client).len() as i64;
    wait_until("the primary's deletions", || client.must("DBSIZE").integer() == live);
    pair.cable.allow(usize::MAX);
    pair.assert_same("after the expiry");
}

#[test]
fn a_replica_that_lags_reads_the_keys_that_the_primary_did() {
    for peer in Peer::ALL {
        check_after_expiry(
            peer,
            &[
                "RPUSH ids 1 2",
                "SET weight:1 9 PX 1",
                "SET weight:2 5 PX 1",
                "SORT ids BY weight:* GET weight:* STORE out",
                "COPY weight:1 copy",
                "PERSIST copy",
                "INCR weight:2",
                "PEXPIRE weight:2 1000000",
            ],
        );
    }
}

#[test]
fn a_replica_that_lags_reads_the_fields_that_the_primary_did() {
    for peer in Peer::ALL.into_iter().filter(|peer| peer.has(Feature::FieldExpiry)) {
        check_after_expiry(
            peer,
            &[
                "RPUSH ids 1 2",
                "HSETEX row:1 PX 1 FIELDS 1 f 9",
                "HSETEX row:2 PX 1 FIELDS 1 f 5",
                "SORT ids BY row:*->f GET row:*->f STORE out",
                "HSETEX h PX 1 FIELDS 6 a 1 b 2 c 3 d 4 e 5 f 6",
                "COPY h copy",
                "HPERSIST copy FIELDS 1 a",
                "HPERSIST h FIELDS 1 a",
                "HGETEX h PERSIST FIELDS 1 b",
                "HINCRBY h c 1",
                "HINCRBYFLOAT h d 0.5",
                "HPEXPIRE h 1000000 FIELDS 3 c d e",
            ],
        );
    }
}

fn check_random_requests(families: &[Family]) {
    const PIPELINES: usize = 8;
    const STEPS_PER_PIPELINE: usize = 250;
    for peer in Peer::ALL {
        // Nothing else can say these to a server that lacks them. `ACKED` is one of them only in
        // a trim that passes over an entry.
        let needs = [
            (Feature::FieldExpiry, FIELD_EXPIRY),
            (Feature::Idempotence, &["ACKED", "IDMP", "IDMPAUTO", "XCFGSET", "XIDMPRECORD"]),
            (Feature::Redis88, &["XNACK", "ARSET", "ARMSET", "ARINSERT", "ARRING"]),
        ];
        let lacking = needs.into_iter().filter(|(feature, _)| !peer.has(*feature));
        let unknown = Vec::from_iter(lacking.flat_map(|(_, words)| words));
        let is_unknown =
            |word: &Vec<u8>| unknown.iter().any(|it| word.eq_ignore_ascii_case(it.as_bytes()));
        for seed in random::seeds() {
            let pair = Pair::with(peer);
            let requests = random::steps(families, seed).map(|step| step.request);
            let mut requests = requests.filter(|request| !request.0.iter().any(is_unknown));
            for pipeline in 0..PIPELINES {
                pair.primary.client().pipeline(requests.by_ref().take(STEPS_PER_PIPELINE));
                pair.assert_same(&format!("after pipeline {pipeline} of AMBERKV_SEED={seed}"));
            }
        }
    }
}

#[test]
fn random_requests_that_are_rich_in_ties() {
    check_random_requests(&[random::ties::FAMILY]);
}

#[test]
fn random_requests_on_streams() {
    check_random_requests(&[random::streams::FAMILY]);
}

#[test]
fn random_requests_of_every_family() {
    check_random_requests(random::ALL);
}
