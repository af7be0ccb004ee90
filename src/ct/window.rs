//! The entries beyond a log's position that have been asked for or read, until they are checked. Pure.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    time::{Duration, Instant},
};

use super::{
    certificate::Certificate,
    domains::Index,
    leaf::{Leaf, RawEntry},
};
use crate::model::ct::Hash;

const MAX_ENTRIES: i64 = 16_384;
const MAX_SLOTS: usize = 1024;
/// An entry that the log keeps serving incomplete for this long is accepted as it is.
const MAX_WAIT: Duration = Duration::from_secs(15);
const RETRY_DELAYS: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(30));
/// More empty entries than this, close together, mean an outage, which is waited out.
const MAX_EMPTY_ENTRIES: usize = 16;
const NEAR: i64 = 32;

/// What is kept of an entry. For most entries that is only the hash.
pub struct ScannedEntry {
    pub hash: Hash,
    /// Only kept if the entry concerns an org.
    pub leaf: Option<Box<Leaf>>,
    pub is_unparsable: bool,
    pub is_empty: bool,
    is_incomplete: bool,
}

impl ScannedEntry {
    pub fn new(RawEntry { hash, is_empty, leaf }: RawEntry, domains: &Index) -> Self {
        let certificate = leaf.as_ref().and_then(Certificate::of);
        let is_unparsable = certificate.is_none();
        let matching = certificate.filter(|certificate| domains.concerns_any(&certificate.hosts));
        let precertificate = leaf.as_ref().and_then(|leaf| leaf.precertificate.as_ref());
        let is_anothers = matching.as_ref().zip(precertificate).is_some_and(|(own, der)| !own.is_the_same_as(der));
        let is_match = matching.is_some();
        let leaf = leaf.map(|leaf| Leaf { precertificate: leaf.precertificate.filter(|_| !is_anothers), ..leaf });
        let is_incomplete =
            is_empty || ((is_match || is_unparsable) && leaf.as_ref().is_some_and(|leaf| !leaf.is_whole()));
        let leaf = leaf.filter(|_| is_match).map(|leaf| leaf.detached().into());
        Self { hash, leaf, is_unparsable, is_empty, is_incomplete }
    }

    fn bytes(&self) -> usize {
        size_of::<Self>() + self.leaf.as_ref().map_or(0, |leaf| leaf.bytes())
    }
}

enum Slot {
    Asked {
        bytes: usize,
    },
    /// A page that was read. Either all of its entries are empty, or none is.
    Read {
        page: Vec<ScannedEntry>,
        bytes: usize,
    },
    Resting {
        until: Instant,
    },
}

/// Tracks an entry that the log serves incomplete.
struct IncompleteEntry {
    since: Instant,
    read_at: Instant,
    /// Since this time, every read has suggested a defect in the entry itself, and not an outage.
    defective_since: Option<Instant>,
}

#[derive(Default)]
pub struct Window {
    /// The slots by their first index, each with its end.
    slots: BTreeMap<i64, (i64, Slot)>,
    incomplete_entries: BTreeMap<i64, IncompleteEntry>,
    /// The entries that were empty when they were last served.
    empty: BTreeSet<i64>,
    /// When the log last served an entry that was not empty.
    worked_at: Option<Instant>,
}

impl Window {
    pub fn bytes(&self) -> usize {
        let bytes = |(_, slot): &(i64, Slot)| match slot {
            Slot::Asked { bytes } | Slot::Read { bytes, .. } => *bytes,
            Slot::Resting { .. } => 0,
        };
        self.slots.values().map(bytes).sum()
    }

    /// The first entries of `unread` to request. Without room in memory, only those that block others, or that test
    /// whether the log works.
    pub fn first_gap(&mut self, unread: Range<i64>, has_room: bool, now: Instant) -> Option<Range<i64>> {
        self.slots.retain(|_, (_, slot)| !matches!(slot, Slot::Resting { until } if *until <= now));
        let mut next = unread.start;
        for (start, (end, _)) in &self.slots {
            if *start > next {
                return (has_room || next == unread.start || *start == next + 1).then_some(next..*start);
            }
            next = *end;
        }
        let may_grow = self.slots.is_empty() || (has_room && self.slots.len() < MAX_SLOTS);
        Some(next..unread.end).filter(|gap| may_grow && !gap.is_empty() && next < unread.start + MAX_ENTRIES)
    }

    pub fn ask(&mut self, range: &Range<i64>, bytes: usize) {
        self.slots.insert(range.start, (range.end, Slot::Asked { bytes }));
    }

    /// Takes the answer for a range, however short it is. Returns the first entry that must be read again.
    pub fn fill(&mut self, start: i64, entries: Vec<ScannedEntry>, now: Instant) -> Option<i64> {
        self.slots.remove(&start);
        for (index, entry) in (start..).zip(&entries) {
            _ = if entry.is_empty { self.empty.insert(index) } else { self.empty.remove(&index) };
        }
        if entries.iter().any(|entry| !entry.is_empty) {
            self.worked_at = Some(now);
        }
        // A broken log may serve only empty entries. A working log serves normal entries after the empty ones.
        let goes_on = entries.last().is_some_and(|last| !last.is_empty) || self.first_whole_after(start).is_some();
        let mut first_flawed = None;
        let mut needs_witness = None;
        for (index, entry) in (start..).zip(entries) {
            let Some(until) = self.next_reading(index, &entry, goes_on, now) else {
                self.keep(start, index, entry);
                continue;
            };
            self.rest(start, index, until);
            first_flawed.get_or_insert(index);
            if entry.is_empty && !self.is_outage_at(index) {
                needs_witness = Some(index);
            }
        }
        if let Some(index) = needs_witness {
            self.recheck_later_entry(index);
        }
        first_flawed
    }

    /// Notes that an incomplete entry was read, and returns when to read it again. `None` means that it is accepted as
    /// it is.
    fn next_reading(&mut self, index: i64, entry: &ScannedEntry, goes_on: bool, now: Instant) -> Option<Instant> {
        if !entry.is_incomplete {
            return None;
        }
        let is_outage = self.is_outage_at(index);
        let incomplete = self.incomplete_entries.entry(index).or_insert(IncompleteEntry {
            since: now,
            read_at: now,
            defective_since: None,
        });
        let log_still_works = goes_on && self.worked_at.is_some_and(|at| at == now || at > incomplete.read_at);
        let is_entry_defective = !entry.is_empty || (!is_outage && (log_still_works || entry.leaf.is_some()));
        incomplete.read_at = now;
        incomplete.defective_since = is_entry_defective.then(|| incomplete.defective_since.unwrap_or(now));
        let may_heal = incomplete.defective_since.is_none_or(|since| now - since < MAX_WAIT);
        may_heal.then(|| now + (now - incomplete.since).clamp(RETRY_DELAYS.0, RETRY_DELAYS.1))
    }

    fn is_outage_at(&self, index: i64) -> bool {
        self.empty.range(index - NEAR..=index + NEAR).count() > MAX_EMPTY_ENTRIES
    }

    fn first_whole_after(&self, index: i64) -> Option<i64> {
        let is_whole = |slot: &Slot| matches!(slot, Slot::Read { page, .. } if !page[0].is_empty);
        self.slots.range(index..).find(|(_, (_, slot))| is_whole(slot)).map(|(start, _)| *start)
    }

    /// Schedules one later entry to be read again, which shows whether the log still works.
    fn recheck_later_entry(&mut self, index: i64) {
        let Some(start) = self.first_whole_after(index) else { return };
        if let Some((end, Slot::Read { mut page, bytes })) = self.slots.remove(&start)
            && page.len() > 1
        {
            let bytes = bytes - page.remove(0).bytes();
            self.slots.insert(start + 1, (end, Slot::Read { page, bytes }));
        }
    }

    /// The slot before an index, if it came from the same answer.
    fn slot_before(&mut self, answer_start: i64, index: i64) -> Option<&mut (i64, Slot)> {
        self.slots.range_mut(answer_start..index).next_back().map(|(_, slot)| slot)
    }

    fn rest(&mut self, answer_start: i64, index: i64, until: Instant) {
        match self.slot_before(answer_start, index) {
            Some((end, Slot::Resting { .. })) => *end += 1,
            _ => drop(self.slots.insert(index, (index + 1, Slot::Resting { until }))),
        }
    }

    fn keep(&mut self, answer_start: i64, index: i64, entry: ScannedEntry) {
        match self.slot_before(answer_start, index) {
            Some((end, Slot::Read { page, bytes })) if page[0].is_empty == entry.is_empty => {
                (*end, *bytes) = (index + 1, *bytes + entry.bytes());
                page.push(entry);
            }
            _ => drop(self.slots.insert(index, (index + 1, Slot::Read { bytes: entry.bytes(), page: vec![entry] }))),
        }
    }

    /// The consecutive pages from the position on. None of them is empty.
    pub fn pages(&self, mut position: i64) -> impl Iterator<Item = &[ScannedEntry]> {
        self.slots.iter().map_while(move |(start, (end, slot))| match slot {
            Slot::Read { page, .. } if *start == std::mem::replace(&mut position, *end) => Some(&page[..]),
            _ => None,
        })
    }

    /// Removes the first of those pages.
    pub fn take(&mut self, pages: usize) -> Vec<ScannedEntry> {
        let mut entries = Vec::new();
        for _ in 0..pages {
            if let Some((_, (end, Slot::Read { page, .. }))) = self.slots.pop_first() {
                entries.extend(page);
                self.incomplete_entries = self.incomplete_entries.split_off(&end);
                self.empty = self.empty.split_off(&end);
            }
        }
        entries
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(is_empty: bool) -> ScannedEntry {
        ScannedEntry { hash: [0; 32], leaf: None, is_unparsable: is_empty, is_empty, is_incomplete: is_empty }
    }

    /// How many of 100 entries are ready after three minutes. The log has pages of 10, and the window has room only at first.
    fn ready(is_empty: impl Fn(i64) -> bool) -> i64 {
        let mut window = Window::default();
        let start = Instant::now();
        let mut position = 0;
        for milliseconds in (0..180_000).step_by(50) {
            let now = start + Duration::from_millis(milliseconds);
            if let Some(gap) = window.first_gap(position..100, milliseconds < 5000, now) {
                let page = gap.start..gap.end.min(gap.start / 10 * 10 + 10);
                window.fill(gap.start, page.map(&is_empty).map(entry).collect(), now);
            }
            position += window.take(window.pages(position).count()).len() as i64;
        }
        position
    }

    /// Each answer has its second, its range, and whether its entries are empty.
    fn passes_the_first_entry(answers: &[(u64, Range<i64>, bool)]) -> bool {
        let mut window = Window::default();
        let start = Instant::now();
        for (second, range, is_empty) in answers {
            let entries = range.clone().map(|_| entry(*is_empty)).collect();
            window.fill(range.start, entries, start + Duration::from_secs(*second));
        }
        window.pages(0).next().is_some()
    }

    #[test]
    fn a_few_empty_entries_among_others_are_passed_and_an_outage_is_not() {
        assert_eq!(ready(|index| index % 10 == 5), 100);
        assert_eq!(ready(|index| (20..30).contains(&index)), 100);
        assert_eq!(ready(|index| (20..40).contains(&index)), 20);
        assert_eq!(ready(|index| index % 2 == 1), 1);
        assert_eq!(ready(|index| index >= 97), 97);
    }

    #[test]
    fn entries_read_before_an_outage_do_not_vouch_for_the_log() {
        let with_witness = |is_empty| [(0, 3..20, false), (0, 0..3, true), (1, 3..4, is_empty), (20, 0..3, true)];
        assert!(passes_the_first_entry(&with_witness(false)));
        assert!(!passes_the_first_entry(&with_witness(true)));
    }

    #[test]
    fn an_outage_does_not_count_against_an_entry() {
        assert!(!passes_the_first_entry(&[(0, 0..40, true), (25, 12..40, false), (26, 0..12, true)]));
    }
}
