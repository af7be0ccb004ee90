//! What became of an event, and sending one on request.

use std::collections::BTreeSet;

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::support::*;

fn outcomes(api: &Api, org: &str, event: i64) -> Vec<Value> {
    let mut page = api.get(&format!("/v1/org/{org}/events/{event}/hooks")).ok();
    serde_json::from_value(page["hooks"].take()).unwrap()
}

fn outcome(api: &Api, hook: &Hook, event: i64) -> Value {
    outcomes(api, "acme", event).into_iter().find(|outcome| outcome["hookId"] == hook.id).unwrap()
}

/// The outcome, and the reason if there is one.
fn summary(outcome: &Value) -> String {
    format!("{} {}", text(&outcome["outcome"]), outcome["reason"].as_str().unwrap_or_default()).trim().into()
}

#[track_caller]
fn wait_for_summary(api: &Api, hook: &Hook, event: i64, expected: &str) -> Value {
    wait_for(expected, || Some(outcome(api, hook, event)).filter(|outcome| summary(outcome) == expected))
}

#[test]
fn each_hook_has_an_outcome_or_a_reason() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(200);
    let gone = Receiver::always(410);
    let busy = Receiver::new(|_| Answer::with(429, "Retry-After: 3000\r\n", ""));
    server.add_org("shop", Some("acme"));
    let hook = |url: &str, settings| server.hook(url, merged(json!({"includeSuborgs": true}), settings));
    let mut expected = vec![
        (hook(&receiver.url, json!({})), "succeeded"),
        (hook(&receiver.url, json!({"status": "disabled"})), "waiting disabled"),
        (hook(&gone.url, json!({"maxConcurrency": 1})), "waiting failed"),
        (hook(&busy.url, json!({"maxConcurrency": 1})), "waiting paused"),
        (hook(&receiver.url, json!({"rateLimit": 0.001})), "waiting behind"),
        (server.hook_of("acme", json!({"hookType": "pull", "includeSuborgs": true})), "waiting pull"),
        (hook(&receiver.url, json!({"eventTypes": ["order.refunded"]})), "not_sent type"),
        (hook(&receiver.url, json!({"filter": {"/data/total": [{"gte": 100}]}})), "not_sent filter"),
        (hook(&receiver.url, json!({"includeSuborgs": false})), "not_sent suborg"),
        (server.hook_of("shop", json!({"destination": receiver.url})), "waiting suspended"),
    ];
    let changed = hook(&receiver.url, json!({"eventTypes": ["order.refunded"]}));
    server.post("/v1/orgs/shop", json!({"status": "suspended"})).ok();
    server.publish();
    let event = server.publish_to("shop", json!({"data": {"total": "99.00"}}));
    server.wait_for_hook(&changed, |hook| hook["health"]["position"] == event);
    server.change(&changed, json!({"eventTypes": ["order.*"]}));
    expected.extend([(changed, "not_sent type"), (hook(&receiver.url, json!({})), "not_sent before_start")]);

    let found: Vec<_> =
        expected.iter().map(|(hook, summary)| wait_for_summary(&server, hook, event, summary)).collect();
    assert_eq!(
        found[7]["detail"],
        r#"`/data/total` is the text "99.00", and the filter wants a number of at least 100"#
    );
    server.get(&format!("/v1/org/acme/deliveries/{}", text(&found[0]["deliveryId"]))).ok();
    assert!(found[1..].iter().all(|outcome| outcome["detail"].is_string() && outcome.get("deliveryId").is_none()));

    server.act(&expected[5].0, "ack", json!({"through": event})).ok();
    wait_for_summary(&server, &expected[5].0, event, "acknowledged");
    server.post("/v1/orgs/shop", json!({"status": "active"})).ok();
    let counts = [server.key(Some("shop"), &["read"]), server.key(Some("acme"), &["read"])]
        .map(|key| outcomes(&key, "shop", event).len());
    assert_eq!(counts, [1, 12]);
    let first = server.get(&format!("/v1/org/acme/events/{event}/hooks?limit=7")).ok();
    let rest = server.get(&format!("/v1/org/acme/events/{event}/hooks?after={}", text(&first["next"]))).ok();
    assert_eq!(
        [&first, &rest].map(|page| (page["hooks"].as_array().unwrap().len(), page["hasMore"] == true)),
        [(7, true), (5, false)]
    );
}

#[test]
fn any_readable_event_is_sent_once_on_request() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::always(500);
    server.add_org("rival", None);
    let old = server.publish();
    let other_type = server.publish_to("acme", json!({"type": "order.refunded"}));
    let hook = server.hook(&receiver.url, json!({"eventTypes": ["order.paid"], "retry": {"delays": [0.01]}}));
    let send = |event: i64| server.act(&hook, "send", json!({"eventId": event}));
    let sent = send(other_type).ok();
    let delivery = server.wait_for_delivery(&hook, other_type, "failed", 1);
    assert_eq!((&delivery["id"], &delivery["attempts"][0]["trigger"]), (&sent["deliveryId"], &json!("manual")));
    assert_eq!(server.undelivered(&hook), [0; 0]);

    receiver.answer(|_| 200);
    send(old).ok();
    server.wait_for_delivery(&hook, old, "succeeded", 1);
    let moved = format!("{}elsewhere", receiver.url);
    server.change(&hook, json!({"destination": moved.replace("//", "//user:password@")}));
    let new = server.publish();
    server.wait_for_delivery(&hook, new, "succeeded", 1);
    assert_eq!(receiver.event_ids(), [other_type, old, new]);
    let last_attempts = each(&server.get("/v1/org/acme/deliveries").ok()["deliveries"], "lastAttempt");
    assert_eq!(each(&last_attempts, "url"), json!([moved, receiver.url, receiver.url]));
    assert_eq!(each(&last_attempts, "trigger"), json!(["scheduled", "manual", "manual"]));

    let seen_by_reader = server.key(Some("acme"), &["read"]).get("/v1/org/acme/deliveries").text;
    assert!(seen_by_reader.contains("127.0.0.1") && !seen_by_reader.contains("elsewhere"));

    (0..5).for_each(|_| _ = server.publish_to("rival", json!({})));
    send(5).refused(404, "not_found", "eventId");
    server.act(&hook, "send", json!({})).refused(400, "missing_field", "eventId");
    server.key(Some("acme"), &["manage"]).act(&hook, "send", json!({"eventId": old})).refused(403, "forbidden", "");
    server.post("/v1/orgs/acme", json!({"status": "suspended"})).ok();
    send(old).refused(409, "hook_not_active", "");
    server.post("/v1/orgs/acme", json!({"status": "active"})).ok();
    server.change(&hook, json!({"status": "disabled"}));
    send(old).refused(409, "hook_not_active", "");
}

#[test]
fn a_dry_run_counts_what_a_replay_sends() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| if request.event_id() % 100 == 0 { 400 } else { 200 });
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": []}}));
    server.publish_many(300);
    wait_until("the failures", || server.undelivered(&hook) == [100, 200, 300]);
    server.wait_for_delivery(&hook, 300, "failed", 1);
    let count = |range: Value| server.act(&hook, "replay", merged(json!({"dryRun": true}), range)).ok();
    wait_until("all three to have failed", || count(json!({})) == json!({"count": 3, "hasMore": false}));
    assert_eq!(
        [count(json!({"only": "all"})), count(json!({"until": "2020-01-01"}))].map(|answer| answer["count"].clone()),
        [300, 0]
    );
    assert_eq!((receiver.count(), server.installation.rows("replays")), (300, 0));
}

/// A hook's conditions, in a form that this test can judge without the server's code.
#[derive(Clone, Copy, Debug)]
struct Conditions {
    pattern: &'static str,
    min_total: Option<i64>,
    includes_suborgs: bool,
}

#[derive(Debug)]
struct Published {
    id: i64,
    org: &'static str,
    type_name: &'static str,
    total: i64,
}

struct Tracked {
    hook: Hook,
    start_after: i64,
    /// Each applies to the events after this id.
    conditions: Vec<(i64, Conditions)>,
}

/// The receiver refuses events with this total.
const REFUSED_TOTAL: i64 = 7;

impl Conditions {
    fn random(rng: &mut StdRng) -> Self {
        let pattern = ["order.*", "order.paid", "order.refunded"].choose(rng).unwrap();
        Self {
            pattern,
            min_total: rng.random_bool(0.5).then(|| rng.random_range(0..10)),
            includes_suborgs: rng.random(),
        }
    }

    fn settings(self) -> Value {
        let filter = self.min_total.map(|total| json!({"/data/total": {"gte": total}}));
        json!({"eventTypes": [self.pattern], "filter": filter, "includeSuborgs": self.includes_suborgs})
    }

    fn unmet(self, hook: &Hook, event: &Published) -> Vec<&'static str> {
        let unmet = [
            ("suborg", event.org != hook.org && !self.includes_suborgs),
            ("type", !event.type_name.starts_with(self.pattern.trim_end_matches('*'))),
            ("filter", self.min_total > Some(event.total)),
        ];
        unmet.into_iter().filter(|(_, is_unmet)| *is_unmet).map(|(reason, _)| reason).collect()
    }
}

fn random_history(
    server: &Server,
    receiver: &Receiver,
    [parent, suborg]: [&'static str; 2],
    rng: &mut StdRng,
) -> (Vec<Tracked>, Vec<Published>) {
    let mut hooks = Vec::<Tracked>::new();
    let mut events = Vec::<Published>::new();
    for _ in 0..60 {
        let org = *[parent, parent, suborg].choose(rng).unwrap();
        let chosen = rng.random_range(0..hooks.len().max(1));
        match (rng.random_range(0..12), hooks.get_mut(chosen)) {
            (0, _) | (_, None) => {
                let conditions = Conditions::random(rng);
                let sending =
                    json!({"destination": receiver.url, "retry": {"delays": []}, "ordered": rng.random_bool(0.3)});
                let hook = server.hook_of(org, merged(sending, conditions.settings()));
                hooks.push(Tracked {
                    hook,
                    start_after: events.last().map_or(0, |event| event.id),
                    conditions: vec![(0, conditions)],
                });
            }
            (1..=2, Some(tracked)) => {
                let conditions = Conditions::random(rng);
                tracked.conditions.push((events.last().map_or(0, |event| event.id), conditions));
                server.change(&tracked.hook, conditions.settings());
            }
            (3, Some(tracked)) => {
                drop(server.change(&tracked.hook, json!({"status": (["enabled", "disabled"].choose(rng))})))
            }
            (4, Some(tracked)) if let Some(event) = events.choose(rng) => {
                assert!(
                    [200, 404, 409].contains(&server.act(&tracked.hook, "send", json!({"eventId": event.id})).status)
                );
            }
            _ => {
                let type_name = *["order.paid", "order.refunded"].choose(rng).unwrap();
                let total = rng.random_range(0..10);
                let id = server.publish_to(org, json!({"type": type_name, "data": {"total": total}}));
                events.push(Published { id, org, type_name, total });
            }
        }
    }
    (hooks, events)
}

/// Every explanation, once no enabled hook has anything left to do.
fn settled(server: &Server, org: &str, events: &[Published]) -> Vec<(i64, Value)> {
    let of_event = |event: &Published| {
        let is_settled = |all: &Vec<Value>| all.iter().all(|outcome| outcome["reason"] != "behind");
        let id = event.id;
        let all = wait_for("the hooks to catch up", || Some(outcomes(server, org, event.id)).filter(is_settled));
        all.into_iter().map(move |outcome| (id, outcome))
    };
    events.iter().flat_map(of_event).collect()
}

#[test]
fn explanations_agree_with_what_random_hooks_really_sent() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| if request.json()["data"]["total"] == REFUSED_TOTAL { 400 } else { 200 });
    let mut seen = BTreeSet::new();
    for (seed, orgs) in
        [["a", "a1"], ["b", "b1"], ["c", "c1"], ["d", "d1"], ["e", "e1"], ["f", "f1"]].into_iter().enumerate()
    {
        server.add_org(orgs[0], None);
        server.add_org(orgs[1], Some(orgs[0]));
        let (hooks, events) = random_history(&server, &receiver, orgs, &mut StdRng::seed_from_u64(seed as u64));
        let before = settled(&server, orgs[0], &events);
        hooks.iter().for_each(|tracked| drop(server.change(&tracked.hook, json!({"status": "enabled"}))));
        let after = settled(&server, orgs[0], &events);
        let requests = receiver.requests();
        let sent: BTreeSet<_> =
            requests.iter().map(|request| (request.header("Hooklog-Hook-Id"), request.event_id())).collect();

        let reachable = |event: &Published| {
            hooks.iter().filter(|tracked| [event.org, orgs[0]].contains(&&*tracked.hook.org)).count()
        };
        assert_eq!([before.len(), after.len()], [events.iter().map(reachable).sum::<usize>(); 2]);
        for ((id, earlier), (_, outcome)) in before.iter().zip(&after) {
            let event = events.iter().find(|event| event.id == *id).unwrap();
            let Tracked { hook, start_after, conditions } =
                hooks.iter().find(|tracked| outcome["hookId"] == tracked.hook.id).unwrap();
            let context =
                format!("seed {seed}: {event:?} at {conditions:?} after {start_after}: {earlier}, then {outcome}");
            let was_sent = sent.contains(&(hook.id.as_str(), *id));
            let (_, at_its_time) = conditions.iter().rfind(|(after, _)| after < id).unwrap();
            let unmet = at_its_time.unmet(hook, event);
            let is_true = match summary(outcome).as_str() {
                "succeeded" => was_sent && event.total != REFUSED_TOTAL,
                "failed" => was_sent && event.total == REFUSED_TOTAL,
                "not_sent before_start" => !was_sent && id <= start_after,
                _ => {
                    !was_sent
                        && id > start_after
                        && outcome["outcome"] == "not_sent"
                        && unmet.contains(&text(&outcome["reason"]))
                }
            };
            assert!(is_true, "{context}");
            // What waited has been sent, and nothing else has.
            assert!(
                if earlier["outcome"] == "waiting" { was_sent } else { summary(earlier) == summary(outcome) },
                "{context}"
            );
            seen.extend([summary(earlier), summary(outcome)]);
        }
    }
    assert_eq!(seen.len(), 7, "{seen:?}");
}
