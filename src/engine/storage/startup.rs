//! Loads the data directory, following recovery's plan, and opens the log.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::super::call::Context;
use super::super::{Engine, Host, Interlude, pipeline, replication, shutdown};
use crate::clock::Micros;
use crate::config::Config;
use crate::persist::REPORT_EVERY;
use crate::persist::recovery::{self, Plan, Refusal, Sink, State};
use crate::persist::snapshot::{self, LoadOptions};
use crate::persist::{AofRecord, bookmark};
use crate::persist::{AofWriter, Claim, Contents, Disk, DiskError, Ending, Layout, Locks};
use crate::services::clients::{Client, Role};

/// A load that ends sooner than this never shows clients `-LOADING`.
const QUIET_START: Duration = Duration::from_millis(50);
const SERVE_EVERY: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct Loading {
    /// When the load that is under way began.
    pub since: Option<Micros>,
    pub total_bytes: u64,
    pub loaded_bytes: u64,
    pub keys_loaded: usize,
    pub keys_expired: usize,
    /// The notes that were stored with the data, if they are true of what was loaded.
    aux_fields: Vec<(Vec<u8>, Vec<u8>)>,
}

/// Loads what the directory holds, answering clients meanwhile, and starts the log's writer. If
/// this fails over the data, no file has been changed.
pub fn open(engine: &mut Engine, host: &mut dyn Host) -> Result<(), String> {
    let (locks, layout) = (engine.storage.locks.clone(), super::layout(engine));
    let saves = !engine.config.save.is_empty();
    let claims = [(Claim::Aof, engine.config.appendonly), (Claim::Snapshot, saves)];
    for (claim, _) in claims.into_iter().filter(|(_, is_needed)| *is_needed) {
        locks.claim(claim, &layout).map_err(|error| error.to_string())?;
    }
    let (disk, wake) = (engine.storage.locks.disk().clone(), engine.workers.0.workers.wake.clone());
    let (mut writer, handle) =
        AofWriter::new(&engine.config, disk, locks.clone(), engine.random.fork(), wake);
    let started = engine.clock.read();
    engine.storage.loading.since = Some(started);
    let loaded = load(engine, host, &mut writer);
    engine.storage.loading.since = None;
    if shutdown::is_complete(engine) {
        return Ok(());
    }
    let (plan, source) = loaded.map_err(|refusal| explain(&refusal, &engine.config))?;
    // Another server that saves under the same name may be writing this file.
    if saves || engine.config.appendonly && is_free(engine.storage.locks.disk(), &layout) {
        _ = engine.storage.locks.disk().remove(&layout.temporary_snapshot());
    }
    let keys = engine.keyspace.databases().iter().map(|database| database.len()).sum();
    let seconds = engine.clock.read().since(started).as_secs_f64();
    match plan {
        Plan::StartEmpty => ::log::info!("There is no data to load"),
        _ if keys == 1 => ::log::info!("Loaded 1 key from {source:?} in {seconds:.3} seconds"),
        _ => ::log::info!("Loaded {keys} keys from {source:?} in {seconds:.3} seconds"),
    }
    engine.storage.loading.keys_loaded = keys;
    engine.storage.snapshots.count_from(engine.keyspace.effects.counts.changes);
    let running = engine.workers.0.workers.runtime.run_aof(writer);
    let join = running.map_err(|error| format!("cannot start a thread for the log: {error}"))?;
    engine.clock.read();
    engine.storage.log.attach(handle, join, plan == Plan::LoadAof, &mut engine.keyspace.effects);
    let aux_fields = std::mem::take(&mut engine.storage.loading.aux_fields);
    replication::start(engine, &aux_fields);
    super::end_turn(engine);
    Ok(())
}

fn is_free(disk: &Arc<dyn Disk>, layout: &Layout) -> bool {
    Locks::new(disk.clone()).claim(Claim::Snapshot, layout).is_ok()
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

fn load(
    engine: &mut Engine,
    host: &mut dyn Host,
    writer: &mut AofWriter,
) -> Result<(Plan, PathBuf), Refusal> {
    let (disk, layout) = (engine.storage.locks.disk().clone(), super::layout(engine));
    let (disk, aof_is_on) = (&*disk, engine.config.appendonly);
    let state = State::survey(disk, &layout, aof_is_on)?;
    let (plan, now) = (state.plan(), engine.clock.read());
    warn_of_other_data(engine, &layout, state);
    let size = |path: &Path| disk.stat(path).ok().flatten().map_or(0, |stat| stat.len);
    let client = *Client::new(Role::Aof, Default::default());
    let mut loader = Loader {
        engine,
        host,
        client,
        file: PathBuf::new(),
        plan,
        served: Micros(now.0 + QUIET_START.as_micros() as u64),
        reported: now,
    };
    let source = match plan {
        Plan::RefuseLostManifest => return Err(Refusal::LostManifest(layout.manifest())),
        Plan::StartEmpty => layout.directory.clone(),
        Plan::LoadSnapshot => {
            let path = layout.snapshot();
            loader.engine.storage.loading.total_bytes = size(&path);
            loader.snapshot(&path, &*disk.read(&path).map_err(DiskError::to("read", &path))?)?;
            path
        }
        Plan::LoadSingleAof => {
            let path = layout.single_aof();
            loader.engine.storage.loading.total_bytes = size(&path);
            let ending = recovery::read_single_aof(disk, &path, &mut loader)?;
            loader.accept_ending(&path, ending)?;
            if !ending.excess_is_blank {
                ::log::warn!(
                    "{path:?} ends in a torn write at offset {}, which is left out",
                    ending.len
                );
            }
            path
        }
        Plan::LoadAof => {
            let manifest = recovery::read_manifest(disk, &layout.manifest())?;
            recovery::check_nothing_is_unlisted(disk, &layout, &manifest)?;
            let paths: Vec<_> = manifest.parts().map(|part| layout.in_aof(&part.name)).collect();
            loader.engine.storage.loading.total_bytes = paths.iter().map(|path| size(path)).sum();
            let ending = recovery::read_aof(disk, &layout, &manifest, &mut loader)?;
            paths
                .last()
                .zip(ending)
                .map_or(Ok(()), |(path, ending)| loader.accept_ending(path, ending))?;
            let end = ending.and_then(|ending| Some((ending.salt?, ending.len)));
            loader.engine.storage.loading.aux_fields =
                end.and_then(|end| bookmark::read(disk, &layout, end)).unwrap_or_default();
            writer.resume(manifest, ending)?;
            layout.aof_directory.clone()
        }
    };
    if aof_is_on && plan != Plan::LoadAof {
        writer.prepare()?;
    }
    Ok((plan, source))
}

/// Says so when the directory holds other data, maybe newer, than what is about to be loaded.
fn warn_of_other_data(engine: &Engine, layout: &Layout, state: State) {
    let disk = &**engine.storage.locks.disk();
    let log = if state.has_manifest { layout.aof_directory.clone() } else { layout.single_aof() };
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
        ::log::warn!(
            "{loaded}. The log {log:?} is ignored because appendonly is no. To load it, start with --appendonly yes."
        );
    } else if recovery::aof_modified(disk, layout).is_ok_and(|written| saved > written) {
        ::log::warn!(
            "Loading the log {log:?}, though {snapshot:?} is newer. To load the snapshot instead, \
             stop the server, move the log away and start again."
        );
    }
}

struct Loader<'a> {
    engine: &'a mut Engine,
    host: &'a mut dyn Host,
    client: Client,
    /// The file whose commands the client is running. Each starts in database 0.
    file: PathBuf,
    plan: Plan,
    served: Micros,
    reported: Micros,
}

impl Loader<'_> {
    /// Answers clients if it is time to, and says whether to go on.
    fn pause_for_clients(&mut self) -> bool {
        let (now, loading) = (self.engine.clock.read(), &self.engine.storage.loading);
        if now.since(self.reported) >= REPORT_EVERY {
            self.reported = now;
            ::log::info!("Loading: {} of {} bytes", loading.loaded_bytes, loading.total_bytes);
        }
        if now.since(self.served) >= SERVE_EVERY {
            self.served = now;
            self.engine.interlude(Interlude::Loading, self.host, Duration::ZERO);
        }
        !shutdown::is_complete(self.engine)
    }

    fn accept_ending(&self, path: &Path, ending: Ending) -> Result<(), Refusal> {
        if ending.excess_is_blank || self.engine.config.aof_load_truncated {
            return Ok(());
        }
        let problem = format!(
            "it ends in a torn write at offset {}, and aof-load-truncated is no",
            ending.len
        );
        Err(Refusal::unloadable(path, problem))
    }
}

impl Sink for Loader<'_> {
    fn snapshot(&mut self, path: &Path, contents: &dyn Contents) -> Result<usize, Refusal> {
        let (config, now) = (&self.engine.config, self.engine.clock.read().timestamp());
        let stands_alone = self.plan == Plan::LoadSnapshot && config.replicaof.is_none();
        let options = LoadOptions {
            drop_expired_before: stands_alone.then_some(now),
            ..LoadOptions::new(config, now)
        };
        let loaded = snapshot::load(contents, &options, &mut |offset| {
            self.engine.storage.loading.loaded_bytes = offset as u64;
            self.pause_for_clients()
        });
        let loaded = loaded.map_err(|error| Refusal::unloadable(path, error))?;
        self.engine
            .scripts
            .install_libraries(&loaded.libraries)
            .map_err(|error| Refusal::unloadable(path, error))?;
        self.engine.keyspace.install(loaded.databases);
        self.engine.storage.loading.keys_expired = loaded.expired;
        if self.plan == Plan::LoadSnapshot && loaded.expired == 0 {
            self.engine.storage.loading.aux_fields = loaded.aux_fields;
        }
        Ok(loaded.len)
    }

    fn commands(&mut self, path: &Path, record: &AofRecord) -> Result<(), Refusal> {
        if self.file.as_os_str() != path.as_os_str() {
            (self.file, self.client.session.db) = (path.to_owned(), Default::default());
        }
        let context =
            &mut Context { engine: self.engine, client: &mut self.client, host: self.host };
        let offset = record.offset + pipeline::run(context, record.commands);
        if let Some(error) = &self.client.failure {
            return Err(Refusal::bad_command(path, offset, error));
        }
        if offset < record.offset + record.commands.len()
            || self.client.session.transaction.is_some()
        {
            return Err(Refusal::bad_command(path, offset, "it is unfinished"));
        }
        self.engine.storage.loading.loaded_bytes += record.commands.len() as u64;
        if self.pause_for_clients() { Ok(()) } else { Err(Refusal::Interrupted) }
    }
}
