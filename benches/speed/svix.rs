//! Svix's API: the production mix beside hooklog's own API, and lists of a large application.

use std::time::Instant;

use crate::{
    driver::{Load, RARE_TYPE, Sink, batch, mark, marked_data},
    median, medians,
    mix::{ACCOUNTS, EVENTS, Mix},
    report, report_share,
    support::{ADMIN_TOKEN, Server, json, text},
};

const STORED: usize = 2_000_000;

fn create(server: &Server, path: &str, body: impl ToString) {
    let reply = server.post(&format!("/api/v1/{path}"), body);
    assert_eq!(reply.status, 201, "{}", reply.text);
}

/// As version 2 of the SDKs sends it: by uid, with a key, and without asking for the payload back.
fn rate() -> f64 {
    let mix = Mix::new(ACCOUNTS);
    let server = Server::start(&["--svix-api"]);
    for number in 0..ACCOUNTS {
        create(&server, "app", json!({"name": "Customer", "uid": format!("org{number}")}));
        create(&server, &format!("app/org{number}/endpoint"), json!({"url": mix.sink.url(number)}));
    }
    let path = |_| format!("/api/v1/app/org{}/msg?with_content=false", rand::random_range(0..ACCOUNTS));
    let body = |number: usize| {
        let mark = mark(number);
        let payload = &mix.payloads[number % mix.payloads.len()];
        format!(r#"{{"eventType":"order.paid","payload":{{{mark},"payload":{payload}}}}}"#)
    };
    let load = Load::of(server.address(), ADMIN_TOKEN, EVENTS);
    Load {
        paths: (0..EVENTS).map(path).collect(),
        body: &body,
        has_key_header: true,
        sink: Some((&mix.sink, 1)),
        ..load
    }
    .run()
    .delivered
}

pub fn sending() {
    let [own, svix] = medians(|| [Mix::new(ACCOUNTS).fresh_hooklog(EVENTS, None).delivered, rate()]);
    report_share("Deliveries through Svix's API", svix, "our own API", own);
}

pub fn lists() {
    let server = Server::with_acme(&["--svix-api"]);
    let sink = Sink::bind(None);
    server.hook(&sink.url(0), json!({"retry": {"delays": []}}));
    // One event in 1,000 is of the rare type, and its delivery fails.
    let members = |number| {
        let name = if number % 1000 == 0 { RARE_TYPE } else { "order.paid" };
        format!(r#""type":"{name}",{}"#, marked_data(number))
    };
    let fill = Load::in_batches(server.address(), ADMIN_TOKEN, STORED);
    Load { body: &|number| batch(number, members), sink: Some((&sink, 1)), ..fill }.run();
    let endpoint = text(&server.get("/api/v1/app/acme/endpoint").ok()["data"][0]["id"]).to_owned();
    let middle =
        text(&server.get(&format!("/v1/org/acme/events/{}", STORED / 2)).ok()["event"]["createdOn"]).to_owned();
    for list in ["msg", "attempt/endpoint/ID", "endpoint/ID/msg"] {
        let conditions =
            ["limit=50", "limit=250", "before=MIDDLE", &format!("event_types={RARE_TYPE}"), "channel=none", "status=2"];
        for condition in conditions.into_iter().filter(|condition| list != "msg" || *condition != "status=2") {
            let path = format!("/api/v1/app/acme/{list}?{condition}")
                .replace("MIDDLE", &middle)
                .replace("/ID", &format!("/{endpoint}"));
            let items = server.get(&path).ok()["data"].as_array().unwrap().len();
            let time = |_| {
                let started = Instant::now();
                assert_eq!(server.get(&path).status, 200);
                started.elapsed().as_secs_f64() * 1000.0
            };
            let figure = median((0..51).map(time).collect());
            report(&format!("{list}?{condition}"), format_args!("{figure:>8.2} ms  {items} items"));
        }
    }
}
