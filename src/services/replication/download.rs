//! A snapshot from the primary, which a worker loads as it arrives.

use std::sync::Arc;
use std::sync::mpsc::{self, Sender};

use super::framing::Framing;
use super::history::Position;
use crate::client_id::ClientId;
use crate::pages::{ceiling, memory};
use crate::persist::snapshot::{self, LoadError, LoadOptions, Loaded};
use crate::workers::Jobs;

pub struct Download {
    /// Until the last piece has been passed on.
    flow: Option<(Framing, Sender<Vec<u8>>)>,
    pub bytes: usize,
    /// The worker gives up once this is dropped, so that loads do not pile up as links break.
    _interest: Arc<()>,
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
        // It has no bound, so that a slow load does not hold the primary to its frozen view.
        let (sender, pieces) = mpsc::channel();
        let interest = Arc::new(());
        let watched = Arc::downgrade(&interest);
        jobs.run_apart(move || {
            let (before, mut outgrown) = (memory::used(), None);
            let is_wanted = &mut |_| {
                if !ceiling::can_spare(0) {
                    outgrown = Some(memory::used().saturating_sub(before));
                }
                outgrown.is_none() && watched.strong_count() > 0
            };
            let loaded = snapshot::load_arriving(pieces.into_iter(), &options, is_wanted);
            Downloaded { link, position, loaded, outgrown }
        });
        Self { flow: Some((framing, sender)), bytes: 0, _interest: interest }
    }

    /// Takes what belongs to the snapshot from the front of `input`.
    pub fn feed(&mut self, input: &mut &[u8]) {
        let Some((framing, pieces)) = &mut self.flow else { return };
        let (piece, is_last) = framing.take(input);
        self.bytes += piece.len();
        // A worker that has failed is about to say so.
        _ = pieces.send(piece.to_vec());
        if is_last {
            self.flow = None;
        }
    }

    pub fn has_arrived(&self) -> bool {
        self.flow.is_none()
    }
}
