//! The keys of a cluster node: one table for each hash slot, which exists while the slot has keys.
//!
//! The slots lie in groups, which a clone shares until one of their tables changes. Each group
//! keeps the sums of its tables' figures, so nothing has to walk all the slots.

use std::sync::LazyLock;

use triomphe::Arc;

use crate::clock::Timestamp;
use crate::hash_slot::{SLOTS, SlotSet};
use crate::pages::{Cursor, Progress, Step, Table, locate};
use crate::value::{Large, Object};

const GROUP_SLOTS: usize = 128;
const GROUPS: usize = SLOTS / GROUP_SLOTS;
/// A cursor has the slot above this many bits of hash.
const HASH_BITS: u32 = Cursor::BITS - SLOTS.ilog2();
/// How many tables one step of expiry examines.
const STEP_TABLES: usize = 4;

type ObjectTable = Table<Large>;
type Tables = [Option<ObjectTable>; GROUP_SLOTS];

static EMPTY: LazyLock<ObjectTable> = LazyLock::new(Table::default);

#[derive(Clone)]
struct Group {
    tables: Option<Arc<Tables>>,
    len: usize,
    expiring: usize,
    /// A time before which nothing in it is due.
    deadline: Timestamp,
}

impl Group {
    const EMPTY: Self = Self { tables: None, len: 0, expiring: 0, deadline: Timestamp::NEVER };

    fn tables(&self) -> &[Option<ObjectTable>] {
        self.tables.as_ref().map_or(&[], |tables| &tables[..])
    }

    #[inline]
    fn tables_mut(&mut self) -> &mut Tables {
        Arc::make_mut(self.tables.get_or_insert_with(no_tables))
    }
}

#[cold]
fn no_tables() -> Arc<Tables> {
    Arc::new([const { None }; GROUP_SLOTS])
}

#[derive(Clone)]
pub struct SlotTables {
    groups: [Group; GROUPS],
    len: usize,
    expiring: usize,
    /// The group at which the search for due objects goes on.
    hand: usize,
}

impl Default for SlotTables {
    fn default() -> Self {
        Self { groups: [Group::EMPTY; GROUPS], len: 0, expiring: 0, hand: 0 }
    }
}

impl SlotTables {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn expiring(&self) -> usize {
        self.expiring
    }

    #[inline]
    fn cell(&self, slot: usize) -> Option<&Option<ObjectTable>> {
        Some(&self.groups[slot / GROUP_SLOTS].tables.as_ref()?[slot % GROUP_SLOTS])
    }

    #[inline]
    pub fn table(&self, slot: usize) -> &ObjectTable {
        self.cell(slot).and_then(Option::as_ref).unwrap_or_else(|| &EMPTY)
    }

    pub fn prefetch_table(&self, slot: usize) {
        self.cell(slot).into_iter().for_each(|cell| crate::pages::memory::prefetch(cell));
    }

    /// For a change that leaves the table's figures as they are.
    #[inline]
    pub fn table_mut(&mut self, slot: usize) -> &mut ObjectTable {
        self.groups[slot / GROUP_SLOTS].tables_mut()[slot % GROUP_SLOTS].get_or_insert_default()
    }

    /// For any other change.
    pub fn edit<R>(&mut self, slot: usize, edit: impl FnOnce(&mut ObjectTable) -> R) -> R {
        let group = &mut self.groups[slot / GROUP_SLOTS];
        let cell = &mut group.tables_mut()[slot % GROUP_SLOTS];
        let table = cell.get_or_insert_default();
        let (old_len, old_expiring) = (table.len(), table.expiring());
        let result = edit(table);
        let (len, expiring) = (table.len(), table.expiring());
        cell.take_if(|table| table.is_empty());
        group.len = group.len + len - old_len;
        group.expiring = group.expiring + expiring - old_expiring;
        self.len = self.len + len - old_len;
        self.expiring = self.expiring + expiring - old_expiring;
        result
    }

    pub fn note_deadline(&mut self, slot: usize, deadline: Timestamp) {
        let group = &mut self.groups[slot / GROUP_SLOTS];
        group.deadline = group.deadline.min(deadline);
    }

    /// A frozen view of the slots that are `wanted`.
    pub fn only(&self, wanted: impl Fn(usize) -> bool) -> Self {
        let mut view = self.clone();
        for (first, group) in (0..).step_by(GROUP_SLOTS).zip(&mut view.groups) {
            let mut unwanted = (0..GROUP_SLOTS).filter(|index| !wanted(first + index)).peekable();
            if group.len == 0 || unwanted.clone().count() == GROUP_SLOTS {
                *group = Group::EMPTY;
            } else if unwanted.peek().is_some() {
                for table in Vec::from_iter(unwanted.flat_map(|it| group.tables_mut()[it].take())) {
                    group.len -= table.len();
                    group.expiring -= table.expiring();
                }
            }
        }
        view.len = view.groups.iter().map(|group| group.len).sum();
        view.expiring = view.groups.iter().map(|group| group.expiring).sum();
        view
    }

    /// Each slot from `first` on that has keys.
    pub fn tables_from(&self, first: usize) -> impl Iterator<Item = (usize, &ObjectTable)> + Clone {
        let groups = self.groups.iter().enumerate().skip(first / GROUP_SLOTS);
        groups.filter(|(_, group)| group.len > 0).flat_map(move |(index, group)| {
            let cells = (index * GROUP_SLOTS..)
                .zip(group.tables())
                .skip(first.saturating_sub(index * GROUP_SLOTS));
            cells.filter_map(|(slot, cell)| Some((slot, cell.as_ref()?)))
        })
    }

    pub fn into_tables(self) -> impl Iterator<Item = ObjectTable> {
        let groups = self.groups.into_iter().filter_map(|group| group.tables);
        groups.flat_map(Arc::unwrap_or_clone).flatten()
    }

    /// As `Table::scan`, and as exact: a key's position is its slot and the top of its hash.
    pub fn scan<'a>(
        &'a self,
        cursor: Cursor,
        mut count: usize,
        mut visit: impl FnMut(&'a Object),
    ) -> Cursor {
        let first = (cursor.0 >> HASH_BITS) as usize;
        for (slot, table) in self.tables_from(first) {
            let start = (slot as u64) << HASH_BITS;
            if count == 0 {
                return Cursor(start);
            }
            let within = Cursor(cursor.0.saturating_sub(start));
            let next = table.scan_by::<HASH_BITS>(within, count, |object| {
                count = count.saturating_sub(1);
                visit(object);
            });
            if next != Cursor(0) {
                return Cursor(start + next.0);
            }
        }
        Cursor(0)
    }

    /// The table that has the object at `rank` of those that are counted, and its rank in there.
    fn locate(&self, rank: usize, counts_expiring: bool) -> Option<(&ObjectTable, usize)> {
        let of_group = |it: &Group| if counts_expiring { it.expiring } else { it.len };
        let of_table = |it: &ObjectTable| if counts_expiring { it.expiring() } else { it.len() };
        let (group, rank) = locate(&self.groups, rank, of_group);
        let tables = self.groups.get(group)?.tables();
        let (index, rank) = locate(tables, rank, |cell| cell.as_ref().map_or(0, of_table));
        Some((tables.get(index)?.as_ref()?, rank))
    }

    pub fn random(&self, random: &mut fastrand::Rng) -> Option<&Object> {
        self.locate(random.choice(0..self.len)?, false)?.0.random(random)
    }

    pub fn nth_expiring(&self, rank: usize) -> Option<&Object> {
        self.locate(rank, true).and_then(|(table, rank)| table.nth_expiring(rank))
    }

    /// Has `collect` go through a few tables with something due, other than those that are
    /// `spared`. Both say whether there may be more.
    pub fn collect_due(
        &mut self,
        now: Timestamp,
        spared: Option<&SlotSet>,
        mut collect: impl FnMut(&mut ObjectTable) -> bool,
    ) -> bool {
        let mut examined = 0;
        for _ in 0..GROUPS {
            let group = &mut self.groups[self.hand];
            if group.deadline < now {
                let mut earliest = Timestamp::NEVER;
                for (slot, cell) in (self.hand * GROUP_SLOTS..).zip(group.tables_mut()) {
                    let Some(table) = cell else { continue };
                    if table.earliest_deadline() < now
                        && !spared.is_some_and(|it| it.contains(slot))
                    {
                        examined += 1;
                        if examined > STEP_TABLES || collect(table) {
                            return true;
                        }
                    }
                    earliest = earliest.min(table.earliest_deadline());
                }
                group.deadline = earliest;
            }
            self.hand = (self.hand + 1) % GROUPS;
        }
        false
    }

    /// As `Table::compact`, from `slot` on. It leaves alone the groups that a view shares.
    pub fn compact(
        &mut self,
        slot: &mut usize,
        progress: &mut Progress,
        step: &mut Step,
        mut inside: impl FnMut(&mut Object, &mut Step) -> bool,
    ) -> bool {
        while let Some(group) = self.groups.get_mut(*slot / GROUP_SLOTS) {
            let tables = group.tables.as_mut().and_then(Arc::get_mut);
            if let Some(table) = tables.and_then(|tables| tables[*slot % GROUP_SLOTS].as_mut())
                && (step.is_spent() || !table.compact(progress, step, &mut inside))
            {
                return false;
            }
            *slot += 1;
            *progress = Progress::default();
        }
        true
    }

    pub fn footprint(&self) -> usize {
        let groups = self.groups.iter().map(|group| size_of_val(group.tables()));
        groups.chain(self.tables_from(0).map(|(_, table)| table.footprint())).sum()
    }
}
