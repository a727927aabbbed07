//! A clean stop. Writes are held back, a snapshot is saved if one is wanted, the replicas catch up,
//! and the AOF is found whole. If the data cannot be made safe, the server goes on serving.

use crate::client_id::ClientId;
use crate::clock::Timestamp;
use crate::config::{Config, ShutdownFlags};
use crate::resp::Error;

pub const FAILED: Error = Error::fixed("ERR Errors trying to SHUTDOWN. Check logs.");

#[derive(Clone, Copy, Default)]
pub struct Options {
    /// Unless it is given, a snapshot is saved if there are `save` rules.
    pub save: Option<bool>,
    /// Stop even if that loses data.
    pub force: bool,
    /// Do not wait for replicas to catch up.
    pub now: bool,
    pub asker: Option<ClientId>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Stage {
    #[default]
    Serving,
    Saving,
    AwaitingReplicas,
    AwaitingAof,
    Stopped,
    /// In the middle of a load or a script, of which nothing may be stored.
    CutShort,
}

#[derive(Default)]
pub struct Shutdown {
    stage: Stage,
    force: bool,
    /// Until when replicas may take to catch up.
    deadline: Timestamp,
    askers: Vec<ClientId>,
    /// What a signal has asked for, until the unit that it came in has ended.
    signal: Option<Options>,
}

impl Shutdown {
    pub fn note_signal(&mut self, flags: ShutdownFlags) {
        let chooses = flags.intersects(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE);
        self.signal = Some(Options {
            save: chooses.then_some(flags.contains(ShutdownFlags::SAVE)),
            force: flags.contains(ShutdownFlags::FORCE),
            now: flags.contains(ShutdownFlags::NOW),
            asker: None,
        });
    }

    pub fn take_signal(&mut self) -> Option<Options> {
        self.signal.take()
    }

    pub fn stage(&self) -> Stage {
        self.stage
    }

    pub fn has_begun(&self) -> bool {
        self.stage != Stage::Serving
    }

    /// Whether the process should now close its files and exit.
    pub fn is_complete(&self) -> bool {
        matches!(self.stage, Stage::Stopped | Stage::CutShort)
    }

    /// Begins, or joins the shutdown that is under way. Says whether it has begun anew.
    pub fn begin(&mut self, options: Options, config: &Config, now: Timestamp) -> bool {
        self.force |= options.force;
        self.askers.extend(options.asker);
        if self.has_begun() {
            return false;
        }
        let seconds = if options.now { 0 } else { config.shutdown_timeout };
        self.deadline =
            now.plus_millis(seconds.saturating_mul(1000).try_into().unwrap_or(i64::MAX));
        let saves = options.save.unwrap_or(!config.save.is_empty());
        self.stage = if saves { Stage::Saving } else { Stage::AwaitingReplicas };
        true
    }

    pub fn cut_short(&mut self) {
        self.stage = Stage::CutShort;
    }

    /// Returns the clients to be told that it has `FAILED`, if a shutdown was under way.
    pub fn abort(&mut self, cause: &str) -> Option<Vec<ClientId>> {
        if !self.has_begun() || self.is_complete() {
            return None;
        }
        log::warn!("Not stopping: {cause}. SHUTDOWN NOSAVE FORCE stops regardless.");
        self.stage = Stage::Serving;
        self.force = false;
        Some(std::mem::take(&mut self.askers))
    }

    /// Its save has ended. Aborts unless the data `is_safe`.
    pub fn saved(&mut self, is_safe: bool) -> Option<Vec<ClientId>> {
        if !is_safe && !self.force {
            return self.abort("the snapshot could not be saved");
        }
        if self.stage == Stage::Saving {
            self.stage = Stage::AwaitingReplicas;
        }
        None
    }

    /// Says whether the wait for the replicas ends now, and that for the AOF begins.
    pub fn await_replicas(&mut self, have_caught_up: bool, now: Timestamp) -> bool {
        let is_over =
            self.stage == Stage::AwaitingReplicas && (have_caught_up || now >= self.deadline);
        if is_over {
            self.stage = Stage::AwaitingAof;
        }
        is_over
    }

    /// Completes or aborts, once it is known whether the AOF `is_safe` to close.
    pub fn await_aof(&mut self, is_safe: Option<bool>) -> Option<Vec<ClientId>> {
        if self.stage != Stage::AwaitingAof {
            return None;
        } else if !self.force && !is_safe? {
            return self.abort("the AOF's first base could not be written");
        }
        self.stage = Stage::Stopped;
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_save_aborts_a_shutdown_unless_it_is_forced() {
        let (mut shutdown, asker, now) = (Shutdown::default(), ClientId::FIRST, Timestamp(0));
        for (force, told) in [(false, Some(vec![asker])), (true, None)] {
            let options = Options { save: Some(true), force, now: true, asker: Some(asker) };
            assert!(shutdown.begin(options, &Config::default(), now));
            assert_eq!(shutdown.saved(false), told);
            assert_eq!(shutdown.await_replicas(false, now), force);
            shutdown.await_aof(None);
            assert_eq!(shutdown.is_complete(), force);
        }
    }
}
