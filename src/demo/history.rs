//! The demo's past day. It is written to the database directly, because the server cannot act in the past.

use std::{collections::BTreeMap, f64::consts::PI, time::Duration};

use rand::seq::IndexedRandom;
use serde_json::Value;

use super::samples::with_random_entity;
use crate::{
    clock::now,
    model::{
        delivery::{
            Attempt, Delivery, DeliveryStatus, Trigger,
            report::{DeliveryUpdate, Report},
            traffic::Traffic,
        },
        error::{Error, Result},
        event::{
            EntityId, Event,
            draft::{Draft, EventDefaults},
        },
        hook::{Hook, HookStatus, health::Health},
        ids::PublicId,
        time::Timestamp,
    },
    store::{Db, EncodedReport, Entry, Intent},
};

const DAY: Duration = Duration::from_hours(24);
/// The mean time between two events at the day's busiest, which is when the demo starts.
const BUSIEST_INTERVAL: Duration = Duration::from_secs(8);
/// The quietest hour has this share of the busiest one's events.
const QUIETEST_SHARE: f64 = 0.08;
const MINUTE_MILLIS: i64 = 60_000;
const UPDATES_IN_A_REPORT: usize = 250;
const MAX_SUBORGS: usize = 10;

/// What a hook did during the day.
#[derive(Clone, Copy)]
pub enum Past {
    /// It sent every matching event. This share of them needed a second attempt.
    Worked { flakiness: f64 },
    /// It worked until this many hours ago, and has been in this state since.
    Stopped { hours_ago: u64, state: Stop },
    /// It passed over every event, as if it had not matched them then.
    PassedOver,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Stop {
    Disabled,
    Failed,
    Paused,
    /// The hook is enabled, and something else holds it back.
    Behind,
}

pub struct History<'a> {
    pub db: &'a mut Db,
    pub defaults: &'a EventDefaults,
    /// By the minute, until `save_traffic`.
    pub traffic: BTreeMap<i64, Traffic>,
}

/// The time until the next event. The live events go on at the rate at which the past ones end, so no chart has a step.
pub fn next_interval(before_start: Duration) -> Duration {
    let daylight = (PI * before_start.div_duration_f64(DAY)).cos().powi(4);
    let share = QUIETEST_SHARE + (1.0 - QUIETEST_SHARE) * daylight;
    BUSIEST_INTERVAL.mul_f64(rand::random_range(0.1..1.9) / share)
}

impl History<'_> {
    /// Stores random samples all through the day, with the `fixed` ones among them, each this long ago.
    pub fn publish(&mut self, samples: &[Value], fixed: &[(Duration, Value)]) -> Result<Vec<Event>> {
        let mut planned = Vec::new();
        let mut time = now() - DAY;
        while time < now() {
            planned.push((time, with_random_entity(samples.choose(&mut rand::rng()))));
            time = time + next_interval(now().since(time));
        }
        planned.extend(fixed.iter().map(|(ago, sample)| (now() - *ago, sample.clone())));
        planned.sort_by_key(|(time, _)| *time);
        planned.iter().map(|(time, sample)| self.publish_at(*time, sample)).collect()
    }

    fn count(&mut self, time: Timestamp, traffic: Traffic) {
        let total = self.traffic.entry(time.0 / MINUTE_MILLIS).or_default();
        *total = Traffic::total(&[*total, traffic]);
    }

    pub fn save_traffic(self) -> Result<()> {
        self.traffic
            .into_iter()
            .try_for_each(|(minute, traffic)| self.db.add_traffic(Timestamp(minute * MINUTE_MILLIS), traffic))
    }

    fn publish_at(&mut self, time: Timestamp, sample: &Value) -> Result<Event> {
        let text = |name: &str| sample[name].as_str().unwrap_or_default();
        let org = self.db.org_by_id(text("org"))?.ok_or_else(|| Error::not_found("org"))?;
        let entity = Some(EntityId { json: sample["entityId"].to_string(), text: sample["entityId"].to_string() });
        let draft = Draft { entity, ..Draft::new(&org, text("type"), sample["data"].to_string(), self.defaults) };
        let mut appended = self.db.append_by_clock(&[&[Entry::new(draft, None, Intent::Store)]], &|| time)?;
        self.count(time, Traffic { published: 1, ..Traffic::default() });
        appended.events.pop().map(|(_, event)| event).ok_or_else(|| Error::internal("a sample was not stored"))
    }

    /// Gives a hook, which was created disabled and before the events, its deliveries and its state.
    pub fn deliver(&mut self, org_id: &str, id: PublicId, past: Past, events: &[Event]) -> Result<()> {
        let org = self.db.org_by_id(org_id)?.ok_or_else(|| Error::not_found("org"))?;
        let mut hook = self.db.lock_hook(org.key, id)?;
        let (end, flakiness) = match past {
            Past::Worked { flakiness } => (now(), flakiness),
            Past::Stopped { hours_ago, .. } => (now() - Duration::from_hours(hours_ago), 0.0),
            Past::PassedOver => (now(), 0.0),
        };
        let suborgs = self.db.orgs(Some(org.key), 0, MAX_SUBORGS)?;
        let family: Vec<_> = suborgs.iter().chain([&org]).map(|member| member.key).collect();
        let mut first_attempts = Vec::new();
        let mut retries = Vec::new();
        for event in events.iter().filter(|event| family.contains(&event.org) && event.created_on() < Some(end)) {
            hook.state.position = event.id;
            if hook.matches(event) && !matches!(past, Past::PassedOver) {
                let needs_retry = rand::random_bool(flakiness);
                first_attempts.push(self.attempt(&mut hook, event, 1, !needs_retry));
                retries.extend(needs_retry.then(|| self.attempt(&mut hook, event, 2, true)));
            }
        }
        for updates in first_attempts.chunks(UPDATES_IN_A_REPORT).chain(retries.chunks(UPDATES_IN_A_REPORT)) {
            self.record(&hook, updates)?;
        }
        (hook.created_on, hook.state.status) = (now() - DAY, HookStatus::Enabled);
        match past {
            Past::Stopped { state: Stop::Disabled, .. } => hook.state.status = HookStatus::Disabled,
            Past::Stopped { state: Stop::Failed, .. } => {
                hook.state.status = HookStatus::Failed;
                hook.state.health.failed(0, "HTTP 410", end);
            }
            Past::Stopped { state: Stop::Paused, .. } => pause(&mut hook.state.health, end),
            _ => {}
        }
        self.db.update_hook(&mut hook)
    }

    fn attempt(&mut self, hook: &mut Hook, event: &Event, number: i32, is_accepted: bool) -> DeliveryUpdate {
        let delay_millis = rand::random_range(2..9);
        let time = Timestamp(event.created_on().unwrap_or_default().0 + delay_millis + 3000 * i64::from(number - 1));
        let attempt = Attempt {
            attempted_on: time,
            duration_ms: rand::random_range(20..180),
            response_status: Some(if is_accepted { 200 } else { 500 }),
            response_body: Some(if is_accepted { "signature verified" } else { "database timeout" }.into()),
            error: (!is_accepted).then(|| "HTTP 500".into()),
            trigger: Some(Trigger::Scheduled),
            url: hook.settings.destination.as_deref().map(Into::into),
        };
        hook.state.health.last_success_on = Some(time.min(now()));
        let delivered = i64::from(is_accepted);
        let first_attempts = i64::from(number == 1);
        let delay_millis = delay_millis * first_attempts;
        self.count(
            time,
            Traffic { delivered, failed_attempts: 1 - delivered, first_attempts, delay_millis, ..Traffic::default() },
        );
        let status = if is_accepted { DeliveryStatus::Succeeded } else { DeliveryStatus::Retrying };
        DeliveryUpdate {
            event_id: event.id,
            expires_on: event.expires_on,
            is_first: number == 1,
            delivery: Delivery { status, attempt_count: number, tries: number - 1, ..Delivery::default() },
            attempt: Some(attempt),
            resend: None,
            notice: None,
        }
    }

    fn record(&mut self, hook: &Hook, updates: &[DeliveryUpdate]) -> Result<()> {
        let report = Report {
            hook: hook.key,
            org: hook.org,
            log: hook.log,
            revision: hook.state.revision,
            position: hook.state.position,
            health: hook.state.health.clone(),
            failure: None,
            updates: updates.into(),
        };
        let report = EncodedReport::of(&report, self.db.urls())?;
        self.db.record(&[report], None, self.defaults).map(drop)
    }
}

fn pause(health: &mut Health, since: Timestamp) {
    health.failed(0, "HTTP 503", since);
    while !health.is_paused() {
        health.note_down(1, now());
    }
}
