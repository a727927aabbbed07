//! Keeps `nodes.conf`, which is replaced whole and synced, off the loop.
//!
//! What this node *promises* must be in there before anybody hears of it: its vote, its role, its
//! epoch, which nodes it knows, and which of them has each slot. While the file is behind on any of
//! that, the bus is silent and the replies that could tell of it are held. The rest waits for a tick.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use super::node::{NodeId, Role};
use super::nodes_file::{self, Contents};
use super::state::State;
use super::view::View;
use crate::client_id::ClientId;
use crate::clock::Timestamp;
use crate::config::Config;
use crate::hash_slot::SlotSet;
use crate::persist::{Disk, DiskError, Lock, SmallFile};
use crate::resp::Error;
use crate::workers::{Jobs, Workers};

const RETRY_MILLIS: i64 = 1000;

#[derive(Clone, PartialEq)]
struct Promise {
    id: NodeId,
    role: Role,
    config_epoch: u64,
    last_vote_epoch: u64,
    slots: SlotSet,
    nodes: usize,
    reassigned: u64,
}

impl Promise {
    fn of(view: &View) -> Self {
        let myself = view.myself();
        Self {
            id: myself.id,
            role: myself.role,
            config_epoch: myself.config_epoch,
            last_vote_epoch: view.last_vote_epoch(),
            slots: myself.slots().clone(),
            nodes: view.nodes().len(),
            reassigned: view.reassigned(),
        }
    }
}

pub struct Store {
    file: Arc<Mutex<SmallFile>>,
    _lock: Box<dyn Lock>,
    jobs: Jobs<Result<(), DiskError>>,
    /// The latest promise, and the view's count of changes when that was made.
    promised: (Promise, u64),
    /// The same count for the latest promise of more than which nodes there are.
    binding: u64,
    /// The count of changes that the file has, and that of the save which is running.
    saved: u64,
    saving: Option<u64>,
    /// Slots that this node has gained since the file was last up to its promises.
    unsaved_slots: SlotSet,
    held: Vec<ClientId>,
    /// Why the last save failed, and when.
    failure: Option<(Error, Timestamp)>,
}

fn path(config: &Config) -> PathBuf {
    config.dir.join(&config.cluster_config_file)
}

fn text_of(state: &State, config: &Config) -> String {
    nodes_file::write(&state.view, state.shard.marks(), state.shard.version(), config)
}

/// Locks the file, and reads it. Redis leaves an empty one if it stops before its first save.
pub fn open(
    disk: &dyn Disk,
    now: Timestamp,
    random: &mut fastrand::Rng,
    config: &Config,
) -> Result<(Box<dyn Lock>, Option<Contents>), String> {
    let path = path(config);
    let lock = disk.lock(&SmallFile::beside(&path, ".lock"), None).ok_or_else(|| {
        format!("another node is using {path:?}: give this one its own 'cluster-config-file'")
    })?;
    if disk.examine(&path).map_err(|error| error.to_string())?.is_none_or(|stat| stat.len == 0) {
        return Ok((lock, None));
    }
    // The last run may have been killed before it had synced the name.
    disk.sync_names(path.parent().unwrap_or(&path)).map_err(|error| error.to_string())?;
    let text = disk.contents(&path).map_err(|error| error.to_string())?;
    let contents = nodes_file::read(&text, now, random, config).map_err(|damage| {
        format!(
            "{path:?} is damaged at {damage}. Nothing has been changed. Mend that line, or \
                 move the file away to start as a new node."
        )
    })?;
    Ok((lock, Some(contents)))
}

impl Store {
    /// A node that `is_new` saves its id at once.
    pub fn new(
        disk: Arc<dyn Disk>,
        lock: Box<dyn Lock>,
        workers: &Workers,
        state: &State,
        is_new: bool,
        config: &Config,
    ) -> Result<Self, String> {
        let mut file = SmallFile::on(disk);
        if is_new {
            file.replace(&path(config), text_of(state, config).as_bytes())
                .map_err(|it| it.to_string())?;
        }
        let saved = state.view.changes();
        Ok(Self {
            file: Arc::new(Mutex::new(file)),
            _lock: lock,
            jobs: Jobs::new(workers),
            promised: (Promise::of(&state.view), saved),
            binding: saved,
            saved,
            saving: None,
            unsaved_slots: SlotSet::default(),
            held: Vec::new(),
            failure: None,
        })
    }

    pub fn is_behind(&self) -> bool {
        self.saved < self.promised.1
    }

    /// A node that cannot save is not failed over merely because another has joined.
    pub fn lets_bus_speak(&self) -> bool {
        !self.is_behind() || self.failure.is_some() && self.saved >= self.binding
    }

    pub fn unsaved_slots(&self) -> &SlotSet {
        &self.unsaved_slots
    }

    pub fn failure(&self) -> Option<&Error> {
        self.failure.as_ref().map(|(error, _)| error)
    }

    /// Call after any change of the view.
    pub fn review(&mut self, view: &View) {
        let promise = Promise::of(view);
        if promise != self.promised.0 {
            self.unsaved_slots = &self.unsaved_slots | &(&promise.slots - &self.promised.0.slots);
            if (Promise { nodes: self.promised.0.nodes, ..promise.clone() }) != self.promised.0 {
                self.binding = view.changes();
            }
            self.promised = (promise, view.changes());
        }
    }

    /// Treats the whole view, as it is now, as a promise.
    pub fn promise_all(&mut self, view: &mut View) {
        view.note_change();
        self.promised.1 = view.changes();
        self.failure.iter_mut().for_each(|(_, at)| *at = Timestamp(0));
    }

    /// Sends a client nothing until the file is up to its promises.
    pub fn hold(&mut self, id: ClientId) {
        if self.is_behind() && !self.holds(id) {
            self.held.push(id);
        }
    }

    #[inline]
    pub fn holds(&self, id: ClientId) -> bool {
        self.held.contains(&id)
    }

    /// Starts a save, if one is due.
    pub fn save(&mut self, state: &State, is_tick: bool, config: &Config) {
        // A replica is seldom asked, and would only take the disk's time from those that are.
        let is_asked =
            state.view.myself().is_primary() || !self.held.is_empty() || !state.outbox.is_empty();
        let is_due = self.is_behind() && is_asked || is_tick && self.saved < state.view.changes();
        let is_resting =
            |(_, at): &(_, _)| (0..RETRY_MILLIS).contains(&state.now().millis_since(*at));
        if is_due && self.saving.is_none() && !self.failure.as_ref().is_some_and(is_resting) {
            let (file, path, text) = (self.file.clone(), path(config), text_of(state, config));
            self.saving = Some(state.view.changes());
            self.jobs.run_urgent(move || {
                file.lock().unwrap_or_else(PoisonError::into_inner).replace(&path, text.as_bytes())
            });
        }
    }

    /// If a save has ended: the clients that are held no longer, and whether it succeeded.
    pub fn take_result(&mut self, now: Timestamp) -> Option<(Vec<ClientId>, bool)> {
        let (result, changes) = (self.jobs.next_result()?, self.saving.take()?);
        if let Err(cause) = result {
            if self.failure.is_none() {
                log::error!(
                    "Until its config file can be saved, this node changes no role or slot, and falls \
                     silent on the bus when another node does: {cause}"
                );
            }
            let error = format!("MISCONF The cluster config file cannot be saved: {}", cause.cause);
            self.failure = Some((Error::new(error), now));
            return Some((std::mem::take(&mut self.held), false));
        }
        if self.failure.take().is_some() {
            log::warn!("The cluster config file has been saved again");
        }
        self.saved = changes;
        if self.is_behind() {
            return Some((Vec::new(), true));
        }
        self.unsaved_slots = SlotSet::default();
        Some((std::mem::take(&mut self.held), true))
    }

    /// Waits for the disk.
    pub fn close(&mut self, state: &State, config: &Config) {
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        if self.saved < state.view.changes()
            && let Err(cause) = file.replace(&path(config), text_of(state, config).as_bytes())
        {
            log::warn!("The cluster config file lacks the latest news: {cause}");
        }
        file.close();
    }
}
