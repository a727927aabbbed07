//! Moves of whole slots between amberkv nodes: one in and one out at a time, and how any move ends.
//!
//! The source's history decides. It *gives* the slots with a record, and says so only once no
//! failover can lose that. It says that it has *kept* them only once a later record is as safe, which
//! shows that it is still its shard's primary. The target takes them, or drops their keys, on that word.

use std::collections::VecDeque;

use super::export::{Encoded, Export};
use super::import::Import;
use super::message::{Greeting, Step};
use super::node::{Make, NodeId};
use super::record::Mark;
use super::routes::Handoff;
use super::state::{State, To};
use super::task::{CANCELED, FAILED, Task};
use crate::client_id::ClientId;
use crate::commands::{Outcome, refuse_if};
use crate::config::Config;
use crate::hash_slot::SlotSet;
use crate::keyspace::Keyspace;
use crate::output::Connections;
use crate::resp::Error;
use crate::workers::{Jobs, Workers};

/// How many tasks that have ended are remembered.
const MAX_ENDED: usize = 32;
const BUSY: Error = Error::fixed("ERR another ASM task is already in progress");

pub struct Tasks {
    pub import: Option<Import>,
    pub export: Option<Export>,
    ended: VecDeque<Task>,
    encoders: Jobs<Encoded>,
    /// Targets that have asked whose some slots are, each with its ticket.
    questions: Vec<(NodeId, u64, SlotSet)>,
    /// Whether the last record was confirmed in the last turn.
    was_confirmed: bool,
    /// Sources that wait for this node's firm claim.
    sources: Vec<NodeId>,
}

impl Tasks {
    pub fn new(workers: &Workers) -> Self {
        Self {
            import: None,
            export: None,
            ended: VecDeque::new(),
            encoders: Jobs::new(workers),
            questions: Vec::new(),
            was_confirmed: false,
            sources: Vec::new(),
        }
    }

    pub fn active(&self) -> impl Iterator<Item = &Task> {
        self.import.iter().map(|it| &it.task).chain(self.export.iter().map(|it| &it.task))
    }

    pub fn all(&self) -> impl Iterator<Item = &Task> {
        self.active().chain(&self.ended)
    }

    /// An import that has stopped does not count, so that an operator can settle it if its source is lost.
    pub fn is_moving(&self, slots: &SlotSet) -> bool {
        let import = self.import.iter().filter(|it| !it.is_stopped()).map(|it| &it.task);
        let export = self.export.iter().filter(|it| !it.has_given()).map(|it| &it.task);
        import.chain(export).any(|task| task.slots.intersects(slots))
    }

    /// The slots whose clients may have to wait for a handoff.
    pub fn handoff(&self) -> Option<(&SlotSet, Handoff)> {
        let export = self.export.as_ref()?;
        Some((&export.task.slots, export.handoff())).filter(|(_, stage)| *stage != Handoff::None)
    }

    pub fn begin_import(
        &mut self,
        state: &mut State,
        slots: SlotSet,
        source: NodeId,
    ) -> Outcome<NodeId> {
        refuse_if(self.import.is_some(), BUSY)?;
        let id = NodeId::random(&mut state.random);
        let task = Task::new(id, slots, [source, state.view.my_id()], true, state.now());
        self.import = Some(Import::new(task, state));
        Ok(id)
    }

    pub fn cancel(&mut self, state: &mut State, id: Option<&[u8]>) -> usize {
        const CAUSE: &str = "Cancelled due to user request";
        let is_it = |task: &Task| id.is_none_or(|id| id == task.id.as_ref());
        let import =
            self.import.as_mut().filter(|it| is_it(&it.task)).map(|it| it.cancel(state, CAUSE));
        let export = self.export.as_mut().filter(|it| is_it(&it.task) && !it.has_given());
        import.iter().chain(&export.map(|it| it.fail(state, CANCELED, CAUSE))).count()
    }

    /// A database has been emptied, so that neither end has what the other takes it to have.
    pub fn take_flush(&mut self, state: &mut State) {
        const CAUSE: &str = "Cancelled due to flush";
        self.import.iter_mut().for_each(|import| import.cancel(state, CAUSE));
        self.export.iter_mut().for_each(|export| export.fail(state, CANCELED, CAUSE));
    }

    /// A connection of any kind has ended.
    pub fn forget(&mut self, state: &mut State, id: ClientId, cause: &str) {
        if let Some(import) = self.import.as_mut().filter(|it| it.connection() == Some(id)) {
            import.stop(state, cause);
        }
        if let Some(export) = self.export.as_mut().filter(|it| it.connection == Some(id)) {
            export.fail(state, FAILED, cause);
        }
    }

    pub fn take_step(
        &mut self,
        state: &mut State,
        sender: NodeId,
        ticket: u64,
        slots: SlotSet,
        step: Step,
    ) {
        let import = self.import.as_mut().filter(|import| import.ticket == ticket);
        match (step, import) {
            (Step::Request(id), _) => match self.check_request(state, &slots) {
                Ok(()) => {
                    let task =
                        Task::new(id, slots, [state.view.my_id(), sender], false, state.now());
                    self.export = Some(Export::new(task, ticket));
                }
                Err(cause) => state.send_step(sender, ticket, &slots, Step::Refusal(cause.into())),
            },
            _ if !state.shard.is_settled() => {}
            (Step::Refusal(cause), Some(import)) => import.stop(state, &cause),
            (Step::Kept, Some(import)) if import.is_stopped() => import.take_kept(state),
            (Step::Refusal(_) | Step::Kept, _) => {}
            (Step::Cancel, _) => {
                let is_it = |it: &&mut Export| state.share_a_shard(it.task.target, sender);
                if let Some(export) = self.export.as_mut().filter(is_it) {
                    export.fail(state, CANCELED, "the target has stopped the import");
                }
                if !self.questions.iter().any(|(_, known, _)| *known == ticket) {
                    self.questions.retain(|(asker, ..)| *asker != sender);
                    self.questions.push((sender, ticket, slots));
                    state.shard.record_now();
                }
            }
            (Step::Handover, _) => self.take_handover(state, sender, &slots),
        }
    }

    fn check_request(&self, state: &State, slots: &SlotSet) -> Result<(), &'static str> {
        let has_them = state.shard.is_settled() && (slots - state.view.myself().slots()).is_empty();
        refuse_if(!has_them, "the source does not have the slots")?;
        refuse_if(self.export.is_some(), "the source is sending other slots")?;
        refuse_if(state.shard.marks().slots(Mark::is_open).intersects(slots), "a slot is migrating")
    }

    /// A source repeats itself until it hears a firm claim, and by then the slots may have moved on.
    fn take_handover(&mut self, state: &mut State, source: NodeId, slots: &SlotSet) {
        let is_awaited = |mark| matches!(mark, Mark::Importing(id) | Mark::Receiving(id) if state.share_a_shard(id, source));
        let due = slots & &state.shard.marks().slots(is_awaited);
        if !due.is_empty() {
            state.take(&due, source);
        }
        if !self.sources.contains(&source) {
            self.sources.push(source);
        }
    }

    /// In each turn, once every write is sealed.
    pub fn advance(
        &mut self,
        state: &mut State,
        is_tick: bool,
        keyspace: &mut Keyspace,
        net: &mut impl Connections,
        config: &Config,
    ) {
        while let Some((ticket, rest, round)) = self.encoders.next_result() {
            match self.export.as_mut().filter(|export| export.ticket == ticket) {
                Some(export) => export.take_encoded(rest, round, net),
                None => keyspace.effects.garbage.push(Box::new((rest, round))),
            }
        }
        if let Some(export) = self.export.as_mut().filter(|export| export.task.ended.is_none()) {
            export.advance(state, &self.encoders, net, config);
        }
        if let Some(mut export) = self.export.take_if(|export| export.task.ended.is_some()) {
            state.unwanted.extend(export.connection);
            keyspace.effects.garbage.push(export.take_leftovers());
            self.ended.push_front(export.task);
        }
        self.advance_import(state, keyspace, config);
        self.ended.truncate(MAX_ENDED);
        if !state.shard.is_settled() {
            self.questions.clear();
        }
        let was_confirmed = std::mem::replace(&mut self.was_confirmed, state.is_confirmed());
        if self.was_confirmed {
            self.sources.drain(..).for_each(|source| state.greet(To::Node(source), Greeting::Pong));
            self.answer(state, config);
            if is_tick || !was_confirmed {
                hand_over(state);
            }
        }
    }

    fn advance_import(&mut self, state: &mut State, keyspace: &Keyspace, config: &Config) {
        let receiving = state.shard.marks().iter().find_map(|(mark, slots)| match mark {
            Mark::Receiving(source) => Some((source, slots)),
            _ => None,
        });
        match (&mut self.import, receiving) {
            (Some(import), _) if import.task.ended.is_some() => {}
            (Some(import), _) if state.shard.is_settled() => {
                import.advance(state, keyspace, config)
            }
            (Some(import), _) => {
                import.stop(state, "this node is no longer the primary");
                import.task.end(FAILED, state.now());
            }
            (None, Some((source, slots))) if state.shard.is_settled() => {
                let (slots, ends) = (slots.clone(), [source, state.view.my_id()]);
                let task =
                    Task::new(NodeId::random(&mut state.random), slots, ends, true, state.now());
                self.import = Some(Import::inherited(task, state));
            }
            (None, _) => {}
        }
        if let Some(import) = self.import.take_if(|import| import.task.ended.is_some()) {
            self.ended.push_front(import.task);
        }
    }

    fn answer(&mut self, state: &mut State, config: &Config) {
        for (target, ticket, slots) in std::mem::take(&mut self.questions) {
            let is_theirs = |id| state.share_a_shard(id, target);
            let given =
                state.shard.marks().slots(|it| matches!(it, Mark::Given(id) if is_theirs(id)));
            // Only a target that replicates asynchronously can have lost a claim that was firm.
            let is_lossy = config.min_replicas_to_acknowledge == 0;
            let owners = state.view.voters().filter(|node| is_lossy && is_theirs(node.id));
            let theirs = &owners.fold(given, |all, node| &all | node.slots()) & &slots;
            match theirs.is_empty() {
                true => state.send_step(target, ticket, &slots, Step::Kept),
                false => state.send_step(target, ticket, &theirs, Step::Handover),
            }
        }
    }
}

/// Tells each target of the slots that it has been given and has yet to claim.
fn hand_over(state: &mut State) {
    let given = state.shard.marks().iter().filter_map(|(mark, slots)| match mark {
        Mark::Given(target) => Some((target, slots.clone())),
        _ => None,
    });
    for (target, slots) in Vec::from_iter(given) {
        if state.view.successor_of(target).is_some_and(|node| node.make == Make::Amberkv) {
            state.send_step(target, 0, &slots, Step::Handover);
        }
    }
}
