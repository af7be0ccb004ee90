//! Push under strain: receivers with a rate limit, and an ordered hook with many retries waiting.

use std::{thread, time::Instant};

use crate::{
    medians, report, report_share,
    support::{Limiter, Receiver, Server, json, wait_until},
};

const BACKLOG_SECONDS: usize = 30;

/// Each rate has a server of its own, and its four receivers run side by side.
pub fn limited_receivers() {
    for per_second in [5, 50, 500] {
        let server = Server::with_acme(&[]);
        let events = per_second * BACKLOG_SECONDS;
        server.publish_many(events);
        let drain = |limiter, headers| {
            let receiver = Receiver::limited(limiter, per_second, headers);
            let started = Instant::now();
            let hook = server.hook(&receiver.url, json!({"startAfter": 0}));
            wait_until("half of the backlog", || receiver.count() >= events / 2);
            wait_until("most of the backlog", || receiver.count() >= events);
            server.wait_for_drain(&hook);
            let time = started.elapsed().as_secs_f64() / BACKLOG_SECONDS as f64;
            let requests = receiver.count() as f64 / events as f64;
            let what =
                format!("{limiter:?} of {per_second}/s{}", if headers.is_empty() { "" } else { ", Retry-After" });
            (what, format!("{time:>8.2} times the ideal time, {requests:.2} requests an event"))
        };
        thread::scope(|scope| {
            let kinds =
                [Limiter::Window, Limiter::Bucket].map(|limiter| [(limiter, ""), (limiter, "Retry-After: 1\r\n")]);
            let runs: Vec<_> =
                kinds.concat().into_iter().map(|(kind, headers)| scope.spawn(move || drain(kind, headers))).collect();
            for (what, figures) in runs.into_iter().map(|run| run.join().unwrap()) {
                report(&what, format_args!("{figures}"));
            }
        });
    }
}

pub fn ordered_with_retries() {
    const TIMED: usize = 2000;
    let rate = |waiting: usize| {
        let server = Server::with_acme(&[]);
        let receiver = Receiver::always(500);
        let hook = server.hook(&receiver.url, json!({"retry": {"delays": [3600]}}));
        server.publish_many(waiting);
        server.wait_for_hook(&hook, |hook| hook["health"]["position"] == waiting);
        server.change(&hook, json!({"status": "disabled"}));
        server.publish_many(TIMED);
        server.installation.execute("UPDATE deliveries SET next_attempt_on = 1");
        receiver.answer(|_| 200);
        let started = Instant::now();
        server.change(&hook, json!({"status": "enabled", "ordered": true}));
        wait_until("the timed deliveries", || receiver.count() >= waiting + TIMED);
        TIMED as f64 / started.elapsed().as_secs_f64()
    };
    let [without, with] = medians(|| [rate(0), rate(100_000)]);
    report_share("An ordered hook with 100,000 retries waiting", with, "one with none", without);
}
