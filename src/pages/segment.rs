//! The lower level of a table's directory.
//!
//! Both levels are rows of cells indexed by bits of the hash. A node covers an aligned run of
//! cells, a power of two long. Only the first cell of the run holds it and the rest are empty, so
//! a node's reference count says whether a frozen view shares it.

use std::hint::select_unpredictable;

use triomphe::Arc;

use super::page::Page;
use super::{Entry, Step, locate, memory};
use crate::clock::Timestamp;

pub const CELL_BITS: u32 = 6;
pub const CELLS: usize = 1 << CELL_BITS;
/// How many entries a walk asks for before it needs them.
const WALK_LEAD: usize = 16;
/// How many it asks for at once. Fewer take their misses in the page tables one by one, and more
/// stall the work that should hide them.
const WALK_BURST: usize = 8;

/// The node that covers `cell`, and the first cell of its run.
#[inline]
pub fn owner<T>(cells: &[Option<T>], mut cell: usize) -> (usize, &T) {
    // In most rows the runs are one or two cells long, and a branch on which would be a coin toss.
    cell = select_unpredictable(cells[cell].is_some(), cell, cell & !1);
    loop {
        if let Some(node) = &cells[cell] {
            return (cell, node);
        }
        // Clearing the lowest bit never leaves an aligned run, and cell 0 is never empty.
        cell &= cell - 1;
    }
}

/// `Arc::make_mut`, with only the copy out of line.
#[inline(always)]
pub fn unshare<T: Clone>(node: &mut Arc<T>) -> &mut T {
    #[cold]
    fn copy<T: Clone>(node: &mut Arc<T>) -> &mut T {
        Arc::make_mut(node)
    }
    if node.is_unique() { Arc::get_mut(node).expect("it is unique") } else { copy(node) }
}

/// What is known of each page's expiries, at the first cell of its run.
#[derive(Clone)]
struct Expiries {
    /// A time before which none of its entries is due.
    deadlines: [Timestamp; CELLS],
    /// Exactly how many of its entries have an expiry.
    counts: [u8; CELLS],
}

pub struct Segment<L> {
    pages: [Option<Arc<Page<L>>>; CELLS],
    /// Absent until an entry has an expiry or a deadline.
    expiries: Option<Box<Expiries>>,
}

impl<L> Segment<L> {
    /// A segment of `pages` empty pages, which is a power of two.
    pub fn new(pages: usize) -> Self {
        let mut segment = Self::default();
        for cell in (0..CELLS).step_by(CELLS / pages) {
            segment.pages[cell] = Some(Arc::new(Page::default()));
        }
        segment
    }

    #[inline]
    pub fn page(&self, cell: usize) -> (usize, &Page<L>) {
        let (cell, page) = owner(&self.pages, cell);
        (cell, page)
    }

    #[inline]
    pub fn page_at(&self, cell: usize) -> &Page<L> {
        self.pages[cell].as_ref().expect("the cell starts a run")
    }

    #[inline(always)]
    pub fn page_mut(&mut self, cell: usize) -> &mut Page<L> {
        unshare(self.pages[cell].as_mut().expect("the cell starts a run"))
    }

    /// The page whose run starts at `cell`, if it can be changed without a copy.
    pub fn unshared_page(&mut self, cell: usize) -> Option<&mut Page<L>> {
        Arc::get_mut(self.pages[cell].as_mut()?)
    }

    /// Moves the page whose run starts at `cell`, and with the first page, the expiries.
    pub fn move_page(&mut self, cell: usize, step: &mut Step) {
        self.pages[cell].iter_mut().for_each(|page| step.move_node(page));
        if cell == 0 && self.expiries.is_some() && step.moves(size_of::<Expiries>()) {
            self.expiries = self.expiries.clone();
        }
    }

    pub fn pages(&self) -> impl Iterator<Item = (usize, &Page<L>)> + Clone {
        let cells = self.pages.iter().enumerate();
        cells.filter_map(|(cell, page)| Some((cell, &**page.as_ref()?)))
    }

    /// Every entry, with the pages and entries ahead of it already on their way from memory.
    pub fn entries(&self) -> impl Iterator<Item = &Entry<L>> + Clone {
        self.pages().for_each(|(_, page)| page.prefetch_whole());
        let entries = self.pages().flat_map(|(_, page)| page.entries());
        let mut ahead = entries.clone();
        let mut prefetch = move |count| ahead.by_ref().take(count).for_each(Entry::prefetch);
        prefetch(WALK_LEAD);
        entries.enumerate().map(move |(visited, entry)| {
            if visited % WALK_BURST == 0 {
                prefetch(WALK_BURST);
            }
            entry
        })
    }

    pub fn prefetch_cell(&self, cell: usize) {
        memory::prefetch(self.pages.as_ptr().wrapping_add(cell));
    }

    /// The length of the run that starts at `cell`.
    pub fn width(&self, cell: usize) -> usize {
        let mut width = 1;
        while self.pages.get(cell + width).is_some_and(Option::is_none) {
            width *= 2;
        }
        width
    }

    /// Whether every page covers at least `width` cells.
    pub fn is_coarser_than(&self, width: usize) -> bool {
        self.pages().all(|(cell, _)| cell % width == 0)
    }

    pub fn deadline(&self, cell: usize) -> Timestamp {
        self.expiries.as_ref().map_or(Timestamp::NEVER, |expiries| expiries.deadlines[cell])
    }

    pub fn set_deadline(&mut self, cell: usize, deadline: Timestamp) {
        if deadline != self.deadline(cell) {
            self.expiries_mut().deadlines[cell] = deadline;
        }
    }

    pub fn earliest_deadline(&self) -> Timestamp {
        let deadlines = self.expiries.iter().flat_map(|expiries| &expiries.deadlines);
        deadlines.copied().min().unwrap_or(Timestamp::NEVER)
    }

    #[inline]
    fn expiries_mut(&mut self) -> &mut Expiries {
        let none = || Expiries { deadlines: [Timestamp::NEVER; CELLS], counts: [0; CELLS] };
        self.expiries.get_or_insert_with(|| Box::new(none()))
    }

    /// How many entries have an expiry.
    pub fn expiring(&self) -> u32 {
        self.expiries.iter().flat_map(|expiries| expiries.counts).map(u32::from).sum()
    }

    fn expiring_in(&self, cell: usize) -> i8 {
        self.expiries.as_ref().map_or(0, |expiries| expiries.counts[cell] as i8)
    }

    #[inline]
    pub fn count_expiring(&mut self, cell: usize, change: i8) {
        if change != 0 {
            let count = &mut self.expiries_mut().counts[cell];
            *count = count.wrapping_add_signed(change);
        }
    }

    /// The entry at `rank` among those that have an expiry. It reads one page.
    pub fn nth_expiring(&self, rank: usize) -> Option<&Entry<L>> {
        let counts = &self.expiries.as_ref()?.counts;
        let (cell, rank) = locate(counts, rank, |&count| count.into());
        let page = self.pages.get(cell)?.as_ref()?;
        page.prefetch_entries();
        page.expiring().nth(rank)
    }

    /// Halves the run at `cell`, which is at least two long. `cell_bit` is the hash bit that
    /// tells neighbouring cells apart.
    pub fn split_page(&mut self, cell: usize, cell_bit: u64) {
        let half = self.width(cell) / 2;
        let upper = self.page_mut(cell).split_off(cell_bit * half as u64);
        if self.expiring_in(cell) > 0 {
            let moved = upper.expiring().count() as i8;
            self.count_expiring(cell, -moved);
            self.count_expiring(cell + half, moved);
        }
        self.pages[cell + half] = Some(Arc::new(upper));
        self.set_deadline(cell + half, self.deadline(cell));
    }

    /// The cells of the page at `cell` and of its twin, if both hold `limit` entries or fewer
    /// between them.
    pub fn sparse_twins(&self, cell: usize, limit: usize) -> Option<(usize, usize)> {
        let width = self.width(cell);
        let twin = cell ^ width;
        let entries = self.page(cell).1.len() + self.pages.get(twin)?.as_ref()?.len();
        (entries <= limit && self.width(twin) == width).then(|| (cell.min(twin), cell.max(twin)))
    }

    pub fn merge_pages(&mut self, (lower, upper): (usize, usize)) {
        let page = self.pages[upper].take().expect("the cell starts a run");
        self.page_mut(lower).absorb(Arc::unwrap_or_clone(page));
        self.set_deadline(lower, self.deadline(lower).min(self.deadline(upper)));
        self.set_deadline(upper, Timestamp::NEVER);
        let moved = self.expiring_in(upper);
        self.count_expiring(upper, -moved);
        self.count_expiring(lower, moved);
    }

    /// Spreads each half of the cells over a segment of its own. There must be two pages or more.
    pub fn split(mut self) -> [Self; 2] {
        let mut halves = [Self::default(), Self::default()];
        for cell in 0..CELLS {
            halves[cell * 2 / CELLS].adopt(cell * 2 % CELLS, &mut self, cell);
        }
        halves
    }

    /// The reverse of `split`. Every page must cover two cells or more.
    pub fn merge(mut halves: [Self; 2]) -> Self {
        let mut whole = Self::default();
        for cell in 0..CELLS {
            whole.adopt(cell, &mut halves[cell * 2 / CELLS], cell * 2 % CELLS);
        }
        whole
    }

    fn adopt(&mut self, cell: usize, source: &mut Self, source_cell: usize) {
        self.pages[cell] = source.pages[source_cell].take();
        self.set_deadline(cell, source.deadline(source_cell));
        self.count_expiring(cell, source.expiring_in(source_cell));
    }
}

/// Without pages, which is of use only until it gets some.
impl<L> Default for Segment<L> {
    fn default() -> Self {
        Self { pages: [const { None }; CELLS], expiries: None }
    }
}

impl<L> Clone for Segment<L> {
    fn clone(&self) -> Self {
        self.pages().for_each(|(_, page)| page.prefetch_tags());
        Self { pages: self.pages.clone(), expiries: self.expiries.clone() }
    }
}
