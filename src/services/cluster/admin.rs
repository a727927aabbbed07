//! What an operator's `CLUSTER` commands change. One that fails has changed nothing.

use super::election::Election;
use super::links::Links;
use super::message::Greeting;
use super::node::{Addresses, Make, Node, NodeId};
use super::record::Mark;
use super::routes::Detour;
use super::shard::Shard;
use super::state::{State, To};
use super::tasks::Tasks;
use super::view::View;
use crate::commands::{Outcome, refuse_if};
use crate::config::Config;
use crate::hash_slot::SlotSet;
use crate::keyspace::Keyspace;
use crate::resp::error::{Error, excerpt};

const NO_WRITES: Error = Error::fixed(
    "TRYAGAIN This node takes no writes now, so it cannot record that a slot is moving",
);

/// What `CLUSTER SETSLOT` makes of a slot. Each name is a node's, as it was given.
pub enum SlotSetting<'a> {
    Migrating(&'a [u8]),
    Importing(&'a [u8]),
    Stable,
    Node(&'a [u8]),
}

#[derive(Clone, Copy, PartialEq)]
pub enum FailoverMode {
    /// With the primary's help, so that no write is lost.
    Coordinated,
    /// Without the primary.
    Force,
    /// Without an election too.
    Takeover,
}

pub struct Admin<'a> {
    pub(super) state: &'a mut State,
    pub(super) links: &'a mut Links,
    pub(super) election: &'a mut Election,
    pub(super) tasks: &'a mut Tasks,
    pub(super) config: &'a Config,
}

pub fn find<'a>(view: &'a View, name: &[u8]) -> Outcome<&'a Node> {
    let node = NodeId::parse(name).and_then(|id| view.get(id));
    node.ok_or_else(|| Error::general(format_args!("Unknown node {}", excerpt(name))))
}

fn check(is_fine: bool, problem: impl std::fmt::Display) -> Outcome {
    if is_fine { Ok(()) } else { Err(Error::general(problem)) }
}

impl Admin<'_> {
    pub fn meet(&mut self, addresses: Addresses) {
        self.links.begin_handshake(addresses, Greeting::Meet, self.state.now());
    }

    pub fn forget(&mut self, name: &[u8]) -> Outcome {
        let State { view, blacklist, .. } = &*self.state;
        // Gossip may have brought the news first.
        if NodeId::parse(name)
            .is_some_and(|id| blacklist.contains_key(&id) && view.get(id).is_none())
        {
            return Ok(());
        }
        let id = find(view, name)?.id;
        check(id != view.my_id(), "I tried hard but I can't forget myself...")?;
        check(view.myself().primary() != Some(id), "Can't forget my master!")?;
        self.state.forget(id, self.config.cluster_blacklist_ttl);
        Ok(())
    }

    fn check_not_moving(&self, slots: &SlotSet) -> Outcome {
        let problem =
            "A slot is being moved by CLUSTER MIGRATION, which must end or be cancelled first";
        check(!self.tasks.is_moving(slots), problem)
    }

    pub fn add_slots(&mut self, slots: &SlotSet) -> Outcome {
        let State { view, shard, .. } = &mut *self.state;
        check(view.myself().is_primary(), "Please use ADDSLOTS only with masters.")?;
        let me = view.my_id();
        shard.assign(view, slots, Some(me));
        self.state.mark(slots, None);
        self.state.announce();
        Ok(())
    }

    pub fn delete_slots(&mut self, slots: &SlotSet) -> Outcome {
        self.check_not_moving(slots)?;
        let State { view, shard, .. } = &mut *self.state;
        let own = view.myself().slots() & slots;
        shard.assign(view, slots, None);
        self.state.mark(&own, None);
        Ok(())
    }

    pub fn set_slot(
        &mut self,
        slot: usize,
        setting: SlotSetting,
        keyspace: &mut Keyspace,
    ) -> Outcome {
        let slots = &SlotSet::from_iter([slot]);
        self.check_not_moving(slots)?;
        let state = &mut *self.state;
        // Even if it changes nothing, its reply says that the slot's state will last.
        refuse_if(!state.standing.may_write && !state.is_confirmed(), NO_WRITES)?;
        keyspace.effects.unsynced.read_globals();
        let is_mine = state.view.myself().slots().contains(slot);
        let primary =
            |node: &Node| check(node.is_primary(), "Target node is not a master").map(|()| node.id);
        let peer = |name| {
            let unknown =
                |_| Error::general(format_args!("I don't know about node {}", excerpt(name)));
            let id = primary(find(&state.view, name).map_err(unknown)?)?;
            check(id != state.view.my_id(), "Target node is myself").map(|()| id)
        };
        let mark = match setting {
            SlotSetting::Migrating(name) => {
                check(is_mine, format_args!("I'm not the owner of hash slot {slot}"))?;
                Some(Mark::Migrating(peer(name)?))
            }
            SlotSetting::Importing(name) => {
                check(!is_mine, format_args!("I'm already the owner of hash slot {slot}"))?;
                let is_given = matches!(state.shard.marks().of(slot), Some(Mark::Given(_)));
                refuse_if(is_given && keyspace.count_in_slot(slot) > 0, Detour::Handoff.error())?;
                Some(Mark::Importing(peer(name)?))
            }
            SlotSetting::Stable => match state.shard.marks().of(slot) {
                Some(Mark::Receiving(_)) => Some(Mark::Dropping),
                Some(mark) if mark.is_open() => None,
                _ => return Ok(()),
            },
            SlotSetting::Node(name) => {
                let owner = primary(find(&state.view, name)?)?;
                return self.set_owner(slot, owner, keyspace);
            }
        };
        refuse_if(!state.standing.may_write, NO_WRITES)?;
        state.mark(slots, mark);
        Ok(())
    }

    fn set_owner(&mut self, slot: usize, owner: NodeId, keyspace: &Keyspace) -> Outcome {
        let (state, slots) = (&mut *self.state, &SlotSet::from_iter([slot]));
        let (was_mine, is_mine) =
            (state.view.myself().slots().contains(slot), owner == state.view.my_id());
        if was_mine == is_mine {
            if !is_mine && state.view.owner(slot).is_none_or(|known| known.id != owner) {
                state.shard.assign(&mut state.view, slots, Some(owner));
            } else if matches!(state.shard.marks().of(slot), Some(Mark::Migrating(_)))
                && keyspace.count_in_slot(slot) == 0
            {
                state.mark(slots, None);
            }
            return Ok(());
        }
        check(
            is_mine || keyspace.count_in_slot(slot) == 0,
            format_args!(
                "Can't assign hashslot {slot} to a different node while I still hold keys for this hash slot."
            ),
        )?;
        refuse_if(!state.standing.may_write, NO_WRITES)?;
        let is_amberkv = state.view.get(owner).is_some_and(|node| node.make == Make::Amberkv);
        match state.shard.marks().of(slot) {
            Some(Mark::Importing(source) | Mark::Receiving(source)) => state.take(slots, source),
            Some(Mark::Migrating(target)) if is_amberkv && state.share_a_shard(target, owner) => {
                state.give(slots, owner);
            }
            _ => {
                state.shard.assign(&mut state.view, slots, Some(owner));
                state.mark(slots, None);
                state.heir = (!is_mine).then_some(owner);
            }
        }
        if !is_mine {
            state.greet(To::Node(owner), Greeting::Pong);
        }
        Ok(())
    }

    /// Takes the `CLUSTER SETSLOT` that a Valkey primary sends its replicas.
    pub fn follow_set_slot(&mut self, slot: usize, setting: SlotSetting) {
        let mark = match setting {
            SlotSetting::Migrating(name) => NodeId::parse(name).map(Mark::Migrating),
            SlotSetting::Importing(name) => NodeId::parse(name).map(Mark::Importing),
            SlotSetting::Stable | SlotSetting::Node(_) => None,
        };
        let State { view, shard, .. } = &mut *self.state;
        let slots = &SlotSet::from_iter([slot]);
        shard.discard_record(view);
        shard.tidy(
            view,
            slots,
            mark.filter(|it| it.peer().is_some_and(|id| view.get(id).is_some())),
        );
        if let SlotSetting::Node(name) = setting
            && let Ok(owner) = find(view, name).map(|node| node.id)
            && view.get(owner).is_some_and(Node::is_primary)
        {
            view.assign(slots, Some(owner));
        }
    }

    pub fn replicate(&mut self, name: &[u8], has_keys: bool) -> Outcome {
        let (primary, myself) = (find(&self.state.view, name)?, self.state.view.myself());
        check(primary.id != myself.id, "Can't replicate myself")?;
        check(primary.is_primary(), "I can only replicate a master, not a replica.")?;
        let is_empty = !myself.is_primary() || myself.slot_count() == 0 && !has_keys;
        check(is_empty, "To set a master the node must be empty and without assigned slots.")?;
        if myself.primary() != Some(primary.id) {
            self.state.follow(primary.id);
        }
        Ok(())
    }

    pub fn fail_over(&mut self, mode: FailoverMode) -> Outcome {
        let state = &mut *self.state;
        check(!state.view.myself().is_primary(), "You should send CLUSTER FAILOVER to a replica")?;
        let unknown = Error::fixed("ERR I'm a replica but my master is unknown to me");
        let primary = state.view.my_primary().ok_or(unknown)?;
        let can_help = !primary.has_failed() && primary.contact.is_connected;
        let problem = "Master is down or failed, please use CLUSTER FAILOVER FORCE";
        check(can_help || mode != FailoverMode::Coordinated, problem)?;
        if mode == FailoverMode::Takeover {
            log::warn!("Taking over from {primary} without an election");
            let epoch = state.view.next_epoch();
            state.promote(epoch);
        } else {
            log::info!("Beginning a manual failover from {primary}");
            self.election.begin_manual(state, primary.id, mode == FailoverMode::Force);
        }
        Ok(())
    }

    /// Says whether the epoch has changed, and what it is.
    pub fn bump_epoch(&mut self) -> (bool, u64) {
        (self.state.view.bump_epoch(), self.state.view.myself().config_epoch)
    }

    pub fn set_config_epoch(&mut self, epoch: u64) -> Outcome {
        let view = &mut self.state.view;
        let problem =
            "The user can assign a config epoch only when the node does not know any other node.";
        check(view.nodes().len() == 1, problem)?;
        check(view.myself().config_epoch == 0, "Node config epoch is already non-zero")?;
        view.change_myself().config_epoch = epoch;
        view.raise_epoch(epoch);
        Ok(())
    }

    /// Leaves the cluster, as a primary with no slots. One that `is_hard` also changes its id.
    pub fn reset(&mut self, is_hard: bool) {
        let state = &mut *self.state;
        log::warn!("Leaving the cluster, on CLUSTER RESET");
        let (old, shard) = (state.view.myself(), NodeId::random(&mut state.random));
        let id = if is_hard { NodeId::random(&mut state.random) } else { old.id };
        let mut myself = Node::new(id, shard, old.addresses.clone());
        let mut epochs = (0, 0);
        if !is_hard {
            myself.config_epoch = old.config_epoch;
            epochs = (state.view.current_epoch(), state.view.last_vote_epoch());
        }
        state.has_left_shard = !old.is_primary();
        state.view.replace(View::new(myself, epochs.0, epochs.1));
        state.shard = Shard::new(Default::default(), Some(0));
        state.outbox.clear();
        state.blacklist.clear();
        state.heir = None;
        self.links.drop_all(state);
        *self.election = Election::default();
    }

    /// `CLUSTER MIGRATION IMPORT`. Returns the task's id.
    pub fn import(&mut self, slots: SlotSet) -> Outcome<NodeId> {
        let state = &mut *self.state;
        let (view, marks) = (&state.view, state.shard.marks());
        let is_open = marks.iter().any(|(mark, _)| mark.is_open());
        check(!is_open, "all slot states must be STABLE to start a slot migration task.")?;
        let unowned = slots.iter().find(|&slot| view.owner(slot).is_none());
        unowned.map_or(Ok(()), |slot| check(false, format_args!("slot has no owner: {slot}")))?;
        let mut sources = view.voters().filter(|node| node.slots().intersects(&slots));
        let source = sources.next().filter(|_| sources.next().is_none());
        let source = source.ok_or(Error::fixed("ERR slots belong to different source nodes"))?;
        check(source.id != view.my_id(), "this node is already the owner of the slot range")?;
        let problem =
            "the source node does not run amberkv: move its slots with redis-cli --cluster reshard";
        check(source.make != Make::Stock, problem)?;
        let mut replicas = view.replicas_of(source.id).chain(view.replicas_of(view.my_id()));
        let problem = "a replica of the source or of this node does not run amberkv, and could not \
            end the move after a failover: use redis-cli --cluster reshard";
        check(replicas.all(|replica| replica.make != Make::Stock), problem)?;
        let source = source.id;
        drop((sources, replicas));
        refuse_if(!state.standing.may_write, NO_WRITES)?;
        self.tasks.begin_import(state, slots, source)
    }

    /// Cancels the task of that id, or all. Says how many there were.
    pub fn cancel_tasks(&mut self, id: Option<&[u8]>) -> usize {
        self.tasks.cancel(self.state, id)
    }
}
