//! Whether the server is fit for its role. `PING`, `INFO`, `/health` and the metrics all say this,
//! and it comes from admission, out of the checks by which that refuses writes.

use crate::resp::Error;

pub enum Health {
    Ready,
    Loading,
    /// A replica that needs a sync with its primary. The error is why it has stopped following it.
    Syncing(Option<Error>),
    /// A replica that lacks the disk or the memory to apply its primary's writes.
    Stalled(Error),
    /// Writes get this error, until an operator frees some disk or memory.
    RefusingWrites(Error),
}

impl Health {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Ready => "ready",
            Self::Loading => "loading",
            Self::Syncing(_) => "syncing",
            Self::Stalled(_) => "stale",
            Self::RefusingWrites(_) => "refusing-writes",
        }
    }

    pub fn is_ready(&self) -> bool {
        matches!(self, Self::Ready)
    }

    /// What `PING` gets in place of `PONG`. While loading or syncing it is admitted like a read.
    pub fn fault(&self) -> Option<&Error> {
        match self {
            Self::Stalled(error) | Self::RefusingWrites(error) => Some(error),
            Self::Syncing(error) => error.as_ref(),
            Self::Ready | Self::Loading => None,
        }
    }
}
