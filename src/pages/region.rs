//! Where slabs come from: regions the size of a huge page, mapped from the system.
//!
//! A huge page spares nearly every look-up a walk of the page tables, and no fork makes it dear.
//! But its first touch can take milliseconds, so while the data grows, a thread touches the next
//! regions ahead of need. Where that costs more than it spares, regions are made of small pages. A
//! region goes back to the system when all its slabs are free.
//!
//! When the system refuses a region, slabs are mapped one at a time. Each counts as part of the
//! region that it would lie in, whose other slabs are never free.

#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::collections::BTreeMap;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, MutexGuard, Once, PoisonError};
use std::thread;
use std::time::Duration;

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};
use rustix::time::{ClockId, clock_gettime};

use super::heap::with_reserve;

/// A slab is aligned to its size, so a block's address gives its slab.
pub const SLAB_BYTES: usize = 64 * 1024;
const REGION_BYTES: usize = SLAB_BYTES * u32::BITS as usize;
/// Wholly free regions that are kept for the next need.
const SPARE_REGIONS: usize = 4;
/// Spare regions that are touched ahead.
const PREPARED_REGIONS: usize = 2;
/// More processor time than a region's small pages take together. A huge page takes this long when
/// the kernel has to compact memory for it, or a hypervisor has to bring it back.
const SLOW_TOUCH: Duration = Duration::from_millis(2);
/// The regions of small pages that follow a slow huge one. Each change of size costs a mapping.
const SMALL_RUN: usize = 64;
/// The next huge page is tried this many regions before a run ends, so that nobody waits for it.
const TRIAL_LEAD: usize = 8;
/// A server begins with a run, so a small one has no huge pages and no thread to touch them.
const FIRST_RUN: usize = 4 + TRIAL_LEAD;

static RUNNING_LOW: Condvar = Condvar::new();
static MAPPED_BYTES: AtomicUsize = AtomicUsize::new(0);

enum PageSize {
    Small,
    Huge,
}

struct Regions {
    /// Those that are partly in use, each with a bit for every free slab. The lowest is filled
    /// first, which lets the others empty.
    open: BTreeMap<NonNull<u8>, u32>,
    spare: Vec<NonNull<u8>>,
    slabs_taken: usize,
    /// What is left of the run of regions with small pages.
    small_to_come: usize,
    /// Whether one has been taken into use since the spare ones were last released, or since the
    /// system last refused one.
    is_growing: bool,
}

// SAFETY: a free slab is reached only through these lists, under their lock.
unsafe impl Send for Regions {}

fn regions() -> MutexGuard<'static, Regions> {
    static ALL: Mutex<Regions> = Mutex::new(Regions {
        open: BTreeMap::new(),
        spare: Vec::new(),
        slabs_taken: 0,
        small_to_come: FIRST_RUN,
        is_growing: false,
    });
    ALL.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Regions {
    fn open_another(&mut self) -> Option<NonNull<u8>> {
        static PREPARER: Once = Once::new();
        let start = self.spare.pop().or_else(|| map(REGION_BYTES, self.next_page_size()))?;
        self.is_growing = true;
        if self.is_running_low() {
            // Without the thread, a region is first touched by whoever fills it.
            PREPARER.call_once(|| _ = thread::Builder::new().name("memory".into()).spawn(prepare));
            RUNNING_LOW.notify_one();
        }
        Some(start)
    }

    /// Takes the first of the `free` slabs of a region that is on no list.
    fn take_from(&mut self, start: NonNull<u8>, free: u32) -> NonNull<u8> {
        if !free.is_power_of_two() {
            self.open.insert(start, free & (free - 1));
        }
        self.slabs_taken += 1;
        start.map_addr(|start| start.saturating_add(free.trailing_zeros() as usize * SLAB_BYTES))
    }

    fn next_page_size(&mut self) -> PageSize {
        let Some(left) = self.small_to_come.checked_sub(1) else { return PageSize::Huge };
        self.small_to_come = left;
        PageSize::Small
    }

    fn is_running_low(&self) -> bool {
        self.is_growing && self.spare.len() < PREPARED_REGIONS && self.small_to_come <= TRIAL_LEAD
    }
}

/// In bytes.
pub struct Usage {
    pub mapped: usize,
    /// Slabs that are in use.
    pub taken: usize,
    /// Free slabs in regions that other slabs keep in use.
    pub stranded: usize,
}

pub fn usage() -> Usage {
    let regions = regions();
    let (mapped, taken) = (MAPPED_BYTES.load(Relaxed), regions.slabs_taken * SLAB_BYTES);
    let stranded: usize = regions.open.values().map(|free| free.count_ones() as usize).sum();
    Usage { mapped, taken, stranded: stranded * SLAB_BYTES }
}

pub fn take_slab() -> NonNull<u8> {
    let mut regions = regions();
    let (start, free) = (regions.open.pop_first())
        .or_else(|| Some((regions.open_another()?, u32::MAX)))
        .or_else(|| with_reserve(SLAB_BYTES, || map(SLAB_BYTES, PageSize::Small)).map(place_of))
        .unwrap_or_else(|| handle_alloc_error(Layout::new::<[u8; SLAB_BYTES]>()));
    regions.take_from(start, free)
}

/// A free slab of a region that is in use and lies wholly below `address`.
pub fn take_slab_below(address: usize) -> Option<NonNull<u8>> {
    let mut regions = regions();
    let lowest = regions.open.first_entry();
    let lowest = lowest.filter(|lowest| lowest.key().addr().get() + REGION_BYTES <= address)?;
    let (start, free) = lowest.remove_entry();
    Some(regions.take_from(start, free))
}

/// The start of a slab's region, and the slab's bit.
fn place_of(slab: NonNull<u8>) -> (NonNull<u8>, u32) {
    let offset = slab.addr().get() % REGION_BYTES;
    let start = NonNull::new(slab.as_ptr().wrapping_sub(offset));
    (start.expect("nothing is mapped in the first region"), 1 << (offset / SLAB_BYTES))
}

/// # Safety
/// `slab` was taken from here, and is no longer used.
pub unsafe fn give_slab(slab: NonNull<u8>) {
    let (start, bit) = place_of(slab);
    let mut regions = regions();
    regions.slabs_taken -= 1;
    let free = regions.open.remove(&start).unwrap_or(0) | bit;
    if free != u32::MAX {
        regions.open.insert(start, free);
    } else if regions.spare.len() < SPARE_REGIONS {
        regions.spare.push(start);
    } else {
        drop(regions);
        // SAFETY: none of the region's slabs is in use, and no list leads to it.
        unsafe { unmap(start) };
    }
}

pub fn release_spares() {
    let mut regions = regions();
    regions.is_growing = false;
    let spares = std::mem::take(&mut regions.spare);
    drop(regions);
    // SAFETY: none of their slabs is in use, and no list leads to them any more.
    spares.into_iter().for_each(|start| unsafe { unmap(start) });
}

fn prepare() {
    loop {
        drop(RUNNING_LOW.wait_while(regions(), |regions| !regions.is_running_low()));
        let Some(start) = map(REGION_BYTES, PageSize::Huge) else {
            regions().is_growing = false;
            continue;
        };
        let began = clock_gettime(ClockId::ThreadCPUTime);
        for offset in (0..REGION_BYTES).step_by(4096) {
            // SAFETY: the region is new, and the offset lies within it.
            unsafe { start.add(offset).write_volatile(0) };
        }
        let took = Duration::try_from(clock_gettime(ClockId::ThreadCPUTime) - began);
        let mut regions = regions();
        if took.is_ok_and(|took| took > SLOW_TOUCH) {
            regions.small_to_come = SMALL_RUN;
        }
        regions.spare.push(start);
        if !regions.is_growing {
            drop(regions);
            release_spares();
        }
    }
}

/// Maps `len` bytes, aligned to that size.
fn map(len: usize, pages: PageSize) -> Option<NonNull<u8>> {
    let advice = match pages {
        PageSize::Small => Advice::LinuxNoHugepage,
        PageSize::Huge => Advice::LinuxHugepage,
    };
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel picks a range that is in nobody's use. Twice the size holds an aligned
    // part, and only what lies around that is given back.
    let start = unsafe {
        let wide = mmap_anonymous(std::ptr::null_mut(), 2 * len, access, MapFlags::PRIVATE).ok()?;
        // The higher one, so that it joins the part mapped before it, and the kernel's limit on
        // the number of mappings is not reached.
        let skipped = len - wide.addr() % len;
        let start = wide.byte_add(skipped);
        _ = munmap(wide, skipped);
        _ = munmap(start.byte_add(len), len - skipped);
        _ = madvise(start, len, advice);
        start
    };
    MAPPED_BYTES.fetch_add(len, Relaxed);
    NonNull::new(start.cast())
}

/// # Safety
/// The whole region at `start` came from `map`, and is no longer used.
unsafe fn unmap(start: NonNull<u8>) {
    // SAFETY: the caller's promise.
    if unsafe { munmap(start.as_ptr().cast(), REGION_BYTES) }.is_ok() {
        MAPPED_BYTES.fetch_sub(REGION_BYTES, Relaxed);
    }
}
