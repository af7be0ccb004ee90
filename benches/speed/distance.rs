//! The production mix on a PostgreSQL that is 2 ms away, and on two nodes.

use std::time::Duration;

use crate::{
    medians,
    mix::{ACCOUNTS, EVENTS, Mix},
    report, report_share,
    support::{Installation, wait_until},
};

const ROUND_TRIP: Duration = Duration::from_millis(2);

/// Returns the median delay at 200 events a second, while most hooks are idle, and then the full rate.
fn delay_and_rate(round_trip: Option<Duration>) -> [f64; 2] {
    let (mix, near) = (Mix::new(ACCOUNTS), Installation::postgres());
    mix.server_on(&near, &[]).stop();
    let server = round_trip.map_or(near.clone(), |round_trip| near.at_a_distance(round_trip)).serve(&[]);
    let delay = mix.hooklog(&server, 2000, Some(200.0)).median_latency_ms;
    [delay, mix.hooklog(&server, EVENTS, None).delivered]
}

pub fn near_and_far() {
    let [near_delay, near_rate, far_delay, far_rate] = medians(|| {
        let ([near_delay, near_rate], [far_delay, far_rate]) = (delay_and_rate(None), delay_and_rate(Some(ROUND_TRIP)));
        [near_delay, near_rate, far_delay, far_rate]
    });
    let round_trips = (far_delay - near_delay) / (ROUND_TRIP.as_secs_f64() * 1000.0);
    let figure =
        format_args!("{far_delay:>8.1} ms  {round_trips:>4.1} round trips more than near ({near_delay:.1} ms)");
    report("Median at 200 events/s, 2 ms away", figure);
    report_share("Deliveries, 2 ms away", far_rate, "near", near_rate);
}

fn rate_on(count: usize, accounts: usize) -> f64 {
    let (mix, installation) = (Mix::new(accounts), Installation::postgres());
    let mut nodes = vec![mix.server_on(&installation, &[])];
    nodes.extend((1..count).map(|_| installation.serve(&[])));
    wait_until("the nodes to find each other", || nodes.iter().all(|node| node.metric("nodes") == count as f64));
    mix.on_nodes(&nodes, EVENTS / 2).published
}

pub fn two_nodes() {
    for (what, accounts) in
        [("Two nodes, 2,000 accounts: published", ACCOUNTS), ("Two nodes, one account: published", 1)]
    {
        let [one, two] = medians(|| [rate_on(1, accounts), rate_on(2, accounts)]);
        report_share(what, two, "one node", one);
    }
}
