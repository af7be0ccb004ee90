//! A real server, a client for it, and a real receiver.

mod api;
mod broker;
mod console_client;
mod ct_log;
mod ct_state;
mod ct_tree;
mod distance;
mod limiter;
mod loud;
mod nats;
mod nginx;
mod pgbouncer;
mod postfix;
mod postgres;
mod rabbitmq;
mod receiver;
mod server;
mod stream;
mod terminal;

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

pub use serde_json::{Value, json};

pub use self::{
    api::{Api, Hook, Reply},
    broker::{BROKER_PASSWORD, Broker, ESCAPED_BROKER_PASSWORD},
    console_client::ConsoleClient,
    ct_log::{CtKind, CtLog},
    ct_state::{CtEntry, CtFlaw, CtState, FIRST_TIMESTAMP},
    limiter::Limiter,
    loud::{HABITS, Loud, ORDER_HABITS, UNAUTHENTICATED_HABITS, large_event, send_and_hold},
    nats::Nats,
    nginx::Nginx,
    pgbouncer::PgBouncer,
    postfix::Postfix,
    postgres::{OwnPostgres, connect},
    rabbitmq::RabbitMq,
    receiver::{Answer, Authority, Receiver, Request, closed_port, open_port, server_config},
    server::{ADMIN_TOKEN, Installation, SECRET_KEY, Server, hooklog},
    stream::{Stream, Wire},
    terminal::Terminal,
};

/// Generous, because tests share two cores with debug builds.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Waits until `probe` gives something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// One member of each object in a list.
#[track_caller]
pub fn each(list: &Value, member: &str) -> Value {
    list.as_array().unwrap_or_else(|| panic!("not a list: {list}")).iter().map(|item| item[member].clone()).collect()
}

#[track_caller]
pub fn ids(page: &Value) -> Vec<i64> {
    serde_json::from_value(each(&page["events"], "id")).unwrap()
}

#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("not a string: {value}"))
}

#[track_caller]
/// A response's body as it is kept if there was more.
pub fn cut(start: &str) -> String {
    format!("{start}… (cut at 4 KiB)")
}

pub fn millis(time: &Value) -> i64 {
    chrono::DateTime::parse_from_rfc3339(text(time)).unwrap().timestamp_millis()
}

/// `base` with the members of `extra`.
pub fn merged(mut base: Value, extra: Value) -> Value {
    base.as_object_mut().unwrap().extend(extra.as_object().unwrap().clone());
    base
}

/// Runs its function even if the test fails, so that the threads which it ends do not keep that from showing.
pub struct OnDrop<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}
