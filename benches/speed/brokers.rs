//! One hook to a real RabbitMQ, and one to a real NATS, on the same cores.

use std::time::Instant;

use crate::{
    driver::Load,
    medians, report,
    support::{Broker, Nats, RabbitMq, Server, json, merged},
};

const EVENTS: usize = 60_000;

pub fn each_broker() {
    measure("RabbitMQ", &RabbitMq::start(""));
    measure("NATS", &Nats::start());
}

fn measure(name: &str, broker: &dyn Broker) {
    let mut runs = 0;
    for (what, settings, events) in [
        ("one hook", json!({}), EVENTS),
        ("with maxConcurrency 256", json!({"maxConcurrency": 256}), EVENTS),
        ("ordered", json!({"ordered": true}), EVENTS / 20),
    ] {
        let [rate] = medians(|| {
            runs += 1;
            let server = Server::with_acme(&[]);
            let target = format!("run{runs}");
            let hook = server.hook(&broker.url(), merged(broker.add_target(&target), settings.clone()));
            let publisher = server.key(None, &["publish"]);
            let started = Instant::now();
            Load::of(server.address(), &publisher.token, events).run();
            server.wait_for_drain(&hook);
            let rate = events as f64 / started.elapsed().as_secs_f64();
            assert_eq!(broker.count(&target), events);
            [rate]
        });
        report(&format!("Deliveries to {name}, {what}"), format_args!("{rate:>8.0}/s"));
    }
}
