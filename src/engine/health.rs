//! Whether the server is fit for its role. `PING`, `INFO`, `/health` and the metrics all say this.

use super::{Engine, replication, storage};
use crate::pages::ceiling;
use crate::resp::error::{self, Error};

pub enum Health {
    Ready,
    Loading,
    /// A replica that has yet to get its primary's data, or may not serve what it has.
    Syncing,
    /// A replica that has stopped applying its primary's writes, and why.
    Stale(Error),
    /// Writes get this error, until an operator frees some disk or memory.
    RefusingWrites(Error),
}

impl Health {
    pub fn of(engine: &Engine) -> Self {
        let shortage = storage::check_writable(engine).err();
        let shortage = shortage.or_else(|| (!ceiling::can_spare(0)).then_some(error::NO_MEMORY));
        match (replication::why_stale(engine), shortage) {
            _ if engine.storage.loading.since.is_some() => Self::Loading,
            (Some(cause), shortage) => Self::Stale(shortage.unwrap_or(cause)),
            (None, Some(shortage)) => Self::RefusingWrites(shortage),
            (None, None) if replication::is_unsynced(engine) => Self::Syncing,
            (None, None) => Self::Ready,
        }
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Ready => "ready",
            Self::Loading => "loading",
            Self::Syncing => "syncing",
            Self::Stale(_) => "stale",
            Self::RefusingWrites(_) => "refusing-writes",
        }
    }

    pub fn is_ready(&self) -> bool {
        matches!(self, Self::Ready)
    }

    /// What `PING` gets in place of `PONG`. While loading or syncing it is admitted like a read.
    pub fn fault(self) -> Option<Error> {
        match self {
            Self::Stale(error) | Self::RefusingWrites(error) => Some(error),
            Self::Ready | Self::Loading | Self::Syncing => None,
        }
    }
}
