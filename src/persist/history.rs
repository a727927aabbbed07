//! Superseded generations of the AOF, kept for point-in-time recovery.
//!
//! A kept generation is its files, left where they were, and a copy of its manifest. Redis
//! ignores both.

use super::recovery::{Refusal, list, read_manifest};
use super::{Disk, DiskError, Layout, Manifest};
use crate::clock::Micros;
use crate::config::Config;

/// How much history to keep. Zero is no limit, unless both are zero.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Retention {
    seconds: u64,
    bytes: u64,
}

impl From<&Config> for Retention {
    fn from(config: &Config) -> Self {
        Self { seconds: config.aof_history_seconds, bytes: config.aof_history_size }
    }
}

impl Retention {
    pub fn is_on(self) -> bool {
        self != Self::default()
    }
}

pub struct Generation {
    /// The name of its manifest.
    pub name: String,
    pub manifest: Manifest,
    pub superseded_at: Micros,
    pub bytes: u64,
}

type Generations = Result<Vec<Generation>, Refusal>;

/// The kept generations, oldest first.
pub fn generations(disk: &dyn Disk, layout: &Layout) -> Generations {
    let stat = |name: &str| disk.examine(&layout.in_aof(name));
    let mut names = list(disk, layout)?;
    names.retain(|name| matches!(layout.parse(name), Some((_, "history"))));
    names.sort_by_key(|name| layout.parse(name).map(|(sequence, _)| sequence));
    let describe = |name: String| {
        let manifest = read_manifest(disk, &layout.in_aof(&name))?;
        let lens = manifest.parts().map(|part| Ok(stat(&part.name)?.map_or(0, |stat| stat.len)));
        let bytes = lens.sum::<Result<_, DiskError>>()?;
        let superseded_at = stat(&name)?.map(|stat| stat.modified).unwrap_or_default();
        Ok(Generation { name, manifest, superseded_at, bytes })
    };
    names.into_iter().map(describe).collect()
}

/// Forgets the generations that are past keeping, and returns the rest. With retention off, none
/// is forgotten: starting without the directive must not destroy what a recovery needs.
pub(super) fn prune(disk: &dyn Disk, layout: &Layout, keep: Retention, now: Micros) -> Generations {
    let mut kept = generations(disk, layout)?;
    let mut bytes: u64 = kept.iter().map(|generation| generation.bytes).sum();
    while let Some(oldest) = kept.first() {
        let is_over = |amount, limit| limit != 0 && amount > limit;
        let age = now.since(oldest.superseded_at).as_secs();
        if !is_over(age, keep.seconds) && !is_over(bytes, keep.bytes) {
            break;
        }
        let path = layout.in_aof(&oldest.name);
        disk.remove(&path).map_err(DiskError::to("remove", &path))?;
        bytes -= kept.remove(0).bytes;
    }
    Ok(kept)
}
