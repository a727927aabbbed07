//! What `min-replicas-to-acknowledge` makes of a command on data.

use crate::resp::Error;

const TAKING_OVER: Error =
    Error::fixed("LOADING This primary is waiting for its replicas to join it");
const TOO_FEW: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Gate {
    #[default]
    Open,
    Wait,
    TakingOver,
    TooFewReplicas,
}

impl Gate {
    #[inline(always)]
    pub fn check(self) -> Result<(), Error> {
        if self == Self::Open { Ok(()) } else { self.check_closed() }
    }

    #[cold]
    fn check_closed(self) -> Result<(), Error> {
        match self {
            Self::Open | Self::Wait => Ok(()),
            Self::TakingOver => Err(TAKING_OVER),
            Self::TooFewReplicas => Err(TOO_FEW),
        }
    }
}

/// Reads are never held up unless writes are.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Gates {
    pub reads: Gate,
    pub writes: Gate,
}
