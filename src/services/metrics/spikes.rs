//! The recent latency spikes of each kind of event, at most one to a second.

use std::collections::BTreeMap;

use crate::clock::Timestamp;

const KEPT_SPIKES: usize = 160;
const GRAPH_WIDTH: u64 = 50;

#[derive(Clone, Copy, Default)]
pub struct Spike {
    pub second: i64,
    pub millis: u64,
}

#[derive(Default)]
pub struct Series {
    /// Oldest first.
    pub spikes: Vec<Spike>,
    /// The most milliseconds ever, also of spikes that are no longer kept.
    pub worst: u64,
}

impl Series {
    pub fn latest(&self) -> Spike {
        self.spikes.last().copied().unwrap_or_default()
    }

    fn millis(&self) -> impl Iterator<Item = u64> {
        self.spikes.iter().map(|spike| spike.millis)
    }

    /// One bar to a line, the oldest first.
    pub fn graph(&self, event: &str, now: Timestamp) -> String {
        let (high, low) = (self.millis().max().unwrap_or(0), self.millis().min().unwrap_or(0));
        let mut text =
            format!("{event} - high {high} ms, low {low} ms (all time high {} ms)\n", self.worst);
        for Spike { second, millis } in &self.spikes {
            let bar = "#".repeat((millis * GRAPH_WIDTH).div_ceil(high.max(1)) as usize);
            text += &format!("{:>6} s ago {millis:>6} ms {bar}\n", now.seconds() - second);
        }
        text
    }
}

#[derive(Default)]
pub struct Spikes(BTreeMap<&'static str, Series>);

impl Spikes {
    pub fn record(&mut self, event: &'static str, now: Timestamp, millis: u64) {
        let Series { spikes, worst } = self.0.entry(event).or_default();
        *worst = millis.max(*worst);
        match spikes.last_mut() {
            Some(last) if last.second == now.seconds() => last.millis = millis.max(last.millis),
            _ => spikes.push(Spike { second: now.seconds(), millis }),
        }
        spikes.drain(..spikes.len().saturating_sub(KEPT_SPIKES));
    }

    pub fn all(&self) -> &BTreeMap<&'static str, Series> {
        &self.0
    }

    pub fn of(&self, event: &[u8]) -> Option<&Series> {
        self.0.get(std::str::from_utf8(event).ok()?)
    }

    /// Says how many events it forgot.
    pub fn forget(&mut self, is_chosen: impl Fn(&[u8]) -> bool) -> usize {
        let before = self.0.len();
        self.0.retain(|event, _| !is_chosen(event.as_bytes()));
        before - self.0.len()
    }

    /// For `LATENCY DOCTOR`.
    pub fn summary(&self, threshold: u64) -> String {
        if self.0.is_empty() && threshold == 0 {
            return "Latency monitoring is disabled. Turn it on with \
                    CONFIG SET latency-monitor-threshold <milliseconds>.\n"
                .into();
        }
        if self.0.is_empty() {
            return format!("No event has taken {threshold} ms or more.\n");
        }
        let mut text = String::new();
        for (event, series) in &self.0 {
            let count = series.spikes.len() as u64;
            let (mean, worst) = (series.millis().sum::<u64>() / count.max(1), series.worst);
            text += &format!("{event}: {count} latency spikes, mean {mean} ms, worst {worst} ms.");
            if event.ends_with("command") {
                text += " SLOWLOG GET names the slow commands.";
            }
            text.push('\n');
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_keeps_its_worst_spike_and_the_oldest_seconds_give_way() {
        let mut spikes = Spikes::default();
        spikes.record("command", Timestamp(0), 900);
        for second in 1..=KEPT_SPIKES as i64 {
            for millis in [5, 7, 6] {
                spikes.record("command", Timestamp(second * 1000), millis);
            }
        }
        let series = spikes.of(b"command").unwrap();
        assert_eq!(series.millis().collect::<Vec<_>>(), [7; KEPT_SPIKES]);
        assert_eq!((series.spikes[0].second, series.worst), (1, 900));
    }
}
