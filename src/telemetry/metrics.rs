//! Prometheus metrics. No label names an account or a hook, so their number is fixed.

use std::{sync::atomic::AtomicU64, time::Duration};

use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::{Metric, Registry},
};

use crate::model::delivery::traffic::{LATE, Traffic};

type Seconds = Gauge<f64, AtomicU64>;
type ByResource<M> = Family<[(&'static str, &'static str); 1], M>;
type ByLog<M> = Family<[(&'static str, String); 1], M>;

pub struct Metrics {
    registry: Registry,
    pub stored: Counter,
    pub duplicates: Counter,
    pub skipped: Counter,
    pub refused: Counter,
    pub unavailable: Counter,
    pub publish_seconds: Histogram,
    pub commit_seconds: Histogram,
    pub attempts_succeeded: Counter,
    pub attempts_retrying: Counter,
    pub attempts_failed: Counter,
    pub probes_failed: Counter,
    pub attempt_seconds: Histogram,
    delivery_lag_seconds: Histogram,
    /// This and the next two fields give the overview the count and sum of first-attempt delays, and how many were
    /// late.
    first_attempts: Counter,
    delay_millis: Counter,
    late: Counter,
    pub hooks_failed: Counter,
    pub record_errors: Counter,
    pub hooks_assigned: Gauge,
    pub oldest_due_seconds: Seconds,
    pub waiting_readers: Gauge,
    pub connections_in_use: Gauge,
    pub connections_open: Gauge,
    pub purged: Counter,
    pub purge_lag_seconds: Seconds,
    /// A family, so that it is absent where it is unknown.
    disk_free: Family<[(&'static str, &'static str); 1], Gauge>,
    pub nodes: Gauge,
    pub ready: Gauge,
    pub rate_limited: Counter,
    pub outbox_lag_seconds: Seconds,
    pub outbox_refused_rows: Gauge,
    pub outbox_errors: Counter,
    pub mails_sent: Counter,
    pub mail_errors: Counter,
    budget_used: ByResource<Gauge<f64, AtomicU64>>,
    budget_waiting: ByResource<Gauge>,
    budget_waits: ByResource<Counter>,
    ct_lag: ByLog<Gauge>,
    ct_entries: ByLog<Counter>,
    ct_unparsable: ByLog<Counter>,
    ct_errors: ByLog<Counter>,
    ct_has_problem: ByLog<Gauge>,
}

/// The metrics of one budgeted resource.
pub struct BudgetMetrics {
    pub used: Gauge<f64, AtomicU64>,
    pub waiting: Gauge,
    pub waits: Counter,
}

/// The metrics of one Certificate Transparency log.
pub struct CtMetrics {
    pub lag: Gauge,
    pub entries: Counter,
    pub unparsable: Counter,
    pub errors: Counter,
    pub in_trouble: Gauge,
}

fn ct_label(name: &str) -> [(&'static str, String); 1] {
    [("log", name.replace(['"', '\\'], "_"))]
}

fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}

fn seconds(registry: &mut Registry, name: &str, help: &str) -> Histogram {
    let histogram = Histogram::new(exponential_buckets(0.000_5, 2.0, 18));
    registry.register(name, help, histogram.clone());
    histogram
}

fn by_outcome<const N: usize>(
    registry: &mut Registry,
    name: &str,
    help: &str,
    outcomes: [&'static str; N],
) -> [Counter; N] {
    let family: Family<[(&str, &str); 1], Counter> = add(registry, name, help);
    outcomes.map(|outcome| family.get_or_create_owned(&[("outcome", outcome)]))
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("hooklog");
        let to = &mut registry;
        let [stored, duplicates, skipped, refused, unavailable] = by_outcome(
            to,
            "published_events",
            "Events offered for publishing",
            ["stored", "duplicate", "skipped", "refused", "unavailable"],
        );
        let [attempts_succeeded, attempts_retrying, attempts_failed, probes_failed] = by_outcome(
            to,
            "delivery_attempts",
            "Requests to receivers",
            ["succeeded", "retrying", "failed", "probe_failed"],
        );
        Self {
            stored,
            duplicates,
            skipped,
            refused,
            unavailable,
            attempts_succeeded,
            attempts_retrying,
            attempts_failed,
            probes_failed,
            publish_seconds: seconds(to, "publish_duration_seconds", "From a parsed request to its answer"),
            commit_seconds: seconds(to, "commit_duration_seconds", "One group commit of events"),
            attempt_seconds: seconds(to, "delivery_duration_seconds", "One request to a receiver"),
            delivery_lag_seconds: seconds(to, "delivery_lag_seconds", "From publishing to the first attempt"),
            hooks_failed: add(to, "hooks_failed", "Hooks that became failed"),
            record_errors: add(to, "record_errors", "Times that a hook's outcomes were not recorded"),
            hooks_assigned: add(to, "hooks_assigned", "Enabled webhooks that this node pushes"),
            oldest_due_seconds: add(to, "oldest_due_work_seconds", "Age of the oldest unsent due delivery"),
            waiting_readers: add(to, "waiting_readers", "Open streams, long-polls and test pings"),
            connections_in_use: add(to, "db_pool_connections_in_use", "Database connections at work"),
            connections_open: add(to, "db_pool_connections_open", "Database connections open"),
            purged: add(to, "purged_events", "Events that this node purged"),
            purge_lag_seconds: add(to, "purge_lag_seconds", "How long ago the oldest unpurged event expired"),
            disk_free: add(to, "disk_free_bytes", "Room for more events; publishing stops at 0"),
            nodes: add(to, "nodes", "Nodes that take hooks"),
            ready: add(to, "ready", "1 if /readyz succeeds within half a second"),
            rate_limited: add(to, "rate_limited_requests", "API requests refused by --rate-limit"),
            outbox_lag_seconds: add(to, "outbox_lag_seconds", "How far the outbox's reader is behind"),
            outbox_refused_rows: add(to, "outbox_refused_rows", "Rows of the outbox that have an error"),
            outbox_errors: add(to, "outbox_errors", "Times that reading the outbox failed"),
            first_attempts: Counter::default(),
            delay_millis: Counter::default(),
            late: Counter::default(),
            mails_sent: add(to, "mails_sent", "Alert mails that the mail server accepted"),
            mail_errors: add(to, "mail_errors", "Times that an alert mail could not be sent"),
            budget_used: add(to, "budget_used_ratio", "The share of a resource that is held"),
            budget_waiting: add(to, "budget_waiting", "Hooks and requests that a budget holds back"),
            budget_waits: add(to, "budget_waits", "Times that a budget has held work back"),
            ct_lag: add(to, "ct_lag_entries", "Entries of a CT log that this node has yet to read"),
            ct_entries: add(to, "ct_entries", "Entries read from a CT log"),
            ct_unparsable: add(to, "ct_unparsable_entries", "Entries skipped as unparsable"),
            ct_errors: add(to, "ct_errors", "Times that reading a CT log, or checking what it served, failed"),
            ct_has_problem: add(to, "ct_in_trouble", "1 while a CT log is inconsistent, unreadable or falling behind"),
            registry,
        }
    }
}

impl Metrics {
    pub fn set_disk_free(&self, bytes: u64) {
        self.disk_free.get_or_create(&[("database", "sqlite")]).set(bytes.try_into().unwrap_or(i64::MAX));
    }

    pub fn first_attempt_after(&self, delay: Duration) {
        self.delivery_lag_seconds.observe(delay.as_secs_f64());
        self.first_attempts.inc();
        self.delay_millis.inc_by(delay.as_millis() as u64);
        if delay > LATE {
            self.late.inc();
        }
    }

    /// The traffic since this node started.
    pub fn traffic(&self) -> Traffic {
        let count = |counter: &Counter| counter.get() as i64;
        Traffic {
            published: count(&self.stored),
            delivered: count(&self.attempts_succeeded),
            failed_attempts: count(&self.attempts_retrying) + count(&self.attempts_failed),
            first_attempts: count(&self.first_attempts),
            delay_millis: count(&self.delay_millis),
            late: count(&self.late),
        }
    }

    pub fn of_budget(&self, resource: &'static str) -> BudgetMetrics {
        let label = [("resource", resource)];
        BudgetMetrics {
            used: self.budget_used.get_or_create_owned(&label),
            waiting: self.budget_waiting.get_or_create_owned(&label),
            waits: self.budget_waits.get_or_create_owned(&label),
        }
    }

    pub fn of_ct_log(&self, name: &str) -> CtMetrics {
        let label = ct_label(name);
        CtMetrics {
            lag: self.ct_lag.get_or_create_owned(&label),
            entries: self.ct_entries.get_or_create_owned(&label),
            unparsable: self.ct_unparsable.get_or_create_owned(&label),
            errors: self.ct_errors.get_or_create_owned(&label),
            in_trouble: self.ct_has_problem.get_or_create_owned(&label),
        }
    }

    /// Removes a log's gauges. They would otherwise keep their last values, and an alert on them would never end.
    pub fn forget_ct_log(&self, name: &str) {
        self.ct_lag.remove(&ct_label(name));
        self.ct_has_problem.remove(&ct_label(name));
    }

    pub fn encode(&self) -> Result<String, std::fmt::Error> {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).map(|()| text)
    }
}
