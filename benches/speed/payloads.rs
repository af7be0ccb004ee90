//! Event data like that of real webhooks: about 10 KB of nested objects full of links, which compress sixfold.

use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::{Map, Value};

/// How many objects the payloads have, in turn. A few are far larger than the rest, as real ones are.
const OBJECTS: [usize; 10] = [1, 4, 5, 5, 6, 6, 7, 8, 12, 20];
const KINDS_OF_OBJECT: usize = 4;
const MEMBERS: usize = 34;

/// JSON objects: the lines of the file that `BENCH_PAYLOADS` names, or else made-up ones.
pub fn load() -> Vec<String> {
    let Some(path) = std::env::var_os("BENCH_PAYLOADS") else { return made_up() };
    let text = std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("cannot read {}: {error}", path.display()));
    let lines = text.trim_start_matches('\u{feff}').lines().enumerate().filter(|(_, line)| !line.trim().is_empty());
    let checked = |(index, line): (usize, &str)| match serde_json::from_str::<Map<String, Value>>(line) {
        Ok(_) => line.to_owned(),
        Err(error) => panic!("line {} of {} is not a JSON object: {error}", index + 1, path.display()),
    };
    let payloads: Vec<String> = lines.map(checked).collect();
    assert!(!payloads.is_empty(), "{} has no payloads", path.display());
    payloads
}

/// Their mean size, as they are and compressed.
pub fn mean_sizes(payloads: &[String]) -> [usize; 2] {
    let compressed = |payload: &String| zstd::bulk::compress(payload.as_bytes(), 1).unwrap().len();
    [payloads.iter().map(String::len).sum::<usize>(), payloads.iter().map(compressed).sum()]
        .map(|sum| sum / payloads.len())
}

fn made_up() -> Vec<String> {
    let mut random = StdRng::seed_from_u64(1);
    let names: Vec<String> = (0..KINDS_OF_OBJECT * MEMBERS).map(|_| word(&mut random)).collect();
    let payload = |objects: usize| {
        let home = format!("https://api.example.com/{}/{}", word(&mut random), word(&mut random));
        let kinds = names.chunks(MEMBERS).cycle();
        let objects = names.iter().zip(kinds).take(objects);
        let members = objects.map(|(name, members)| (name.clone(), object(&home, members, &mut random)));
        Value::Object(members.collect()).to_string()
    };
    OBJECTS.repeat(27).into_iter().map(payload).collect()
}

fn object(home: &str, names: &[String], random: &mut StdRng) -> Value {
    let member = |(index, name): (usize, &String)| match index % 6 {
        0..3 => (format!("{name}_url"), Value::from(format!("{home}/{name}"))),
        3 => (format!("{name}_id"), random.random_range(0..10_000_000).into()),
        4 => (format!("has_{name}"), random.random_bool(0.5).into()),
        _ => (name.clone(), word(random).into()),
    };
    Value::Object(names.iter().enumerate().map(member).collect())
}

fn word(random: &mut StdRng) -> String {
    let letters = 2 * random.random_range(2..=4);
    let letter = |place: usize| {
        let choices: &[u8] = if place.is_multiple_of(2) { b"bcdfghlmnprstvw" } else { b"aeiou" };
        char::from(choices[random.random_range(0..choices.len())])
    };
    (0..letters).map(letter).collect()
}
