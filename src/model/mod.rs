//! The product's types and rules. Pure: no I/O and no clock.

pub mod alert;
pub mod brand;
pub mod cloud_event;
pub mod content_type;
pub mod ct;
pub mod data;
pub mod delivery;
pub mod domain;
pub mod error;
pub mod event;
pub mod event_type;
pub mod filter;
pub mod health;
pub mod hook;
pub mod http_url;
pub mod identity;
pub mod ids;
pub mod input;
pub mod key;
pub mod org;
pub mod outcome;
pub mod page;
pub mod pattern;
pub mod pem;
pub mod portal;
pub mod profile;
pub mod report;
pub mod retry;
pub mod secret;
pub mod template;
pub mod text;
pub mod time;
pub mod tokens;
pub mod traffic;
pub mod wording;

/// Makes property tests generate the same cases on every run, so that a failure can be reproduced.
#[cfg(test)]
pub fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(0x686f_6f6b), failure_persistence: None, ..Config::default() }
}
