//! Commands and traffic per second, over the last second or two.

use std::collections::VecDeque;

use crate::clock::Micros;

const KEPT_SAMPLES: usize = 16;

#[derive(Default)]
pub struct Rates(VecDeque<(Micros, [u64; 3])>);

impl Rates {
    pub fn sample(&mut self, now: Micros, totals: [u64; 3]) {
        self.0.truncate(KEPT_SAMPLES - 1);
        self.0.push_front((now, totals));
    }

    /// Commands, bytes received and bytes sent.
    pub fn per_second(&self) -> [f64; 3] {
        match (self.0.back(), self.0.front()) {
            (Some((start, before)), Some((end, after))) if start < end => {
                let seconds = end.since(*start).as_secs_f64();
                std::array::from_fn(|at| after[at].saturating_sub(before[at]) as f64 / seconds)
            }
            _ => [0.0; 3],
        }
    }
}
