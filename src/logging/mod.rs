//! The server's own log, in the line formats of Redis and Valkey, so that existing parsers read it.

mod line;
mod syslog;

use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use log::{LevelFilter, Log, Metadata, Record};

use self::line::{Style, printable};
use self::syslog::Syslog;
use crate::config::{Config, LogLevel};

struct Logger {
    /// Standard output if there is none.
    file: Option<(PathBuf, Mutex<File>)>,
    settings: Mutex<Settings>,
}

/// What can change while the server runs.
struct Settings {
    style: Style,
    syslog: Option<Syslog>,
    hides_user_data: bool,
}

impl Settings {
    fn of(config: &Config) -> Self {
        let (format, timestamp) = (config.log_format, config.log_timestamp_format);
        Self {
            style: Style { format, timestamp, is_replica: config.replicaof.is_some() },
            syslog: config.syslog_enabled.then(|| Syslog::new(config)),
            hides_user_data: config.hide_user_data_from_log,
        }
    }
}

static LOGGER: OnceLock<Logger> = OnceLock::new();

/// The file is opened for each line, so a rotated one is followed with no signal.
fn open(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}

pub fn start(config: &Config) -> io::Result<()> {
    let file = config.logfile.clone().map(|path| open(&path).map(|file| (path, Mutex::new(file))));
    let logger = Logger { file: file.transpose()?, settings: Mutex::new(Settings::of(config)) };
    _ = log::set_logger(LOGGER.get_or_init(|| logger));
    configure(config);
    Ok(())
}

/// Follows a change of the settings, or of the server's role.
pub fn configure(config: &Config) {
    let Some(logger) = LOGGER.get() else { return };
    let mut settings = Settings::of(config);
    let reached = settings.syslog.as_mut().map_or(Ok(()), Syslog::connect);
    *logger.settings() = settings;
    set_level(config.loglevel);
    if let Err(error) = reached {
        log::warn!("Cannot reach syslog at {:?}: {error}", config.syslog_socket);
    }
}

/// Text that holds a key or an argument, as a message may show it.
pub fn user_data(text: &str) -> &str {
    let is_hidden = LOGGER.get().is_some_and(|logger| logger.settings().hides_user_data);
    if is_hidden { "*redacted*" } else { text }
}

/// Writes to standard error and to the file without allocating or waiting, for a signal handler.
pub fn last_words(message: &str) {
    let file = LOGGER.get().and_then(|logger| logger.file.as_ref()?.1.try_lock().ok());
    let outputs = [Some(rustix::stdio::stderr()), file.as_ref().map(|file| file.as_fd())];
    let line = ["amberkv: ", message, "\n"].map(|part| IoSlice::new(part.as_bytes()));
    outputs.into_iter().flatten().for_each(|output| _ = rustix::io::writev(output, &line));
}

fn set_level(level: LogLevel) {
    log::set_max_level(match level {
        LogLevel::Debug => LevelFilter::Trace,
        LogLevel::Verbose => LevelFilter::Debug,
        LogLevel::Notice => LevelFilter::Info,
        LogLevel::Warning => LevelFilter::Warn,
        LogLevel::Nothing => LevelFilter::Off,
    });
}

impl Logger {
    fn settings(&self) -> MutexGuard<'_, Settings> {
        self.settings.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let (now, message) = (jiff::ZonedDateTime::now(), printable(&record.args().to_string()));
        let style = {
            let Settings { style, syslog, .. } = &mut *self.settings();
            syslog.iter_mut().for_each(|syslog| syslog.send(&now, record.level(), &message));
            *style
        };
        let line = style.line(&now, record.level(), &message);
        // A log that cannot be written is no reason to stop serving.
        _ = match &self.file {
            Some((path, last)) => {
                let mut last = last.lock().unwrap_or_else(PoisonError::into_inner);
                // With no descriptor to spare, the one from before will have to do.
                if let Ok(file) = open(path) {
                    *last = file;
                }
                last.write_all(line.as_bytes())
            }
            None => io::stdout().write_all(line.as_bytes()),
        };
    }

    fn flush(&self) {}
}
