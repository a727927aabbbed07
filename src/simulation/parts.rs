//! A clock, a disk and threads that move only when they are told to.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use super::FakeDisk;
use crate::clock::{Clock, Micros};
use crate::persist::{AofWriter, Locks};
use crate::workers::{Job, Runtime, Workers};

#[derive(Default)]
struct Threads {
    jobs: RefCell<Vec<Job>>,
    writer: Rc<RefCell<Option<AofWriter>>>,
}

impl Runtime for Threads {
    fn run(&self, job: Job) {
        self.jobs.borrow_mut().push(job);
    }

    fn run_apart(&self, job: Job) {
        self.run(job);
    }

    fn run_urgent(&self, job: Job) {
        self.run(job);
    }

    fn run_aof(&self, writer: AofWriter) -> std::io::Result<Box<dyn FnOnce()>> {
        self.writer.replace(Some(writer));
        let writer = self.writer.clone();
        Ok(Box::new(move || writer.borrow_mut().iter_mut().for_each(|it| it.step(Micros(0)))))
    }
}

/// What a server, or one service by itself, takes from the world outside.
pub struct Parts {
    pub clock: Clock,
    pub locks: Locks,
    pub workers: Workers,
    threads: Rc<Threads>,
}

impl Default for Parts {
    fn default() -> Self {
        Self::on(&FakeDisk::new("/data".as_ref(), 1))
    }
}

impl Parts {
    /// The clock starts at the disk's time.
    pub fn on(disk: &FakeDisk) -> Self {
        let (clock, threads) = (Clock::stopped(), Rc::new(Threads::default()));
        clock.set(disk.state().now);
        let workers = Workers::new(threads.clone(), Arc::new(|| {}));
        Self { clock, locks: Locks::new(Arc::new(disk.clone())), workers, threads }
    }

    pub fn step_writer(&self) {
        self.threads.writer.borrow_mut().iter_mut().for_each(|it| it.step(self.clock.micros()));
    }

    /// Runs one of the waiting jobs, if there is one.
    pub fn run_job(&self, choice: usize) {
        let mut jobs = self.threads.jobs.borrow_mut();
        choice.checked_rem(jobs.len()).into_iter().for_each(|index| jobs.remove(index)());
    }
}
