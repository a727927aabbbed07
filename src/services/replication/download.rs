//! A snapshot from the primary, which a worker loads as it arrives.

use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, OnceLock};

use super::framing::Framing;
use super::history::Position;
use crate::client_id::ClientId;
use crate::pages::{ceiling, memory};
use crate::persist::snapshot::{self, LoadError, LoadOptions, Loaded};
use crate::workers::Jobs;

pub struct Download {
    /// Until the last piece has arrived.
    framing: Option<Framing>,
    /// Until then too, or until there is no memory for a piece.
    pieces: Option<Sender<Vec<u8>>>,
    pub bytes: usize,
    /// The worker gives up once this is dropped, so that loads do not pile up as links break.
    growth: Arc<Growth>,
}

/// The memory that a download takes: for the data that is loaded, and for the pieces that wait.
struct Growth {
    used_before: usize,
    outgrown: OnceLock<usize>,
}

impl Growth {
    /// Once it is false, it stays so.
    fn may_add(&self, bytes: usize) -> bool {
        if !ceiling::can_spare(bytes) {
            _ = self.outgrown.set(memory::used().saturating_sub(self.used_before));
        }
        self.outgrown.get().is_none()
    }
}

/// What became of a download.
pub struct Downloaded {
    pub link: ClientId,
    pub position: Position,
    pub loaded: Result<Loaded, LoadError>,
    /// How much memory it had taken, if there was no more.
    pub outgrown: Option<usize>,
}

impl Download {
    pub fn start(
        link: ClientId,
        position: Position,
        framing: Framing,
        options: LoadOptions,
        jobs: &Jobs<Downloaded>,
    ) -> Self {
        log::info!("Loading a snapshot from the primary");
        // Only memory bounds it, so that a slow load does not hold the primary to its frozen view.
        let (sender, pieces) = mpsc::channel();
        let growth = Arc::new(Growth { used_before: memory::used(), outgrown: OnceLock::new() });
        let watched = Arc::downgrade(&growth);
        jobs.run_apart(move || {
            let is_wanted = &mut |_| watched.upgrade().is_some_and(|growth| growth.may_add(0));
            let loaded = snapshot::load_arriving(pieces.into_iter(), &options, is_wanted);
            let outgrown = watched.upgrade().and_then(|growth| growth.outgrown.get().copied());
            Downloaded { link, position, loaded, outgrown }
        });
        Self { framing: Some(framing), pieces: Some(sender), bytes: 0, growth }
    }

    /// Takes what belongs to the snapshot from the front of `input`.
    pub fn feed(&mut self, input: &mut &[u8]) {
        let Some(framing) = &mut self.framing else { return };
        let (piece, is_last) = framing.take(input);
        self.bytes += piece.len();
        // A worker that is behind would notice too late.
        self.pieces.take_if(|_| !self.growth.may_add(piece.len()));
        if let Some(pieces) = &self.pieces {
            // A worker that has failed is about to say so.
            _ = pieces.send(piece.to_vec());
        }
        if is_last {
            self.framing = None;
            self.pieces = None;
        }
    }

    pub fn has_arrived(&self) -> bool {
        self.framing.is_none()
    }
}
