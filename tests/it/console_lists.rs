//! Finding things in the console: searches, times, long lists and the catalogue.

use crate::support::*;

fn admin(server: &Server) -> ConsoleClient {
    ConsoleClient::with_token(server, ADMIN_TOKEN)
}

/// The ids of the events that a page lists.
#[track_caller]
fn listed(console: &ConsoleClient, query: &str) -> Vec<i64> {
    let page = console.get(&format!("/org/acme/events?{query}"));
    assert_eq!(page.status, 200, "{query}");
    let rows = page.text.split(r#"<span class="id">#"#).skip(1);
    rows.map(|rest| rest.split('<').next().unwrap().parse().unwrap()).collect()
}

/// Where the link with this text leads.
fn link(page: &str, text: &str) -> Option<String> {
    let (before, _) = page.split_once(&format!(">{text}</a>"))?;
    Some(before.rsplit_once("href=\"")?.1.split('"').next()?.replace("&amp;", "&"))
}

#[test]
fn an_event_is_found_by_whatever_people_know_it_by() {
    let server = Server::with_acme(&[]);
    server.add_org("shop", Some("acme"));
    server.add_org("rival", None);
    let console = admin(&server);
    let receiver = Receiver::always(200);
    server.hook_of("shop", json!({"destination": receiver.url, "eventTypes": ["*"]}));
    server.hook_of("rival", json!({"destination": receiver.url, "eventTypes": ["*"]}));
    let order = server.publish_to("acme", json!({"entityId": "order-1234"}));
    let number = server.publish_to("acme", json!({"entityId": 4242}));
    let of_shop = server.publish_to("shop", json!({}));
    receiver.wait_for(1);
    assert_eq!(server.publish_to("rival", json!({})), order);
    let requests = receiver.wait_for(2);

    for (query, expected) in [
        ("q=order-1234&entityId=order-1234".into(), vec![order]),
        ("q=1234".into(), vec![order]),
        ("q=%231234".into(), vec![order]),
        ("entityId=1234".into(), vec![order]),
        ("q=%234242".into(), vec![number]),
        ("entityId=%234242".into(), vec![number]),
        ("q=%234242&entityId=%234242".into(), vec![number]),
        (format!("q=%23{of_shop}"), vec![of_shop, order]),
        (format!("q={}", requests[0].header("webhook-id")), vec![of_shop]),
        (format!("q={}", requests[1].header("webhook-id")), vec![]),
        ("q=1235".into(), vec![]),
    ] {
        assert_eq!(listed(&console, &query), expected, "{query}");
    }
    let similar = console.get("/org/acme/events?entityId=1234").text;
    assert!(similar.contains("no event with exactly that entity id") && !similar.contains("Erase 0 events"));
    assert!(server.all_ids("/v1/org/acme/events?q=1234").is_empty());
}

#[test]
fn a_message_of_svixs_api_is_found_by_its_id() {
    let server = Server::start(&["--svix-api"]);
    let post = |path: &str, body: Value| {
        serde_json::from_str::<Value>(&server.post(&format!("/api/v1/{path}"), body).text).unwrap()["id"].take()
    };
    post("event-type", json!({"name": "order.paid", "description": ""}));
    let [own, other] = ["Shop", "Rival"].map(|name| post("app", json!({"name": name})));
    let message = json!({"eventType": "order.paid", "payload": {}});
    let ids = [&own, &other].map(|app| post(&format!("app/{}/msg", text(app)), message.clone()));
    let console = admin(&server);
    let is_found = |id: Value| {
        console.get(&format!("/org/{}/events?q={}", text(&own), text(&id))).text.contains(r#"class="event""#)
    };
    assert_eq!(ids.map(is_found), [true, false]);
}

#[test]
fn a_rejection_is_not_passed_off_as_another_entitys_nor_folded_away() {
    let server = Server::with_acme(&[]);
    let schema = json!({"required": ["total"], "properties": {"total": {"type": "number"}}});
    server.post("/v1/eventTypes/order.paid", json!({"schema": schema})).ok();
    server.publish_to("acme", json!({"data": {"total": 1234, "tax": 1300}}));
    for (entity, data) in [("order-1234", json!({})), ("order-1300", json!({"total": "x"}))] {
        let event = json!({"type": "order.paid", "entityId": entity, "data": data});
        assert_eq!(server.post("/v1/org/acme/events", event).status, 400);
    }
    assert_eq!(server.post("/v1/org/acme/events", json!({"type": "unheard.of", "data": {}})).status, 400);
    let counts = || each(&server.get("/v1/org/acme/rejections").ok()["rejections"], "count");
    wait_until("all to be counted", || [json!([1, 2]), json!([2, 1])].contains(&counts()));

    let console = admin(&server);
    let open_card = r#"<details class="card" open><summary>Why an event may be missing"#;
    let earlier = console.get("/org/acme/events?q=1234").text;
    assert!(earlier.contains(open_card) && earlier.contains("only the latest is kept"));
    assert!(earlier.contains("No reason here is known to be that of <code>1234</code>"));
    assert!(earlier.contains("register it under “Event types”"));
    let latest = console.get("/org/acme/events?q=%231300").text;
    assert!(latest.contains("<mark>order-1300</mark>") && !latest.contains("No reason here"));
    assert!(latest.find(open_card).unwrap() < latest.find(r#"class="event""#).unwrap());
}

#[test]
fn since_and_until_on_one_date_are_that_whole_day() {
    let server = Server::with_acme(&[]);
    let console = admin(&server);
    let id = server.publish();
    let created = server.get("/v1/org/acme/events").ok()["events"][0]["createdOn"].take();
    let day = &text(&created)[..10];
    assert_eq!(listed(&console, &format!("since={day}&until={day}")), [id]);
    assert_eq!(listed(&console, "since=Yesterday&until=today"), [id]);
    assert!(listed(&console, "since=tomorrow").is_empty());
    assert!(console.get(&format!("/audit?since={day}&until={day}")).text.contains("console."));
    assert!(console.get(&format!("/usage?since={day}&until={day}")).text.contains("?org=acme"));
    assert!(console.get("/org/acme/events?since=today&until=yesterday").text.contains("“Until” lies before the start"));

    console.post("/keys", "scopes=read&expiresOn=30d");
    let expiry = millis(&server.get("/v1/keys").ok()["keys"][0]["expiresOn"]);
    assert_eq!((expiry - millis(&created)) / 86_400_000, 30);
}

#[test]
fn every_type_and_key_can_be_reached_and_each_page_leads_back() {
    let server = Server::with_acme(&["--public-catalog"]);
    let types: Vec<_> = (0..250).map(|number| json!({"name": format!("stock.{number:03}")})).collect();
    server.send("PUT", "/v1/eventTypes", &[], json!({"eventTypes": types}).to_string().as_bytes()).ok();
    server.post("/v1/orgs/acme", json!({"eventTypes": ["*"]})).ok();
    let hook = server.hook(&closed_port().1, json!({"eventTypes": ["*"]}));
    for number in 0..120 {
        server.post("/v1/keys", json!({"name": format!("Till {number:03}"), "scopes": ["read"]})).ok();
    }
    server.post("/v1/keys", json!({"name": "Theirs", "org": "acme", "scopes": ["read"]})).ok();
    let console = admin(&server);

    let form = console.get("/org/acme/hooks/new").text;
    assert!(form.contains(r#"name="eventTypes" value="stock.249""#) && form.contains(r#"<option value="stock.249""#));
    assert!(console.get(&format!("/org/acme/hooks/{}", hook.id)).text.contains(r#"<option value="stock.249""#));
    for (path, found, other) in [
        ("/keys?search=till+119", "Till 119", "Till 118"),
        ("/keys?search=ACME", "Theirs", "Till"),
        ("/types?search=249", "stock.249", "stock.248"),
        ("/org/acme/types?search=249", "stock.249", "stock.248"),
    ] {
        let page = console.get(path).text;
        assert!(page.contains(found) && !page.contains(other), "{path}");
    }
    let switched = console.post("/org/acme/types", "name=stock.249&page=search%3D249");
    assert_eq!(switched.header("location"), "/console/org/acme/types?search=249#stock.249");

    let keys = |query: &str| console.get(&format!("/keys{query}")).text;
    let catalogue = |query: &str| server.get(&format!("/catalog{query}")).text;
    let lists = [
        (&keys as &dyn Fn(&str) -> String, "?search=till", ["Till 000", "Till 050", "Till 119"]),
        (&catalogue, "", ["stock.000", "stock.100", "stock.249"]),
    ];
    for (open, query, [of_first, of_second, of_third]) in lists {
        let follow = |page: &str, text: &str| open(&link(page, text).unwrap());
        let first = open(query);
        let third = follow(&follow(&first, "More →"), "More →");
        assert!(third.contains(of_third) && !third.contains("Theirs") && link(&third, "More →").is_none());
        let second = follow(&third, "← Previous");
        assert!(second.contains(of_second) && !second.contains(of_first));
        assert!(follow(&second, "← First page").contains(of_first) && link(&first, "← First page").is_none());
    }
}

#[test]
fn every_type_that_a_move_would_change_can_be_seen() {
    let server = Server::with_acme(&[]);
    let versioned =
        |number| json!({"name": format!("stock.{number:02}"), "apiVersion": "2", "versions": [{"apiVersion": "1"}]});
    let types: Vec<_> = (0..60).map(versioned).collect();
    server.send("PUT", "/v1/eventTypes", &[], json!({"eventTypes": types}).to_string().as_bytes()).ok();
    server.post("/v1/orgs/acme", json!({"eventTypes": ["*"]})).ok();
    let console = admin(&server);
    let first = console.get("/org/acme/version").text;
    let second = console.get(&format!("/org/acme/version{}", link(&first, "More →").unwrap())).text;
    assert!(first.contains("stock.49") && !second.contains("stock.49") && second.contains("stock.50"));
}

#[test]
fn the_catalogue_shows_what_a_schema_demands_and_offers_the_schema() {
    let server = Server::with_acme(&["--public-catalog"]);
    let old = json!({"required": ["total"]});
    let new = json!({"required": ["total", "count"], "properties": {"count": {"type": "integer", "minimum": 1}}});
    server.post("/v1/eventTypes/order.paid", json!({"apiVersion": "1", "schema": old})).ok();
    let versions = json!([{"apiVersion": "1", "schema": old, "remove": ["/count"]}]);
    server.post("/v1/eventTypes/order.paid", json!({"apiVersion": "2", "schema": new, "versions": versions})).ok();
    let customer = ConsoleClient::with_token(&server, &server.key(Some("acme"), &["read"]).token);
    let download = |page: &str| link(page, "Download the JSON Schema").unwrap();

    let newest = server.get("/catalog").text;
    assert!(newest.contains("At least 1."));
    assert_eq!(server.get(&download(&newest)).ok(), new);
    let oldest = server.get("/catalog?apiVersion=1").text;
    assert!(oldest.contains(r#"<code>total</code> <small class="muted">required"#));
    assert_eq!(server.get(&download(&oldest)).ok(), old);

    let own_path = download(&customer.get("/org/acme/types?search=order.paid").text);
    let file = customer.get(own_path.strip_prefix("/console").unwrap());
    assert_eq!(
        (file.ok(), file.header("content-disposition")),
        (old, r#"attachment; filename="order.paid.schema.json""#)
    );
    let stranger = ConsoleClient::with_token(&server, &server.key(None, &["types"]).token);
    assert_eq!(stranger.get("/org/acme/types/schema.json?type=order.paid").status, 403);
    assert_eq!(server.get("/catalog/schema.json?type=hooklog.audit").status, 404);
}
