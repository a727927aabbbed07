//! The server's own log, in Redis's line format, so that existing parsers read it.

use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock, PoisonError};

use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::config::LogLevel;

struct Logger {
    /// Standard output if there is none.
    file: Option<(PathBuf, Mutex<File>)>,
}

static LOGGER: OnceLock<Logger> = OnceLock::new();

/// The file is opened for each line, so a rotated one is followed with no signal.
fn open(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}

pub fn start(file: Option<&Path>, level: LogLevel) -> io::Result<()> {
    let file =
        file.map(|path| open(path).map(|file| (path.to_owned(), Mutex::new(file)))).transpose()?;
    _ = log::set_logger(LOGGER.get_or_init(|| Logger { file }));
    set_level(level);
    Ok(())
}

/// Writes to standard error and to the file without allocating or waiting, for a signal handler.
pub fn last_words(message: &str) {
    let file = LOGGER.get().and_then(|logger| logger.file.as_ref()?.1.try_lock().ok());
    let outputs = [Some(rustix::stdio::stderr()), file.as_ref().map(|file| file.as_fd())];
    let line = ["amberkv: ", message, "\n"].map(|part| IoSlice::new(part.as_bytes()));
    outputs.into_iter().flatten().for_each(|output| _ = rustix::io::writev(output, &line));
}

pub fn set_level(level: LogLevel) {
    log::set_max_level(match level {
        LogLevel::Debug => LevelFilter::Trace,
        LogLevel::Verbose => LevelFilter::Debug,
        LogLevel::Notice => LevelFilter::Info,
        LogLevel::Warning => LevelFilter::Warn,
        LogLevel::Nothing => LevelFilter::Off,
    });
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let mark = match record.level() {
            Level::Error | Level::Warn => '#',
            Level::Info => '*',
            Level::Debug => '-',
            Level::Trace => '.',
        };
        let time = jiff::ZonedDateTime::now().strftime("%d %b %Y %H:%M:%S%.3f").to_string();
        let mut line = format!("{}:M {time} {mark} ", std::process::id());
        // A client's text must not forge a line or steer a terminal.
        for character in record.args().to_string().chars() {
            if character.is_control() {
                line.extend(character.escape_default())
            } else {
                line.push(character)
            }
        }
        line.push('\n');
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
