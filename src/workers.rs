//! Work that happens off the loop, and the way its results come back.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::{io, thread};

use crate::pages::memory;
use crate::persist::AofWriter;
use crate::system::affinity::{self, Work};

/// Threads that share the short jobs.
const POOL_SIZE: usize = 3;

/// Waits until the AOF's writer has closed its files.
pub type Join = Box<dyn FnOnce()>;
pub type Job = Box<dyn FnOnce() + Send>;
/// Interrupts the loop's wait for events.
pub type Wake = Arc<dyn Fn() + Send + Sync>;

/// Where work off the loop runs: on threads, or step by step in a simulation.
pub trait Runtime {
    fn run(&self, job: Job);
    /// For a job that may take minutes, and must not keep others waiting.
    fn run_apart(&self, job: Job);
    /// For a short job that must not wait for any other kind.
    fn run_urgent(&self, job: Job);
    /// Sets the AOF's writer going.
    fn run_aof(&self, writer: AofWriter) -> io::Result<Join>;
}

pub struct Threads {
    jobs: Sender<Job>,
    /// Its thread starts with its first job.
    urgent: OnceCell<Sender<Job>>,
}

pub fn spawn(
    name: &str,
    work: Work,
    job: impl FnOnce() + Send + 'static,
) -> io::Result<thread::JoinHandle<()>> {
    let job = move || {
        affinity::enter(work);
        job();
        memory::leave_thread();
    };
    thread::Builder::new().name(name.into()).spawn(job)
}

impl Threads {
    pub fn start() -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel::<Job>();
        let queue = Arc::new(Mutex::new(queue));
        for _ in 0..POOL_SIZE {
            let queue = queue.clone();
            let next = move || queue.lock().unwrap_or_else(PoisonError::into_inner).recv().ok();
            spawn("worker", Work::Background, move || {
                for job in std::iter::from_fn(next) {
                    job();
                    memory::collect();
                }
            })?;
        }
        Ok(Self { jobs, urgent: OnceCell::new() })
    }
}

impl Runtime for Threads {
    fn run(&self, job: Job) {
        self.jobs.send(job).expect("the pool outlives its sender");
    }

    /// With no thread to be had, the pool does the job.
    fn run_apart(&self, job: Job) {
        let (sender, receiver) = mpsc::channel::<Job>();
        let thread = spawn("snapshot", Work::Snapshot, move || {
            // A new thread tends to start on the loop's core, ahead of the loop.
            thread::yield_now();
            receiver.recv().into_iter().for_each(|job| job());
        });
        match thread {
            Ok(_) => sender.send(job).expect("the thread waits for its job"),
            Err(_) => self.run(job),
        }
    }

    fn run_urgent(&self, job: Job) {
        let sender = self.urgent.get_or_init(|| {
            let (sender, queue) = mpsc::channel::<Job>();
            let thread =
                spawn("urgent", Work::Background, || queue.into_iter().for_each(|job| job()));
            thread.map_or_else(|_| self.jobs.clone(), |_| sender)
        });
        sender.send(job).expect("the thread outlives its sender");
    }

    fn run_aof(&self, writer: AofWriter) -> io::Result<Join> {
        let thread = spawn("aof", Work::Background, || writer.run())?;
        Ok(Box::new(|| _ = thread.join()))
    }
}

#[derive(Clone)]
pub struct Workers {
    pub runtime: Rc<dyn Runtime>,
    pub wake: Wake,
    /// Jobs of any owner whose results have yet to be taken.
    pending: Rc<Cell<usize>>,
}

impl Workers {
    pub fn new(runtime: Rc<dyn Runtime>, wake: Wake) -> Self {
        Self { runtime, wake, pending: Rc::default() }
    }

    /// Whether no job is holding a frozen view, or memory that it has yet to free.
    pub fn are_idle(&self) -> bool {
        self.pending.get() == 0
    }
}

/// One owner's jobs, each of which gives a `T`. The owner asks for those in every turn.
pub struct Jobs<T> {
    pub workers: Workers,
    sender: Sender<T>,
    results: Receiver<T>,
}

impl<T: Send + 'static> Jobs<T> {
    pub fn new(workers: &Workers) -> Self {
        let (sender, results) = mpsc::channel();
        Self { workers: workers.clone(), sender, results }
    }

    pub fn run(&self, work: impl FnOnce() -> T + Send + 'static) {
        self.workers.runtime.run(self.job(work));
    }

    /// Like `run`, on a thread of its own.
    pub fn run_apart(&self, work: impl FnOnce() -> T + Send + 'static) {
        self.workers.runtime.run_apart(self.job(work));
    }

    /// Like `run`, ahead of all other work.
    pub fn run_urgent(&self, work: impl FnOnce() -> T + Send + 'static) {
        self.workers.runtime.run_urgent(self.job(work));
    }

    fn job(&self, work: impl FnOnce() -> T + Send + 'static) -> Job {
        self.workers.pending.update(|pending| pending + 1);
        let (sender, wake) = (self.sender.clone(), self.workers.wake.clone());
        Box::new(move || {
            // If the loop has gone, the process is on its way out.
            _ = sender.send(work());
            wake();
        })
    }

    #[inline]
    pub fn next_result(&self) -> Option<T> {
        if self.workers.are_idle() {
            return None;
        }
        let result = self.results.try_recv().ok()?;
        self.workers.pending.update(|pending| pending - 1);
        Some(result)
    }
}

/// Jobs that are done one at a time and in order, whichever threads do them.
pub struct Sequence {
    sender: Sender<Job>,
    queue: Arc<Mutex<Receiver<Job>>>,
}

impl Default for Sequence {
    fn default() -> Self {
        let (sender, queue) = mpsc::channel();
        Self { sender, queue: Arc::new(Mutex::new(queue)) }
    }
}

fn complete(queue: &Mutex<Receiver<Job>>) {
    queue.lock().unwrap_or_else(PoisonError::into_inner).try_iter().for_each(|job| job());
}

impl Sequence {
    /// Gives `work` its place. The result sees to it that this is done, and all before it.
    pub fn push<T: Send + 'static>(
        &self,
        work: Box<dyn FnOnce() -> T + Send>,
    ) -> impl FnOnce() -> T + Send + use<T> {
        let ((sender, result), queue) = (mpsc::channel(), self.queue.clone());
        self.sender.send(Box::new(move || _ = sender.send(work()))).expect("it owns its queue");
        move || {
            complete(&queue);
            result.try_recv().expect("the job has been done")
        }
    }

    /// Returns once every job so far is done.
    pub fn complete(&self) {
        complete(&self.queue);
    }
}
