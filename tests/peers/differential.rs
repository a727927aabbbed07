//! Random commands get the same replies from amberkv as from Redis 8.8, and leave the same data.
//! Valkey 9.1 takes its place for what only Valkey has.

use crate::support::random::{self, CLOCK_SLACK, Family, Rule};
use crate::support::{Client, Peer, Server, Words, abridged, contents};

const PIPELINES: usize = 5;
/// Contents are compared after each pipeline, before later commands can wipe out a difference.
const STEPS_PER_PIPELINE: usize = 500;
/// How many of the earlier requests on the same keys a failure shows.
const HISTORY: usize = 12;

mod resp2 {
    crate::test_each_family!(|families| super::agrees_with(super::Peer::Redis88, families, 2));
}

mod resp3 {
    crate::test_each_family!(|families| super::agrees_with(super::Peer::Redis88, families, 3));
}

#[test]
fn what_only_valkey_has() {
    agrees_with(Peer::Valkey91, random::ALL, 2);
    agrees_with(Peer::Valkey91, random::ALL, 3);
}

fn agrees_with(oracle: Peer, families: &[Family], protocol: u32) {
    let servers = [Server::volatile(), oracle.launch().volatile().start()];
    for seed in random::seeds() {
        println!("AMBERKV_SEED={seed}");
        let mut clients = servers.each_ref().map(|server| {
            let mut client = server.client();
            client.must_all([format!("HELLO {protocol}"), "FLUSHALL".into()]);
            client
        });
        let mut steps = random::steps_for(oracle, families, seed);
        let mut history = Vec::new();
        for _ in 0..PIPELINES {
            let mut pipeline = Vec::new();
            for step in steps.by_ref().take(STEPS_PER_PIPELINE) {
                pipeline.push((step.request, step.rule));
                pipeline.extend(step.realignment.into_iter().map(|request| (request, Rule::Exact)));
            }
            compare_replies(&mut clients, pipeline, &mut history);
            let [ours, theirs] = clients.each_mut().map(contents);
            if let Some(difference) = ours.difference(&theirs, CLOCK_SLACK) {
                panic!("the contents differ from {oracle:?}'s at {difference}");
            }
        }
    }
}

fn compare_replies(
    clients: &mut [Client; 2],
    pipeline: Vec<(Words, Rule)>,
    history: &mut Vec<Words>,
) {
    let [ours, theirs] = clients
        .each_mut()
        .map(|client| client.pipeline(pipeline.iter().map(|(request, _)| request)));
    for (((request, rule), ours), theirs) in pipeline.into_iter().zip(ours).zip(theirs) {
        assert!(
            rule.accepts(&ours, &theirs),
            "the replies differ under the rule {rule:?}\n{}request: {}\n oracle: {}\namberkv: {}",
            leading_up_to(&request, history),
            abridged(&request),
            abridged(theirs),
            abridged(ours),
        );
        history.push(request);
    }
}

/// The latest requests that name a key of `request`. Only keys have a colon.
fn leading_up_to(request: &Words, history: &[Words]) -> String {
    let keys: Vec<_> = request.0.iter().filter(|word| word.contains(&b':')).collect();
    let related = history.iter().filter(|earlier| keys.iter().any(|key| earlier.0.contains(key)));
    let latest: Vec<_> = related.rev().take(HISTORY).collect();
    latest.iter().rev().map(|earlier| format!("earlier: {}\n", abridged(earlier))).collect()
}
