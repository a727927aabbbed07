//! Work that happens off the loop, and the way its results come back.

use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::{io, thread};

use super::Engine;
use crate::pages::memory;
use crate::persist::AofWriter;

/// Threads that share the short jobs.
const POOL_SIZE: usize = 3;

pub type Job = Box<dyn FnOnce() + Send>;
/// Interrupts the loop's wait for events.
pub type Wake = Arc<dyn Fn() + Send + Sync>;
type Completion = Box<dyn FnOnce(&mut Engine) + Send>;

/// Where work off the loop runs: on threads, or step by step in a simulation.
pub trait Runtime {
    fn run(&self, job: Job);
    /// For a job that may take minutes, and must not keep others waiting.
    fn run_apart(&self, job: Job);
    /// Sets the log's writer going, and returns a way to wait until it has closed.
    fn run_aof(&self, writer: AofWriter) -> io::Result<Box<dyn FnOnce()>>;
}

pub struct Threads {
    jobs: Sender<Job>,
}

fn spawn(name: &str, job: impl FnOnce() + Send + 'static) -> io::Result<thread::JoinHandle<()>> {
    let job = || {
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
            spawn("worker", move || {
                for job in std::iter::from_fn(next) {
                    job();
                    memory::collect();
                }
            })?;
        }
        Ok(Self { jobs })
    }
}

impl Runtime for Threads {
    fn run(&self, job: Job) {
        self.jobs.send(job).expect("the pool outlives its sender");
    }

    /// With no thread to be had, the pool does the job.
    fn run_apart(&self, job: Job) {
        let (sender, receiver) = mpsc::channel::<Job>();
        let thread = spawn("snapshot", move || {
            // A new thread tends to start on the loop's core, ahead of the loop.
            thread::yield_now();
            receiver.recv().into_iter().for_each(|job| job());
        });
        match thread {
            Ok(_) => sender.send(job).expect("the thread waits for its job"),
            Err(_) => self.run(job),
        }
    }

    fn run_aof(&self, writer: AofWriter) -> io::Result<Box<dyn FnOnce()>> {
        let thread = spawn("log", || writer.run())?;
        Ok(Box::new(|| _ = thread.join()))
    }
}

/// Lets another thread have something done on the loop.
#[derive(Clone)]
pub struct Remote {
    completions: Sender<Completion>,
    pub wake: Wake,
}

impl Remote {
    pub fn post(&self, action: impl FnOnce(&mut Engine) + Send + 'static) {
        // If the loop has gone, the process is on its way out.
        _ = self.completions.send(Box::new(action));
        (self.wake)();
    }
}

pub struct Workers {
    pub runtime: Box<dyn Runtime>,
    pub remote: Remote,
    completed: Receiver<Completion>,
    /// Each job holds a clone until its result has been taken.
    busy: Arc<()>,
}

impl Workers {
    pub fn new(runtime: Box<dyn Runtime>, wake: Wake) -> Self {
        let (completions, completed) = mpsc::channel();
        Self { runtime, remote: Remote { completions, wake }, completed, busy: Arc::default() }
    }

    /// Whether no job is holding a frozen view, or memory that it has yet to free.
    pub fn are_idle(&self) -> bool {
        Arc::strong_count(&self.busy) == 1
    }

    /// Runs `work` on the pool, and then `then` on the loop, between two units.
    pub fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
        then: impl FnOnce(&mut Engine, T) + Send + 'static,
    ) {
        self.runtime.run(self.job(work, then));
    }

    /// Like `run`, on a thread of its own.
    pub fn run_apart<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
        then: impl FnOnce(&mut Engine, T) + Send + 'static,
    ) {
        self.runtime.run_apart(self.job(work, then));
    }

    fn job<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
        then: impl FnOnce(&mut Engine, T) + Send + 'static,
    ) -> Job {
        let (remote, busy) = (self.remote.clone(), self.busy.clone());
        Box::new(move || {
            let result = work();
            remote.post(move |engine| {
                drop(busy);
                then(engine, result);
            });
        })
    }
}

/// Runs whatever other threads have posted.
pub fn complete(engine: &mut Engine) {
    while let Ok(completion) = engine.workers.completed.try_recv() {
        completion(engine);
    }
}
