//! `nodes.conf` through power cuts and failing operations.

use std::path::Path;
use std::sync::Arc;

use super::FakeDisk;
use crate::persist::SmallFile;

#[test]
fn a_power_cut_leaves_the_last_version_that_was_saved_or_a_later_one() {
    let path = Path::new("/data/nodes.conf");
    let text = |version: usize| format!("{version};").repeat(1 + version * 37 % 90).into_bytes();
    for seed in 0..2000 {
        let (disk, mut random) =
            (FakeDisk::new("/data".as_ref(), seed), fastrand::Rng::with_seed(seed));
        let (mut file, mut saved) = (SmallFile::on(Arc::new(disk.clone())), 0);
        file.replace(path, &text(0)).unwrap();
        disk.state().faults.stop_after = Some(random.u32(..60));
        disk.state().faults.error_odds = random.bool().then_some(8);
        for version in 1..10 {
            if random.u8(..4) == 0 {
                file = SmallFile::on(Arc::new(disk.clone()));
            }
            saved = file.replace(path, &text(version)).map_or(saved, |()| version);
        }
        disk.cut_power();
        assert!((saved..10).any(|version| disk.files()[path] == text(version)), "seed {seed}");
    }
}
