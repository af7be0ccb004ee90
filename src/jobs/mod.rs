//! Background jobs: the purge, alerts, the outbox, scrubbing, and keeping up with other nodes.

pub mod cluster;
pub mod mail;
pub mod outbox;
pub mod plain_urls;
pub mod purge;
pub mod regular;
pub mod schedule;
pub mod scrub;
pub mod time;
