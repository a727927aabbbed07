//! The file in which a clean shutdown in format 1 left its replication position. It names the AOF's
//! end, so any later write voids it. So does damage, since a wrong position would make a replica
//! diverge.

use super::{Disk, Ending, Layout};

/// Its aux fields, if they are true of an AOF with this ending.
pub fn read(disk: &dyn Disk, layout: &Layout, ending: Ending) -> Option<Vec<(Vec<u8>, Vec<u8>)>> {
    let salt = ending.salt.filter(|_| ending.is_format_1)?;
    let contents = disk.read(&layout.bookmark()).ok()?;
    let (first, lines) = std::str::from_utf8(&contents).ok()?.split_once('\n')?;
    let mut digest = crc64fast::Digest::new();
    digest.write(lines.as_bytes());
    let expected = format!("log-end {salt:016x}-{} {:016x}", ending.len, digest.sum64());
    let field = |line: &str| line.split_once(' ').map(|(name, value)| (name.into(), value.into()));
    (first == expected).then_some(lines)?.lines().map(field).collect()
}
