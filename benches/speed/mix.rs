//! The production mix: 2,000 accounts with a hook each, payloads of about 10 KB, idempotency keys, and receivers that
//! take 50 ms.

use std::time::{Duration, Instant};

use crate::{
    driver::{Load, Rates, Sink, mark},
    medians, payloads,
    relay::Relay,
    report, report_share, stored_bytes,
    support::{Installation, Server, json},
};

pub const ACCOUNTS: usize = 2000;
pub const EVENTS: usize = 50_000;
/// For each of the relay's threads. With fewer, the receivers' delay would be its limit.
const RELAY_IN_FLIGHT: usize = 1000;
const VERSIONED_MEMBERS: &str = r#""total":{"amount":19.99},"name":"Ada","lines":[{"name":"Tea"},{"name":"Milk"}],"#;

pub struct Mix {
    pub payloads: Vec<String>,
    pub sink: Sink,
    accounts: usize,
    /// Its events name a version, and have the members that `versions` changes.
    has_version: bool,
}

impl Mix {
    pub fn new(accounts: usize) -> Self {
        let sink = Sink::bind(None).answering_after(Duration::from_millis(50));
        Self { payloads: payloads::load(), sink, accounts, has_version: false }
    }

    fn event(&self, number: usize) -> String {
        let key = rand::random::<u128>();
        let payload = &self.payloads[number % self.payloads.len()];
        let mark = mark(number);
        let (version, members) = if self.has_version { (r#""apiVersion":"2","#, VERSIONED_MEMBERS) } else { ("", "") };
        let data = format!(r#"{{{mark},{members}"payload":{payload}}}"#);
        format!(r#"{{"type":"order.paid",{version}"idempotencyKey":"{key:032x}","data":{data}}}"#)
    }

    fn run(&self, address: &str, token: &str, events: usize, rate: Option<f64>) -> Rates {
        let paths = self.paths(events);
        let body = &|number| self.event(number);
        Load { paths, body, rate, sink: Some((&self.sink, 1)), ..Load::of(address, token, events) }.run()
    }

    /// Like `hooklog`, with the connections shared out among several nodes.
    pub fn on_nodes(&self, nodes: &[Server], events: usize) -> Rates {
        let token = nodes[0].key(None, &["publish"]).token;
        let other_addresses = nodes[1..].iter().map(|node| node.address()).collect();
        let paths = self.paths(events);
        let body = &|number| self.event(number);
        Load {
            other_addresses,
            paths,
            body,
            sink: Some((&self.sink, 1)),
            ..Load::of(nodes[0].address(), &token, events)
        }
        .run()
    }

    /// In no order: accounts that took turns would share their index pages.
    fn paths(&self, events: usize) -> Vec<String> {
        (0..events).map(|_| format!("/v1/org/org{}/events", rand::random_range(0..self.accounts))).collect()
    }

    fn relay(&self) -> Rates {
        self.run(&Relay::start(&[self.sink.url(0)], RELAY_IN_FLIGHT).address, "", EVENTS, None)
    }

    fn server(&self, flags: &[&str]) -> Server {
        self.server_on(&Installation::new(), flags)
    }

    pub fn server_on(&self, installation: &Installation, flags: &[&str]) -> Server {
        let server = installation.serve(flags);
        server.add_acme();
        for number in 0..self.accounts {
            let org = format!("org{number}");
            server.add_org(&org, None);
            server
                .hook_of(&org, json!({"destination": self.sink.url(number), "maxConcurrency": self.max_concurrency()}));
        }
        server
    }

    /// A single hook with the default would be limited by its receiver's delay.
    fn max_concurrency(&self) -> Option<usize> {
        (self.accounts == 1).then_some(256)
    }

    pub fn hooklog(&self, server: &Server, events: usize, rate: Option<f64>) -> Rates {
        self.run(server.address(), &server.key(None, &["publish"]).token, events, rate)
    }

    pub fn fresh_hooklog(&self, events: usize, rate: Option<f64>) -> Rates {
        self.hooklog(&self.server(&[]), events, rate)
    }
}

pub fn headline() {
    let [size, compressed] = payloads::mean_sizes(&payloads::load());
    println!("The production mix, with payloads of {size} bytes that compress to {compressed}");
    let [limit, rate, cpu, slowest, waking, disk, memory] = medians(|| {
        let limit = Mix::new(ACCOUNTS).relay();
        let mix = Mix::new(ACCOUNTS);
        let mut server = mix.server(&[]);
        let cpu_before = server.cpu_time();
        let full = mix.hooklog(&server, EVENTS, None);
        let cpu = (server.cpu_time() - cpu_before).as_secs_f64() * 1e6 / EVENTS as f64;
        let memory = server.peak_memory() as f64;
        server.stop();
        let disk = stored_bytes(&server.installation) / EVENTS as f64;
        let waking = Mix::new(ACCOUNTS).fresh_hooklog(5000, Some(1000.0));
        [limit.delivered, full.delivered, cpu, full.p99_latency_ms, waking.p99_latency_ms, disk, memory]
    });
    report_share("Deliveries", rate, "the relay", limit);
    report("hooklog's CPU time for an event", format_args!("{cpu:>8.0} µs"));
    report("99th percentile, publish to receipt", format_args!("{slowest:>8.0} ms"));
    report("The same at 1,000/s, from idle hooks", format_args!("{waking:>8.0} ms"));
    report("Disk for an event with its delivery", format_args!("{disk:>8.0} bytes"));
    report("Peak memory", format_args!("{memory:>8.0} MiB"));
}

pub fn more_accounts() {
    let [few, many] = medians(|| [1000, 10_000].map(|count| Mix::new(count).fresh_hooklog(2 * EVENTS, None).delivered));
    report_share("The mix with 10,000 accounts", many, "1,000", few);
}

/// The run outlasts the first retry's delay twice over, so retries compete with first attempts for half of it or more.
pub fn failing() {
    let events = 3 * EVENTS;
    let [plain, failing] = medians(|| {
        let plain = Mix::new(ACCOUNTS).fresh_hooklog(events, None);
        let mix = Mix::new(ACCOUNTS);
        let mix = Mix { sink: mix.sink.failing_every(10), ..mix };
        [plain.delivered, mix.fresh_hooklog(events, None).first_attempts]
    });
    report_share("The mix with one first attempt in ten failing", failing, "none", plain);
}

/// The accounts are older than the version, so every hook is one behind.
pub fn versions() {
    let change = json!({"apiVersion": "2", "versions": [{
        "apiVersion": "1",
        "set": {
            "/cents": "{{ (data.total.amount * 100) | int }}",
            "/title": "{{ data.name }}",
            "/lines/*/title": "{{ item.name }}",
        },
        "remove": ["/total", "/name", "/lines/*/name"],
    }]});
    let rate_with = |versioned_type: Option<&str>| {
        let mix = Mix { has_version: true, ..Mix::new(ACCOUNTS) };
        let server = mix.server(&[]);
        if let Some(name) = versioned_type {
            server.post(&format!("/v1/eventTypes/{name}"), &change).ok();
        }
        let rate = mix.hooklog(&server, EVENTS, None).delivered;
        let is_converted = server.get("/v1/org/org0/events?limit=1").ok()["events"][0]["data"]["cents"] == 1999;
        assert_eq!(is_converted, versioned_type == Some("order.paid"));
        rate
    };
    let [plain, behind, beside] = medians(|| [None, Some("order.paid"), Some("order.refunded")].map(rate_with));
    report_share("The mix with every hook one version behind", behind, "no versions", plain);
    report_share("The mix while another type has versions", beside, "no versions", plain);
}

pub fn pages() {
    let mix = Mix::new(1);
    let server = Server::with_acme(&[]);
    let events = 20_000;
    Load { body: &|number| mix.event(number), ..Load::of(server.address(), &server.token, events) }.run();
    let [rate] = medians(|| {
        let started = Instant::now();
        for after in (0..events).step_by(100) {
            let page = server.get(&format!("/v1/org/acme/events?after={after}")).text;
            assert!(page[page.floor_char_boundary(page.len() - 80)..].contains(&format!(r#""next":{},"#, after + 100)));
        }
        [events as f64 / started.elapsed().as_secs_f64()]
    });
    report("Such events pulled in pages of 100", format_args!("{rate:>8.0}/s"));
    let [rate] = medians(|| {
        let started = Instant::now();
        assert_eq!(server.all_ids("/v1/org/acme/events?q=no+such+text"), [0; 0]);
        [events as f64 / started.elapsed().as_secs_f64()]
    });
    report("Such events searched", format_args!("{rate:>8.0}/s"));
}
