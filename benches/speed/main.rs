//! The benchmark. `docs/performance.md` explains it.
//!
//! `cargo bench` measures the production mix against a relay that stores nothing. Name parts to run others, or fewer:
//! `cargo bench -- growth`, `cargo bench -- ten pull`. Through `scripts/with-postgres`, it runs on PostgreSQL.

mod brokers;
mod delivery;
mod distance;
mod driver;
mod endurance;
mod growth;
mod mix;
mod neighbours;
mod order;
mod outbox;
mod overview;
mod pacing;
mod payloads;
mod relay;
mod shaping;
#[allow(dead_code, unused_imports)]
#[path = "../../tests/it/support/mod.rs"]
mod support;
mod svix;
mod transparency;
mod usage;

/// The group, the name and the measurement.
const PARTS: &[(&str, &str, fn())] = &[
    ("production", "mix", mix::headline),
    ("production", "pages", mix::pages),
    ("production", "more", mix::more_accounts),
    ("production", "failing", mix::failing),
    ("production", "versions", mix::versions),
    ("endurance", "steady", endurance::beside_the_purge),
    ("endurance", "cold", endurance::full_and_cold),
    ("endurance", "large", endurance::full_cold_and_purged),
    ("endurance", "snapshot", endurance::beside_a_snapshot),
    ("cluster", "distance", distance::near_and_far),
    ("cluster", "nodes", distance::two_nodes),
    ("delivery", "one", delivery::one_hook),
    ("delivery", "ten", delivery::ten_hooks),
    ("delivery", "accounts", delivery::many_accounts),
    ("delivery", "latency", delivery::latency),
    ("delivery", "pull", delivery::batches_and_pull),
    ("delivery", "https", delivery::https),
    ("delivery", "shaping", shaping::template_and_token),
    ("order", "entities", order::by_entity_and_stuck),
    ("order", "latest", order::latest_only),
    ("order", "batches", order::batches),
    ("order", "workers", order::workers),
    ("destinations", "brokers", brokers::each_broker),
    ("publishing", "outbox", outbox::drain_latency_and_idle),
    ("svix", "sending", svix::sending),
    ("svix", "lists", svix::lists),
    ("pacing", "limited", pacing::limited_receivers),
    ("pacing", "ordered", pacing::ordered_with_retries),
    ("neighbours", "loud", neighbours::each_and_all),
    ("growth", "size", growth::size),
    ("growth", "backlog", growth::backlog),
    ("growth", "idle", growth::idle),
    ("growth", "hooks", growth::many_hooks),
    ("growth", "ack", growth::acknowledging),
    ("growth", "purge", growth::purge),
    ("growth", "overview", overview::pages),
    ("growth", "usage", usage::month),
    ("transparency", "ct", transparency::both_protocols),
    ("transparency", "logs", transparency::real_conditions),
];

fn main() {
    let mut wanted: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if wanted.first().is_some_and(|word| word == "relay") {
        let serving = relay::serve(wanted[1].parse().unwrap(), wanted.split_off(2));
        return actix_web::rt::System::new().block_on(serving);
    }
    if cfg!(debug_assertions) {
        return println!("A debug build says nothing about speed; run `cargo bench`.");
    }
    if wanted.is_empty() {
        wanted.push("mix".into());
    }
    rlimit::increase_nofile_limit(1 << 16).unwrap();
    for word in wanted {
        let parts: Vec<_> = PARTS.iter().filter(|(group, name, _)| word == *group || word == *name).collect();
        let names: Vec<_> = PARTS.iter().map(|(group, name, _)| format!("{name} ({group})")).collect();
        assert!(!parts.is_empty(), "there is no part {word:?}; there are {}", names.join(", "));
        parts.iter().for_each(|(.., measure)| measure());
    }
}

/// The median of each figure over three runs, or over `BENCH_RUNS`.
fn medians<const N: usize>(mut run: impl FnMut() -> [f64; N]) -> [f64; N] {
    let runs: Vec<_> = (0..setting("BENCH_RUNS", 3)).map(|_| run()).collect();
    std::array::from_fn(|figure| median(runs.iter().map(|run| run[figure]).collect()))
}

fn setting<T: std::str::FromStr>(variable: &str, default: T) -> T {
    std::env::var(variable)
        .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{variable} is not a number")))
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn report(what: &str, figure: std::fmt::Arguments<'_>) {
    println!("{what:<44} {figure}");
}

/// A rate, beside the one that it is judged by.
fn report_share(what: &str, rate: f64, other: &str, other_rate: f64) {
    report(what, format_args!("{rate:>8.0}/s  {:>5.0} % of {other} ({other_rate:.0}/s)", 100.0 * rate / other_rate));
}

/// Without the write-ahead log, whose size is bounded.
fn stored_bytes(installation: &support::Installation) -> f64 {
    match installation.database_url() {
        Some(_) => installation.number("pg_database_size(current_database())") as f64,
        None => installation.data_dir().join("hooklog.db").metadata().unwrap().len() as f64,
    }
}
