//! Otmar Ertl's improved estimator, which Redis uses too. It needs only how many registers have
//! each rank, and no table of corrections.

use super::{INDEX_BITS, REGISTERS};

/// The ranks that six bits can hold.
const RANKS: usize = 64;
/// The rank of a hash that has no bit set above the register's index.
const TOP_RANK: usize = (u64::BITS - INDEX_BITS) as usize + 1;

pub struct Histogram([usize; RANKS]);

impl Default for Histogram {
    fn default() -> Self {
        Self([0; RANKS])
    }
}

impl Histogram {
    pub fn of(quads: impl Iterator<Item = [u8; 4]>) -> Self {
        // Neighbours often share a rank. With a tally each, no addition waits for the one before.
        let mut tallies = [[0u32; RANKS]; 4];
        for quad in quads {
            for (tally, rank) in tallies.iter_mut().zip(quad) {
                tally[usize::from(rank) % RANKS] += 1;
            }
        }
        Self(std::array::from_fn(|rank| tallies.iter().map(|tally| tally[rank] as usize).sum()))
    }

    pub fn add(&mut self, rank: u8, registers: usize) {
        self.0[usize::from(rank) % RANKS] += registers;
    }

    pub fn estimate(&self) -> u64 {
        const ALPHA: f64 = 0.5 / std::f64::consts::LN_2;
        let (all, counts) = (REGISTERS as f64, self.0.map(|count| count as f64));
        let saturated = all * tau((all - counts[TOP_RANK]) / all);
        let middle = counts[1..TOP_RANK].iter().rfold(saturated, |sum, count| (sum + count) / 2.0);
        let estimate = ALPHA * all * all / (middle + all * sigma(counts[0] / all));
        // Only forged registers get past what an integer reply can hold.
        (estimate.round() as i64).unsigned_abs()
    }
}

/// Adds terms to `first` until they no longer change the sum.
fn series(first: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    let mut sum = first;
    loop {
        let next = sum + next_term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}

/// Corrects for the share of registers that are still zero.
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (share, 0.5);
    series(share, || {
        power *= power;
        weight *= 2.0;
        power * weight
    })
}

/// Corrects for the registers at the top rank, given the share of the others.
fn tau(share: f64) -> f64 {
    if share == 0.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (share, 1.0);
    let sum = series(1.0 - share, || {
        root = root.sqrt();
        weight /= 2.0;
        -(1.0 - root).powi(2) * weight
    });
    sum / 3.0
}
