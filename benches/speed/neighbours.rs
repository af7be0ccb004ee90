//! A quiet account beside a loud one: each habit of the loud one alone, and then all at once.

use std::{
    sync::{atomic::Ordering::SeqCst, mpsc},
    thread::sleep,
    time::{Duration, Instant},
};

use crate::{
    driver::single_event,
    support::{HABITS, Loud, ORDER_HABITS, Receiver, Server, UNAUTHENTICATED_HABITS, json},
};

const WATCH_TIME: Duration = Duration::from_secs(6);
const PAUSE: Duration = Duration::from_millis(10);

/// In milliseconds.
struct Times {
    /// The mean time to publish, from publishing to receipt, and to pull.
    means: [f64; 3],
    slowest_publish: f64,
}

/// Publishes, awaits the delivery and pulls, over and over, until `goes_on` has been false for `WATCH_TIME`.
fn watch(server: &Server, arrivals: &mpsc::Receiver<Instant>, goes_on: impl Fn() -> bool) -> Times {
    let mut rounds = Vec::new();
    let mut end = Instant::now() + WATCH_TIME;
    while Instant::now() < end {
        let started = Instant::now();
        let id = server.post("/v1/org/acme/events", single_event(0)).ok()["id"].as_i64().unwrap();
        let published = started.elapsed();
        let delivered = arrivals.recv().unwrap() - started;
        let started = Instant::now();
        assert_eq!(server.get(&format!("/v1/org/acme/events?after={}", (id - 10).max(0))).status, 200);
        rounds.push([published, delivered, started.elapsed()].map(|time| time.as_secs_f64() * 1000.0));
        sleep(PAUSE);
        if goes_on() {
            end = Instant::now() + WATCH_TIME;
        }
    }
    Times {
        means: [0, 1, 2].map(|step| rounds.iter().map(|round| round[step]).sum::<f64>() / rounds.len() as f64),
        slowest_publish: rounds.iter().map(|round| round[0]).fold(0.0, f64::max),
    }
}

fn beside(name: &str, habits: &[fn(&mut Loud)]) {
    let server = Server::with_acme(&["--max-hooks", "10000"]);
    let (arrived, arrivals) = mpsc::channel();
    let receiver = Receiver::new(move |request| arrived.send(request.at).map_or(500, |()| 200));
    server.hook(&receiver.url, json!({}));
    let mut loud = Loud::new(&server, 3);
    habits.iter().for_each(|habit| habit(&mut loud));
    let alone = watch(&server, &arrivals, || false);
    let server = &server;
    let arrivals = arrivals;
    let together = loud.during(move |has_begun| watch(server, &arrivals, || !has_begun.load(SeqCst)));
    loud.assert_catches_up();

    let [publish, delivery, pull] = [0, 1, 2].map(|step| together.means[step] / alone.means[step]);
    let slowest = together.slowest_publish;
    let memory = server.peak_memory();
    println!(
        "{name:<44} {publish:>7.2} {delivery:>8.2} {pull:>5.2} {slowest:>12.0} ms {memory:>7} MiB   alone {:.2?} ms",
        alone.means
    );
}

pub fn each_and_all() {
    println!("{:<44} Publish Delivery  Pull Slowest publish Peak memory", "The quiet account's times, against alone");
    let only = std::env::var("BENCH_HABIT").unwrap_or_default();
    let habits = [&HABITS[..], &ORDER_HABITS, &UNAUTHENTICATED_HABITS].concat();
    for (name, habit) in habits.iter().filter(|(name, _)| name.contains(&only)) {
        beside(name, &[*habit]);
    }
    if "All at once".contains(&only) {
        beside("All at once", &habits.iter().map(|(_, habit)| *habit).collect::<Vec<_>>());
    }
}
