//! Clients write while snapshots and rewrites run, the disk fails and fills, descriptors run out,
//! files are taken away, and the power is cut at any operation, also during recovery. After each
//! restart the data must equal a prefix of history that holds every write that any reply or message
//! has shown. No client may hang, and only a failed sync may stop the server.
//!
//! `AMBERKV_CUTS` sets the number of power cuts, and `AMBERKV_SEED` the first seed.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use fastrand::Rng;

use super::disk::{FRAIL_SECTOR, Faults};
use super::meddling::meddle;
use super::workload::Requests;
use super::{Contents, FakeDisk, Machine, config, setting};
use crate::client_id::ClientId;
use crate::clock::Micros;
use crate::config::{Config, EventClasses, Fsync};
use crate::keyspace::{Batch, DbIndex};
use crate::services::clients::Wait;

const LIVES_PER_SEED: usize = 12;
/// How far apart the writes that `everysec` loses may lie: its second, and one pause of ours.
const EVERYSEC_MICROS: u64 = 1_000_000 + LONGEST_PAUSE.as_micros() as u64;
const LONGEST_PAUSE: Duration = Duration::from_millis(300);

/// A safeguard to leave out, to show that the simulation notices.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Without {
    Nothing,
    FileSync,
    DirectorySync,
    HoldingReplies,
    NoticingShortages,
    RefusingStuckReplies,
    VerifyingFiles,
    PaddingSectors,
    SyncBeforeEmptying,
}

struct Observer {
    id: ClientId,
    /// The keys that its request in progress will show.
    asking: Option<Vec<Vec<u8>>>,
    /// Bytes of output so far, and for each part that has yet to be received, where it ends
    /// and the last state of history that it shows.
    produced: u64,
    promises: VecDeque<(u64, usize)>,
}

/// One run of the server, from a start to a crash.
struct Life<'a> {
    machine: Machine,
    disk: &'a FakeDisk,
    random: &'a mut Rng,
    without: Without,
    /// The last one only listens to notifications.
    clients: Vec<Observer>,
    /// The data after each unit that changed it, and when that was.
    history: Vec<(Contents, Micros)>,
    last_change: BTreeMap<(DbIndex, Vec<u8>), usize>,
    /// Recovery may not go back before this state.
    floor: usize,
    /// The last state before files were destroyed. Until a later one has been shown, or the server
    /// has had time to notice, nothing can be asked of a restart.
    destroyed_at: Option<usize>,
}

impl Life<'_> {
    fn run(&mut self) -> Result<(), String> {
        for _ in 0..self.random.usize(1..120) {
            if self.disk.has_stopped() || self.machine.has_failed() {
                break;
            }
            self.step();
            self.observe();
            if !self.disk.has_stopped() {
                self.receive();
            }
        }
        match self.random.u8(..8) {
            _ if self.disk.has_stopped() || self.machine.has_failed() => {}
            0 => self.machine.close(),
            1 => self.require_every_reply(true)?,
            2 => self.require_every_reply(false)?,
            _ => {}
        }
        let is_unfounded = self.machine.has_failed() && !self.disk.state().has_failed_a_sync;
        if is_unfounded { Err("stopped, though no sync has failed".into()) } else { Ok(()) }
    }

    /// Nobody may be left waiting, whether or not the disk gets room and descriptors again.
    fn require_every_reply(&mut self, is_mended: bool) -> Result<(), String> {
        let mut faults = Faults { stop_after: None, error_odds: None, ..self.disk.state().faults };
        if is_mended {
            faults.is_full = false;
            faults.descriptors_left = None;
        }
        self.disk.state().faults = faults;
        for _ in 0..24 {
            self.turn(LONGEST_PAUSE);
            self.observe();
            (0..4).for_each(|_| self.machine.parts.run_job(0));
            self.machine.parts.step_writer();
            self.receive();
        }
        if self.machine.has_failed() {
            return Ok(());
        }
        let server = self.machine.executor();
        if is_mended && server.config.appendonly {
            self.destroyed_at = None;
            if !server.aof.is_complete() || server.aof.refusal().is_some() {
                return Err("refuses writes on a sound disk".into());
            }
        }
        let is_answered = |client: &Observer| {
            client.asking.is_none()
                && server.clients.slots.get(client.id).unwrap().output.unsent() == 0
        };
        if self.clients.iter().all(is_answered) { Ok(()) } else { Err("hangs".into()) }
    }

    fn turn(&mut self, pause: Duration) {
        if self.without == Without::RefusingStuckReplies {
            self.machine.executor().aof.forget_being_stuck();
        }
        self.machine.turn(pause);
    }

    fn step(&mut self) {
        let pause = [Duration::from_micros(50), Duration::from_millis(5), LONGEST_PAUSE];
        match self.random.u16(..400) {
            0..176 => self.request(),
            176..284 => {
                let pause = pause[self.random.usize(..8) / 3 % 3];
                self.turn(pause);
            }
            284..356 => self.machine.parts.step_writer(),
            356..387 => self.machine.parts.run_job(self.random.usize(..)),
            387..395 => {
                let faults = &mut self.disk.state().faults;
                let may_fill = faults.error_odds.is_some() || faults.cannot_reserve;
                faults.is_full = !faults.is_full && may_fill;
            }
            395..399 => {
                let left = &mut self.disk.state().faults.descriptors_left;
                *left = left.is_none().then(|| self.random.u32(..12));
            }
            _ => {
                if meddle(self.disk, &(&*self.machine.executor().config).into(), self.random) {
                    self.destroyed_at = Some(self.history.len() - 1);
                }
            }
        }
    }

    fn request(&mut self) {
        const CHORES: &[&[&str]] = &[
            &["BGREWRITEAOF"],
            &["BGREWRITEAOF"],
            &["BGSAVE"],
            &["CONFIG SET appendonly yes", "BGSAVE", "CONFIG SET appendonly no"],
            &["SELECT 0"],
            &["SELECT 1"],
            &["MULTI", "INCR @n", "BGREWRITEAOF", "INCR @n", "EXEC"],
            &["CONFIG SET appendonly no"],
            &["CONFIG SET appendonly yes"],
            &["MULTI", "INCR @n", "CONFIG SET appendonly yes", "INCR @n", "EXEC"],
        ];
        // With one writer held back at a time, the order of history is known.
        let may_write = self.clients.iter().all(|client| client.asking.is_none());
        let requests = match self.random.u8(..20) {
            0..2 if may_write => {
                let chore = CHORES[self.random.usize(..CHORES.len())];
                Requests::of(self.random, chore)
            }
            2..15 if may_write => Requests::write(self.random),
            _ => Requests::read(self.random),
        };
        let index = self.random.usize(..self.clients.len() - 1);
        if self.clients[index].asking.is_none() {
            self.clients[index].asking = Some(requests.shown);
            self.machine.send(self.clients[index].id, &requests.bytes);
        }
    }

    /// Extends history, and remembers what each new reply would show of it.
    fn observe(&mut self) {
        let (contents, server) = (self.machine.contents(), self.machine.executor());
        let (now, latest) = (server.clock.micros(), self.history.len());
        let (previous, _) = &self.history[latest - 1];
        let changed = previous.differences(&contents, server.keyspace.now.max(now.timestamp()));
        let has_changed = !changed.is_empty();
        if has_changed {
            self.history.push((contents, now));
            self.last_change.extend(changed.into_iter().map(|key| (key, latest)));
        }
        if !server.config.appendonly {
            // Nothing is promised, and what was is no longer owed.
            self.last_change.clear();
            self.clients.iter_mut().for_each(|client| client.promises.clear());
        }
        for observer in &mut self.clients {
            let client = server.clients.slots.get(observer.id).unwrap();
            let is_waiting = matches!(client.wait, Some(Wait::Postponed)) || client.is_queued();
            let asked = observer.asking.take_if(|_| !is_waiting);
            let produced = client.output.end();
            let pieces = client.output.reply.chain.pieces(produced);
            let unsent: Vec<u8> = pieces.flat_map(|piece| piece.bytes().to_vec()).collect();
            let before = std::mem::replace(&mut observer.produced, produced);
            if memchr::memmem::find(&unsent, b"is not on disk").is_some() {
                // Errors have taken the place of the replies that were held.
                observer.promises.clear();
                continue;
            }
            let fresh = (produced - before) as usize;
            let reply = &unsent[unsent.len() - fresh..];
            let has = |text: &str| memchr::memmem::find(reply, text.as_bytes()).is_some();
            assert!(!has("unknown command") && !has("syntax error"), "{}", reply.escape_ascii());
            // These are refused before any key is looked at.
            let was_refused = has("MISCONF") || has("EXECABORT") || has("objects are the same");
            let keys = asked.into_iter().flatten().filter(|_| !was_refused);
            let changes = keys.filter_map(|key| self.last_change.get(&(client.session.db, key)));
            let shown = if has_changed { latest } else { changes.max().copied().unwrap_or(0) };
            if fresh > 0 && server.config.appendonly {
                observer.promises.push_back((produced, shown));
            }
        }
    }

    fn receive(&mut self) {
        if self.without == Without::HoldingReplies {
            self.machine.executor().keyspace.effects.unsynced.store(Batch(u64::MAX));
        }
        for observer in &mut self.clients {
            self.machine.receive(observer.id);
            let server = self.machine.executor();
            let received = server.clients.slots.get(observer.id).unwrap().activity.bytes_sent;
            while let Some((_, shown)) = observer.promises.pop_front_if(|it| it.0 <= received) {
                self.floor = self.floor.max(shown);
            }
        }
    }
}

struct Simulation {
    random: Rng,
    disk: FakeDisk,
    config: Config,
    without: Without,
    is_frail: bool,
    /// The states that a restart may come back to.
    allowed: Vec<Contents>,
    cuts: usize,
}

impl Simulation {
    fn new(seed: u64, without: Without) -> Self {
        let (mut random, mut config) = (Rng::with_seed(seed), config());
        config.appendfsync =
            [Fsync::Everysec, Fsync::No].get(random.usize(..10)).copied().unwrap_or(Fsync::Always);
        config.auto_aof_rewrite_min_size = [2000, 1 << 30][random.usize(..2)];
        config.aof_history_size = [0, 0, 3000][random.usize(..3)];
        config.notify_keyspace_events = EventClasses::all() - EventClasses::KEY_MISS;
        // Small limits, so that values are paged too.
        config.hash_max_listpack_entries = 3;
        config.set_max_listpack_entries = 3;
        config.zset_max_listpack_entries = 3;
        config.stream_node_max_entries = 2;
        config.list_max_listpack_size = 3;
        let is_frail = config.appendfsync == Fsync::Always && random.u8(..4) == 0;
        if is_frail && without != Without::PaddingSectors {
            config.aof_sector_size = FRAIL_SECTOR as u64;
        }
        let disk = FakeDisk::new(&config.dir, seed);
        disk.state().now = Micros(1_800_000_000_000_000);
        let allowed = vec![Contents::default()];
        Self { random, disk, config, without, is_frail, allowed, cuts: 0 }
    }

    fn arm(&mut self, stop_odds: u8, longest: u32) {
        let mut state = self.disk.state();
        state.now.0 += self.random.u64(1..200_000);
        state.has_failed_a_sync = false;
        state.faults = Faults {
            stop_after: (self.random.u8(..stop_odds) == 0).then(|| self.random.u32(..longest)),
            error_odds: (self.random.u8(..3) == 0).then(|| self.random.u32(10..200)),
            is_full: false,
            cannot_reserve: self.random.u8(..4) == 0,
            descriptors_left: None,
            is_frail: self.is_frail,
            skips_file_syncs: self.without == Without::FileSync,
            skips_directory_syncs: self.without == Without::DirectorySync,
            hides_shortages: self.without == Without::NoticingShortages,
            skips_sync_before_emptying: self.without == Without::SyncBeforeEmptying,
            hides_meddling: self.without == Without::VerifyingFiles,
        };
    }

    /// Usually the power goes. Otherwise only the process does, and its unsynced writes linger.
    fn crash(&mut self) -> Result<(), String> {
        if self.random.u8(..5) > 0 {
            self.disk.cut_power();
            self.cuts += 1;
        }
        self.disk.find_disposed().map_or(Ok(()), |path| Err(format!("emptied {path:?} too soon")))
    }

    fn restart(&mut self) -> Result<Machine, String> {
        loop {
            self.arm(3, 40);
            let faults = self.disk.state().faults;
            let is_faulty = faults.stop_after.is_some() || faults.error_odds.is_some();
            match Machine::start(self.config.clone(), &self.disk, self.random.u64(..)) {
                Ok(machine) if !self.disk.has_stopped() => return Ok(machine),
                Err(refusal) if !is_faulty => return Err(format!("refused to start: {refusal}")),
                _ => self.crash()?,
            }
        }
    }

    fn live_once(&mut self) -> Result<(), String> {
        let mut machine = self.restart()?;
        let (recovered, now) = (machine.contents(), machine.parts.clock.micros());
        let matches = |state: &Contents| state.differences(&recovered, now.timestamp()).is_empty();
        if !self.allowed.iter().any(matches) {
            return Err(format!("recovered {recovered:?}\nbut allowed only {:#?}", self.allowed));
        }
        self.arm(2, 100);
        let clients: Vec<_> = (0..4).map(|_| machine.connect()).collect();
        let observer = |&id| Observer { id, asking: None, produced: 0, promises: VecDeque::new() };
        machine.send(clients[3], b"PSUBSCRIBE __keyevent@*\r\n");
        let mut life = Life {
            machine,
            disk: &self.disk,
            random: &mut self.random,
            without: self.without,
            clients: clients.iter().map(observer).collect(),
            history: vec![(recovered, now)],
            last_change: BTreeMap::new(),
            floor: 0,
            destroyed_at: None,
        };
        life.observe();
        life.run()?;
        let Life { history, floor, destroyed_at, .. } = life;
        if destroyed_at.is_some_and(|state| floor <= state) {
            // The operator starts again with nothing.
            self.disk.state().faults.hides_meddling = false;
            self.disk.state().remove_behind_back(&self.config.dir);
            self.allowed = vec![Contents::default()];
            return Ok(());
        }
        let is_old = |(_, time): &(_, Micros)| time.0 + EVERYSEC_MICROS < history[floor].1.0;
        let floor = match self.config.appendfsync {
            Fsync::Always => floor,
            Fsync::Everysec => history.iter().rposition(is_old).unwrap_or(0),
            Fsync::No => 0,
        };
        self.allowed = history.into_iter().skip(floor).map(|(state, _)| state).collect();
        self.crash()
    }
}

/// Simulates one seed after another, until that many power cuts have been survived.
fn survive(cuts: u64, without: Without) -> Result<(), String> {
    let (mut seed, mut survived) = (setting("AMBERKV_SEED", 1), 0);
    while survived < cuts {
        let run = || {
            let mut simulation = Simulation::new(seed, without);
            (0..LIVES_PER_SEED).try_for_each(|_| simulation.live_once()).map(|()| simulation.cuts)
        };
        let outcome = std::panic::catch_unwind(run).unwrap_or(Err("panicked".into()));
        survived +=
            outcome.map_err(|fault| format!("{fault}\nAMBERKV_SEED={seed} replays this"))? as u64;
        seed += 1;
    }
    Ok(())
}

#[test]
fn nothing_that_was_shown_is_lost_to_a_power_cut() {
    let cuts = setting("AMBERKV_CUTS", 2000);
    survive(cuts, Without::Nothing).unwrap_or_else(|fault| panic!("{fault}"));
    println!("survived {cuts} power cuts");
}

#[test]
fn nothing_is_acknowledged_after_a_failed_sync() {
    let config = Config { appendfsync: Fsync::Everysec, ..config() };
    let disk = FakeDisk::new(&config.dir, 1);
    let mut machine = Machine::start(config, &disk, 1).unwrap();
    let client = machine.connect();
    // The first write is synced with the base. The second is left for the sync that will fail.
    assert_eq!(machine.call(client, b"SET a 1\r\n"), b"+OK\r\n");
    assert_eq!(machine.call(client, b"SET b 1\r\n"), b"+OK\r\n");
    machine.turn(Duration::from_millis(600));
    machine.send(client, b"SET c 1\r\n");
    disk.state().faults.stop_after = Some(0);
    machine.parts.step_writer();
    machine.turn(Duration::ZERO);
    assert!(machine.has_failed());
    machine.close();
    assert_eq!(machine.receive(client), b"");
}

#[test]
fn the_simulation_catches_each_missing_safeguard() {
    const LOSS: &[&str] = &["recovered", "refused to start"];
    for (without, symptoms) in [
        (Without::FileSync, LOSS),
        (Without::DirectorySync, &["recovered", "refused to start", "emptied"]),
        (Without::HoldingReplies, LOSS),
        (Without::NoticingShortages, &["recovered", "refused to start", "emptied"]),
        (Without::RefusingStuckReplies, &["hangs"]),
        (Without::VerifyingFiles, LOSS),
        (Without::PaddingSectors, LOSS),
        (Without::SyncBeforeEmptying, &["emptied"]),
    ] {
        let fault = survive(3000, without).expect_err(&format!("{without:?} went unnoticed"));
        assert!(symptoms.iter().any(|symptom| fault.starts_with(symptom)), "{without:?}: {fault}");
    }
}
