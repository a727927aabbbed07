//! Memory that the process holds and does not use.

use super::{memory, region, slab};

/// In bytes.
#[derive(Clone, Copy, Default)]
pub struct Waste {
    /// Free in regions that other blocks keep in use.
    pub in_slabs: usize,
    /// Resident outside the regions, beyond what is in use there. Zero without `/proc`.
    pub in_heap: usize,
    /// What is in use there, to set that against.
    pub heap_used: usize,
}

impl Waste {
    pub fn measure() -> Self {
        let (regions, free_in_slabs) = (region::usage(), slab::stranded());
        let heap_used = memory::used().saturating_sub(regions.taken.saturating_sub(free_in_slabs));
        let in_heap = anonymous_bytes().unwrap_or(0).saturating_sub(regions.mapped + heap_used);
        Self { in_slabs: free_in_slabs + regions.stranded, in_heap, heap_used }
    }
}

/// Resident memory that no file backs.
fn anonymous_bytes() -> Option<usize> {
    let text = std::fs::read_to_string("/proc/self/statm").ok()?;
    let mut pages = text.split_whitespace().skip(1).map(|count| count.parse::<usize>().ok());
    let (resident, of_files) = (pages.next()??, pages.next()??);
    Some(resident.checked_sub(of_files)? * rustix::param::page_size())
}
