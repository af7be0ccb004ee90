//! Random types, chains of versions and pins. Every way to read gives one reader the bytes that a model expects.

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::streamed;
use crate::support::*;

const CASES: u64 = 10;
const TYPES: usize = 3;
const EVENTS: usize = 8;
/// Oldest first. As text, they would sort otherwise.
const NAMES: [&str; 5] = ["1.2.0", "1.10.0", "2.0.0", "10.0.0", "2027-01-01"];
/// Parsing any of these and writing it again would change it.
const TOKENS: [&str; 8] = [
    "1.50",
    "-0",
    "1E+3",
    "123456789012345678901234567890.10",
    r#"{"\u0061":[1e2,"\/"],"a":2}"#,
    r#"["\ud83d\ude00",{}]"#,
    r#""\u00e9\/""#,
    "null",
];
/// A template gives text in its plain spelling, so these are the tokens that moving a member keeps.
const MOVABLE_TOKENS: &[&str] = TOKENS.as_slice().split_at(6).0;

/// An object's names and tokens.
type Members = Vec<(String, String)>;

#[derive(Clone)]
struct Data {
    members: Members,
    lines: Vec<Members>,
}

fn joined(members: &Members) -> String {
    members.iter().map(|(name, token)| format!(r#""{name}":{token}"#)).collect::<Vec<_>>().join(",")
}

impl Data {
    /// In the newest version. Each member that a change may name is there most of the time.
    fn random(rng: &mut StdRng) -> Self {
        let members = |rng: &mut StdRng| {
            let mut members = vec![(r"k\u0065pt".to_owned(), TOKENS.choose(rng).unwrap().to_string())];
            for name in ["a", "b", "c"] {
                let token = MOVABLE_TOKENS.choose(rng).unwrap().to_string();
                members.extend(rng.random_ratio(3, 4).then_some((name.into(), token)));
            }
            members
        };
        Self { members: members(rng), lines: (0..rng.random_range(0..3)).map(|_| members(rng)).collect() }
    }

    fn json(&self) -> String {
        let lines: Vec<_> = self.lines.iter().map(|line| format!("{{{}}}", joined(line))).collect();
        format!(r#"{{"lines":[{}],{}}}"#, lines.join(","), joined(&self.members))
    }
}

/// How a version is made from the next newer one: a member is removed, and may come back under another name.
struct Change {
    is_in_lines: bool,
    from: String,
    to: Option<String>,
}

impl Change {
    fn apply(&self, data: &mut Data) {
        let objects = if self.is_in_lines { &mut data.lines[..] } else { std::slice::from_mut(&mut data.members) };
        for members in objects {
            let Some(index) = members.iter().position(|(name, _)| *name == self.from) else { continue };
            let (_, token) = members.remove(index);
            members.extend(self.to.clone().map(|name| (name, token)));
        }
    }

    fn as_version(&self, name: &str) -> Value {
        let (prefix, variable) = if self.is_in_lines { ("/lines/*", "item") } else { ("", "data") };
        let set =
            self.to.iter().map(|to| (format!("{prefix}/{to}"), json!(format!("{{{{ {variable}.{} }}}}", self.from))));
        json!({"apiVersion": name, "set": Value::Object(set.collect()), "remove": [format!("{prefix}/{}", self.from)]})
    }
}

struct Type {
    name: String,
    /// Indexes into `NAMES`, newest first.
    versions: Vec<usize>,
    changes: Vec<Change>,
}

impl Type {
    fn random(name: String, rng: &mut StdRng) -> Self {
        let mut versions: Vec<usize> = (0..NAMES.len()).rev().filter(|_| rng.random_ratio(2, 3)).collect();
        versions.extend(versions.is_empty().then_some(0));
        // A later change may move a member again.
        let mut names = [(); 2].map(|()| ["a", "b", "c"].map(String::from));
        let change = |_| {
            let is_in_lines = rng.random();
            let name = &mut names[usize::from(is_in_lines)][rng.random_range(0..3)];
            let from = name.clone();
            name.push('x');
            Change { is_in_lines, from, to: rng.random_ratio(3, 4).then(|| name.clone()) }
        };
        Self { name, changes: (1..versions.len()).map(change).collect(), versions }
    }

    fn json(&self) -> Value {
        let older = self.changes.iter().zip(&self.versions[1..]).map(|(change, name)| change.as_version(NAMES[*name]));
        json!({"name": self.name, "apiVersion": NAMES[self.versions[0]], "versions": older.rev().collect::<Value>()})
    }

    /// How many changes lie between the newest version and the one that a pin stands for.
    fn steps_to(&self, pin: Option<usize>) -> usize {
        self.versions.iter().position(|version| Some(*version) <= pin).unwrap_or(self.changes.len())
    }

    /// The event's `apiVersion` and `data` after this many changes.
    fn after(&self, steps: usize, mut data: Data) -> (&str, Data) {
        self.changes[..steps].iter().for_each(|change| change.apply(&mut data));
        (NAMES[self.versions[steps]], data)
    }
}

struct Expected {
    id: i64,
    body: String,
    passes_filter: bool,
}

#[track_caller]
fn bodies(reply: &Reply) -> Vec<String> {
    #[derive(serde::Deserialize)]
    struct Page {
        events: Vec<Box<serde_json::value::RawValue>>,
    }
    assert_eq!(reply.ok()["warnings"], Value::Null);
    serde_json::from_str::<Page>(&reply.text).unwrap().events.iter().map(|event| event.get().into()).collect()
}

fn check_case(server: &Server, seed: u64) {
    let rng = &mut StdRng::seed_from_u64(seed);
    let types: Vec<_> = (0..TYPES).map(|number| Type::random(format!("case{seed}.t{number}"), rng)).collect();
    types.iter().for_each(|of| drop(server.post("/v1/eventTypes", of.json()).ok()));
    let in_use: Vec<usize> =
        types.iter().filter(|of| !of.changes.is_empty()).flat_map(|of| of.versions.clone()).collect();
    let [org_pin, hook_pin] = [(); 2].map(|()| in_use.choose(rng).copied().filter(|_| rng.random_ratio(2, 3)));
    let name_of = |pin: Option<usize>| pin.map(|index| NAMES[index]);
    let org = format!("org{seed}");
    server.post("/v1/orgs", json!({"id": org, "eventTypes": ["*"], "apiVersion": name_of(org_pin)})).ok();

    let receiver = Receiver::always(200);
    let wanted_member = *["a", "ax", "bx"].choose(rng).unwrap();
    let filter = rng.random_bool(0.5).then(|| json!({format!("/data/{wanted_member}"): [{"exists": false}]}));
    let settings = json!({"eventTypes": [format!("case{seed}.*")], "apiVersion": name_of(hook_pin), "filter": filter});
    let pushing = server.hook_of(&org, merged(settings.clone(), json!({"destination": receiver.url})));
    let pulling = server.hook_of(&org, merged(settings, json!({"hookType": "pull"})));
    let events = format!("/v1/org/{org}/events");
    let query = name_of(hook_pin).map(|name| format!("apiVersion={name}")).unwrap_or_default();
    let mut stream = Stream::open(server, &format!("{events}/stream?{query}"), "");

    let mut expected = Vec::new();
    for _ in 0..EVENTS {
        let of = types.choose(rng).unwrap();
        let newest = Data::random(rng);
        let steps = rng.random_range(0..=of.changes.len()).min(rng.random_range(0..=of.changes.len()));
        let (name, data) = of.after(steps, newest.clone());
        let published = format!(r#"{{"type":"{}","apiVersion":"{name}","data":{}}}"#, of.name, data.json());
        let id = server.post(&events, published).ok()["id"].as_i64().unwrap();
        let stored = bodies(&server.get(&format!("{events}?apiVersion=published&order=desc&limit=1"))).remove(0);
        let envelope = stored.strip_suffix(&format!("{}}}", data.json())).unwrap();
        let (name_read, data_read) = of.after(steps.max(of.steps_to(hook_pin.or(org_pin))), newest);
        let envelope =
            envelope.replace(&format!(r#""apiVersion":"{name}""#), &format!(r#""apiVersion":"{name_read}""#));
        let passes_filter = filter.is_none() || data_read.members.iter().all(|(name, _)| name != wanted_member);
        expected.push(Expected { id, body: format!("{envelope}{}}}", data_read.json()), passes_filter });
    }

    let all: Vec<&str> = expected.iter().map(|event| event.body.as_str()).collect();
    let taken: Vec<&str> =
        expected.iter().filter(|event| event.passes_filter).map(|event| event.body.as_str()).collect();
    assert_eq!(bodies(&server.get(&format!("{events}?{query}"))), all, "pull");
    assert_eq!(all.iter().map(|_| streamed(&mut stream)).collect::<Vec<_>>(), all, "stream");
    assert_eq!(bodies(&server.get(&format!("{}/undelivered", pulling.path))), taken, "undelivered");
    assert_eq!(bodies(&server.act(&pulling, "lease", json!({"limit": EVENTS}))), taken, "lease");
    server.wait_for_drain(&pushing);
    for event in &expected {
        let explained = server.get(&format!("{events}/{}/hooks", event.id)).ok()["hooks"][0].take();
        let outcome = if event.passes_filter { json!(["succeeded", null]) } else { json!(["not_sent", "filter"]) };
        assert_eq!(json!([explained["outcome"], explained["reason"]]), outcome, "{}", event.body);
    }
    server.act(&pushing, "replay", json!({"only": "all"})).ok();
    let mut requests = receiver.wait_for(2 * taken.len());
    let (first, replayed) = requests.split_at_mut(taken.len());
    for (way, requests) in [("push", first), ("replay", replayed)] {
        requests.sort_by_key(Request::event_id);
        assert_eq!(requests.iter().map(|request| request.body.as_str()).collect::<Vec<_>>(), taken, "{way}");
    }
}

#[test]
fn every_way_to_read_gives_one_reader_the_same_bytes() {
    let server = Server::start(&[]);
    for seed in 0..CASES {
        println!("seed {seed}");
        check_case(&server, seed);
    }
}
