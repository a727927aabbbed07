//! Loads the data directory, following recovery's plan, and opens the AOF.

use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::clock::Micros;
use crate::config::Config;
use crate::executor::{Busy, ClusterNode, Executor, Io, Pipeline};
use crate::persist::recovery::{self, Plan, Refusal, Sink, State};
use crate::persist::snapshot::{self, LoadOptions};
use crate::persist::{
    AofRecord, AofWriter, Claim, Contents, Disk, DiskError, Ending, Layout, Locks,
};
use crate::persist::{REPORT_EVERY, bookmark};
use crate::services::clients::{Client, Role};
use crate::services::cluster::Record;
use crate::services::replication::StoredPosition;
use crate::workers::Workers;

/// A load that ends sooner than this never shows clients `-LOADING`.
const QUIET_START: Duration = Duration::from_millis(50);
const SERVE_EVERY: Duration = Duration::from_millis(5);

/// Loads what the directory holds, answering clients meanwhile, and starts the AOF's writer. If
/// this fails over the data, no file has been changed.
pub fn load(
    executor: &mut Executor,
    locks: &Locks,
    workers: &Workers,
    random: fastrand::Rng,
    io: Io,
) -> Result<(), String> {
    let (config, disk) = (&*executor.config, locks.disk());
    let (layout, saves, appendonly) =
        (Layout::from(config), !config.save.is_empty(), config.appendonly);
    for (claim, _) in [(Claim::Aof, appendonly), (Claim::Snapshot, saves)].iter().filter(|it| it.1)
    {
        locks.claim(*claim, &layout).map_err(|error| error.to_string())?;
    }
    let (mut writer, handle) =
        AofWriter::new(config, disk.clone(), locks.clone(), random, workers.wake.clone());
    let state =
        State::survey(&**disk, &layout, appendonly).map_err(|it| explain(&it.into(), config))?;
    warn_of_other_data(&**disk, &layout, state);

    let (plan, started) = (state.plan(), executor.clock.read());
    executor.loading.since = Some(started);
    let mut loader = Loader {
        executor,
        io,
        client: Client::new(Role::Aof, Default::default()),
        file: PathBuf::new(),
        plan,
        position: StoredPosition::default(),
        served: Micros(started.0 + QUIET_START.as_micros() as u64),
        reported: started,
    };
    let (source, position) = (loader.follow_plan(&**disk, &mut writer), loader.position);
    executor.loading.since = None;
    if executor.shutdown.is_complete() {
        return Ok(());
    }
    let source = source.map_err(|refusal| explain(&refusal, executor.config))?;
    // Another server that saves under the same name may be writing this file.
    let is_free = || locks.probe(Claim::Snapshot, &layout).is_ok();
    if saves || appendonly && is_free() {
        _ = disk.remove(&layout.temporary_snapshot());
    }
    let keys = executor.keyspace.databases().iter().map(|database| database.len()).sum();
    let seconds = executor.clock.read().since(started).as_secs_f64();
    match plan {
        Plan::StartEmpty => log::info!("There is no data to load"),
        _ if keys == 1 => log::info!("Loaded 1 key from {source:?} in {seconds:.3} seconds"),
        _ => log::info!("Loaded {keys} keys from {source:?} in {seconds:.3} seconds"),
    }

    executor.loading.keys_loaded = keys;
    executor.snapshots.count_from(executor.keyspace.effects.counts.changes);
    let join = workers.runtime.run_aof(writer);
    let join = join.map_err(|error| format!("cannot start a thread for the AOF: {error}"))?;
    executor.aof.attach(handle, join, plan == Plan::LoadAof, &mut executor.keyspace.effects);
    executor.storage().resume(position);
    executor.loading.is_over = true;
    ClusterNode::of(executor).iter_mut().for_each(ClusterNode::end_load);
    executor.storage().end_turn();
    Ok(())
}

fn explain(refusal: &Refusal, config: &Config) -> String {
    match refusal {
        Refusal::Disk(error) if config.appendonly => format!(
            "{error}. The data directory must exist, and be readable and writable by this user. \
             To run without a disk, start with --appendonly no --save \"\"."
        ),
        Refusal::Disk(error) => {
            format!("{error}. The data directory must exist, and be readable by this user.")
        }
        _ => format!(
            "{refusal}. Nothing has been changed. Run 'amberkv check {}' to see what can be saved.",
            config.dir.display().to_string().escape_debug()
        ),
    }
}

/// Says so when the directory holds other data, maybe newer, than what is about to be loaded.
fn warn_of_other_data(disk: &dyn Disk, layout: &Layout, state: State) {
    let aof = if state.has_manifest { layout.aof_directory.clone() } else { layout.single_aof() };
    let snapshot = layout.snapshot();
    let saved = disk.stat(&snapshot).ok().flatten().map(|stat| stat.modified);
    if !state.has_manifest && !state.has_single_aof {
        return;
    }
    if !state.aof_is_on {
        let loaded = if state.has_snapshot {
            format!("Loading {snapshot:?}")
        } else {
            format!("Starting empty, as there is no {snapshot:?}")
        };
        log::warn!(
            "{loaded}. The AOF {aof:?} is ignored because appendonly is no. To load it, start with --appendonly yes."
        );
    } else if recovery::aof_modified(disk, layout).is_ok_and(|written| saved > written) {
        log::warn!(
            "Loading the log {aof:?}, though {snapshot:?} is newer. To load the snapshot instead, \
             stop the server, move the log away and start again."
        );
    }
}

struct Loader<'l, 'a> {
    executor: &'l mut Executor<'a>,
    io: Io<'l>,
    client: Box<Client>,
    /// The file whose commands the client is running. Each starts in database 0.
    file: PathBuf,
    plan: Plan,
    position: StoredPosition,
    served: Micros,
    reported: Micros,
}

impl Loader<'_, '_> {
    /// Returns the path of what was loaded.
    fn follow_plan(&mut self, disk: &dyn Disk, writer: &mut AofWriter) -> Result<PathBuf, Refusal> {
        let layout = &Layout::from(&*self.executor.config);
        let size = |path: &Path| disk.stat(path).ok().flatten().map_or(0, |stat| stat.len);
        let source = match self.plan {
            Plan::RefuseLostManifest => return Err(Refusal::LostManifest(layout.manifest())),
            Plan::StartEmpty => layout.directory.clone(),
            Plan::LoadSnapshot => {
                let path = layout.snapshot();
                self.executor.loading.total_bytes = size(&path);
                self.snapshot(&path, &*disk.read(&path).map_err(DiskError::to("read", &path))?)?;
                path
            }
            Plan::LoadSingleAof => {
                let path = layout.single_aof();
                self.executor.loading.total_bytes = size(&path);
                let ending @ Ending { len, .. } = recovery::read_single_aof(disk, &path, self)?;
                self.accept_ending(&path, ending)?;
                if !ending.excess_is_blank {
                    log::warn!("{path:?} ends in a torn write at offset {len}, which is left out");
                }
                path
            }
            Plan::LoadAof => {
                let manifest = recovery::read_manifest(disk, &layout.manifest())?;
                recovery::check_nothing_is_unlisted(disk, layout, &manifest)?;
                let paths = Vec::from_iter(manifest.parts().map(|part| layout.in_aof(&part.name)));
                self.executor.loading.total_bytes = paths.iter().map(|path| size(path)).sum();
                let ending = recovery::read_aof(disk, layout, &manifest, self)?;
                if let Some((path, ending)) = paths.last().zip(ending) {
                    self.accept_ending(path, ending)?;
                }
                if let Some(fields) = ending.and_then(|it| bookmark::read(disk, layout, it)) {
                    self.position = StoredPosition::in_snapshot(&fields);
                }
                writer.resume(manifest, ending)?;
                return Ok(layout.aof_directory.clone());
            }
        };
        if self.executor.config.appendonly {
            writer.prepare()?;
        }
        Ok(source)
    }

    /// Answers clients if it is time to, and says whether to go on.
    fn pause_for_clients(&mut self) -> bool {
        let (now, loading) = (self.executor.clock.read(), &self.executor.loading);
        if now.since(self.reported) >= REPORT_EVERY {
            self.reported = now;
            log::info!("Loading: {} of {} bytes", loading.loaded_bytes, loading.total_bytes);
        }
        if now.since(self.served) >= SERVE_EVERY {
            self.served = now;
            self.executor.serve_while(Busy::Loading, self.io, Duration::ZERO);
        }
        !self.executor.shutdown.is_complete()
    }

    fn accept_ending(&self, path: &Path, ending: Ending) -> Result<(), Refusal> {
        let is_allowed =
            self.executor.config.aof_load_truncated || self.forgives(ending.excess as usize);
        if ending.excess_is_blank || is_allowed {
            return Ok(());
        }
        let problem = format!("it ends in a torn write at offset {}", ending.len);
        Err(Refusal::unloadable(path, problem + ", and aof-load-truncated is no"))
    }
}

impl Sink for Loader<'_, '_> {
    fn snapshot(&mut self, path: &Path, contents: &dyn Contents) -> Result<usize, Refusal> {
        let (config, now) = (&*self.executor.config, self.executor.clock.read().timestamp());
        let stands_alone = self.plan == Plan::LoadSnapshot && config.replicaof.is_none();
        let mut options = LoadOptions::new(config, now);
        options.drop_expired_before = stands_alone.then_some(now);
        let loaded = snapshot::load(contents, &options, &mut |offset| {
            self.executor.loading.loaded_bytes = offset as u64;
            self.pause_for_clients()
        });
        let loaded = loaded.map_err(|error| Refusal::unloadable(path, error))?;
        let installed = self.executor.scripts.install_libraries(&loaded.libraries);
        installed.map_err(|error| Refusal::unloadable(path, error))?;
        self.executor.keyspace.install(loaded.databases);
        let record = Record::in_snapshot(&loaded.aux_fields);
        self.executor
            .cluster
            .iter_mut()
            .for_each(|cluster| cluster.recording().load(record.clone()));
        self.executor.loading.keys_expired = loaded.expired;
        if self.plan == Plan::LoadSnapshot && loaded.expired == 0 {
            self.position = StoredPosition::in_snapshot(&loaded.aux_fields);
        }
        Ok(loaded.len)
    }

    fn forgives(&self, bytes: usize) -> bool {
        (1..=self.executor.config.aof_load_corrupt_tail_max_size).contains(&(bytes as u64))
    }

    fn commands(&mut self, path: &Path, record: &AofRecord) -> Result<(), Refusal> {
        if self.file.as_os_str() != path.as_os_str() {
            self.file = path.to_owned();
            self.client.session.db = Default::default();
        }
        let pipeline =
            &mut Pipeline { executor: self.executor, client: &mut self.client, io: self.io };
        let offset = record.offset + pipeline.run(record.commands);
        if let Some(error) = &self.client.failure {
            return Err(Refusal::bad_command(
                path,
                offset,
                crate::logging::user_data(error.text()),
            ));
        }
        let is_in_multi = self.client.session.transaction.is_some();
        if offset < record.offset + record.commands.len() || is_in_multi {
            return Err(Refusal::bad_command(path, offset, "it is unfinished"));
        }
        self.position.take_record(record.aux_fields, record.commands, self.executor.config);
        self.executor.loading.loaded_bytes += record.commands.len() as u64;
        if self.pause_for_clients() { Ok(()) } else { Err(Refusal::Interrupted) }
    }
}
