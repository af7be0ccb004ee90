//! What a crash run observed, and the checker that judges it.

use std::collections::{BTreeMap, BTreeSet, HashMap};

/// One request that a receiver got.
#[derive(Clone)]
pub struct Arrival {
    pub event: i64,
    pub mark: String,
    pub delivery: String,
    pub accepted: bool,
}

/// The events that an acknowledgement was sent for, whether or not its answer came back.
#[derive(Clone, Default)]
pub struct Acknowledged {
    pub through: i64,
    pub ids: BTreeSet<i64>,
}

#[derive(Clone, Default)]
pub struct HookHistory {
    /// The one type that it takes, or all.
    pub only_type: Option<&'static str>,
    pub ordered: bool,
    pub arrivals: Vec<Arrival>,
    pub acknowledged: Acknowledged,
    /// At the end: deliveries that have failed, and what `undelivered` lists.
    pub failed: BTreeSet<i64>,
    pub undelivered: BTreeSet<i64>,
}

/// Every event carries a mark of its own in its data.
#[derive(Clone, Default)]
pub struct History {
    /// The id, mark and type of each event of an enabled type that was answered `stored` or `duplicate`.
    pub accepted: Vec<(i64, String, &'static str)>,
    /// What a reader got, in the order that it got it.
    pub pulled: Vec<(i64, String)>,
    pub hooks: Vec<HookHistory>,
    /// What the log holds at the end.
    pub stored: BTreeSet<i64>,
    /// The end of the log after the last restore, or 0.
    pub restored_at: i64,
}

impl History {
    /// Publishers repeat a request until it is answered, so whatever is not in `accepted` was skipped or refused, or was
    /// lost in a restore before its answer came.
    pub fn check(&self) -> Result<(), String> {
        let ensure = |holds: bool, fault: String| if holds { Ok(()) } else { Err(fault) };
        let mut accepted = BTreeMap::new();
        for (id, mark, type_name) in &self.accepted {
            ensure(accepted.insert(*id, (mark, *type_name)).is_none(), format!("id {id} was given out twice"))?;
        }
        let was_rolled_back = |id: &i64| *id <= self.restored_at && !self.stored.contains(id);
        let arrivals = self.hooks.iter().flat_map(|hook| &hook.arrivals).map(|arrival| (arrival.event, &arrival.mark));
        let mut marks: BTreeMap<i64, &String> = accepted.iter().map(|(id, (mark, _))| (*id, *mark)).collect();
        for (id, mark) in self.pulled.iter().map(|(id, mark)| (*id, mark)).chain(arrivals) {
            ensure(*marks.entry(id).or_insert(mark) == mark, format!("id {id} was given out twice"))?;
        }
        accepted.retain(|id, _| !was_rolled_back(id));
        let is_accepted = |id: &i64| accepted.contains_key(id) || was_rolled_back(id);
        ensure(self.pulled.is_sorted_by(|left, right| left.0 < right.0), "events were pulled out of order".into())?;
        for (id, mark) in &self.pulled {
            ensure(is_accepted(id), format!("{mark} was pulled as {id}, but not accepted as that"))?;
        }
        let pulled = self.pulled.iter().filter(|(id, _)| !was_rolled_back(id));
        ensure(pulled.count() == accepted.len(), "an accepted event was never pulled".into())?;
        ensure(accepted.keys().eq(&self.stored), "the log does not hold what was accepted".into())?;

        for (number, hook) in self.hooks.iter().enumerate() {
            let ensure = |holds, fault: &str, id: &i64| ensure(holds, format!("hook {number}, event {id}: {fault}"));
            let matches =
                |id: &i64| hook.only_type.is_none_or(|only| accepted.get(id).is_none_or(|event| only == event.1));
            let mut deliveries = HashMap::new();
            let mut events = HashMap::new();
            let mut delivered = BTreeSet::new();
            let mut last = 0;
            for Arrival { event, delivery, accepted, .. } in &hook.arrivals {
                ensure(is_accepted(event) && matches(event), "pushed, but not accepted or not matching", event)?;
                ensure(
                    *deliveries.entry(event).or_insert(delivery) == delivery,
                    "a repeat has another delivery id",
                    event,
                )?;
                ensure(*events.entry(delivery).or_insert(event) == event, "shares its delivery id", event)?;
                // A restored copy sends again what it does not know to be delivered.
                let may_be_repeated = last <= self.restored_at;
                ensure(!hook.ordered || *event >= last || may_be_repeated, "pushed out of order", event)?;
                delivered.extend(accepted.then_some(*event));
                last = *event;
            }
            for id in accepted.keys().filter(|id| matches(id)) {
                let failed = hook.failed.contains(id) && deliveries.contains_key(id) && hook.undelivered.contains(id);
                let acknowledged = *id <= hook.acknowledged.through || hook.acknowledged.ids.contains(id);
                ensure(delivered.contains(id) || failed || acknowledged, "lost", id)?;
            }
        }
        Ok(())
    }
}

#[test]
fn the_checker_notices_each_kind_of_fault() {
    let arrival =
        |event: i64, accepted| Arrival { event, mark: format!("m{event}"), delivery: format!("d{event}"), accepted };
    let arrivals = vec![arrival(1, false), arrival(1, true), arrival(2, false)];
    let sound = History {
        accepted: (1..=3).map(|id| (id, format!("m{id}"), "a")).collect(),
        pulled: (1..=3).map(|id| (id, format!("m{id}"))).collect(),
        hooks: vec![HookHistory {
            only_type: None,
            ordered: true,
            arrivals,
            acknowledged: Acknowledged { through: 0, ids: [3].into() },
            failed: [2].into(),
            undelivered: [2].into(),
        }],
        stored: (1..=3).collect(),
        restored_at: 0,
    };
    assert_eq!(sound.check(), Ok(()));
    type Spoil = fn(&mut History);
    let faults: [(Spoil, &str); 12] = [
        (|history| history.accepted.push((1, "other".into(), "a")), "given out twice"),
        (|history| history.pulled[0].1 = "other".into(), "given out twice"),
        (|history| history.hooks[0].arrivals[0].mark = "other".into(), "given out twice"),
        (|history| history.stored.clear(), "does not hold"),
        (|history| history.pulled.swap(0, 1), "pulled out of order"),
        (|history| history.pulled.truncate(2), "never pulled"),
        (|history| history.pulled.push((4, "skipped".into())), "not accepted"),
        (|history| history.hooks[0].only_type = Some("b"), "not matching"),
        (|history| history.hooks[0].arrivals[1].delivery = "new".into(), "another delivery id"),
        (|history| history.hooks[0].arrivals.swap(1, 2), "pushed out of order"),
        (|history| history.hooks[0].arrivals[1].accepted = false, "event 1: lost"),
        (|history| history.hooks[0].undelivered.clear(), "event 2: lost"),
    ];
    for (spoil, words) in faults {
        let mut history = sound.clone();
        spoil(&mut history);
        assert!(history.check().is_err_and(|fault| fault.contains(words)), "{words}: {:?}", history.check());
    }
}
