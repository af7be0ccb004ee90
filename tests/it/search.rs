//! Searching events by text.

use crate::support::*;

#[test]
fn a_search_finds_text_in_the_data_of_the_orgs_own_live_events() {
    let server = Server::with_acme(&[]);
    server.add_org("shop", Some("acme"));
    server.add_org("rival", None);
    let hook = server.hook_of("acme", json!({"hookType": "pull"}));
    let padding = "Compressed, since it is long. ".repeat(100);
    for (org, data) in [
        ("acme", r#"{"name":"M\u00dcller"}"#.into()),
        ("acme", format!(r#"{{"pad":"{padding}","lines":[{{"müller":1}}]}}"#)),
        ("acme", r#"{"a":"mül","ler":1234}"#.into()),
        ("shop", r#"{"name":"müller"}"#.into()),
        ("rival", r#"{"name":"müller"}"#.to_owned()),
    ] {
        server
            .post(
                &format!("/v1/org/{org}/events"),
                format!(r#"{{"type":"order.paid","source":"müller","data":{data}}}"#),
            )
            .ok();
    }
    let found = |query: &str| server.all_ids(&format!("/v1/org/acme/events?{query}"));
    assert_eq!([found("q=m%C3%BCller"), found("q=M%C3%9CLLER&limit=1")], [[1, 2]; 2]);
    assert_eq!(found("q=m%C3%BCller&includeSuborgs=true&order=desc"), [4, 2, 1]);
    assert_eq!((found("q=23"), found("q=order.paid"), found("q=%25"), found("q=").len()), (vec![3], vec![], vec![], 3));
    server.act(&hook, "ack", json!({"ids": [1]})).ok();
    assert_eq!(server.all_ids(&format!("{}/undelivered?q=ller", hook.path)), [2]);
    server.post("/v1/org/acme/events/erase", json!({"ids": [2]})).ok();
    assert_eq!(found("q=m%C3%BCller"), [1]);
    server.get("/v1/org/acme/events?q=a%00").refused(400, "invalid_value", "q");
}

#[test]
fn events_and_orgs_are_found_whatever_the_case_and_the_encoding_of_their_accents() {
    let server = Server::with_acme(&[]);
    let id = server.publish_to("acme", json!({"data": {"purpose": "U\u{308}berweisung"}}));
    assert_eq!(server.all_ids("/v1/org/acme/events?q=%C3%9Cberweisung"), [id]);

    for (id, name) in [("first-org", "Ärzte Nord"), ("second-org", "A\u{308}RZTE 100%"), ("third-org", "Arzte")] {
        server.post("/v1/orgs", json!({"id": id, "name": name, "parent": (id == "second-org").then_some("acme")})).ok();
    }
    let admin = ConsoleClient::with_token(&server, ADMIN_TOKEN);
    let found = |path: &str| {
        let page = admin.get(path).text;
        ["first-org", "second-org", "third-org"].map(|id| page.contains(id))
    };
    assert_eq!(found("/accounts?search=%C3%A4rzte"), [true, true, false]);
    assert_eq!(found("/accounts?search=a%CC%88rzte"), [true, true, false]);
    assert_eq!(found("/org/acme/suborgs?search=%C3%A4rzte"), [false, true, false]);
    assert_eq!(found("/accounts?search=%25"), [false, true, false]);
    assert_eq!(found("/accounts?search=THIRD"), [false, false, true]);
}

#[test]
fn a_search_reads_a_bounded_part_of_the_log_and_a_long_poll_waits_for_a_match() {
    let server = Server::with_acme(&[]);
    server.publish_many(5000);
    let id = server.publish_to("acme", json!({"data": {"order": 1234}}));
    let first = server.get("/v1/org/acme/events?q=1234").ok();
    assert!(ids(&first).is_empty() && first["hasMore"] == true && first["next"].as_i64() > Some(1000), "{first}");
    assert_eq!(server.all_ids("/v1/org/acme/events?q=1234"), [id]);

    let api: &Api = &server;
    std::thread::scope(|scope| {
        let poll = scope.spawn(|| ids(&api.get(&format!("/v1/org/acme/events?q=5678&after={id}&wait=50")).ok()));
        wait_until("the long-poll", || api.metric("waiting_readers") == 1.0);
        api.publish();
        let wanted = api.publish_to("acme", json!({"data": {"order": 5678}}));
        assert_eq!(poll.join().unwrap(), [wanted]);
    });
}

#[test]
fn a_read_only_session_cannot_search_what_is_hidden_from_it() {
    let server = Server::with_acme(&[]);
    let receiver = Receiver::new(|_| Answer::with(302, "Location: /a-secret-path\r\n", ""));
    server.post("/v1/org/acme/eventTypes/hooklog.delivery.failed", json!({"enabled": true})).ok();
    let hook = server.hook(&format!("{}another-secret-path", receiver.url), json!({"retry": {"delays": []}}));
    server.hook_of("acme", json!({"hookType": "pull", "eventTypes": ["hooklog.*"], "filter": {"/data/error": "none"}}));
    server.wait_for_delivery(&hook, server.publish(), "failed", 1);
    let [whole, read_only] = [false, true].map(|is_read_only| {
        let link = server.post("/v1/org/acme/consoleLinks", json!({"readOnly": is_read_only})).ok();
        ConsoleClient::by_link(&server, text(&link["url"]))
    });
    for (path, sign) in [
        ("events?q=a-secret", "#2"),
        ("events/1", "secret-path"),
        ("events/2", "secret-path"),
        ("deliveries", "secret-path"),
    ] {
        let shows = |client: &ConsoleClient| client.get(&format!("/org/acme/{path}")).text.contains(sign);
        assert_eq!((shows(&whole), shows(&read_only)), (true, false), "{path}");
    }
}
