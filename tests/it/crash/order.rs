//! `kill -9` under hooks with `orderBy`, `latestOnly` and `batch`, and under workers that lease.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread::{scope, sleep},
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{
    Run, deliveries, kill_either_node, kill_the_only_node,
    order_history::{Leased, Log, OrderHistory, Pushed, Stored},
    setting,
};
use crate::support::*;

const STUCK_ENTITY: i64 = 1;
const LEASE_TIME: Duration = Duration::from_millis(700);
const WORKERS_PER_HOOK: u64 = 2;
/// Longer than a dead node keeps its hooks.
const STANDSTILL: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    ByEntity,
    InBatches,
    LatestOnly,
    Stuck,
    Pulled,
    /// It gives up at the first refusal, is disabled half of the time, and has workers.
    PushedAndLeased,
}

impl Role {
    const ALL: [Self; 6] =
        [Self::ByEntity, Self::InBatches, Self::LatestOnly, Self::Stuck, Self::Pulled, Self::PushedAndLeased];

    fn settings(self) -> Value {
        let own = match self {
            Self::ByEntity => json!({}),
            Self::InBatches => json!({"batch": {"maxEvents": 8}}),
            Self::LatestOnly => json!({"latestOnly": true}),
            Self::Stuck => json!({"retry": {"delays": [3600]}}),
            Self::Pulled => json!({"hookType": "pull", "destination": null}),
            Self::PushedAndLeased => json!({"orderBy": null, "retry": {"delays": []}}),
        };
        merged(json!({"orderBy": "entityId", "retry": {"delays": [0.01, 0.05]}}), own)
    }

    fn has_workers(self) -> bool {
        matches!(self, Self::Pulled | Self::PushedAndLeased)
    }

    /// A function of the request, so that the history can tell what the receiver answered.
    fn accepts(self, request: &Request, seed: u64) -> bool {
        if self == Self::Stuck {
            return request.json()["entityId"] != STUCK_ENTITY;
        }
        let ids = request.event_ids();
        let mut rng = StdRng::seed_from_u64(seed ^ (ids[0] as u64) << 8 ^ u64::from(request.attempt()));
        ids.iter().all(|id| id % 97 != 0) && rng.random_bool(0.85)
    }
}

struct Subject {
    role: Role,
    hook: Hook,
    receiver: Receiver,
}

impl Subject {
    fn new(server: &Server, role: Role, seed: u64) -> Self {
        let receiver = Receiver::new(move |request| if role.accepts(request, seed) { 200 } else { 500 });
        Self { role, hook: server.hook(&receiver.url, role.settings()), receiver }
    }

    /// Leases events until it is told to stop, and abandons some leases. Each comes with the server's time of its end.
    fn work(&self, run: &Run, actor: u64, stops: &AtomicBool) -> Vec<(i64, Leased)> {
        let mut rng = run.rng(actor);
        let mut leases = Vec::new();
        let terms = json!({"limit": 20, "seconds": LEASE_TIME.as_secs_f64(), "wait": 0.2});
        while !stops.load(SeqCst) {
            let asked_at = Instant::now();
            let lease = run.ask("POST", &format!("{}/lease", self.hook.path), &terms).ok();
            let during = Instant::now()..asked_at + LEASE_TIME;
            let events = ids(&lease);
            if events.is_empty() {
                continue;
            }
            let is_acknowledged = rng.random_bool(if self.role == Role::Pulled { 0.95 } else { 0.6 });
            if is_acknowledged {
                run.ask("POST", &format!("{}/ack", self.hook.path), &json!({"ids": events})).ok();
            }
            leases.push((millis(&lease["leasedUntil"]), Leased { events, during, is_acknowledged }));
        }
        leases
    }

    fn switch_on_and_off(&self, run: &Run) {
        while !run.ending.load(SeqCst) {
            for status in ["disabled", "enabled"] {
                run.ask("POST", &self.hook.path, &json!({"status": status})).ok();
                sleep(Duration::from_millis(250));
            }
        }
    }

    /// Waits until the hook has nothing left to do, or has stood still. The checker then says what is missing.
    fn settle(&self, server: &Server, log: &Log) {
        let mut progress = (usize::MAX, Instant::now());
        while progress.0 > 0 && progress.1.elapsed() < STANDSTILL {
            let failed = deliveries(server, &self.hook, "failed");
            let is_done = |id: &i64| match self.role {
                Role::Stuck => log[id].entity == Some(STUCK_ENTITY),
                role => !role.has_workers() && failed.contains(id),
            };
            let left = server.undelivered(&self.hook).iter().filter(|id| !is_done(id)).count();
            if left < progress.0 {
                progress = (left, Instant::now());
            }
            sleep(Duration::from_millis(100));
        }
    }

    fn history(&self, server: &Server, seed: u64, mut leases: Vec<(i64, Leased)>) -> OrderHistory {
        leases.sort_by_key(|(until, _)| *until);
        let pushed = |request: &Request| Pushed {
            events: request.event_ids(),
            at: request.at,
            is_accepted: self.role.accepts(request, seed),
        };
        OrderHistory {
            name: format!("{:?}", self.role),
            keeps_order: self.role != Role::PushedAndLeased,
            is_latest_only: self.role == Role::LatestOnly,
            stuck_entity: (self.role == Role::Stuck).then_some(STUCK_ENTITY),
            requests: self.receiver.requests().iter().map(pushed).collect(),
            leases: leases.into_iter().map(|(_, lease)| lease).collect(),
            failed: deliveries(server, &self.hook, "failed"),
            superseded: deliveries(server, &self.hook, "superseded"),
        }
    }
}

fn whole_log(server: &Server) -> Log {
    let mut log = Log::new();
    loop {
        let after = log.keys().next_back().unwrap_or(&0);
        let page = server.get(&format!("/v1/org/acme/events?limit=1000&after={after}")).ok();
        let stored =
            |event: &Value| Stored { entity: event["entityId"].as_i64(), type_name: text(&event["type"]).into() };
        log.extend(ids(&page).into_iter().zip(page["events"].as_array().unwrap().iter().map(stored)));
        if page["hasMore"] == false {
            return log;
        }
    }
}

/// Runs `faults` under load, and checks the history of each hook.
fn assert_order_holds(mut server: Server, faults: impl FnOnce(&mut Server, &Run)) {
    let seed = setting("CRASH_SEED", 1);
    let run = &Run { events_between_kills: 50, ..Run::new(&server, seed) };
    let subjects = Role::ALL.map(|role| Subject::new(&server, role, seed));
    let workers_stop = &AtomicBool::new(false);
    let (log, leases) = scope(|scope| {
        let stop_all = OnDrop(|| [&run.ending, workers_stop].iter().for_each(|flag| flag.store(true, SeqCst)));
        let workers = subjects.each_ref().map(|subject| {
            let actors = (10..10 + WORKERS_PER_HOOK).filter(|_| subject.role.has_workers());
            actors.map(|actor| scope.spawn(move || subject.work(run, actor, workers_stop))).collect::<Vec<_>>()
        });
        let mut load: Vec<_> = (0..2).map(|actor| scope.spawn(move || drop(run.publish(actor)))).collect();
        let switched = subjects.iter().filter(|subject| subject.role == Role::PushedAndLeased);
        load.extend(switched.map(|subject| scope.spawn(|| subject.switch_on_and_off(run))));
        load.push(scope.spawn(|| {
            while !run.ending.load(SeqCst) {
                run.read_page(&mut Vec::new());
            }
        }));
        faults(&mut server, run);
        run.ending.store(true, SeqCst);
        load.into_iter().for_each(|thread| thread.join().unwrap());
        let log = whole_log(&server);
        subjects.iter().for_each(|subject| subject.settle(&server, &log));
        drop(stop_all);
        (log, workers.map(|workers| workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()))
    });

    for (subject, leases) in subjects.iter().zip(leases) {
        let history = subject.history(&server, seed, leases);
        println!(
            "{}: {} events, {} requests, {} leases",
            history.name,
            log.len(),
            history.requests.len(),
            history.leases.len()
        );
        assert_eq!(history.check(&log), Ok(()));
        let was_exercised = match subject.role {
            Role::InBatches => history.requests.iter().any(|request| request.events.len() > 1),
            Role::LatestOnly => !history.superseded.is_empty(),
            Role::Pulled | Role::PushedAndLeased => !history.leases.is_empty(),
            Role::ByEntity | Role::Stuck => !history.requests.is_empty(),
        };
        assert!(was_exercised, "{}", history.name);
    }
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn order_and_leases_hold_through_kill_9() {
    let kills = setting("CRASH_KILLS", 6);
    assert_order_holds(Server::with_acme(&[]), |server, run| kill_the_only_node(server, run, kills));
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn order_and_leases_hold_when_two_nodes_are_killed() {
    let kills = setting("CRASH_KILLS", 4);
    let mut nodes = crate::cluster::nodes(&Installation::postgres(), 2, &[]);
    let first = nodes.remove(0);
    assert_order_holds(first, |first, run| kill_either_node(first, &mut nodes[0], run, kills));
}
