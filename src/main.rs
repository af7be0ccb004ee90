//! hooklog: an event log with a pull API and signed push webhooks. `docs/architecture.md` is the map.

#![forbid(unsafe_code)]
// A build that leaves a broker out has no use for some of what the brokers share.
#![cfg_attr(not(all(feature = "amqp", feature = "nats")), allow(dead_code, unused_imports))]

mod api;
mod budget;
mod catalog;
mod cli;
mod clock;
mod console;
mod ct;
mod demo;
mod destinations;
mod jobs;
mod log;
mod mail;
mod model;
mod node;
mod ops;
mod outbound;
mod push;
mod server;
mod store;
mod svix;
mod telemetry;
mod template;
mod traces;
mod validation;
mod vault;
mod versions;
mod wire;

fn main() -> std::process::ExitCode {
    // This must come before any other use of OpenSSL. Otherwise it frees its state at exit, which crashes a thread that
    // is still connecting.
    openssl_sys::init();
    cli::run()
}
