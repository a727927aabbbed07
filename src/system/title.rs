//! What `ps` shows of the process. A title also takes any password off the visible command line.
//!
//! The kernel shows the memory that it put the arguments in, and reads on into that of the
//! environment if they do not end in a NUL. So the title is written there.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::{Mutex, PoisonError};
use std::{env, io};

use crate::config::Config;

struct Area {
    /// The first argument, as it was.
    program: String,
    address: u64,
    /// How many bytes hold the arguments, or have held a title.
    used: usize,
    capacity: usize,
}

static AREA: Mutex<Option<Area>> = Mutex::new(None);

/// Makes room for a title. The process's arguments must not be read afterwards.
///
/// # Safety
///
/// The process must have only one thread.
#[allow(unsafe_code)]
pub unsafe fn reserve() {
    for (name, _) in env::vars_os().filter(|(name, _)| !name.as_encoded_bytes().contains(&b'=')) {
        if let Some(value) = env::var_os(&name) {
            // SAFETY: there is no other thread to read the environment. Setting a variable copies it.
            unsafe { env::set_var(name, value) };
        }
    }
    *AREA.lock().unwrap_or_else(PoisonError::into_inner) = Area::find();
}

/// Does nothing unless room was reserved.
pub fn show(config: &Config) {
    if let Some(area) = &mut *AREA.lock().unwrap_or_else(PoisonError::into_inner)
        && let Some(title) = config.title(&area.program)
        && let Err(error) = area.write(title)
    {
        log::debug!("Cannot set the title of the process: {error}");
    }
}

impl Area {
    fn find() -> Option<Self> {
        /// The bounds of the arguments and of the environment are fields 48 to 51. The name is 2.
        const FIELDS_AFTER_NAME: usize = 45;
        let stat = fs::read_to_string("/proc/self/stat").ok()?;
        let mut fields = stat.rsplit_once(") ")?.1.split_whitespace().skip(FIELDS_AFTER_NAME);
        let mut next = || fields.next()?.parse::<usize>().ok();
        let (start, end, environment_start, environment_end) = (next()?, next()?, next()?, next()?);
        let limit = if environment_start == end { environment_end.max(end) } else { end };
        let program = env::args_os().next()?.to_string_lossy().into_owned();
        (start < end).then(|| Self {
            program,
            address: start as u64,
            used: end - start,
            capacity: limit - start,
        })
    }

    fn write(&mut self, title: String) -> io::Result<()> {
        let mut bytes = title.into_bytes();
        bytes.truncate(self.capacity - 1);
        self.used = self.used.max(bytes.len() + 1);
        bytes.resize(self.used, 0);
        File::options().write(true).open("/proc/self/mem")?.write_all_at(&bytes, self.address)
    }
}
