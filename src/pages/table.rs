//! An extendible hash table with a two-level directory.
//!
//! A full page splits alone and sparse twins merge, and so do the directory's segments, so no
//! operation ever rehashes the table. A clone shares every segment.
//!
//! The directory also keeps, for each page and segment, a time before which nothing in it is due.
//! That finds expired entries without a second index. And it counts the entries that have an
//! expiry, which finds one at random however few they are.

use arrayvec::ArrayVec;
use triomphe::Arc;

use super::page::{Page, SLOTS, Slots};
use super::segment::{CELL_BITS, CELLS, Segment, owner, unshare};
use super::tally::Tally;
use super::{Entry, Expiry, KeyHash, Progress, Step};
use crate::clock::Timestamp;

/// How many look-ups `Table::prefetch` overlaps.
pub const PREFETCH_GROUP: usize = 32;
type Hashes = ArrayVec<KeyHash, PREFETCH_GROUP>;
/// Twin pages merge when they hold this many entries or fewer between them.
const MERGE_LIMIT: usize = SLOTS * 3 / 7;

/// A position in hash space, below 2^53. Zero both starts and ends a scan.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor(pub u64);

impl Cursor {
    /// A cursor is this many of the top bits of a hash, which is what a double holds exactly.
    pub const BITS: u32 = 53;
}

/// Where an entry stands, until the table next gains or loses one.
#[derive(Clone, Copy)]
pub struct Place {
    hash: KeyHash,
    /// The branch, then a byte each for the cell and the slot. Fields that are written one by one
    /// and copied as a whole would stall the processor.
    path: usize,
}

impl Place {
    #[inline]
    pub fn hash(self) -> KeyHash {
        self.hash
    }

    fn branch(self) -> usize {
        self.path >> 16
    }

    fn cell(self) -> usize {
        usize::from((self.path >> 8) as u8)
    }

    fn slot(self) -> usize {
        usize::from(self.path as u8)
    }

    fn with_slot(self, slot: usize) -> Self {
        Self { path: self.path | slot, ..self }
    }
}

struct Branch<L> {
    segment: Arc<Segment<L>>,
    /// How many leading bits all hashes in the segment share.
    depth: u32,
    /// How many of its entries have an expiry.
    expiring: u32,
    deadline: Timestamp,
}

impl<L> Branch<L> {
    fn new(segment: Segment<L>, depth: u32) -> Self {
        let (expiring, deadline) = (segment.expiring(), segment.earliest_deadline());
        Self { segment: Arc::new(segment), depth, expiring, deadline }
    }

    fn cell(&self, hash: KeyHash) -> usize {
        (hash.0 << self.depth >> (u64::BITS - CELL_BITS)) as usize
    }

    /// How many hashes one cell covers.
    fn cell_span(&self) -> u64 {
        1 << (u64::BITS - CELL_BITS - self.depth)
    }
}

impl<L> Clone for Branch<L> {
    fn clone(&self) -> Self {
        Self { segment: self.segment.clone(), ..*self }
    }
}

pub struct Table<L> {
    /// A power of two long.
    branches: Vec<Option<Branch<L>>>,
    len: usize,
    /// Each branch's `expiring`. Empty until an entry has an expiry.
    tally: Tally,
    /// The branch at which the search for due entries goes on.
    hand: usize,
}

impl<L> Clone for Table<L> {
    fn clone(&self) -> Self {
        Self { branches: self.branches.clone(), tally: self.tally.clone(), ..*self }
    }
}

impl<L> Default for Table<L> {
    fn default() -> Self {
        Self::with_capacity(0)
    }
}

impl<L> Table<L> {
    /// A table with the pages that `entries` entries would have split it into.
    pub fn with_capacity(entries: usize) -> Self {
        let pages = entries.div_ceil(SLOTS).next_power_of_two();
        let segments = pages.div_ceil(CELLS);
        let branch = |_| Some(Branch::new(Segment::new(pages / segments), segments.ilog2()));
        let branches = (0..segments).map(branch).collect();
        Self { branches, len: 0, tally: Tally::default(), hand: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// How many entries have an expiry.
    pub fn expiring(&self) -> usize {
        self.tally.total()
    }

    #[inline]
    fn branch(&self, hash: KeyHash) -> (usize, &Branch<L>) {
        let index = (u128::from(hash.0) * self.branches.len() as u128) >> u64::BITS;
        owner(&self.branches, index as usize)
    }

    fn branch_mut(&mut self, index: usize) -> &mut Branch<L> {
        self.branches[index].as_mut().expect("the index starts a run")
    }

    #[inline(always)]
    fn segment_mut(&mut self, index: usize) -> &mut Segment<L> {
        unshare(&mut self.branch_mut(index).segment)
    }

    /// The page for `hash`, and its place with no slot filled in.
    #[inline]
    fn page(&self, hash: KeyHash) -> (Place, &Page<L>) {
        let (index, branch) = self.branch(hash);
        let (cell, page) = branch.segment.page(branch.cell(hash));
        (Place { hash, path: index << 16 | cell << 8 }, page)
    }

    #[inline(always)]
    fn page_mut(&mut self, place: Place) -> &mut Page<L> {
        self.segment_mut(place.branch()).page_mut(place.cell())
    }

    /// Finds `key`, whose hash is `hash`.
    #[inline]
    pub fn find(&self, hash: KeyHash, key: &[u8]) -> Option<(Place, &Entry<L>)> {
        let (place, page) = self.page(hash);
        let (slot, entry) = page.find(hash, key)?;
        Some((place.with_slot(slot), entry))
    }

    pub fn get(&self, key: &[u8]) -> Option<&Entry<L>> {
        self.find(KeyHash::of(key), key).map(|(_, entry)| entry)
    }

    #[inline]
    pub fn at(&self, place: Place) -> &Entry<L> {
        let branch = self.branches[place.branch()].as_ref().expect("the index starts a run");
        branch.segment.page_at(place.cell()).entry(place.slot())
    }

    /// The entry must keep its key. If it gains or loses an expiry, call `note_expiry_change`.
    #[inline(always)]
    pub fn at_mut(&mut self, place: Place) -> &mut Entry<L> {
        self.page_mut(place).entry_mut(place.slot())
    }

    /// Like `at_mut`, if that would copy nothing.
    pub fn unshared_at(&mut self, place: Place) -> Option<&mut Entry<L>> {
        let segment = Arc::get_mut(&mut self.branch_mut(place.branch()).segment)?;
        Some(segment.unshared_page(place.cell())?.entry_mut(place.slot()))
    }

    /// Adds an entry whose key hashes to `hash` and is not in the table.
    #[inline]
    pub fn insert_new(&mut self, hash: KeyHash, entry: Entry<L>) -> Place {
        loop {
            let (place, page) = self.page(hash);
            if let Some(slot) = page.free_slot() {
                if entry.expiry().is_some() {
                    self.count_expiring(place, 1);
                }
                self.page_mut(place).put(slot, hash.tag(), entry);
                self.len += 1;
                return place.with_slot(slot);
            }
            self.split(place);
        }
    }

    #[inline]
    pub fn remove_at(&mut self, place: Place) -> Entry<L> {
        self.len -= 1;
        let page = self.page_mut(place);
        let entry = page.take(place.slot());
        let is_sparse = page.len() <= MERGE_LIMIT / 2;
        if entry.expiry().is_some() {
            self.count_expiring(place, -1);
        }
        if is_sparse {
            while self.merge_pages(place.hash) || self.merge_segments(place.hash) {}
        }
        entry
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<Entry<L>> {
        let (place, _) = self.find(KeyHash::of(key), key)?;
        Some(self.remove_at(place))
    }

    /// Splits the page at `place`, or its segment if the page is down to one cell.
    #[cold]
    fn split(&mut self, place: Place) {
        let (_, branch) = self.branch(place.hash);
        let (depth, cell_bit) = (branch.depth, branch.cell_span());
        if branch.segment.width(place.cell()) > 1 {
            return self.segment_mut(place.branch()).split_page(place.cell(), cell_bit);
        }
        if self.branches.len() == 1 << depth {
            self.branches = self.branches.drain(..).flat_map(|branch| [branch, None]).collect();
            self.resize_tally();
        }
        let (index, _) = self.branch(place.hash);
        let half = self.branches.len() >> (depth + 1);
        let [lower, upper] = self.take_segment(index).split();
        self.put_segment(index, lower, depth + 1);
        self.put_segment(index + half, upper, depth + 1);
    }

    fn take_segment(&mut self, index: usize) -> Segment<L> {
        let branch = self.branches[index].take().expect("the index starts a run");
        self.tally.add(index, -(branch.expiring as isize));
        Arc::unwrap_or_clone(branch.segment)
    }

    fn put_segment(&mut self, index: usize, segment: Segment<L>, depth: u32) {
        let branch = self.branches[index].insert(Branch::new(segment, depth));
        self.tally.add(index, branch.expiring as isize);
    }

    fn resize_tally(&mut self) {
        if !self.tally.is_empty() {
            self.build_tally();
        }
    }

    #[cold]
    fn build_tally(&mut self) {
        let count = |branch: &Option<Branch<L>>| branch.as_ref().map_or(0, |it| it.expiring);
        self.tally = Tally::of(self.branches.iter().map(|branch| count(branch) as usize));
    }

    fn merge_pages(&mut self, hash: KeyHash) -> bool {
        let (index, branch) = self.branch(hash);
        let (cell, _) = branch.segment.page(branch.cell(hash));
        let twins = branch.segment.sparse_twins(cell, MERGE_LIMIT);
        twins.map(|twins| self.segment_mut(index).merge_pages(twins)).is_some()
    }

    fn merge_segments(&mut self, hash: KeyHash) -> bool {
        let (index, branch) = self.branch(hash);
        let depth = branch.depth;
        let twin_index = index ^ (self.branches.len() >> depth);
        let Some(Some(twin)) = self.branches.get(twin_index) else { return false };
        // Four, not two, so that the next split of a page does not undo the merge.
        let is_coarse = |branch: &Branch<L>| branch.segment.is_coarser_than(4);
        if twin.depth != depth || !is_coarse(branch) || !is_coarse(twin) {
            return false;
        }
        let indexes = [index.min(twin_index), index.max(twin_index)];
        let whole = Segment::merge(indexes.map(|index| self.take_segment(index)));
        self.put_segment(indexes[0], whole, depth - 1);
        if self.branches.iter().skip(1).step_by(2).all(Option::is_none) {
            self.branches = self.branches.drain(..).step_by(2).collect();
            self.resize_tally();
        }
        true
    }

    /// See `prefetch_in`.
    #[inline]
    pub fn prefetch(&self, hashes: &[KeyHash]) {
        prefetch_in(hashes, |_| self);
    }

    /// The stage before `prefetch_in`, for one of many small tables.
    pub fn prefetch_directory(&self) {
        super::memory::prefetch(self.branches.as_ptr());
    }

    /// Like `prefetch`, for up to `PREFETCH_GROUP` keys. Returns their hashes.
    #[inline(always)]
    pub fn prefetch_keys<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) -> Hashes {
        let hashes: Hashes = keys.map(KeyHash::of).collect();
        self.prefetch(&hashes);
        hashes
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry<L>> + Clone {
        self.branches.iter().flatten().flat_map(|branch| branch.segment.entries())
    }

    /// Visits every entry, and lets go of each segment once it has been visited. Later writes to
    /// that part of the original then copy nothing.
    pub fn consume<E>(self, mut visit: impl FnMut(&Entry<L>) -> Result<(), E>) -> Result<(), E> {
        let mut branches = self.branches.into_iter().flatten();
        branches.try_for_each(|branch| branch.segment.entries().try_for_each(&mut visit))
    }

    /// The page for `hash`, with the first and last hash that it covers.
    fn page_range(&self, hash: KeyHash) -> (&Page<L>, u64, u64) {
        let (_, branch) = self.branch(hash);
        let (cell, page) = branch.segment.page(branch.cell(hash));
        let within = branch.cell_span().wrapping_mul(branch.segment.width(cell) as u64);
        let within = within.wrapping_sub(1);
        (page, hash.0 & !within, hash.0 | within)
    }

    /// Visits about `count` entries from `cursor` on, and returns the cursor to go on from.
    ///
    /// An entry's position is the top of its hash, which no split or merge changes. A call visits
    /// exactly the entries whose positions lie from the cursor that it was given up to the one
    /// that it returns. Those ranges tile hash space, so an entry that is present throughout a
    /// scan is visited exactly once, whatever the table does between the calls.
    pub fn scan<'a>(
        &'a self,
        from: Cursor,
        count: usize,
        visit: impl FnMut(&'a Entry<L>),
    ) -> Cursor {
        self.scan_by::<{ Cursor::BITS }>(from, count, visit)
    }

    /// `scan`, with positions of so many bits.
    pub fn scan_by<'a, const BITS: u32>(
        &'a self,
        mut cursor: Cursor,
        mut count: usize,
        mut visit: impl FnMut(&'a Entry<L>),
    ) -> Cursor {
        let shift = u64::BITS - BITS;
        let position = |entry: &Entry<L>| Cursor(KeyHash::of(entry.key()).0 >> shift);
        while cursor.0.leading_zeros() >= shift {
            if count == 0 {
                return cursor;
            }
            let (page, first, last) = self.page_range(KeyHash(cursor.0 << shift));
            page.prefetch_entries();
            if cursor.0 == first >> shift && page.len() <= count {
                page.entries().for_each(&mut visit);
                count -= page.len();
            } else {
                let entries = page.entries().map(|entry| (position(entry), entry));
                let mut ahead: Vec<_> = entries.filter(|(at, _)| *at >= cursor).collect();
                ahead.sort_unstable_by_key(|(at, _)| *at);
                for (at, entry) in ahead {
                    if count == 0 && at > cursor {
                        return at;
                    }
                    visit(entry);
                    cursor = at;
                    count = count.saturating_sub(1);
                }
            }
            cursor = Cursor((last >> shift) + 1);
        }
        Cursor(0)
    }

    /// Goes on compacting the pages and entries, and says whether all are done. `inside` does the
    /// same for an entry's large value.
    pub fn compact(
        &mut self,
        progress: &mut Progress,
        step: &mut Step,
        mut inside: impl FnMut(&mut Entry<L>, &mut Step) -> bool,
    ) -> bool {
        while let Some(hash) = progress.page.map(KeyHash) {
            let ((place, _), (_, first, last)) = (self.page(hash), self.page_range(hash));
            // Slots mean nothing once the page has been merged into the one before it.
            let slot = if first == hash.0 { progress.slot } else { 0 };
            let unfinished = self.compact_page(place, slot, step, &mut inside);
            progress.page = if unfinished.is_some() { Some(first) } else { last.checked_add(1) };
            progress.slot = unfinished.unwrap_or(0);
            if progress.page.is_none() {
                step.move_vec(&mut self.branches);
            } else if unfinished.is_some() || step.is_spent() {
                return false;
            }
        }
        true
    }

    /// See `Page::compact`. The page itself moves after its entries, and a segment with its first.
    fn compact_page(
        &mut self,
        place: Place,
        first_slot: usize,
        step: &mut Step,
        inside: &mut impl FnMut(&mut Entry<L>, &mut Step) -> bool,
    ) -> Option<usize> {
        step.visit();
        let (node, cell) = (&mut self.branch_mut(place.branch()).segment, place.cell());
        let segment = Arc::get_mut(node)?;
        let unfinished = segment.unshared_page(cell)?.compact(first_slot, step, inside);
        if unfinished.is_none() {
            segment.move_page(cell, step);
            if cell == 0 {
                step.move_node(node);
            }
        }
        unfinished
    }

    /// An entry chosen at random.
    pub fn random(&self, random: &mut fastrand::Rng) -> Option<&Entry<L>> {
        const ATTEMPTS: usize = 32;
        let mut hash = 0;
        for _ in 0..ATTEMPTS {
            hash = random.u64(..);
            let (page, first, last) = self.page_range(KeyHash(hash));
            // Drawing from twice the page's fair share, and retrying on a miss, gives every entry
            // the same chance however full its page is.
            let share = (self.len as u128 * u128::from(last - first)) >> u64::BITS;
            let drawn = random.usize(..(2 * (share as usize + 1)).max(page.len()));
            if let Some(entry) = page.entries().nth(drawn) {
                return Some(entry);
            }
        }
        // Most of hash space is empty, as it is late in a scan that deletes what it finds.
        let mut next = None;
        self.scan(Cursor(hash >> (u64::BITS - Cursor::BITS)), 1, |entry| next = Some(entry));
        next.or_else(|| self.iter().next())
    }

    /// Records that the entry at `place` is due at `deadline`.
    #[inline]
    pub fn note_deadline(&mut self, place: Place, deadline: Timestamp) {
        let branch = self.branch_mut(place.branch());
        if deadline < branch.segment.deadline(place.cell()) {
            Arc::make_mut(&mut branch.segment).set_deadline(place.cell(), deadline);
            branch.deadline = branch.deadline.min(deadline);
        }
    }

    /// A time before which no entry is due.
    pub fn earliest_deadline(&self) -> Timestamp {
        let deadlines = self.branches.iter().flatten().map(|branch| branch.deadline);
        deadlines.min().unwrap_or(Timestamp::NEVER)
    }

    /// Appends to `due` the entries whose `deadline` is before `now`, from at most `pages` pages,
    /// and says whether there may be more. Their deadlines are forgotten: the caller removes each
    /// entry, or notes its next deadline.
    pub fn collect_due(
        &mut self,
        now: Timestamp,
        mut pages: usize,
        deadline: impl Fn(&Entry<L>) -> Timestamp,
        due: &mut Vec<Entry<L>>,
    ) -> bool {
        for _ in 0..self.branches.len() {
            self.hand %= self.branches.len();
            if let Some(branch) = self.branches[self.hand].as_mut().filter(|b| b.deadline < now) {
                let segment = Arc::make_mut(&mut branch.segment);
                for cell in 0..CELLS {
                    if segment.deadline(cell) >= now {
                        continue;
                    }
                    let Some(left) = pages.checked_sub(1) else { return true };
                    pages = left;
                    let (_, page) = segment.page(cell);
                    page.prefetch_entries();
                    let mut earliest = Timestamp::NEVER;
                    for entry in page.entries() {
                        match deadline(entry) {
                            at if at < now => due.push(entry.clone()),
                            at => earliest = earliest.min(at),
                        }
                    }
                    segment.set_deadline(cell, earliest);
                }
                branch.deadline = segment.earliest_deadline();
            }
            self.hand += 1;
        }
        false
    }

    /// Records that the expiry of the entry at `place` was changed through `at_mut`.
    #[inline]
    pub fn note_expiry_change(&mut self, place: Place, before: Expiry, after: Expiry) {
        if before.is_some() != after.is_some() {
            self.count_expiring(place, if after.is_some() { 1 } else { -1 });
        }
    }

    fn count_expiring(&mut self, place: Place, change: i8) {
        if self.tally.is_empty() {
            self.build_tally();
        }
        self.tally.add(place.branch(), change.into());
        let branch = self.branch_mut(place.branch());
        branch.expiring = branch.expiring.wrapping_add_signed(change.into());
        Arc::make_mut(&mut branch.segment).count_expiring(place.cell(), change);
    }

    /// The entry at `rank` among those that have an expiry, in an order that any write may change.
    pub fn nth_expiring(&self, rank: usize) -> Option<&Entry<L>> {
        let (index, rank) = (rank < self.expiring()).then(|| self.tally.locate(rank))?;
        self.branches[index].as_ref()?.segment.nth_expiring(rank)
    }

    /// Bytes taken by the directory and the pages, without the entries.
    pub fn footprint(&self) -> usize {
        let segments = self.branches.iter().flatten().map(|branch| {
            size_of::<Segment<L>>() + branch.segment.pages().count() * size_of::<Page<L>>()
        });
        size_of_val(&*self.branches) + segments.sum::<usize>()
    }
}

/// Brings the entries for up to `PREFETCH_GROUP` hashes into the cache. Each stage starts one
/// load for every hash, so their cache misses overlap instead of following one another.
#[inline]
pub fn prefetch_in<'a, L: 'a>(hashes: &[KeyHash], table: impl Fn(KeyHash) -> &'a Table<L>) {
    let mut cells = ArrayVec::<_, PREFETCH_GROUP>::new();
    for &hash in hashes.iter().take(PREFETCH_GROUP) {
        let (_, branch) = table(hash).branch(hash);
        branch.segment.prefetch_cell(branch.cell(hash));
        // A write reads the segment's reference count.
        super::memory::prefetch(branch.segment.heap_ptr());
        cells.push((&*branch.segment, branch.cell(hash)));
    }
    let mut probes = ArrayVec::<_, PREFETCH_GROUP>::new();
    for &(segment, cell) in &cells {
        let (_, page) = segment.page(cell);
        page.prefetch_tags();
        probes.push((page, Slots::default()));
    }
    for (&hash, (page, slots)) in hashes.iter().zip(&mut probes) {
        *slots = page.tagged(hash.tag());
        // With no match, the slot that an insertion would take.
        page.prefetch_slot({ *slots }.next().or_else(|| page.free_slot()).unwrap_or(0));
    }
    for &(page, slots) in &probes {
        slots.for_each(|slot| page.entry(slot).prefetch());
    }
}
