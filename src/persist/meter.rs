//! How many keys of a frozen view a worker has written, and whether it is to go on.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::rdb::Snapshot;

/// How often long work says how far it is.
pub const REPORT_EVERY: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Meter {
    activity: &'static str,
    done: Arc<AtomicUsize>,
    is_cancelled: Arc<AtomicBool>,
    pub total: usize,
}

impl Meter {
    pub fn new(activity: &'static str, view: &Snapshot) -> Self {
        let total = view.databases.iter().map(|database| database.objects.len()).sum();
        Self { activity, done: Arc::default(), is_cancelled: Arc::default(), total }
    }

    pub fn done(&self) -> usize {
        self.done.load(Relaxed)
    }

    pub fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Relaxed)
    }

    /// `out`, which fails once the work has been cancelled.
    pub fn until_cancelled(&self, out: impl Write) -> impl Write {
        Cancellable { meter: self, out }
    }

    /// For the worker to call with its count.
    pub fn reporter(&self) -> impl FnMut(usize) {
        let mut last_report = Instant::now();
        move |done| {
            self.done.store(done, Relaxed);
            if last_report.elapsed() >= REPORT_EVERY {
                last_report = Instant::now();
                log::info!("{}: {done} of {} keys", self.activity, self.total);
            }
        }
    }
}

struct Cancellable<'a, W> {
    meter: &'a Meter,
    out: W,
}

impl<W: Write> Write for Cancellable<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.meter.is_cancelled() {
            return Err(io::Error::other("it was cancelled"));
        }
        self.out.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
