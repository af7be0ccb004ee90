//! `kill -9` at seeded moments, or a failover, under publishers, a flaky receiver, a reader, acknowledgements and hook changes.
//!
//! `CRASH_KILLS` and `CRASH_SEED` choose the run. Sleeps here shape the load; none waits for a result.

mod history;
mod order;
mod order_history;
mod outbox;
mod restores;

use std::{
    collections::BTreeSet,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::SeqCst},
    thread::{scope, sleep},
    time::Duration,
};

use parking_lot::RwLock;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use self::history::{Acknowledged, Arrival, History, HookHistory};
use crate::support::*;

const TYPES: [&str; 2] = ["order.paid", "order.refunded"];
/// The first stands for no entity.
const ENTITIES: i64 = 30;

struct Run {
    seed: u64,
    nodes: RwLock<Vec<Api>>,
    ending: AtomicBool,
    /// The reader's position.
    seen: AtomicI64,
    pulled: AtomicUsize,
    /// The end of the log after the last restore. Events up to there may have been lost with it.
    restored_at: AtomicI64,
    /// A kill waits for this many more events, however slow the machine is.
    events_between_kills: usize,
}

/// The receiver's mood is a function of the request, so the history can tell what it answered.
fn status_for(request: &Request, seed: u64) -> u16 {
    let mut rng = StdRng::seed_from_u64(seed ^ (request.event_id() as u64) << 8 ^ u64::from(request.attempt()));
    if request.event_id() % 97 == 0 || rng.random_bool(0.15) { [500, 503][rng.random_range(0..2)] } else { 200 }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

/// An event that nobody published has none, which is for the checker to notice.
fn mark_of(event: &Value) -> String {
    event["data"]["mark"].as_str().unwrap_or("an event with no mark").to_owned()
}

impl Run {
    fn new(server: &Server, seed: u64) -> Self {
        Self {
            seed,
            nodes: RwLock::new(vec![Api::clone(server)]),
            ending: false.into(),
            seen: 0.into(),
            pulled: 0.into(),
            restored_at: 0.into(),
            events_between_kills: 0,
        }
    }

    fn rng(&self, actor: u64) -> StdRng {
        StdRng::seed_from_u64(self.seed * 100 + actor)
    }

    /// Repeats a request until some life of the server answers it.
    fn ask(&self, method: &str, path: &str, body: &Value) -> Reply {
        wait_for("an answer", || {
            let api = self.nodes.read().choose(&mut rand::rng())?.clone();
            api.try_send(method, path, &[], body.to_string().as_bytes()).ok().filter(|reply| reply.status != 503)
        })
    }

    fn publish(&self, actor: u64) -> Vec<(i64, String, &'static str)> {
        let mut rng = self.rng(actor);
        let mut accepted = Vec::new();
        for round in (0..).take_while(|_| !self.ending.load(SeqCst)) {
            let kind = |rng: &mut StdRng| {
                [TYPES[0], TYPES[0], TYPES[0], TYPES[1], TYPES[1], "ct.entry", "unknown"][rng.random_range(0..7)]
            };
            let drafts: Vec<_> =
                (0..rng.random_range(1..4)).map(|index| (format!("{actor}-{round}-{index}"), kind(&mut rng))).collect();
            let entity = Some(rng.random_range(0..ENTITIES)).filter(|entity| *entity > 0);
            let event = |(mark, name): &(String, &str)| json!({"org": "acme", "type": name, "entityId": entity, "idempotencyKey": mark, "data": {"mark": mark}});
            let reply =
                self.ask("POST", "/v1/events", &json!({"events": drafts.iter().map(event).collect::<Vec<_>>()}));
            if drafts.iter().all(|(_, name)| *name != "unknown") {
                let results = reply.ok()["results"].as_array().unwrap().clone();
                accepted.extend(
                    results
                        .iter()
                        .zip(drafts)
                        .filter(|(_, (_, name))| TYPES.contains(name))
                        .filter_map(|(result, (mark, name))| Some((result["id"].as_i64()?, mark, name))),
                );
            }
            sleep(Duration::from_millis(rng.random_range(0..60)));
        }
        accepted
    }

    fn read_page(&self, pulled: &mut Vec<(i64, String)>) -> bool {
        let page = self
            .ask("GET", &format!("/v1/org/acme/events?wait=0.2&after={}", self.seen.load(SeqCst)), &Value::Null)
            .ok();
        assert_eq!(page["missed"], false);
        let events = page["events"].as_array().unwrap();
        self.pulled.fetch_add(events.len(), SeqCst);
        pulled.extend(events.iter().map(|event| (event["id"].as_i64().unwrap(), mark_of(event))));
        self.seen.store(page["next"].as_i64().unwrap(), SeqCst);
        page["hasMore"] == true
    }

    fn wait_for_events(&self, count: usize) {
        let before = self.pulled.load(SeqCst);
        wait_until("more events", || self.pulled.load(SeqCst) > before + count);
    }

    fn wait_for_next_kill(&self, pause: Duration) {
        let wanted = self.pulled.load(SeqCst) + self.events_between_kills;
        sleep(pause);
        wait_until("more events", || self.pulled.load(SeqCst) >= wanted);
    }

    /// Changes hooks and acknowledges events. Returns what it acknowledged on each hook.
    fn meddle(&self, hooks: &[Hook]) -> Vec<Acknowledged> {
        let mut rng = self.rng(99);
        let mut acknowledged = vec![Acknowledged::default(); hooks.len()];
        while !self.ending.load(SeqCst) {
            let index = rng.random_range(0..hooks.len());
            let seen = self.seen.load(SeqCst);
            let (action, body) = match rng.random_range(0..8) {
                0 => ("", json!({"status": "disabled"})),
                1..4 => ("", json!({"status": "enabled", "maxConcurrency": rng.random_range(1..16)})),
                4 => ("/rotateSecret", json!({})),
                // Only on the last hook, since it would excuse nearly everything.
                5 if index == hooks.len() - 1 => {
                    acknowledged[index].through = seen - 20;
                    ("/ack", json!({"through": (seen - 20).max(0)}))
                }
                _ => {
                    let ids = [(); 2].map(|()| seen - rng.random_range(0..30));
                    acknowledged[index].ids.extend(ids);
                    ("/ack", json!({"ids": ids}))
                }
            };
            self.ask("POST", &format!("{}{action}", hooks[index].path), &body).ok();
            sleep(Duration::from_millis(rng.random_range(0..100)));
        }
        acknowledged
    }
}

fn deliveries(server: &Server, hook: &Hook, status: &str) -> BTreeSet<i64> {
    let mut all = BTreeSet::new();
    let mut after = String::new();
    loop {
        let page =
            server.get(&format!("/v1/org/acme/deliveries?limit=1000&hook={}&status={status}{after}", hook.id)).ok();
        all.extend(each(&page["deliveries"], "eventId").as_array().unwrap().iter().filter_map(Value::as_i64));
        let Some(next) = page["next"].as_str() else { return all };
        after = format!("&after={next}");
    }
}

fn kill_the_only_node(server: &mut Server, run: &Run, kills: u64) {
    let mut rng = run.rng(98);
    for _ in 0..kills {
        run.wait_for_next_kill(Duration::from_millis(rng.random_range(100..900)));
        server.kill();
        if server.installation.database_url().is_some() {
            // Otherwise each life would end before the last one's lease had, and never push.
            server.installation.execute("UPDATE nodes SET expires_on = 0");
        }
        server.relaunch();
        *run.nodes.write() = vec![Api::clone(server)];
    }
}

fn kill_either_node(first: &mut Server, second: &mut Server, run: &Run, kills: u64) {
    let mut rng = run.rng(98);
    for _ in 0..kills {
        *run.nodes.write() = vec![Api::clone(first), Api::clone(second)];
        run.wait_for_next_kill(Duration::from_millis(rng.random_range(100..1500)));
        let node = if rng.random() { &mut *first } else { &mut *second };
        node.kill();
        node.relaunch();
    }
    *run.nodes.write() = vec![Api::clone(first), Api::clone(second)];
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn nothing_is_lost_to_kill_9() {
    let kills = setting("CRASH_KILLS", 10);
    let seed = setting("CRASH_SEED", 1);
    let events =
        assert_nothing_is_lost(Server::with_acme(&[]), seed, |server, run| kill_the_only_node(server, run, kills));
    assert!(events as u64 > kills);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn nothing_is_lost_when_two_nodes_with_a_distant_database_are_killed() {
    let kills = setting("CRASH_KILLS", 4);
    let seed = setting("CRASH_SEED", 1);
    let installation = Installation::postgres().at_a_distance(Duration::from_millis(2));
    let mut nodes = crate::cluster::nodes(&installation, 2, &[]);
    let first = nodes.remove(0);
    assert_nothing_is_lost(first, seed, |first, run| kill_either_node(first, &mut nodes[0], run, kills));
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn nothing_is_lost_when_a_synchronous_standby_takes_over() {
    let postgres = OwnPostgres::start(&["--standby"]);
    let mut nodes = crate::cluster::nodes(&Installation::postgres_at(&postgres.url), 2, &[]);
    let first = nodes.remove(0);
    let second = nodes.remove(0);
    assert_nothing_is_lost(first, 1, |first, run| {
        run.nodes.write().push(Api::clone(&second));
        let publish_more = || {
            run.wait_for_events(200);
        };
        publish_more();
        assert_eq!(first.installation.rows("pg_stat_replication WHERE sync_state = 'sync'"), 1);
        postgres.kill_primary();
        wait_until("the nodes to notice", || [&*first, &second].iter().all(|node| node.get("/readyz").status == 503));
        postgres.promote_standby();
        wait_until("the nodes to follow", || [&*first, &second].iter().all(|node| node.get("/readyz").status == 200));
        publish_more();
    });
}

/// Runs `faults` under load, checks the history, and returns how many events there were.
fn assert_nothing_is_lost(mut server: Server, seed: u64, faults: impl FnOnce(&mut Server, &Run)) -> usize {
    let kinds = [(None, false), (Some(TYPES[0]), false), (Some(TYPES[1]), true), (None, false)];
    let receivers = kinds.map(|_| Receiver::new(move |request| status_for(request, seed)));
    let hook = |((only_type, ordered), receiver): (&(Option<&str>, bool), &Receiver)| {
        server.hook(
            &receiver.url,
            json!({"eventTypes": [only_type.unwrap_or("*")], "ordered": ordered, "retry": {"delays": [0.01, 0.05]}}),
        )
    };
    let hooks: Vec<Hook> = kinds.iter().zip(&receivers).map(hook).collect();

    let run = &Run::new(&server, seed);
    let mut history = History::default();
    let acknowledged = scope(|scope| {
        let publishers: Vec<_> = (0..3).map(|actor| scope.spawn(move || run.publish(actor))).collect();
        let meddler = scope.spawn(|| run.meddle(&hooks));
        scope.spawn(|| {
            while !run.ending.load(SeqCst) {
                run.read_page(&mut history.pulled);
            }
        });
        let outcome = catch_unwind(AssertUnwindSafe(|| faults(&mut server, run)));
        run.ending.store(true, SeqCst);
        outcome.unwrap_or_else(|panic| resume_unwind(panic));
        history.accepted = publishers.into_iter().flat_map(|publisher| publisher.join().unwrap()).collect();
        meddler.join().unwrap()
    });
    while run.read_page(&mut history.pulled) {}
    history.restored_at = run.restored_at.load(SeqCst);
    history.stored = server.all_ids("/v1/org/acme/events?limit=1000").into_iter().collect();

    for (((hook, receiver), (only_type, ordered)), acknowledged) in
        hooks.iter().zip(&receivers).zip(kinds).zip(acknowledged)
    {
        server.change(hook, json!({"status": "enabled"}));
        let mut position = 0;
        while position < run.seen.load(SeqCst) {
            position = wait_for("the hook to move on", || {
                server.show(hook)["health"]["position"].as_i64().filter(|now| *now > position)
            });
        }
        assert_eq!(server.show(hook)["health"]["expiredCount"], 0);
        wait_until("the last retries", || deliveries(&server, hook, "retrying").is_empty());
        let arrival = |request: &Request| Arrival {
            event: request.event_id(),
            mark: mark_of(&request.json()),
            delivery: request.header("webhook-id").into(),
            accepted: status_for(request, seed) == 200,
        };
        let failed = deliveries(&server, hook, "failed");
        let undelivered = server.undelivered(hook).into_iter().collect();
        let arrivals = receiver.requests().iter().map(arrival).collect();
        history.hooks.push(HookHistory { only_type, ordered, arrivals, acknowledged, failed, undelivered });
    }
    let requests: usize = history.hooks.iter().map(|hook| hook.arrivals.len()).sum();
    println!("seed {seed}: {} events, {requests} requests", history.accepted.len());
    assert_eq!(history.check(), Ok(()));
    assert!(requests > history.stored.len());
    // A last attempt may still be recorded after its acknowledgement.
    wait_until("the usage to be exact", || {
        let succeeded: usize = hooks.iter().map(|hook| deliveries(&server, hook, "succeeded").len()).sum();
        crate::staff::used(&server, "acme") == [history.stored.len() as i64, succeeded as i64]
    });
    history.accepted.len()
}
