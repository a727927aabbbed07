//! Whether the server is fit for its role. `PING`, `INFO`, `/health` and the metrics all say this,
//! and admission refuses writes by the same checks.

use super::loading::Loading;
use crate::config::Config;
use crate::resp::Error;
use crate::services::aof::Aof;
use crate::services::maxmemory::check_ceiling;
use crate::services::replication::Replication;
use crate::services::snapshots::Snapshots;

pub enum Health {
    Ready,
    Loading,
    /// A replica that needs a sync with its primary. The error is why it has stopped following it.
    Syncing(Option<Error>),
    /// A replica that lacks the disk or the memory to apply its primary's writes.
    Stale(Error),
    /// Writes get this error, until an operator frees some disk or memory.
    RefusingWrites(Error),
}

impl Health {
    pub fn of(
        config: &Config,
        loading: &Loading,
        aof: &Aof,
        snapshots: &Snapshots,
        replication: &Replication,
    ) -> Self {
        let writable = aof.check_writable().and(snapshots.check_writable(config));
        if loading.since.is_some() {
            Self::Loading
        } else if let Some(cause) = replication.why_stalled() {
            Self::Stale(cause.clone())
        } else if let Err(shortage) = writable.and_then(|()| check_ceiling(0)) {
            Self::RefusingWrites(shortage)
        } else if replication.needs_sync() || replication.check_fresh(config).is_err() {
            Self::Syncing(replication.why_stopped())
        } else {
            Self::Ready
        }
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Ready => "ready",
            Self::Loading => "loading",
            Self::Syncing(_) => "syncing",
            Self::Stale(_) => "stale",
            Self::RefusingWrites(_) => "refusing-writes",
        }
    }

    pub fn is_ready(&self) -> bool {
        matches!(self, Self::Ready)
    }

    /// What `PING` gets in place of `PONG`. While loading or syncing it is admitted like a read.
    pub fn fault(&self) -> Option<&Error> {
        match self {
            Self::Stale(error) | Self::RefusingWrites(error) => Some(error),
            Self::Syncing(error) => error.as_ref(),
            Self::Ready | Self::Loading => None,
        }
    }
}
