//! What each incident does to the world.

use std::time::Duration;

use rand::{RngExt, seq::IndexedRandom};

use super::{
    incidents::{Incident, pick, vary_selection, vary_settings},
    verdict::{CheckResult, ensure},
    world::World,
};
use crate::model::{
    delivery::{
        ReplayScope,
        lease::{LeaseChange, LeasePlan, LeaseTerms},
    },
    hook::HookStatus,
    ids::{EventId, IdRange},
    time::Timestamp,
};

impl World {
    pub fn apply_incident(&mut self, incident: Incident) -> CheckResult {
        let now = self.now().time;
        match incident {
            Incident::Publish(count) => {
                self.store.publish(count, self.retention, now);
                self.announce_events();
            }
            Incident::AcknowledgeSome | Incident::AcknowledgeThrough | Incident::Resend | Incident::Replay(_) => {
                self.request(&incident, now);
                self.announce_change();
            }
            Incident::Acknowledge(ids) => {
                self.acknowledge(ids, now);
                self.announce_change();
            }
            Incident::EraseSome => {
                let ids: Vec<_> = self.store.events.keys().copied().filter(|_| self.rng.random_ratio(1, 5)).collect();
                self.store.erase(&ids, now);
                self.announce_change();
            }
            Incident::HandOver(duration) => {
                self.plan(Duration::ZERO, Incident::SetStatus(HookStatus::Disabled));
                self.plan(Duration::ZERO, Incident::Lease(10));
                self.plan(duration, Incident::SetStatus(HookStatus::Enabled));
            }
            Incident::Lease(times) => {
                let plan = self.store.plan_lease(now);
                let delay = Duration::from_millis(pick(&mut self.rng, &[1, 1, 300]));
                self.plan(delay, Incident::Grant { plan: plan.into(), failed: self.store.failed(), more: times - 1 });
            }
            Incident::Grant { plan, failed, more } => return self.grant(&plan, &failed, more, now),
            Incident::ChangeLeases(ids, change) => {
                let changed = self.store.change_leases(&ids, change, now);
                self.checker.leases_changed(&ids, &changed, &self.store)?;
                match change {
                    LeaseChange::Renew(duration) => self.checker.renewed(&changed, now + duration),
                    LeaseChange::Release => {
                        self.checker.released(&changed);
                        self.announce_change();
                    }
                }
                self.handle(changed);
            }
            Incident::ChangeSettings
            | Incident::TurnOrderOff
            | Incident::ChangeSelection
            | Incident::PingIsAccepted
            | Incident::Move(_)
            | Incident::SetStatus(_) => {
                self.change_hook(incident, now);
                self.announce_change();
            }
            Incident::Become(receiver) => {
                self.receivers.extend(self.store.hook.settings.destination.clone().map(|name| (name, receiver)));
            }
            Incident::Suspend(is_suspended) => {
                self.store.is_suspended = is_suspended;
                self.announce_change();
            }
            Incident::Purge => self.store.purge(now),
            Incident::StoreFails(duration) => self.store_fails_until = self.elapsed + duration,
            Incident::BudgetIsSpent(duration) => self.budget_spent_until = self.elapsed + duration,
            Incident::OwnTrouble(duration) => self.own_trouble_until = self.elapsed + duration,
            Incident::Crash => return self.crash(),
            Incident::TakeOver(frozen_for) => return self.take_over(frozen_for),
            Incident::StopGracefully => self.stop_gracefully(),
            Incident::ClockJumps(by, lasts) => self.jump_clock(by, lasts),
            Incident::ClockReturns { by, error_before } => {
                let error = self.time_error();
                self.clock_error -= by;
                return ensure((error - error_before).abs() < 100, || {
                    "a passing jump of the clock was believed".into()
                });
            }
            Incident::ClockIsRead => {}
        }
        Ok(())
    }

    fn grant(&mut self, plan: &LeasePlan, failed: &[EventId], more: usize, now: Timestamp) -> CheckResult {
        let rng = &mut self.rng;
        let terms = LeaseTerms { limit: pick(rng, &[1, 10]), duration: Duration::from_secs(pick(rng, &[1, 30])) };
        let (leased, has_changed) = self.store.grant_lease(plan, terms, self.has_worker(), now);
        self.trace(format_args!("leased {leased:?} for {:?}", terms.duration));
        self.checker.leased(&leased, failed, now + terms.duration, &self.store)?;
        if more > 0 {
            self.plan(Duration::from_millis(if has_changed { 0 } else { 250 }), Incident::Lease(more));
        }
        self.handle(leased);
        Ok(())
    }

    /// What a worker does with the events that it holds.
    fn handle(&mut self, ids: Vec<EventId>) {
        let after = Duration::from_secs_f64(self.rng.random_range(0.0..1.5));
        let renewal = LeaseChange::Renew(Duration::from_secs(pick(&mut self.rng, &[1, 30])));
        match self.rng.random_range(0..6) {
            _ if ids.is_empty() => {}
            0 => {}
            1 => self.plan(after, Incident::ChangeLeases(ids, renewal)),
            2 => self.plan(after, Incident::ChangeLeases(ids, LeaseChange::Release)),
            _ => self.plan(after, Incident::Acknowledge(ids)),
        }
    }

    fn acknowledge(&mut self, mut ids: Vec<EventId>, now: Timestamp) {
        ids.retain(|id| self.store.events.get(id).is_some_and(|event| event.is_live(now)));
        self.store.acknowledge(&ids, now);
        self.checker.acknowledged(ids);
    }

    fn jump_clock(&mut self, by: i64, lasts: Option<Duration>) {
        // Only one jump at a time, so that it is clear which one hooklog must follow.
        let error_before = self.time_error();
        if (error_before - self.clock_error).abs() > 100 {
            return;
        }
        self.clock_error += by;
        self.now();
        match lasts {
            Some(duration) => self.plan(duration, Incident::ClockReturns { by, error_before }),
            None => self.plan(Duration::from_secs(31), Incident::ClockIsRead),
        }
    }

    fn request(&mut self, incident: &Incident, now: Timestamp) {
        let head = self.store.head;
        let rng = &mut self.rng;
        let live: Vec<EventId> =
            self.store.events.values().filter(|event| event.is_live(now)).map(|event| event.id).collect();
        match *incident {
            Incident::AcknowledgeSome => {
                let share = pick(rng, &[0.05, 0.5, 1.0]);
                let ids: Vec<_> = live.into_iter().filter(|_| rng.random_bool(share)).collect();
                self.acknowledge(ids, now);
            }
            Incident::AcknowledgeThrough => {
                let through = rng.random_range(0..head + 10).min(head);
                self.store.acknowledge_through(through, now);
                self.checker.acknowledged(1..=through);
            }
            _ if !self.store.hook.pushes() => {}
            Incident::Replay(scope) => {
                let range = IdRange { above: rng.random_range(-head..=head).max(0), through: head };
                self.store.request_replay(range, scope);
                if scope == ReplayScope::All {
                    self.checker.replayed_all(range);
                }
            }
            _ => {
                let was_tried = |id: &EventId| self.store.rows.get(id).is_some_and(|row| row.attempt_count > 0);
                let tried: Vec<_> = live.iter().copied().filter(was_tried).collect();
                // Any event can be sent on request, also one that the hook does not match or has not reached.
                live.choose(rng).into_iter().for_each(|id| self.store.request_resend(*id, now));
                (0..3).filter_map(|_| tried.choose(rng)).for_each(|id| self.store.request_resend(*id, now));
            }
        }
    }

    /// As `ops::hooks::update` does.
    fn change_hook(&mut self, incident: Incident, now: Timestamp) {
        let oldest = self.store.events.keys().next().map_or(self.store.head + 1, |id| *id);
        let hook = &mut self.store.hook;
        let former = hook.settings.clone();
        let epoch = hook.state.health.epoch;
        let delays = hook.settings.format.retry.delays.clone();
        hook.state.revision += 1;
        match incident {
            Incident::Move(receiver) => {
                let name = format!("destination {}", self.receivers.len());
                self.receivers.insert(name.clone(), receiver);
                hook.settings.destination = Some(name);
                hook.state.health.restart_at_new_destination();
            }
            Incident::SetStatus(status) => {
                if status == HookStatus::Enabled && !hook.pushes() {
                    hook.state.health.restart();
                }
                hook.state.status = status;
            }
            Incident::PingIsAccepted if hook.pushes() => hook.state.health.recover(now),
            Incident::PingIsAccepted => {}
            Incident::TurnOrderOff => hook.settings.order_by = None,
            Incident::ChangeSelection => vary_selection(&mut hook.settings, &mut self.rng),
            _ => vary_settings(&mut hook.settings, false, &mut self.rng),
        }
        hook.keep_selection(&former, self.store.head, oldest).unwrap();
        if hook.state.health.epoch != epoch {
            self.checker.health_restarted();
        }
        if hook.settings.format.retry.delays != delays {
            self.checker.delays_changed(now);
        }
    }
}
