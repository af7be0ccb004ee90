//! The production mix on a PostgreSQL that is 2 ms away, and on two nodes.

use std::time::Duration;

use crate::{
    medians,
    mix::{ACCOUNTS, EVENTS, Mix},
    report, report_share,
    support::{Installation, wait_until},
};

const ROUND_TRIP: Duration = Duration::from_millis(2);

/// Returns the time of one round trip and the median delay at 200 events a second, while most hooks are idle, both in
/// milliseconds. Then the full rate.
fn times_and_rate(distance: Option<Duration>) -> [f64; 3] {
    let mix = Mix::new(ACCOUNTS);
    let near = Installation::postgres();
    mix.server_on(&near, &[]).stop();
    let server = distance.map_or(near.clone(), |round_trip| near.at_a_distance(round_trip)).serve(&[]);
    let round_trip = server.installation.round_trip().as_secs_f64() * 1000.0;
    let delay = mix.hooklog(&server, 2000, Some(200.0)).median_latency_ms;
    [round_trip, delay, mix.hooklog(&server, EVENTS, None).delivered]
}

pub fn near_and_far() {
    let [added, near_delay, near_rate, far_delay, far_rate] = medians(|| {
        let near = times_and_rate(None);
        let far = times_and_rate(Some(ROUND_TRIP));
        [far[0] - near[0], near[1], near[2], far[1], far[2]]
    });
    // The relay's own threads add to the delay that it is asked for.
    report("Time added to a round trip", format_args!("{added:>8.1} ms"));
    let round_trips = (far_delay - near_delay) / added;
    let figure =
        format_args!("{far_delay:>8.1} ms  {round_trips:>4.1} round trips more than near ({near_delay:.1} ms)");
    report("Median at 200 events/s, 2 ms away", figure);
    report_share("Deliveries, 2 ms away", far_rate, "near", near_rate);
}

fn rate_on(count: usize, accounts: usize) -> f64 {
    let mix = Mix::new(accounts);
    let installation = Installation::postgres();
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
