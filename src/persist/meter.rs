//! How many keys of a frozen view a worker has written.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::rdb::Snapshot;

/// How often long work says how far it is.
pub const REPORT_EVERY: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Meter {
    activity: &'static str,
    done: Arc<AtomicUsize>,
    pub total: usize,
}

impl Meter {
    pub fn new(activity: &'static str, view: &Snapshot) -> Self {
        let total = view.databases.iter().map(|database| database.objects.len()).sum();
        Self { activity, done: Arc::default(), total }
    }

    pub fn done(&self) -> usize {
        self.done.load(Relaxed)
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
