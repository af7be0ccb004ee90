//! What a crash run observed of order, batches and leases, and the checker that judges it.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Range,
    time::{Duration, Instant},
};

#[derive(Clone, PartialEq)]
pub struct Stored {
    pub entity: Option<i64>,
    pub type_name: String,
}

pub type Log = BTreeMap<i64, Stored>;

#[derive(Clone)]
pub struct Pushed {
    pub events: Vec<i64>,
    pub at: Instant,
    pub is_accepted: bool,
}

#[derive(Clone)]
pub struct Leased {
    pub events: Vec<i64>,
    /// The lease surely ran all through this time.
    pub during: Range<Instant>,
    pub is_acknowledged: bool,
}

#[derive(Clone, Default)]
pub struct OrderHistory {
    pub name: String,
    pub keeps_order: bool,
    pub is_latest_only: bool,
    /// The receiver refuses this entity's first event, which is not retried during the run.
    pub stuck_entity: Option<i64>,
    /// Each in the order in which they began. A hook that keeps order has only one of the two kinds.
    pub requests: Vec<Pushed>,
    pub leases: Vec<Leased>,
    /// The deliveries' statuses at the end.
    pub failed: BTreeSet<i64>,
    pub superseded: BTreeSet<i64>,
}

impl OrderHistory {
    pub fn check(&self, log: &Log) -> Result<(), String> {
        if self.keeps_order {
            self.check_order(log)?;
        }
        self.check_leases()?;
        self.check_outcomes(log)
    }

    fn ensure(&self, holds: bool, event: i64, fault: &str) -> Result<(), String> {
        if holds { Ok(()) } else { Err(format!("{}, event {event}: {fault}", self.name)) }
    }

    /// The events of each request and lease.
    fn groups(&self) -> impl Iterator<Item = &Vec<i64>> {
        self.requests.iter().map(|request| &request.events).chain(self.leases.iter().map(|lease| &lease.events))
    }

    /// A crash may repeat a request, and a refused batch comes again in parts. But once an event has gone without an
    /// earlier one of its entity, that one never comes again.
    fn check_order(&self, log: &Log) -> Result<(), String> {
        let mut reached = HashMap::new();
        for events in self.groups() {
            let mut before_in_group = HashMap::new();
            for &id in events {
                let Some(entity) = log[&id].entity else { continue };
                let is_in_order = match before_in_group.insert(entity, id) {
                    None => reached.insert(entity, id).is_none_or(|earlier| earlier <= id),
                    Some(before) => {
                        let is_passed = |other: i64| log.get(&other).is_some_and(|other| other.entity == Some(entity));
                        before < id && (self.is_latest_only || !(before + 1..id).any(is_passed))
                    }
                };
                self.ensure(is_in_order, id, "out of its entity's order")?;
            }
        }
        Ok(())
    }

    fn check_leases(&self) -> Result<(), String> {
        let mut times: HashMap<i64, Vec<&Range<Instant>>> = HashMap::new();
        for lease in self.leases.iter().filter(|lease| !lease.during.is_empty()) {
            for &id in &lease.events {
                let others = times.entry(id).or_default();
                let overlaps =
                    |other: &&Range<Instant>| other.start < lease.during.end && lease.during.start < other.end;
                self.ensure(!others.iter().any(overlaps), id, "under two leases at once")?;
                others.push(&lease.during);
            }
        }
        for request in &self.requests {
            for &id in &request.events {
                let is_leased = times.get(&id).into_iter().flatten().any(|during| during.contains(&request.at));
                self.ensure(!is_leased, id, "pushed while it was leased")?;
            }
        }
        Ok(())
    }

    fn check_outcomes(&self, log: &Log) -> Result<(), String> {
        let tried: BTreeSet<&i64> = self.groups().flatten().collect();
        let accepted = self.requests.iter().filter(|request| request.is_accepted).flat_map(|request| &request.events);
        let acknowledged = self.leases.iter().filter(|lease| lease.is_acknowledged).flat_map(|lease| &lease.events);
        let handled: BTreeSet<&i64> = accepted.chain(acknowledged).collect();
        let is_stuck = |event: &Stored| self.stuck_entity.is_some() && event.entity == self.stuck_entity;
        let holding = log.iter().find(|(_, event)| is_stuck(event)).map(|(id, _)| id);
        for (id, event) in log {
            if is_stuck(event) {
                self.ensure(Some(id) == holding || !tried.contains(id), *id, "sent past the event that holds it")?;
            } else if self.superseded.contains(id) {
                let has_later = event.entity.is_some() && log.range(id + 1..).any(|(_, later)| later == event);
                self.ensure(self.is_latest_only && has_later, *id, "superseded, although it is the latest")?;
            } else {
                let has_failed = self.failed.contains(id) && tried.contains(id);
                self.ensure(handled.contains(id) || has_failed, *id, "lost, or held by another entity")?;
            }
        }
        Ok(())
    }
}

#[test]
fn the_checker_notices_each_kind_of_fault() {
    let start = Instant::now();
    let second = |number| start + Duration::from_secs(number);
    let entities = [1, 1, 1, 2, 2, 3, 3, 4];
    let log: Log = (1..).zip(entities.map(|entity| Stored { entity: Some(entity), type_name: "a".into() })).collect();
    let pushed = |events: &[i64], is_accepted| Pushed { events: events.into(), at: start, is_accepted };
    let leased =
        |from, is_acknowledged| Leased { events: vec![8], during: second(from)..second(from + 1), is_acknowledged };
    let sound = OrderHistory {
        keeps_order: true,
        is_latest_only: true,
        stuck_entity: Some(3),
        requests: vec![pushed(&[1, 2, 3, 6], false), pushed(&[1], true), pushed(&[2, 3, 5], true), pushed(&[8], false)],
        leases: vec![leased(1, false), leased(2, true)],
        superseded: [4].into(),
        ..OrderHistory::default()
    };
    assert_eq!(sound.check(&log), Ok(()));
    type Spoil = fn(&mut OrderHistory);
    let faults: [(Spoil, &str); 9] = [
        (|history| history.requests.swap(1, 2), "event 1: out of"),
        (|history| history.requests[2].events.swap(0, 1), "event 2: out of"),
        (
            |history| {
                history.is_latest_only = false;
                history.requests[0].events.remove(1);
            },
            "event 3: out of",
        ),
        (|history| history.requests[3].events.push(7), "past the event that holds it"),
        (|history| history.superseded.extend([5]), "it is the latest"),
        (|history| history.requests[1].is_accepted = false, "event 1: lost"),
        (|history| history.leases[1].is_acknowledged = false, "event 8: lost"),
        (|history| history.leases[0].during.end = history.leases[1].during.end, "two leases"),
        (|history| history.requests[3].at = history.leases[0].during.start, "while it was leased"),
    ];
    for (spoil, words) in faults {
        let mut history = sound.clone();
        spoil(&mut history);
        assert!(history.check(&log).is_err_and(|fault| fault.contains(words)), "{words}: {:?}", history.check(&log));
    }
}
