//! Moves slots as `redis-cli --cluster reshard` does, and by `CLUSTER MIGRATION`. After an error it
//! looks for the two primaries again, and may well find one that has been replaced.

use fastrand::Rng;

use super::super::group::{Group, address};
use super::caller::{Answer, Caller, cluster_of};
use super::{NODES, SHARDS, TAGS};
use crate::hash_slot;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Importing,
    Migrating,
    Listing,
    Moving,
    TellingTarget,
    TellingSource,
}

struct Reshard {
    slot: usize,
    /// The source and the target.
    shards: [usize; 2],
    nodes: Option<[usize; 2]>,
    stage: Stage,
    keys: Vec<String>,
}

pub struct Operator {
    random: Rng,
    caller: Caller,
    reshard: Option<Reshard>,
    /// The shard that has the slot of each tag which moves by `MIGRATE`.
    owners: [usize; 2],
    pub reshards: usize,
}

fn slot_of(tag: &str) -> usize {
    hash_slot::of(tag.as_bytes())
}

fn primaries_of(group: &mut Group, shard: usize) -> Vec<usize> {
    let is_primary =
        |&node: &usize| cluster_of(group, node).is_some_and(|it| it.view().myself().is_primary());
    (shard..NODES).step_by(SHARDS).filter(is_primary).collect()
}

/// Any node of a shard that takes itself for the primary.
pub fn primary_of(group: &mut Group, shard: usize) -> Option<usize> {
    let primaries = primaries_of(group, shard);
    group.random.choice(primaries)
}

/// Does for the slots what `redis-cli --cluster fix` does, after failovers have lost some marks.
pub fn fix(group: &mut Group) {
    let primaries = Vec::from_iter((0..SHARDS).flat_map(|shard| primaries_of(group, shard)));
    for slot in TAGS.map(slot_of) {
        let claims =
            |&node: &usize| cluster_of(group, node).unwrap().view().myself().slots().contains(slot);
        if !primaries.iter().any(claims) {
            let steps =
                format!("CLUSTER DELSLOTS {slot}\nCLUSTER ADDSLOTS {slot}\nCLUSTER BUMPEPOCH");
            group.order(primaries[0], &steps);
        }
        primaries
            .iter()
            .for_each(|&node| group.order(node, &format!("CLUSTER SETSLOT {slot} STABLE")));
    }
}

impl Operator {
    pub fn new(random: Rng) -> Self {
        let owners = [0, 1].map(|tag| slot_of(TAGS[tag]) * SHARDS / hash_slot::SLOTS);
        Self { random, caller: Caller::default(), reshard: None, owners, reshards: 0 }
    }

    pub fn is_idle(&self) -> bool {
        self.reshard.is_none()
    }

    pub fn step(&mut self, group: &mut Group, may_begin: bool) {
        if may_begin
            && self.random.u8(..25) == 0
            && let Some(target) = primary_of(group, self.random.usize(..SHARDS))
        {
            let slot = slot_of(TAGS[self.random.usize(2..TAGS.len())]);
            group.order(target, &format!("CLUSTER MIGRATION IMPORT {slot} {slot}"));
        }
        if may_begin && self.is_idle() && self.random.u8(..30) == 0 {
            let tag = self.random.usize(..2);
            let target = (self.owners[tag] + self.random.usize(1..SHARDS)) % SHARDS;
            let (slot, shards) =
                (slot_of(TAGS[tag]), [std::mem::replace(&mut self.owners[tag], target), target]);
            self.reshard = Some(Reshard {
                slot,
                shards,
                nodes: None,
                stage: Stage::Importing,
                keys: Vec::new(),
            });
        }
        if let Some(answer) = self.caller.poll(group) {
            self.take(answer, group.nodes[0].config.min_replicas_to_acknowledge == 0);
        } else if self.caller.is_idle() && self.ask(group) != Some(true) {
            self.take(Answer::Unknown, false);
        }
    }

    fn ask(&mut self, group: &mut Group) -> Option<bool> {
        let Reshard { slot, shards, nodes, stage, keys } = self.reshard.as_mut()?;
        if nodes.is_none() {
            *nodes = Some([primary_of(group, shards[0])?, primary_of(group, shards[1])?]);
        }
        let [source, target] = (*nodes)?;
        let mut id = |node| Some(cluster_of(group, node)?.view().my_id());
        let (node, request) = match stage {
            Stage::Importing => {
                (target, format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(source)?))
            }
            Stage::Migrating => {
                (source, format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(target)?))
            }
            Stage::Listing => (source, format!("CLUSTER GETKEYSINSLOT {slot} 2")),
            Stage::Moving => (
                source,
                format!("MIGRATE 127.0.0.1 {} '' 0 700 KEYS {}", address(target).1, keys.join(" ")),
            ),
            Stage::TellingTarget => {
                (target, format!("CLUSTER SETSLOT {slot} NODE {}", id(target)?))
            }
            Stage::TellingSource => {
                (source, format!("CLUSTER SETSLOT {slot} NODE {}", id(target)?))
            }
        };
        Some(self.caller.call(group, node, &request))
    }

    /// Where failovers lose marks, it `gives_up` at an error, and leaves the rest to `fix`.
    fn take(&mut self, answer: Answer, gives_up: bool) {
        let Some(reshard) = &mut self.reshard else { return };
        let Answer::Strings(strings) = answer else {
            reshard.nodes = None;
            if !matches!(reshard.stage, Stage::TellingTarget | Stage::TellingSource) {
                reshard.stage = Stage::Importing;
            }
            self.reshard.take_if(|_| gives_up);
            return;
        };
        reshard.stage = match reshard.stage {
            Stage::Importing => Stage::Migrating,
            Stage::Migrating | Stage::Moving => Stage::Listing,
            Stage::Listing if strings.is_empty() => Stage::TellingTarget,
            Stage::Listing => Stage::Moving,
            Stage::TellingTarget => Stage::TellingSource,
            Stage::TellingSource => {
                self.reshards += 1;
                return self.reshard = None;
            }
        };
        reshard.keys = strings;
    }
}
