//! Larger events are stored compressed, and nobody can tell.

use crate::support::*;

const EVENTS: &str = "/v1/org/acme/events";

/// Its data has about this many bytes, which repeat as those of real events do.
pub fn wordy_event(bytes: usize) -> String {
    let link = |_| format!(r#"{{"url":"https://example.com/é\u00e9/{}","n":1.0}}"#, rand::random::<u32>());
    let links: Vec<_> = (0..bytes / 60).map(link).collect();
    format!(r#"{{"type":"order.paid","source":",\"data\":","data":{{"data":[{}]}}}}"#, links.join(","))
}

pub fn compressed_events(installation: &Installation) -> i64 {
    installation.rows("events WHERE body IS NULL AND length(packed_body) < unpacked_size / 2")
}

#[test]
fn compressed_events_are_pulled_pushed_retried_and_replayed_byte_for_byte() {
    let mut server = Server::with_acme(&[]);
    let receiver = Receiver::new(|request| if request.attempt() == 1 { 500 } else { 200 });
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": [0]}, "signing": "none"}));
    let published = [200, 2000, 10_000, 1_000_000].map(wordy_event);
    for (event, id) in published.iter().zip(1..) {
        server.post(EVENTS, event).ok();
        server.wait_for_delivery(&hook, id, "succeeded", 2);
    }
    assert_eq!(compressed_events(&server.installation), 3);
    server.restart();
    server.act(&hook, "replay", json!({"only": "all"})).ok();

    let requests = receiver.wait_for(12);
    let page = server.get(EVENTS).text;
    for (event, id) in published.iter().zip(1..) {
        let sent: Vec<_> = requests.iter().filter(|request| request.event_id() == id).collect();
        assert!(sent.len() == 3 && sent.iter().all(|request| request.body == sent[0].body));
        assert!(sent[0].body.ends_with(&event[event.find(r#","data":{"#).unwrap()..]));
        assert_eq!(server.get(&format!("{EVENTS}/{id}")).text, format!(r#"{{"event":{}}}"#, sent[0].body));
        assert!(page.contains(&sent[0].body));
    }
}

#[test]
fn a_page_is_cut_by_the_size_that_its_events_unpack_to() {
    let server = Server::with_acme(&[]);
    let event = large_event();
    (0..10).for_each(|_| drop(server.post(EVENTS, &event).ok()));
    assert_eq!(compressed_events(&server.installation), 10);
    let page = server.get(EVENTS).ok();
    assert_eq!((ids(&page).len(), &page["hasMore"]), (7, &json!(true)));
}

#[test]
fn a_damaged_event_is_never_served() {
    let server = Server::with_acme(&[]);
    server.post(EVENTS, wordy_event(5000)).ok();
    server.installation.execute("UPDATE events SET packed_body = substr(packed_body, 1, length(packed_body) - 9)");
    assert_eq!(server.get(EVENTS).status, 500);
    wait_until("the cause in the log", || server.log().contains("a stored event is damaged"));
}
