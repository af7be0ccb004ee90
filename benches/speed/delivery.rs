//! Delivery, publishing and pulling, each beside the relay. The two take turns, so that both meet the same machine.

use crate::{
    driver::{Load, Rates, Sink, pull_all},
    medians,
    relay::Relay,
    report, report_share, stored_bytes,
    support::{Authority, Server, json},
};

pub const EVENTS: usize = 150_000;

pub fn relay(fanout: usize, events: usize, rate: Option<f64>) -> Rates {
    let sink = Sink::bind(None);
    let relay = Relay::start(&(0..fanout).map(|hook| sink.url(hook)).collect::<Vec<_>>(), 64);
    Load { rate, sink: Some((&sink, fanout)), ..Load::of(&relay.address, "", events) }.run()
}

fn hooklog(server: &Server, sink: &Sink, fanout: usize, events: usize, rate: Option<f64>) -> Rates {
    for hook in 0..fanout {
        server.hook(&sink.url(hook), json!({}));
    }
    let publisher = server.key(None, &["publish"]);
    Load { rate, sink: Some((sink, fanout)), ..Load::of(server.address(), &publisher.token, events) }.run()
}

fn fresh_hooklog(fanout: usize, events: usize, rate: Option<f64>) -> Rates {
    hooklog(&Server::with_acme(&[]), &Sink::bind(None), fanout, events, rate)
}

pub fn one_hook() {
    let [limit, rate, memory, disk] = medians(|| {
        let limit = relay(1, EVENTS, None);
        let mut server = Server::with_acme(&[]);
        let rates = hooklog(&server, &Sink::bind(None), 1, EVENTS, None);
        let memory = server.peak_memory() as f64;
        server.stop();
        [limit.delivered, rates.delivered, memory, stored_bytes(&server.installation) / EVENTS as f64]
    });
    report_share("Deliveries, one hook", rate, "the relay", limit);
    report("Peak memory in that run", format_args!("{memory:>8.0} MiB"));
    report("Disk for an event with its delivery", format_args!("{disk:>8.0} bytes"));
}

pub fn ten_hooks() {
    let events = EVENTS / 5;
    let [limit, rate] = medians(|| [relay(10, events, None).delivered, fresh_hooklog(10, events, None).delivered]);
    report_share("Deliveries, ten hooks", rate, "the relay", limit);
}

pub fn many_accounts() {
    let [one, rate] = medians(|| {
        let one = fresh_hooklog(1, EVENTS, None);
        let server = Server::with_acme(&[]);
        let sink = Sink::bind(None);
        let account = |number| {
            let org = format!("org{number}");
            server.add_org(&org, None);
            server.hook_of(&org, json!({"destination": sink.url(number)}));
            format!("/v1/org/{org}/events")
        };
        let paths = (0..1000).map(account).collect();
        let publisher = server.key(None, &["publish"]);
        let load = Load { paths, sink: Some((&sink, 1)), ..Load::of(server.address(), &publisher.token, EVENTS) };
        [one.delivered, load.run().delivered]
    });
    report_share("Deliveries, 1,000 accounts with a hook each", rate, "one hook", one);
}

pub fn latency() {
    let [limit, own] = medians(|| [relay, fresh_hooklog].map(|run| run(1, 1000, Some(200.0)).median_latency_ms));
    let figure = format_args!("{own:>8.2} ms  {:>4.1} times the relay's ({limit:.2} ms)", own / limit);
    report("Median publish to receipt at 200 events/s", figure);
}

pub fn batches_and_pull() {
    let [limit, published, pulled] = medians(|| {
        let limit = relay(1, EVENTS, None);
        let server = Server::with_acme(&[]);
        let events = EVENTS * 2;
        let token = server.key(None, &["publish", "read"]).token;
        let published = Load::in_batches(server.address(), &token, events).run().published;
        [limit.delivered, published, pull_all(server.address(), &token, events)]
    });
    report_share("Events published in batches of 100", published, "the relay", limit);
    report_share("Events pulled in pages of 1,000", pulled, "the relay", limit);
}

pub fn https() {
    let authority = Authority::new(&[]);
    let roots = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&roots, authority.0.pem()).unwrap();
    let [plain, rate] = medians(|| {
        let plain = fresh_hooklog(1, EVENTS, None);
        let server = Server::with_acme(&["--ca-file", roots.path().to_str().unwrap()]);
        let sink = Sink::bind(authority.server_for(&["127.0.0.1"]));
        [plain.delivered, hooklog(&server, &sink, 1, EVENTS, None).delivered]
    });
    report_share("Deliveries over HTTPS, one hook", rate, "plain HTTP", plain);
}
