//! Jobs whose results are taken with the whole engine at hand.

use super::Engine;
use crate::workers::Jobs;

type Completion = Box<dyn FnOnce(&mut Engine) + Send>;

pub struct Workers(pub Jobs<Completion>);

impl Workers {
    pub fn new(workers: &crate::workers::Workers) -> Self {
        Self(Jobs::new(workers))
    }

    pub fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
        then: impl FnOnce(&mut Engine, T) + Send + 'static,
    ) {
        self.0.run(move || {
            let result = work();
            Box::new(move |engine: &mut Engine| then(engine, result)) as Completion
        });
    }

    pub fn run_apart<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
        then: impl FnOnce(&mut Engine, T) + Send + 'static,
    ) {
        self.0.run_apart(move || {
            let result = work();
            Box::new(move |engine: &mut Engine| then(engine, result)) as Completion
        });
    }
}

/// Runs whatever other threads have posted.
pub fn complete(engine: &mut Engine) {
    while let Some(completion) = engine.workers.0.next_result() {
        completion(engine);
    }
}
