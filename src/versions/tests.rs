use serde_json::{Value, json};

use super::*;
use crate::model::{
    event::{
        draft::{Draft, Lifetime, tests::draft},
        version::WantedVersion,
    },
    time::Timestamp,
};

fn order_paid(versions: &Value) -> EventType {
    let versions = serde_json::from_str(&versions.to_string()).unwrap();
    EventType { name: "order.paid".into(), api_version: Some("2".into()), versions, ..EventType::default() }
}

fn published(data: &str) -> Event {
    Draft { api_version: "2".into(), ..draft(data) }.render(7, &Lifetime::new(Timestamp(0), Duration::ZERO))
}

fn converted(set: &Value, remove: &[&str], data: &str) -> Result<String, String> {
    let event_type = order_paid(&json!([{"apiVersion": "1", "set": set, "remove": remove}]));
    check(&event_type).unwrap();
    let event = Conversions::of(&[event_type]).event(published(data), &ReaderVersions::showing(WantedVersion::Oldest));
    if let Some(failure) = event.conversion_failure() {
        assert_eq!(event.body, published(data).body);
        return Err(failure.into());
    }
    assert_eq!(event.api_version().unwrap(), "1");
    Ok(String::from_utf8(event.data().into()).unwrap())
}

#[test]
fn only_what_is_named_changes() {
    let rename = json!({"/lines/*/title": "{{ item.name }}"});
    for (set, remove, newer, older) in [
        (json!({"/b": "{{ data.a }}"}), &["/a"][..], r#"{"\u0061":1.50,"\u00e9":1e3}"#, r#"{"\u00e9":1e3,"b":1.50}"#),
        (json!({"/a": "{{ data.b }}", "/b": "{{ data.a }}"}), &[], r#"{"a":1,"b":2}"#, r#"{"a":2,"b":1}"#),
        (json!({"/c": "{{ (data.c * 100) | int }}"}), &[], r#"{"c":19.99,"z":-0}"#, r#"{"c":1999,"z":-0}"#),
        (
            json!({"/a/b": {"n": "{{ data.n }}"}, "/x/y": "{{ data.no }}"}),
            &[],
            r#"{"n":1}"#,
            r#"{"n":1,"a":{"b":{"n":1}}}"#,
        ),
        (json!({"/a/b": 1}), &["/n/b"], r#"{"a":null,"n":5}"#, r#"{"a":null,"n":5}"#),
        (json!({"/a~1b~0": true}), &["/l/0"], r#"{"l":[1,2]}"#, r#"{"l":[2],"a/b~":true}"#),
        (json!({"/l/*/*": "{{ item.id }}"}), &[], r#"{"l":[[{"id":1}],[],[{"id":2}]]}"#, r#"{"l":[[1],[],[2]]}"#),
        (rename.clone(), &["/lines/*/name"], "{}", "{}"),
        (rename, &["/lines/*/name"], r#"{"lines":[{"name":null},{},null]}"#, r#"{"lines":[{"title":null},{},null]}"#),
    ] {
        assert_eq!(converted(&set, remove, newer).as_deref(), Ok(older), "{set}");
    }
}

#[test]
fn an_event_that_cannot_be_converted_says_why() {
    let many = format!(r#"{{"l":[{}0]}}"#, "0,".repeat(100_000));
    let some = format!(r#"{{"l":[{}0]}}"#, "0,".repeat(1000));
    for (set, data, cause) in [
        (json!({"/a": "{{ 1 / data.n }}"}), r#"{"n":0}"#, r#"version 1: the template failed at set["/a"]"#),
        (json!({"/a/b": 1}), r#"{"a":"text"}"#, r#"needs an object at "a""#),
        (json!({"/a/*": 1}), r#"{"a":{}}"#, r#"needs an array at "a""#),
        (json!({"/l/*": 1}), &many, "more than 100000 values"),
        (json!({"/l/*": "{% for n in data.l %}{% endfor %}"}), &some, "too many steps"),
    ] {
        let failure = converted(&set, &[], data).unwrap_err();
        assert!(failure.contains(cause), "{failure}");
    }
}

#[test]
fn a_page_ends_where_its_converted_events_no_longer_fit() {
    let conversions = Conversions::of(&[order_paid(&json!([{"apiVersion": "1", "set": {"/a": "x".repeat(1000)}}]))]);
    let mut page = Page::ending_at(9);
    page.events = (1..=3).map(|id| Event { id, ..published("{}") }).collect();
    let reader = ReaderVersions::showing(WantedVersion::Oldest);
    let page = conversions.page(page, &reader, PageSize { events: 10, bytes: 2500 });
    assert_eq!((page.events.len(), page.next, page.has_more), (2, 2, true));
}
