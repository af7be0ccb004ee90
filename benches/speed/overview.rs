//! The operator's pages on a full node: 10,000 accounts with a hook each, one in ten of them failing.

use std::time::Instant;

use crate::{
    driver::{Load, Sink, batch, marked_data},
    median, report,
    support::{ADMIN_TOKEN, ConsoleClient, Reply, Server, closed_port, json, wait_until},
};

const ACCOUNTS: usize = 10_000;
const EVENTS: usize = 2_000_000;

pub fn pages() {
    let server = Server::with_acme(&[]);
    let sink = Sink::bind(None);
    let (_socket, dead) = closed_port();
    for number in 0..ACCOUNTS {
        let org = format!("org{number}");
        let destination = if number % 10 == 0 { dead.clone() } else { sink.url(0) };
        server.add_org(&org, None);
        // The filter spares the fill 1,800,000 deliveries, which these pages do not read.
        let types = if number % 10 == 0 { "order.*" } else { "order.refunded" };
        server.hook_of(&org, json!({"destination": destination, "eventTypes": [types]}));
    }
    let body = |number: usize| {
        let events = batch(number, |number| format!(r#""type":"order.paid",{}"#, marked_data(number)));
        events.replace(r#""org":"acme""#, &format!(r#""org":"org{}""#, number % ACCOUNTS))
    };
    Load { body: &body, ..Load::in_batches(server.address(), ADMIN_TOKEN, EVENTS) }.run();
    let admin = ConsoleClient::with_token(&server, ADMIN_TOKEN);
    wait_until("the hooks to fail", || admin.get("/overview").text.contains("1,000 hooks in trouble"));
    assert_eq!(server.installation.rows("events"), EVENTS as i64);

    let time = |name: &str, ask: &dyn Fn() -> Reply| {
        let once = |_| {
            let started = Instant::now();
            assert_eq!(ask().status, 200);
            started.elapsed().as_secs_f64() * 1000.0
        };
        let times: Vec<f64> = (0..51).map(once).collect();
        let slowest = times.iter().copied().fold(0.0, f64::max);
        report(name, format_args!("{:>8.1} ms, {slowest:.1} at the most", median(times)));
    };
    time("The overview, over ten days", &|| admin.get("/overview?range=days"));
    time("1,000 unhealthy hooks", &|| server.get("/v1/eventHooks?unhealthy=true&limit=1000"));
    time("A search among the accounts", &|| admin.get("/accounts?search=org9999"));
}
