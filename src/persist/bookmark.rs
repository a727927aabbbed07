//! Aux fields that are true of the AOF exactly as a clean shutdown left it, such as the replication
//! offset of its data. They name the AOF's end, so any later write voids them.
//! So does damage, since a wrong position would make a replica diverge.

use super::{Disk, DiskError, Layout, Result};

/// The salt and length of the AOF's last increment.
pub type AofEnd = (u64, u64);

fn first_line((salt, len): AofEnd, fields: &str) -> String {
    let mut digest = crc64fast::Digest::new();
    digest.write(fields.as_bytes());
    format!("log-end {salt:016x}-{len} {:016x}", digest.sum64())
}

pub fn write(disk: &dyn Disk, layout: &Layout, end: AofEnd, fields: &[(&str, String)]) -> Result {
    let lines: String = fields.iter().map(|(name, value)| format!("{name} {value}\n")).collect();
    let text = format!("{}\n{lines}", first_line(end, &lines));
    let temporary = layout.temporary("bookmark");
    disk.write_whole(&temporary, text)?;
    disk.rename(&temporary, &layout.bookmark()).map_err(DiskError::to("rename", &temporary))
}

/// The aux fields for an AOF that ends at `end`. Without them, a replica only needs a full sync.
pub fn read(disk: &dyn Disk, layout: &Layout, end: AofEnd) -> Option<Vec<(Vec<u8>, Vec<u8>)>> {
    let contents = disk.read(&layout.bookmark()).ok()?;
    let (first, lines) = std::str::from_utf8(&contents).ok()?.split_once('\n')?;
    let field = |line: &str| line.split_once(' ').map(|(name, value)| (name.into(), value.into()));
    (first == first_line(end, lines)).then_some(lines)?.lines().map(field).collect()
}
