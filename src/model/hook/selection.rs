//! Which events a hook takes. Each event is judged by the selection that the hook had when the event was published.

use serde::{Deserialize, Serialize};

use super::filter::{Filter, UnmetRule};
use crate::model::{
    error::{Code, Result},
    event::{
        Event,
        event_type::is_reserved,
        page::Feed,
        pattern::{Pattern, any_matches},
        version::WantedVersion,
    },
    ids::{EVENT_ID_LIMIT, EventId, IdRange},
};

/// Beyond this size, the periods that a hook has passed are forgotten. They only serve explanations.
const MAX_BYTES_WITH_PASSED: usize = 32 << 10;
/// Periods whose events still wait are never forgotten, so beyond this size a change is refused.
const MAX_BYTES: usize = 1 << 20;
const PERIOD_BYTES: usize = 64;

/// The settings that choose events.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Criteria<'a> {
    pub event_types: &'a [Pattern],
    pub include_suborgs: bool,
    pub filter: Option<&'a Filter>,
    /// `*` leaves out the server's own types.
    pub must_name_own_types: bool,
    /// The pin that the filter was written for.
    pub filter_version: Option<&'a str>,
}

pub enum Mismatch<'a> {
    /// The event is a sub-org's, and the hook leaves those out.
    Suborg,
    Type(Criteria<'a>),
    Filter(UnmetRule<'a>),
    /// The hook took no events at all when this one was published.
    Missed,
}

impl<'a> Criteria<'a> {
    /// The first criterion that an event of the hook's log does not meet. `feed` follows from `include_suborgs`.
    pub fn mismatch(self, feed: Feed, event: &Event) -> Option<Mismatch<'a>> {
        if !feed.carries(event.org) {
            return Some(Mismatch::Suborg);
        }
        if !self.takes_type(event.type_name()) {
            return Some(Mismatch::Type(self));
        }
        // An event that cannot be converted is taken, so that its failure shows.
        self.filter?.check(event.body_for_filter()?).err().map(Mismatch::Filter)
    }

    pub fn version_for_filter(self) -> Option<WantedVersion> {
        self.filter.map(|_| WantedVersion::pinned_to(self.filter_version))
    }

    fn takes_type(self, name: &str) -> bool {
        if self.must_name_own_types && is_reserved(name) {
            return self.event_types.iter().any(|pattern| pattern.as_str() != "*" && pattern.matches(name));
        }
        any_matches(self.event_types, name)
    }

    /// Estimates the memory that they take once the filter is compiled.
    pub fn memory(self) -> usize {
        self.event_types.iter().map(Pattern::memory).sum::<usize>() + self.filter.map_or(0, Filter::memory)
    }

    fn is_same_as(self, other: Criteria<'_>) -> bool {
        serde_json::to_string(&self).ok() == serde_json::to_string(&other).ok()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct StoredCriteria {
    event_types: Vec<Pattern>,
    include_suborgs: bool,
    #[serde(deserialize_with = "Filter::stored")]
    filter: Option<Filter>,
    must_name_own_types: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    filter_version: Option<String>,
}

impl StoredCriteria {
    fn of(criteria: Criteria<'_>) -> Self {
        Self {
            event_types: criteria.event_types.into(),
            include_suborgs: criteria.include_suborgs,
            filter: criteria.filter.cloned(),
            must_name_own_types: criteria.must_name_own_types,
            filter_version: criteria.filter_version.map(Into::into),
        }
    }

    fn criteria(&self) -> Criteria<'_> {
        Criteria {
            event_types: &self.event_types,
            include_suborgs: self.include_suborgs,
            filter: self.filter.as_ref(),
            must_name_own_types: self.must_name_own_types,
            filter_version: self.filter_version.as_deref(),
        }
    }
}

/// The events after the period before, up to `through`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Period {
    through: EventId,
    takes_nothing: bool,
    /// `None` if they are those of the period that follows.
    criteria: Option<Box<StoredCriteria>>,
}

impl Period {
    fn criteria(&self) -> Option<Criteria<'_>> {
        self.criteria.as_deref().map(StoredCriteria::criteria)
    }

    fn bytes(&self) -> usize {
        PERIOD_BYTES + self.criteria().map_or(0, Criteria::memory)
    }
}

/// The ids of a log at the moment of a change.
#[derive(Clone, Copy)]
pub struct Moment {
    /// The last id given out.
    pub head: EventId,
    /// The hook's position.
    pub position: EventId,
    /// No event up to here concerns the hook: they were purged, or lie before its start.
    pub gone_through: EventId,
}

/// A hook's selections before its current one, oldest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SelectionHistory {
    periods: Vec<Period>,
    /// The hook takes none of the events after the last period.
    takes_nothing: bool,
}

impl SelectionHistory {
    /// Reads how format 3 stored the events that a hook has missed. A range without an end is still growing.
    pub fn of_missed_ranges(ranges: &[IdRange]) -> Self {
        let mut history = Self::default();
        for range in ranges {
            history.periods.push(Period { through: range.above, takes_nothing: false, criteria: None });
            history.takes_nothing = range.through == EVENT_ID_LIMIT;
            if !history.takes_nothing {
                history.periods.push(Period { through: range.through, takes_nothing: true, criteria: None });
            }
        }
        history
    }

    pub fn is_empty(&self) -> bool {
        self.periods.is_empty() && !self.takes_nothing
    }

    pub fn memory(&self) -> usize {
        self.periods.iter().map(Period::bytes).sum()
    }

    /// The periods that have events above this id.
    fn above(&self, id: EventId) -> &[Period] {
        &self.periods[self.periods.partition_point(|period| period.through <= id)..]
    }

    /// The criteria, other than the current ones, that apply to some event above this id. The oldest come first.
    pub fn criteria_above(&self, id: EventId) -> impl Iterator<Item = Criteria<'_>> {
        self.above(id).iter().filter_map(Period::criteria)
    }

    /// All criteria other than the current ones, each with the last id that it applies to. The oldest come first.
    pub fn earlier_criteria(&self) -> impl Iterator<Item = (EventId, Criteria<'_>)> {
        self.periods.iter().filter_map(|period| Some((period.through, period.criteria()?)))
    }

    /// The criteria for this event, unless they are the current ones.
    pub fn criteria_at(&self, event: EventId) -> Option<Criteria<'_>> {
        self.criteria_above(event - 1).next()
    }

    pub fn has_changed_since(&self, event: EventId) -> bool {
        !self.above(event - 1).is_empty()
    }

    pub fn took_nothing_at(&self, event: EventId) -> bool {
        self.above(event - 1).first().map_or(self.takes_nothing, |period| period.takes_nothing)
    }

    pub fn is_changed_by(&self, from: Criteria<'_>, to: Criteria<'_>, takes_nothing: bool) -> bool {
        takes_nothing != self.takes_nothing || !from.is_same_as(to)
    }

    /// Makes a change apply only to the events that are published after it.
    pub fn change(&mut self, from: Criteria<'_>, to: Criteria<'_>, takes_nothing: bool, at: Moment) -> Result<()> {
        let former = (!from.is_same_as(to)).then(|| Box::new(StoredCriteria::of(from)));
        let has_new_criteria = former.is_some();
        let is_resuming = self.takes_nothing && !takes_nothing && !has_new_criteria;
        if !has_new_criteria && takes_nothing == self.takes_nothing {
            return Ok(());
        }
        match self.periods.last_mut() {
            // No event was published under the selection that ends now.
            Some(last) if last.through >= at.head => last.criteria = last.criteria.take().or(former),
            _ => self.periods.push(Period { through: at.head, takes_nothing: self.takes_nothing, criteria: former }),
        }
        self.takes_nothing = takes_nothing;
        self.forget_old_periods(at);
        // Resuming is always allowed, because it is how the hook catches up.
        if self.memory() > MAX_BYTES && self.periods.len() > 1 && !is_resuming {
            return Err(Code::LimitExceeded.with_message(
                "the hook's selection has changed too often while its events wait; let it catch up, or acknowledge them",
            ));
        }
        Ok(())
    }

    fn forget_old_periods(&mut self, at: Moment) {
        let mut bytes = self.memory();
        let is_dispensable = |period: &&Period| {
            let is_too_much = bytes > MAX_BYTES_WITH_PASSED && period.through <= at.position;
            bytes -= period.bytes();
            is_too_much || period.through <= at.gone_through
        };
        let count = self.periods.iter().take_while(is_dispensable).count();
        self.periods.drain(..count);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn criteria(event_types: &[Pattern]) -> Criteria<'_> {
        Criteria { event_types, include_suborgs: false, filter: None, must_name_own_types: false, filter_version: None }
    }

    #[test]
    fn only_periods_whose_events_wait_count_towards_the_limit() {
        let sets: Vec<Vec<Pattern>> =
            (0..2).map(|set| (0..100).map(|n| format!("type{set}.{n}").parse().unwrap()).collect()).collect();
        let changes_accepted = |position_at: fn(EventId) -> EventId| {
            let mut history = SelectionHistory::default();
            let is_accepted = |head: &EventId| {
                let at = Moment { head: *head, position: position_at(*head), gone_through: 0 };
                let from = criteria(&sets[*head as usize % 2]);
                let to = criteria(&sets[1 - *head as usize % 2]);
                history.change(from, to, false, at).is_ok()
            };
            (1..=2000).take_while(is_accepted).count()
        };
        assert_eq!(changes_accepted(|head| head - 1), 2000);
        assert!((50..2000).contains(&changes_accepted(|_| 0)));
    }

    #[test]
    fn the_missed_ranges_of_format_3_stay_missed() {
        let history = SelectionHistory::of_missed_ranges(&[
            IdRange { above: 1, through: 3 },
            IdRange { above: 5, ..IdRange::ALL },
        ]);
        let missed: Vec<EventId> = (1..=7).filter(|id| history.took_nothing_at(*id)).collect();
        assert_eq!(missed, [2, 3, 6, 7]);
    }
}
