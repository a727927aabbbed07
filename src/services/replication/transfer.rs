//! A snapshot on its way to replicas: a worker encodes one frozen view for all of them, as fast as
//! the slowest reads it. There is no fork and no file.

use std::io::{self, Write};
use std::sync::mpsc::{self, Receiver, SyncSender, TryRecvError};

use super::history::ReplicationId;
use super::peers::Peers;
use crate::client_id::ClientId;
use crate::keyspace::Batch;
use crate::output::Connections;
use crate::rdb::{self, Snapshot};
use crate::resp::{Bulk, SharedBytes};
use crate::workers::{Jobs, Wake};

/// Pieces that the worker may be ahead by.
const PIECES_AHEAD: usize = 8;
/// No more is taken from the worker while a replica has this many bytes unsent.
const WINDOW: usize = 1024 * 1024;

pub struct Transfer {
    pub recipients: Vec<ClientId>,
    pieces: Receiver<Vec<u8>>,
    /// The last write that the view shows.
    shows: Batch,
    /// Whether the last call of `forward` sent anything.
    pub is_flowing: bool,
}

/// How the recipients learn where the snapshot ends.
pub enum End {
    Mark(ReplicationId),
    /// It goes first, so a twin of the view is encoded to find it.
    LengthOf(Snapshot),
}

impl Transfer {
    pub fn start<C>(
        recipients: Vec<ClientId>,
        view: Snapshot,
        end: End,
        peers: &Peers<C>,
        jobs: &Jobs<()>,
    ) -> Self {
        let (shows, options) = (peers.latest, peers.config.into());
        let (sender, pieces) = mpsc::sync_channel(PIECES_AHEAD);
        let pipe = Pipe { sender, wake: jobs.workers.wake.clone() };
        // It fails only if nobody is left to read it. Its end wakes the loop, which finds the pipe shut.
        jobs.run_apart(move || _ = encode(view, end, options, &mut { pipe }));
        Self { recipients, pieces, shows, is_flowing: false }
    }

    /// Passes pieces on while there is room, and says whether the transfer is over.
    pub fn forward(&mut self, net: &mut impl Connections) -> bool {
        self.is_flowing = false;
        loop {
            let traffic = self.recipients.iter().filter_map(|&id| net.traffic(id));
            let Some(unsent) = traffic.map(|it| it.unsent).max() else { return true };
            if unsent >= WINDOW {
                return false;
            }
            let piece = match self.pieces.try_recv() {
                Ok(piece) => SharedBytes::to_send(piece),
                Err(error) => return error == TryRecvError::Disconnected,
            };
            self.is_flowing = true;
            for &id in &self.recipients {
                net.send(id, |output| {
                    output.hold(self.shows);
                    output.reply.chain.push(Bulk::from(&piece));
                    // `WINDOW` bounds the snapshot, and the replica's limit is for the stream.
                    output.counted_from = output.end();
                });
            }
        }
    }
}

fn encode(view: Snapshot, end: End, options: rdb::Options, pipe: &mut Pipe) -> io::Result<()> {
    let (head, tail) = match end {
        End::Mark(mark) => (format!("$EOF:{mark}\r\n"), mark.to_string()),
        End::LengthOf(twin) => {
            let mut tally = Tally(0);
            rdb::write_file(twin, options, &mut tally, &mut |_| {})?;
            (format!("${}\r\n", tally.0), String::new())
        }
    };
    pipe.write_all(head.as_bytes())?;
    rdb::write_file(view, options, pipe, &mut |_| {})?;
    pipe.write_all(tail.as_bytes())
}

struct Pipe {
    sender: SyncSender<Vec<u8>>,
    wake: Wake,
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(WINDOW)];
        self.sender.send(piece.to_vec()).map_err(|_| io::ErrorKind::BrokenPipe)?;
        (self.wake)();
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Tally(usize);

impl Write for Tally {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
