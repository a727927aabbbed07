//! A replica's link to its primary, and what it lacks to follow it.
//!
//! An offset is acknowledged only once it is as safe here as `appendfsync` makes anything.

use super::acks::{Acks, AofProgress};
use super::download::{Download, Downloaded};
use super::epochs::{Epoch, Lead, Member, Message};
use super::handshake::{Greeting, Handshake, HandshakeError, Outcome};
use super::history::Position;
use super::peers::Peers;
use super::replica::SyncRequest;
use super::stream::Stream;
use crate::client_id::ClientId;
use crate::clock::Timestamp;
use crate::output::{Address, Connections, Purpose};
use crate::persist::snapshot::{LoadError, LoadOptions, Outlook};
use crate::resp::Error;
use crate::resp::number::Digits;
use crate::workers::Jobs;

const RETRY_MILLIS: std::ops::Range<i64> = 100..2000;
/// After this many in a row, the damage is taken to be in the primary's data.
const MAX_DAMAGED_SNAPSHOTS: u32 = 5;

/// It is `Stopped` when the primary has sent a command that fails here, so that going on would
/// diverge, or a snapshot that can never be loaded.
#[derive(Default)]
pub enum Link {
    #[default]
    Down,
    Handshake(ClientId, Handshake),
    Snapshot(ClientId, Download),
    Up(ClientId, Acks),
    Stopped(String),
}

/// This server lacks the disk or the memory to apply what its primary sends.
pub struct Stall {
    pub since: Timestamp,
    pub cause: Error,
}

/// What was last found to be lacking, and the bytes of disk and of memory that would do.
pub struct Shortage {
    pub cause: Error,
    pub disk: usize,
    pub memory: usize,
}

#[derive(Default)]
pub struct Upstream {
    pub host: String,
    pub port: u16,
    pub link: Link,
    pub down_since: Option<Timestamp>,
    pub stall: Option<Stall>,
    /// Why the primary's next command or its snapshot cannot be taken. It outlasts the link.
    pub shortage: Option<Shortage>,
    /// The commands of a transaction that has not ended, which are not yet part of history.
    pub unfinished: Vec<u8>,
    pub retry_at: Timestamp,
    failures: u32,
    /// How many damaged snapshots have come since the link was last up.
    damaged_snapshots: u32,
    pub membership: Membership,
}

/// What the primary has told a member on the present link.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Membership {
    #[default]
    None,
    /// It is taking over. It is to hear that this epoch is joined, once that is on disk.
    Gathered(Option<Epoch>),
    Led(Lead),
}

impl Upstream {
    pub fn at((host, port): (String, u16)) -> Self {
        Self { host, port, ..Self::default() }
    }

    /// A link to a member that has been sent `Message::Fetch`, and whose history ends at `end`.
    pub fn for_fetch(id: ClientId, address: (String, u16), end: Lead) -> Self {
        let (link, membership) =
            (Link::Handshake(id, Handshake::after_fetch()), Membership::Led(end));
        Self { link, membership, ..Self::at(address) }
    }

    /// The epoch of the stream that is being applied, once the data is at `offset` within it.
    pub fn lead_reached(&self, offset: u64) -> Option<Lead> {
        let Membership::Led(lead) = self.membership else { return None };
        (self.is_up() && offset >= lead.start).then_some(lead)
    }

    /// The data has come further. Its epoch is stored with the same batch as its offset.
    pub fn reach_epoch(&self, stream: &mut Stream) {
        self.lead_reached(stream.position().offset)
            .into_iter()
            .for_each(|it| stream.epochs.hold(it));
    }

    /// Whether the primary has taken this member in, and has no stream for it yet.
    pub fn is_gathered(&self) -> bool {
        matches!((&self.link, self.membership), (Link::Handshake(..), Membership::Gathered(_)))
    }

    /// Whether the primary is taking this member's later history.
    pub fn is_fetched(&self) -> bool {
        matches!(&self.link, Link::Handshake(_, handshake) if handshake.is_fetched())
    }

    pub fn is_up(&self) -> bool {
        matches!(self.link, Link::Up(..))
    }

    /// Whether the primary's writes are being applied.
    pub fn is_applying(&self) -> bool {
        self.is_up() && self.stall.is_none()
    }

    /// Whether the data is this primary's, as of now or of when the link went down.
    pub fn has_synced(&self) -> bool {
        self.is_up() || self.down_since.is_some() && !matches!(self.link, Link::Stopped(_))
    }

    /// Whether the primary has agreed to a full sync, which is not over.
    pub fn is_syncing(&self) -> bool {
        match &self.link {
            Link::Handshake(_, handshake) => handshake.awaits_snapshot(),
            link => matches!(link, Link::Snapshot(..)),
        }
    }

    /// The bytes of the snapshot so far, while more are to come.
    pub fn bytes_synced(&self) -> Option<usize> {
        match &self.link {
            Link::Snapshot(_, download) => (!download.has_arrived()).then_some(download.bytes),
            _ => self.is_syncing().then_some(0),
        }
    }

    pub fn client(&self) -> Option<ClientId> {
        match self.link {
            Link::Handshake(id, _) | Link::Snapshot(id, _) | Link::Up(id, _) => Some(id),
            Link::Down | Link::Stopped(_) => None,
        }
    }

    /// Offers to resume from `position`. With `is_failover`, asks the other server to take over.
    pub fn connect(
        &mut self,
        position: Option<Position>,
        is_failover: bool,
        member: Option<Member>,
        peers: &mut Peers<impl Connections>,
    ) {
        let (config, net, tls) = (peers.config, &mut *peers.net, peers.config.tls_replication);
        let greeting = Greeting {
            user: &config.masteruser,
            password: &config.masterauth,
            announced_host: &config.replica_announce_ip,
            announced_port: config.announced_port(),
            position,
            is_failover,
            member,
        };
        self.membership = Membership::None;
        let address = Address { host: self.host.clone(), port: self.port, tls };
        let (id, mut requests) = (net.dial(address, Purpose::Replicate), Vec::new());
        self.link = Link::Handshake(id, Handshake::begin(greeting, &mut requests));
        net.send(id, |output| output.reply.raw(&requests));
    }

    /// Takes bytes of the handshake or the snapshot from the front of `data`. Says whether the rest
    /// is the stream, from where this server's stands.
    pub fn receive(
        &mut self,
        data: &mut &[u8],
        stream: &mut Stream,
        downloads: &Jobs<Downloaded>,
        peers: &mut Peers<impl Connections>,
    ) -> Result<bool, HandshakeError> {
        while let Link::Handshake(id, handshake) = &mut self.link {
            let (id, mut requests) = (*id, Vec::new());
            let outcome = handshake.receive(data, &mut requests);
            peers.net.send(id, |output| output.reply.raw(&requests));
            match outcome? {
                None => return Ok(false),
                Some(Outcome::Continue(_)) if !stream.history.has_backlog() => {
                    return Err(HandshakeError::NothingToResume);
                }
                Some(Outcome::Continue(new_id)) => {
                    log::info!("Resuming from the primary at offset {}", stream.position().offset);
                    if new_id.as_ref().is_some_and(|id| *id != stream.position().id) {
                        stream.shift_id(new_id, peers.net);
                    }
                    return Ok(true);
                }
                Some(Outcome::Snapshot(position, framing)) => {
                    let options = LoadOptions::new(peers.config, stream.clock.now());
                    let download = Download::start(id, position, framing, options, downloads);
                    self.link = Link::Snapshot(id, download);
                }
                Some(Outcome::Message(message)) => self.take_message(id, message, stream)?,
            }
        }
        // Also right after the handshake, whose last read may hold the snapshot's first bytes.
        if let Link::Snapshot(_, download) = &mut self.link {
            download.feed(data);
        }
        Ok(false)
    }

    /// A member joins one primary for each epoch, and follows none that is older than it has joined.
    /// An epoch has only one primary that leads, whichever this member joined for it.
    fn take_message(
        &mut self,
        id: ClientId,
        message: Message,
        stream: &mut Stream,
    ) -> Result<(), HandshakeError> {
        let joined = &mut stream.epochs.joined;
        match message {
            Message::Gathering => self.membership = Membership::Gathered(None),
            Message::Join(epoch) if epoch > *joined => {
                *joined = epoch;
                self.membership = Membership::Gathered(Some(epoch));
            }
            Message::Lead(lead) if lead.epoch >= *joined => {
                *joined = lead.epoch;
                self.membership = Membership::Led(lead);
            }
            Message::Join(_) | Message::Lead(_) => return Err(HandshakeError::OldEpoch),
            Message::Fetch(position) => {
                log::info!("The primary takes this server's later history");
                let announced = stream.replicas.announcement(id);
                announced.host = Some(self.host.clone());
                announced.port = self.port;
                announced.capa_eof = true;
                announced.capa_psync2 = true;
                stream.replicas.add(id, "", SyncRequest::Psync(Some(position)));
            }
        }
        Ok(())
    }

    /// Asks for another snapshot only if that may load: each one costs the primary dearly.
    pub fn reject_snapshot(&mut self, error: &LoadError, now: Timestamp) {
        self.damaged_snapshots += u32::from(error.outlook() == Outlook::Doubtful);
        if error.outlook() == Outlook::Hopeless || self.damaged_snapshots >= MAX_DAMAGED_SNAPSHOTS {
            self.stop(format!("the primary's snapshot does not load: {error}"), now);
        }
    }

    /// From here on the link carries the stream, which stands at `offset`.
    pub fn go_live(&mut self, id: ClientId, offset: u64) {
        let is_led = matches!(self.membership, Membership::Led(_));
        let mut acks = if is_led { Acks::unprompted() } else { Acks::default() };
        acks.ask(offset);
        self.link = Link::Up(id, acks);
        self.failures = 0;
        self.damaged_snapshots = 0;
        self.down_since = None;
        self.unfinished.clear();
    }

    pub fn lose_link(&mut self, cause: &str, now: Timestamp) {
        match self.is_fetched() {
            true => log::info!("The primary has ended its fetch, so this server connects again"),
            false => log::warn!("No link to the primary {}:{}: {cause}", self.host, self.port),
        }
        let since = self.stall.as_ref().map_or(now, |stall| stall.since);
        self.down_since = self.down_since.or(self.is_up().then_some(since));
        self.link = Link::Down;
        self.retry_at = now.plus_backoff(RETRY_MILLIS, self.failures);
        self.failures += 1;
    }

    /// Makes no further connection. `cause` follows the word "because".
    pub fn stop(&mut self, cause: String, now: Timestamp) {
        log::error!("Replication has stopped, because {cause}. REPLICAOF starts it again.");
        self.link = Link::Stopped(cause);
        self.down_since = Some(now);
    }

    /// Begins or ends a stall, for the `shortage` or for a disk that takes no write at all.
    pub fn review_stall(&mut self, full_disk: Option<Error>, now: Timestamp) {
        let cause = full_disk.or_else(|| self.shortage.as_ref().map(|it| it.cause.clone()));
        match (&self.stall, &cause) {
            (None, Some(cause)) => log::warn!("The primary's writes cannot be applied: {cause}"),
            (Some(_), None) => log::warn!("The primary's writes can be applied again"),
            _ => {}
        }
        let since = self.stall.as_ref().map_or(now, |stall| stall.since);
        self.stall = cause.map(|cause| Stall { since, cause });
    }

    /// Tells the primary of an epoch that is joined, or what is safe of the stream up to `offset`,
    /// if it is waiting to know or a report `is_due`.
    pub fn acknowledge(
        &mut self,
        offset: u64,
        progress: AofProgress,
        is_due: bool,
        peers: &mut Peers<impl Connections>,
    ) {
        if let (Link::Handshake(id, _), Membership::Gathered(owed)) =
            (&self.link, &mut self.membership)
            && let Some(epoch) = owed.take_if(|_| progress.synced >= Some(peers.latest))
        {
            let words: [&[u8]; 3] = [b"REPLCONF", b"JOINED", &Digits::integer(epoch.0)];
            peers.net.send(*id, |output| output.reply.bulks(words));
        }
        // A primary takes any word from a replica to mean that it is keeping up.
        let (Link::Up(id, acks), None) = (&mut self.link, &self.stall) else { return };
        acks.advance(offset, peers.latest, progress);
        let Some(ack) = acks.take(is_due) else { return };
        let [applied, synced] = [ack.applied, ack.synced].map(Digits::integer);
        let words: [&[u8]; 5] = [b"REPLCONF", b"ACK", &applied, b"FACK", &synced];
        let words = if progress.has_aof { &words[..] } else { &words[..3] };
        peers.net.send(*id, |output| output.reply.bulks(words));
    }

    /// Once a second: shows a primary that this server is alive, until the stream begins. Says
    /// whether the primary has been silent for too long.
    pub fn cron(&self, now: Timestamp, peers: &mut Peers<impl Connections>) -> bool {
        let Some(id) = self.client() else { return false };
        let Some(traffic) = peers.net.traffic(id) else { return false };
        if let Some(bytes) = self.bytes_synced().filter(|_| now.seconds() % 5 == 0) {
            log::info!("Receiving the primary's snapshot: {bytes} bytes so far");
        }
        if self.is_syncing() || self.is_gathered() && !self.is_fetched() {
            peers.net.send(id, |output| output.reply.raw(b"\n"));
        }
        let is_loading = self.is_syncing() && self.bytes_synced().is_none();
        let is_silent = now.seconds_since(traffic.active_at) > peers.config.repl_timeout;
        is_silent && !is_loading && !traffic.is_behind
    }
}
