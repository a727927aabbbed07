//! A full sync: a worker encodes one frozen view for all the replicas that are waiting, as fast as
//! the slowest of them reads it. There is no fork and no file.

use std::io::{self, Write};
use std::sync::mpsc::{self, Receiver, SyncSender, TryRecvError};

use super::super::{Engine, Wake, storage};
use super::primary::{self, Replica, Stage};
use crate::client_id::ClientId;
use crate::keyspace::Batch;
use crate::rdb::{self, Snapshot};
use crate::replication::{Position, ReplicationId};
use crate::resp::{Bulk, SharedBytes};
use crate::services::clients::Closing;

/// Pieces that the worker may be ahead by.
const PIECES_AHEAD: usize = 8;
/// No more is taken from the worker while a replica has this many bytes unsent.
const WINDOW: usize = 1024 * 1024;

pub struct Transfer {
    recipients: Vec<ClientId>,
    pieces: Receiver<Vec<u8>>,
    /// The last write that the view shows.
    shows: Batch,
    pub is_flowing: bool,
}

/// The journal must be sealed.
pub(super) fn advance(engine: &mut Engine) {
    if let Some(transfer) = engine.replication.replicas.transfer.take().or_else(|| start(engine)) {
        engine.replication.replicas.transfer = forward(engine, transfer);
    }
}

fn start(engine: &mut Engine) -> Option<Transfer> {
    let is_waiting = |replica: &Replica| replica.stage == Stage::AwaitingSnapshot;
    let first = engine.replication.replicas.iter().find(|replica| is_waiting(replica))?;
    let waited = engine.clock.now().seconds_since(first.heard_at);
    let waiting = engine.replication.replicas.iter().filter(|replica| is_waiting(replica)).count();
    let are_enough = (1..=waiting).contains(&engine.config.repl_diskless_sync_max_replicas);
    if waited < engine.config.repl_diskless_sync_delay
        && !are_enough
        && !first.announced.wants_snapshot_only
    {
        return None;
    }
    let form = |replica: &Replica| {
        (replica.announced.reads_end_marks, replica.announced.wants_functions_only)
    };
    let (has_mark, functions_only) = form(first);
    engine.replication.history.start_recording();
    super::connect_journal(engine);
    let Position { id, offset } = engine.replication.history.position.clone();
    let mut recipients = Vec::new();
    for (&client, replica) in &mut engine.replication.replicas.all {
        if is_waiting(replica) && form(replica) == (has_mark, functions_only) {
            (replica.stage, replica.heard_at) = (Stage::ReceivingSnapshot, engine.clock.now());
            recipients.push((client, replica.is_old));
        }
    }
    for (client, _) in recipients.iter().filter(|(_, is_old)| !is_old) {
        primary::send(engine, *client, format!("+FULLRESYNC {id} {offset}\r\n").as_bytes());
    }
    let view = || {
        let mut view = storage::freeze(engine);
        view.databases.retain(|_| !functions_only);
        view
    };
    let (view, twin) = (view(), (!has_mark).then(view));
    let (mark, options) =
        (ReplicationId::random(&mut engine.random), rdb::Options::from(&engine.config));
    let (sender, pieces) = mpsc::sync_channel(PIECES_AHEAD);
    let pipe = Pipe { sender, wake: engine.workers.0.workers.wake.clone() };
    // It fails only if nobody is left to read it. Its end wakes the loop, which finds the pipe shut.
    let work = move || _ = encode(view, twin, &mark, options, &mut { pipe });
    engine.workers.run_apart(work, |_, ()| {});
    Some(Transfer {
        recipients: recipients.into_iter().map(|(id, _)| id).collect(),
        pieces,
        shows: engine.keyspace.effects.unsynced.latest(),
        is_flowing: false,
    })
}

/// A reader that knows no end marks needs the length first, so a `twin` view is encoded to find it.
fn encode(
    view: Snapshot,
    twin: Option<Snapshot>,
    mark: &ReplicationId,
    options: rdb::Options,
    pipe: &mut Pipe,
) -> io::Result<()> {
    let Some(twin) = twin else {
        pipe.write_all(format!("$EOF:{mark}\r\n").as_bytes())?;
        rdb::write_file(view, options, pipe, &mut |_| {})?;
        return pipe.write_all(mark.to_string().as_bytes());
    };
    let mut tally = Tally(0);
    rdb::write_file(twin, options, &mut tally, &mut |_| {})?;
    pipe.write_all(format!("${}\r\n", tally.0).as_bytes())?;
    rdb::write_file(view, options, pipe, &mut |_| {})
}

/// Passes pieces on while there is room, and returns the transfer unless it is over.
fn forward(engine: &mut Engine, mut transfer: Transfer) -> Option<Transfer> {
    transfer.recipients.retain(|id| engine.replication.replicas.all.contains_key(id));
    transfer.is_flowing = false;
    loop {
        let unsent = transfer
            .recipients
            .iter()
            .filter_map(|&id| Some(engine.clients.slots.get(id)?.output.unsent()));
        if unsent.max()? >= WINDOW {
            return Some(transfer);
        }
        let piece = match transfer.pieces.try_recv() {
            Ok(piece) => piece,
            Err(TryRecvError::Empty) => return Some(transfer),
            Err(TryRecvError::Disconnected) => {
                transfer.recipients.into_iter().for_each(|id| finish(engine, id));
                return None;
            }
        };
        transfer.is_flowing = true;
        let piece = SharedBytes::to_send(piece);
        for &id in &transfer.recipients {
            primary::send_after(engine, id, transfer.shows, |output| {
                output.reply.chain.push(Bulk::from(&piece));
                // `WINDOW` bounds the snapshot, and the replica's limit is for the stream.
                output.counted_from = output.end();
            });
            if let Some(replica) = engine.replication.replicas.all.get_mut(&id) {
                replica.heard_at = engine.clock.now();
            }
        }
    }
}

fn finish(engine: &mut Engine, id: ClientId) {
    let (Some(replica), Some(client)) =
        (engine.replication.replicas.all.get_mut(&id), engine.clients.slots.get_mut(id))
    else {
        return;
    };
    if replica.announced.wants_snapshot_only {
        client.closing = Closing::AfterOutput;
    } else if replica.announced.reads_end_marks {
        replica.stage = Stage::LoadingSnapshot;
    } else {
        replica.stage = Stage::Loaded;
    }
    engine.clients.slots.flush_soon(id);
    (engine.workers.0.workers.wake)();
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
