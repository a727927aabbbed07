//! Counts of durations or sizes, in buckets that are at most an eighth wide.

const SUB_BUCKET_BITS: u32 = 3;

#[derive(Clone, Default)]
pub struct Histogram {
    /// As long as the largest value needs.
    buckets: Vec<u64>,
    count: u64,
    sum: u64,
}

impl Histogram {
    #[inline]
    pub fn record(&mut self, value: u64) {
        let shift = (value | 1).ilog2().saturating_sub(SUB_BUCKET_BITS);
        let bucket = ((shift as usize) << SUB_BUCKET_BITS) + (value >> shift) as usize;
        if bucket >= self.buckets.len() {
            self.buckets.resize(bucket + 1, 0);
        }
        self.buckets[bucket] += 1;
        self.count += 1;
        self.sum = self.sum.saturating_add(value);
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn sum(&self) -> u64 {
        self.sum
    }

    /// The largest value of each bucket that is in use, and how many values are that or less.
    pub fn cumulative(&self) -> impl Iterator<Item = (u64, u64)> {
        let used = (0u64..).zip(&self.buckets).filter(|(_, count)| **count > 0);
        used.scan(0, |total, (bucket, count)| {
            *total += count;
            let shift = (bucket >> SUB_BUCKET_BITS).saturating_sub(1);
            let lowest = (bucket - (shift << SUB_BUCKET_BITS)) << shift;
            Some((lowest + ((1 << shift) - 1), *total))
        })
    }

    /// A value that `percent` of the values do not exceed, or zero if there are none.
    pub fn percentile(&self, percent: f64) -> u64 {
        let rank = (self.count as f64 * percent / 100.0).ceil() as u64;
        self.cumulative().find(|(_, total)| *total >= rank).map_or(0, |(value, _)| value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_at_most_an_eighth_above_the_true_one() {
        for value in (0..300).chain([1 << 20, 123_456_789, u64::MAX]) {
            let mut histogram = Histogram::default();
            [0, value, value, u64::MAX].into_iter().for_each(|value| histogram.record(value));
            let median = histogram.percentile(50.0);
            assert!(median >= value && median - value <= value / 8, "{value} gave {median}");
        }
    }
}
