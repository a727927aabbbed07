//! Where slabs come from: regions the size of a huge page, mapped from the system.
//!
//! A huge page spares nearly every look-up a walk of the page tables, and no fork makes it dear.
//! But its first touch can take milliseconds, so while the data grows, a thread touches the next
//! regions ahead of need. Where that costs more than it spares, regions are made of small pages. A
//! region goes back to the system when all its slabs are free.

#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::collections::BTreeMap;
use std::ptr::NonNull;
use std::sync::{Condvar, Mutex, MutexGuard, Once, PoisonError};
use std::thread;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// A slab is aligned to its size, so a block's address gives its slab.
pub const SLAB_BYTES: usize = 64 * 1024;
const REGION_BYTES: usize = SLAB_BYTES * u32::BITS as usize;
const REGION: Layout = super::slab::layout(REGION_BYTES, REGION_BYTES);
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
const FIRST_RUN: usize = if cfg!(miri) { usize::MAX } else { 4 + TRIAL_LEAD };

static RUNNING_LOW: Condvar = Condvar::new();

enum PageSize {
    Small,
    Huge,
}

struct Regions {
    /// Those that are partly in use, each with a bit for every free slab. The lowest is filled
    /// first, which lets the others empty.
    open: BTreeMap<NonNull<u8>, u32>,
    spare: Vec<NonNull<u8>>,
    /// What is left of the run of regions with small pages.
    small_to_come: usize,
    /// Whether one has been taken into use since the spare ones were last released.
    is_growing: bool,
}

// SAFETY: a free slab is reached only through these lists, under their lock.
unsafe impl Send for Regions {}

fn regions() -> MutexGuard<'static, Regions> {
    static ALL: Mutex<Regions> = Mutex::new(Regions {
        open: BTreeMap::new(),
        spare: Vec::new(),
        small_to_come: FIRST_RUN,
        is_growing: false,
    });
    ALL.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Regions {
    fn open_another(&mut self) -> NonNull<u8> {
        static PREPARER: Once = Once::new();
        self.is_growing = true;
        let start = self.spare.pop().unwrap_or_else(|| map(self.next_page_size()));
        if self.is_running_low() {
            // Without the thread, a region is first touched by whoever fills it.
            PREPARER.call_once(|| _ = thread::Builder::new().name("memory".into()).spawn(prepare));
            RUNNING_LOW.notify_one();
        }
        start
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

pub fn take_slab() -> NonNull<u8> {
    let mut regions = regions();
    let (start, free) =
        regions.open.pop_first().unwrap_or_else(|| (regions.open_another(), u32::MAX));
    if !free.is_power_of_two() {
        regions.open.insert(start, free & (free - 1));
    }
    // SAFETY: each of the 32 bits stands for a slab within the region.
    unsafe { start.add(free.trailing_zeros() as usize * SLAB_BYTES) }
}

/// # Safety
/// `slab` came from `take_slab`, and is no longer used.
pub unsafe fn give_slab(slab: NonNull<u8>) {
    let offset = slab.addr().get() % REGION_BYTES;
    // SAFETY: a region is aligned to its size, so it starts this far before its slab.
    let start = unsafe { slab.sub(offset) };
    let mut regions = regions();
    let free = regions.open.remove(&start).unwrap_or(0) | 1 << (offset / SLAB_BYTES);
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
        let start = map(PageSize::Huge);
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

#[cfg(not(miri))]
fn map(pages: PageSize) -> NonNull<u8> {
    use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};
    let advice = match pages {
        PageSize::Small => Advice::LinuxNoHugepage,
        PageSize::Huge => Advice::LinuxHugepage,
    };
    let (len, access) = (2 * REGION_BYTES, ProtFlags::READ | ProtFlags::WRITE);
    // SAFETY: the kernel picks a range that is in nobody's use. Twice the size holds an aligned
    // region, and only the parts around that are given back.
    unsafe {
        let wide = mmap_anonymous(std::ptr::null_mut(), len, access, MapFlags::PRIVATE);
        let wide = wide.unwrap_or_else(|_| handle_alloc_error(REGION));
        // The higher one, so that it joins the region mapped before it, and the kernel's limit on
        // the number of mappings is not reached.
        let skipped = REGION_BYTES - wide.addr() % REGION_BYTES;
        let start = wide.byte_add(skipped);
        _ = munmap(wide, skipped);
        _ = munmap(start.byte_add(REGION_BYTES), REGION_BYTES - skipped);
        _ = madvise(start, REGION_BYTES, advice);
        NonNull::new_unchecked(start.cast())
    }
}

/// # Safety
/// `start` came from `map`, and the region is no longer used.
#[cfg(not(miri))]
unsafe fn unmap(start: NonNull<u8>) {
    // SAFETY: the caller's promise.
    _ = unsafe { rustix::mm::munmap(start.as_ptr().cast(), REGION_BYTES) };
}

#[cfg(miri)]
fn map(_: PageSize) -> NonNull<u8> {
    // SAFETY: the layout is not empty.
    NonNull::new(unsafe { std::alloc::alloc(REGION) }).unwrap_or_else(|| handle_alloc_error(REGION))
}

#[cfg(miri)]
unsafe fn unmap(start: NonNull<u8>) {
    // SAFETY: the caller's promise.
    unsafe { std::alloc::dealloc(start.as_ptr(), REGION) };
}
