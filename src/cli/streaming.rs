//! One pass over a snapshot, holding one key at a time, into a file that appears whole or not at
//! all.

use std::ffi::OsString;
use std::fmt::Display;
use std::fs::{self, Permissions};
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::repair::{directory_of, sync_directory_of};
use super::{DISK, Failure, Out, Outcome};
use crate::glob::Glob;
use crate::keyspace::Usage;
use crate::persist::{Contents, DiskError};
use crate::rdb::{FileError, FileReader, Item, Version};
use crate::value::{Limits, Object};

/// Pages are released and progress is shown after this many bytes.
const STRIDE: usize = 4 * 1024 * 1024;
const BUFFER_BYTES: usize = 256 * 1024;
const PROGRESS: &str = "{wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left";

/// The path that stands for standard output.
pub const STANDARD_OUTPUT: &str = "-";

/// Which keys count.
#[derive(clap::Args)]
pub struct Filter {
    /// Only these databases
    #[arg(long = "db", value_name = "NUMBER", value_delimiter = ',')]
    databases: Vec<u32>,
    /// Only keys that match this pattern, as in KEYS. May be repeated
    #[arg(long = "match", value_name = "PATTERN")]
    patterns: Vec<OsString>,
}

pub enum Record<'a> {
    /// `size` is what the key takes in the file.
    Key { db: u32, object: &'a Object, size: u64, usage: &'a Usage },
    /// How many of the database's keys are about to follow, where that is known.
    ExpectedKeys { db: u32, count: usize },
    /// The source of a function library.
    Library(&'a [u8]),
    /// A name and a value.
    Aux(&'a [u8], &'a [u8]),
}

/// A snapshot whose header is in order.
pub struct Source<'a> {
    path: &'a Path,
    contents: Box<dyn Contents>,
    progress: ProgressBar,
    pub version: Version,
}

impl<'a> Source<'a> {
    pub fn open(path: &'a Path) -> Result<Self, Failure> {
        let contents = DISK.read(path).map_err(DiskError::to("read", path))?;
        let version = reader(path, &contents)?.version();
        let style = ProgressStyle::with_template(PROGRESS)?;
        let progress = ProgressBar::new(contents.len() as u64).with_style(style);
        Ok(Self { path, contents, progress, version })
    }

    pub fn size(&self) -> u64 {
        self.contents.len() as u64
    }

    /// Says something on standard error, clear of the progress bar.
    pub fn tell(&self, message: impl Display) {
        _ = self.progress.suspend(|| writeln!(io::stderr(), "{message}"));
    }

    /// Shows `visit` what passes the filter. That can be trusted only if this succeeds.
    pub fn for_each(&self, filter: &Filter, mut visit: impl FnMut(Record) -> Outcome) -> Outcome {
        let globs =
            Vec::from_iter(filter.patterns.iter().map(|it| Glob::new(it.as_encoded_bytes())));
        let takes_key = |key: &[u8]| globs.is_empty() || globs.iter().any(|glob| glob.matches(key));
        let takes = |db| filter.databases.is_empty() || filter.databases.contains(&db);
        let mut reader = reader(self.path, &self.contents)?;
        let (mut db, mut start, mut released) = (0, reader.offset(), 0);
        while let Some(item) = reader.next_item().map_err(|error| unreadable(self.path, error))? {
            let end = reader.offset();
            match &item {
                Item::Key(object) if takes(db) && takes_key(object.key()) => {
                    visit(Record::Key {
                        db,
                        object,
                        size: (end - start) as u64,
                        usage: reader.usage(),
                    })?;
                }
                &Item::ExpectedKeys(count) if takes(db) && globs.is_empty() => {
                    visit(Record::ExpectedKeys { db, count })?;
                }
                Item::Key(_) | Item::ExpectedKeys(_) => {}
                Item::Database(number) => db = *number,
                Item::Library(source) => visit(Record::Library(source))?,
                Item::Aux(name, value) => visit(Record::Aux(name, value))?,
                Item::Unused(what) => self.tell(format_args!("Ignored {what}")),
            }
            start = end;
            if end - released >= STRIDE {
                // Reading on from the last release mapped some of the pages before it again.
                let from = std::mem::replace(&mut released, end).saturating_sub(STRIDE);
                self.contents.release(from..end);
                self.progress.set_position(end as u64);
            }
        }
        self.progress.finish_and_clear();
        self.judge_rest(&self.contents[reader.offset()..])
    }

    fn judge_rest(&self, rest: &[u8]) -> Outcome {
        match rest {
            [] => {}
            [b'*' | b'#', ..] => {
                let what = "an append-only log: commands follow its snapshot";
                let advice = "Start a server on it, and SAVE a snapshot of the whole";
                return Err(format!("{:?} is {what}. {advice}", self.path).into());
            }
            _ => self.tell(format_args!("Ignored {} bytes after the snapshot's end", rest.len())),
        }
        Ok(())
    }

    /// Lets `fill` write the file at `path`. A device or a pipe is written as it is.
    pub fn write_to(&self, path: &Path, fill: impl FnOnce(Out) -> Outcome) -> Outcome {
        let write = |sink: Out| {
            let mut out = BufWriter::with_capacity(BUFFER_BYTES, sink);
            let written = fill(&mut out).and_then(|()| Ok(out.flush()?));
            written.map_err(|failure| match failure.downcast::<io::Error>() {
                Ok(cause) => DiskError::to("write", path)(*cause).into(),
                Err(other) => other,
            })
        };
        if path == Path::new(STANDARD_OUTPUT) {
            if io::stdout().is_terminal() {
                self.progress.set_draw_target(ProgressDrawTarget::hidden());
            }
            return write(&mut io::stdout().lock());
        }
        let is_input = |old: &fs::Metadata| {
            fs::metadata(self.path).is_ok_and(|it| (it.dev(), it.ino()) == (old.dev(), old.ino()))
        };
        match fs::metadata(path) {
            Ok(old) if is_input(&old) => {
                Err(format!("{path:?} is the input: name another file for the output").into())
            }
            Ok(old) if old.is_file() => replace(&path.canonicalize()?, old.permissions(), write),
            Ok(_) => write(&mut fs::File::create(path).map_err(DiskError::to("open", path))?),
            Err(_) => replace(path, Permissions::from_mode(0o666), write),
        }
    }
}

fn reader<'a>(path: &Path, contents: &'a [u8]) -> Result<FileReader<&'a [u8]>, Failure> {
    FileReader::new(contents, &Limits::default()).map_err(|error| unreadable(path, error))
}

fn unreadable(path: &Path, error: FileError) -> Failure {
    format!("{path:?} cannot be read: {error}").into()
}

fn replace(path: &Path, permissions: Permissions, write: impl FnOnce(Out) -> Outcome) -> Outcome {
    // Caught from before the file exists, so that no signal finds it unguarded.
    let signals = Signals::new([SIGINT, SIGTERM, SIGXFSZ])?;
    let mut file = tempfile::Builder::new()
        .prefix(".amberkv-partial-")
        .permissions(permissions)
        .tempfile_in(directory_of(path))
        .map_err(DiskError::to("create", path))?;
    remove_on(signals, file.path().to_owned());
    write(file.as_file_mut())?;
    file.as_file().sync_all().map_err(DiskError::to("sync", path))?;
    file.persist(path).map_err(|failure| DiskError::to("replace", path)(failure.error))?;
    sync_directory_of(path)
}

/// A limit on the size of files is left to show as a failed write.
fn remove_on(mut signals: Signals, path: PathBuf) {
    std::thread::spawn(move || {
        if let Some(signal) = signals.forever().find(|&signal| signal != SIGXFSZ) {
            _ = fs::remove_file(path);
            _ = signal_hook::low_level::emulate_default_handler(signal);
        }
    });
}
