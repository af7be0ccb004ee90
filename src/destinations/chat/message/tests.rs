use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::{
    destinations::chat::discord_target,
    model::{
        event::draft::{Lifetime, tests::draft},
        time::Timestamp,
    },
    template::{Marking, Renderer},
};

fn message(service: Service, template: Option<&Value>, data: &Value) -> Result<Value, String> {
    let event = draft(&data.to_string()).render(1, &Lifetime::new(Timestamp(0), Duration::ZERO));
    let json = match template {
        Some(template) => {
            let template = serde_json::from_str(&template.to_string()).unwrap();
            service.message(
                &Renderer::new(&template, Marking::On).unwrap().render(&event, "")?,
                crate::template::usage(&template).unwrap().has_list_loop,
            )?
        }
        None => service.summary(&event),
    };
    assert!(service != Service::Teams || json.len() <= 28_000);
    Ok(serde_json::from_str(&json).unwrap())
}

#[test]
fn a_summary_has_the_type_and_a_line_for_each_value() {
    let data = json!({"id": 7, "customer": {"name": "A & B\n<b> ```"}, "tags": ["x", "y"], "lines": [{"sku": "a"}], "none": {}});
    let lines = "id: 7\ncustomer.name: A &amp; B &lt;b&gt; ˋˋˋ\ntags: [\"x\",\"y\"]\nlines.0.sku: a\nnone: {}";
    assert_eq!(message(Service::Slack, None, &data), Ok(json!({"text": format!("*order.paid*\n```\n{lines}\n```")})));
    let bare = json!({"content": "**order.paid**", "allowed_mentions": {"parse": []}});
    assert_eq!(message(Service::Discord, None, &json!({})), Ok(bare));
    let card = &message(Service::Teams, None, &data).unwrap()["attachments"][0]["content"];
    assert_eq!(
        (&card["body"][0]["text"], &card["body"][1]["inlines"][0]["text"]),
        (&json!("order.paid"), &json!("id: 7"))
    );
}

#[test]
fn text_is_cut_to_fit_and_a_card_that_is_too_large_is_not_sent() {
    let long = "🙂\"<".repeat(20_000);
    let data: Value =
        (0..200).map(|number| (format!("k{number}"), json!(if number == 0 { &long } else { &long[..1200] }))).collect();
    for template in [None, Some(json!("{{ data.k0 }}"))] {
        let [slack, discord, teams] = [Service::Slack, Service::Discord, Service::Teams]
            .map(|service| message(service, template.as_ref(), &data).unwrap());
        assert!((3000..=40_000).contains(&length(slack["text"].as_str().unwrap())));
        assert!((1990..=2000).contains(&length(discord["content"].as_str().unwrap())));
        assert!(teams.to_string().len() > 20_000 && teams.to_string().contains('…'));
    }
    let card = json!({"type": "AdaptiveCard", "body": [{"type": "TextBlock", "text": "{{ data.k0 }}"}]});
    assert!(message(Service::Teams, Some(&card), &data).unwrap_err().contains("28 KB"));
    assert_eq!(
        message(Service::Teams, Some(&card), &json!({"k0": "a"})).unwrap()["attachments"][0]["content"]["body"][0]["text"],
        "a"
    );
}

#[test]
fn a_cut_leaves_no_half_of_an_escape_a_link_or_a_character() {
    for (text, expected) in [
        ("abcde&amp;fghij", "abcde…"),
        ("abc&amp;defghij", "abc&amp;…"),
        ("ab <https://example.com|a>", "ab …"),
        ("<a:b|a long label>", "<a:b|a l…>"),
        ("abcde👩\u{200d}🚀fghij", "abcde…"),
        ("abcdefge\u{301}hij", "abcdefg…"),
    ] {
        assert_eq!(cut_for_slack(text, 10), expected);
    }
    let section =
        json!({"blocks": [{"type": "section", "text": {"type": "mrkdwn", "text": "{{ data.s | truncate(3000) }}"}}]});
    let sent = message(Service::Slack, Some(&section), &json!({"s": "a<&>".repeat(1000)})).unwrap();
    assert!((2990..=3000).contains(&length(sent["blocks"][0]["text"]["text"].as_str().unwrap())));
}

#[test]
fn a_list_from_for_joins_its_neighbours_and_says_what_was_left_out() {
    let each = json!({"$for": "n in range(60)", "$do": {"type": "section", "text": {"type": "plain_text", "text": "{{ n }}"}}});
    let sent = message(Service::Slack, Some(&json!({"blocks": [{"type": "divider"}, each]})), &json!({})).unwrap();
    assert_eq!(
        [&sent["blocks"][48]["text"]["text"], &sent["blocks"][49]["elements"][0]["text"]],
        ["47", "… and 12 more"]
    );

    let data = json!({"grid": [[1, 2], [3]], "names": ["<b>", 5]});
    let none = json!({"$for": "a in data.none", "$do": 1});
    let blocks =
        json!([{"type": "section", "fields": none}, {"type": "context", "elements": none}, {"type": "divider"}]);
    let slack = json!({"text": {"$for": "n in data.names", "$do": "{{ n }}"}, "blocks": blocks, "metadata": {"items": "{{ data.grid }}"}});
    let expected =
        json!({"text": "&lt;b&gt;\n5", "blocks": [{"type": "divider"}], "metadata": {"items": data["grid"]}});
    assert_eq!(message(Service::Slack, Some(&slack), &data), Ok(expected));
    assert_eq!(
        message(Service::Teams, Some(&json!({"items": "{{ data.grid }}"})), &data),
        Ok(json!({"items": data["grid"]}))
    );
}

/// Every value at a path, where `*` stands for each item of a list.
fn at<'a>(value: &'a Value, path: &str) -> Vec<&'a Value> {
    let step = |values: Vec<&'a Value>, step| match step {
        "*" => values.into_iter().filter_map(Value::as_array).flatten().collect(),
        name => values.into_iter().filter_map(|value| value.get(name)).collect(),
    };
    path.split('.').fold(vec![value], step)
}

#[test]
fn a_templates_own_mentions_and_links_stay() {
    let data = json!({"url": "https://example.com/?a=1&b=2", "name": "A & B"});
    let slack = json!({"text": "<!here> <{{ data.url }}|{{ data.name }}>", "image_url": "{{ data.url }}"});
    let expected = json!({"text": "<!here> <https://example.com/?a=1&amp;b=2|A &amp; B>", "image_url": data["url"]});
    assert_eq!(message(Service::Slack, Some(&slack), &data), Ok(expected));
    let teams = message(Service::Teams, Some(&json!("<at>Ops</at> {{ data.name }}")), &data).unwrap();
    assert_eq!(teams["attachments"][0]["content"]["body"][0]["text"], "<at>Ops</at> A & B");
}

#[test]
fn the_event_does_not_decide_whether_a_text_is_text() {
    let data = json!({"n": 5, "message": {"text": "hi", "channel": "#general"}});
    let slack = |template: Value| message(Service::Slack, Some(&template), &data);
    assert_eq!(slack(json!("{{ data.message }}")), Ok(json!({"text": data["message"].to_string()})));
    assert_eq!(slack(json!({"text": "{{ data.n }}", "ts": "{{ data.n }}"})), Ok(json!({"text": "5", "ts": 5})));
    assert_eq!(slack(json!("{{ data.none }}")), Err("the template gave no text".into()));
    assert_eq!(message(Service::Discord, Some(&json!({"content": "{{ data.n }}"})), &data).unwrap()["content"], "5");
}

#[test]
fn discord_is_asked_to_wait_and_to_show_components_in_a_version_that_counts_seconds() {
    for (target, expected) in [
        ("/api/webhooks/1/a", "/api/v10/webhooks/1/a?"),
        ("/api/v6/webhooks/1/a", "/api/v10/webhooks/1/a?"),
        ("/api/v11/webhooks/1/a", "/api/v11/webhooks/1/a?"),
        ("/apiary/webhooks/1/a", "/apiary/webhooks/1/a?"),
        ("/a?wait=false&thread_id=2&with_components=false", "/a?thread_id=2&"),
    ] {
        assert_eq!(discord_target(target), format!("{expected}wait=true&with_components=true"));
    }
}

fn lengths_at(message: &Value, path: &str) -> Vec<usize> {
    at(message, path).into_iter().map(|text| length(text.as_str().unwrap())).collect()
}

#[test]
fn slacks_markdown_shares_one_limit_and_its_controls_fit_too() {
    let data = json!({"long": "x".repeat(13_000)});
    let markdown = |text: &str| json!({"type": "markdown", "text": text});
    let option = json!({"$for": "n in range(9)", "$do": {"value": "{{ n }}{{ data.long }}"}});
    let controls = json!([
        {"type": "button", "value": "{{ data.long }}", "action_id": "{{ data.long }}"},
        {"type": "overflow", "options": option},
    ]);
    let table =
        json!({"type": "table", "rows": {"$for": "n in range(150)", "$do": [{"type": "raw_text", "text": "a"}]}});
    let template = json!({
        "blocks": [markdown("{{ data.long }}"), markdown("short"), {"type": "actions", "elements": controls}, table],
        "attachments": [{"blocks": [markdown("{{ data.long }}")]}],
    });
    let sent = message(Service::Slack, Some(&template), &data).unwrap();
    assert_eq!(lengths_at(&sent, "blocks.*.text"), [5996, 5]);
    assert_eq!(lengths_at(&sent, "attachments.*.blocks.*.text"), [5996]);
    assert_eq!(lengths_at(&sent, "blocks.*.elements.*.value"), [1999]);
    assert_eq!(lengths_at(&sent, "blocks.*.elements.*.action_id"), [254]);
    assert_eq!(lengths_at(&sent, "blocks.*.elements.*.options.*.value"), [149; 5]);
    assert_eq!(sent["blocks"][3]["rows"][99][0]["text"], "… and 51 more");

    let image = json!({"blocks": [{"type": "image", "image_url": "https://example.com/{{ data.long }}"}]});
    assert!(message(Service::Slack, Some(&image), &data).unwrap_err().contains("`image_url`"));
}

#[test]
fn discords_components_fit() {
    let display = json!({"type": 10, "content": "{{ data.long }}"});
    let buttons = json!({"$for": "n in range(6)", "$do": {"type": 2, "label": "{{ data.long }}"}});
    let container = json!({"type": 17, "components": [display, display, {"type": 1, "components": [buttons]}]});
    let data = json!({"long": "x".repeat(5000)});
    let sent = message(Service::Discord, Some(&json!({"components": [container]})), &data).unwrap();
    assert_eq!(lengths_at(&sent, "components.*.components.*.content"), [2000; 2]);
    assert_eq!(lengths_at(&sent, "components.*.components.*.components.*.label"), [80; 5]);
}

/// The mentions in a message, by each service's documented rules.
fn mentions_in(service: Service, value: &Value) -> usize {
    match value {
        Value::String(text) if service == Service::Slack => {
            ["<@", "<!", "<#"].iter().map(|start| text.matches(start).count()).sum()
        }
        Value::String(text) => text.to_lowercase().matches("<at").count(),
        Value::Array(items) => items.iter().map(|item| mentions_in(service, item)).sum(),
        Value::Object(members) => {
            let is_mention = ["user", "broadcast", "mention"].iter().any(|kind| value["type"] == *kind);
            let finds_names =
                members.contains_key("link_names") || (value["type"] == "mrkdwn" && value["verbatim"] != true);
            usize::from(is_mention || (service == Service::Slack && finds_names))
                + members.values().map(|member| mentions_in(service, member)).sum::<usize>()
        }
        _ => 0,
    }
}

proptest! {
    #![proptest_config(crate::model::seeded())]

    #[test]
    fn every_text_and_list_fits_its_service(
        piece in "(<|&|>|\\||&amp;|🙂|e\u{301}|[ a\"]){0,8}",
        repeats in prop::sample::select(vec![0, 1, 20, 100, 400]),
        count in prop::sample::select(vec![0, 1, 11, 26, 55]),
        source in prop::sample::select(vec!["{{ t }}", "{{ t | truncate(3000) }}", "*{{ t }}* &amp; <https://example.com|{{ t }}>", "{{ t | b64encode }}"]),
    ) {
        // A long list gets short items, so that the message stays under its own limit.
        let long = piece.repeat(repeats);
        let data = json!({"t": [long], "list": vec![if count > 1 { piece.repeat(repeats.min(20)) } else { long }; count]});
        let text = json!({"type": "mrkdwn", "text": source});
        let each = |list: &str, body: Value| json!({"$for": format!("t in data.{list}"), "$do": body});
        let slack = json!({"blocks": [
            each("t", json!([{"type": "header", "text": text}, {"type": "section", "text": text, "accessory": {"type": "button", "text": text}}])),
            {"type": "section", "fields": each("list", text.clone())},
            each("list", json!({"type": "context", "elements": [text]})),
        ]});
        let slack = message(Service::Slack, Some(&slack), &data).unwrap();
        let limits = [("blocks.*.text.text", 3000), ("blocks.*.accessory.text.text", 75), ("blocks.*.fields.*.text", 2000), ("blocks.*.elements.*.text", 3000)];
        for (path, max) in limits {
            prop_assert!(count == 0 || !at(&slack, path).is_empty());
            for text in at(&slack, path).into_iter().map(|text| text.as_str().unwrap()) {
                prop_assert!((1..=max).contains(&length(text)), "{}", path);
                prop_assert!(!text.replace("&amp;", "").replace("&lt;", "").replace("&gt;", "").contains('&'), "{}", text);
                prop_assert_eq!(text.matches('<').count(), text.matches('>').count());
            }
        }
        prop_assert!(length(slack["blocks"][0]["text"]["text"].as_str().unwrap()) <= 150);
        prop_assert!(at(&slack, "blocks.*").len() <= 50 && at(&slack, "blocks.*.fields.*").len() <= 10);

        let embed = json!({"title": source, "description": source, "footer": {"text": source}, "author": {"name": source}});
        let fields = json!({"fields": each("list", json!({"name": source, "value": source}))});
        let discord = json!({"content": "{{ data.t[0] }}", "embeds": [fields, each("t", embed), each("list", json!({"description": source}))]});
        let discord = message(Service::Discord, Some(&discord), &data).unwrap();
        let mut total = 0;
        for (path, range) in [("title", 0..=256), ("description", 0..=4096), ("footer.text", 0..=2048), ("author.name", 0..=256), ("fields.*.name", 1..=256), ("fields.*.value", 1..=1024)] {
            for text in at(&discord, &format!("embeds.*.{path}")).into_iter().map(|text| text.as_str().unwrap()) {
                prop_assert!(range.contains(&length(text)), "{}", path);
                total += length(text);
            }
        }
        prop_assert!(total <= 6000 && length(discord["content"].as_str().unwrap()) <= 2000);
        prop_assert!(at(&discord, "embeds.*").len() <= 10 && at(&discord, "embeds.*.fields.*").len() <= 25);
    }

    #[test]
    fn no_event_text_makes_a_mention(
        texts in prop::array::uniform2("(<|>|@|!|#|\\||at|AT|<at>|</at>|<!channel>|<@U1>|@everyone|&lt;|```|\u{fdd0}|\u{fdd1}|[ a\"]){0,6}"),
        kind in "user|broadcast|mention|mrkdwn",
    ) {
        let [a, b] = texts;
        let data = json!({"a": a, "b": b, &a: [b], "block": {"type": kind, "text": a, "link_names": true}});
        let text = "{{ data.a }}{{ data.b }} <{{ data.a }}|x> <@{{ data.b }}> <at>{{ data.a }}</at> {{ data | tojson }} {{ data.a | replace('x', '<') }}";
        let blocks = json!([{"type": "mrkdwn", "text": text}, "{{ data.block }}", {"type": "{{ data.block.type }}", "id": "{{ data.b }}"}]);
        let object = json!({"text": text, "blocks": blocks, "allowed_mentions": {"parse": ["everyone"]}});
        for template in [None, Some(json!(text)), Some(object), Some(json!("{% set all %}{{ data.a }}{% endset %}:{{ all }}")), Some(json!(["{{ data }}"])), Some(json!("{{ [data] }}")), Some(json!({"text": "{{ data }}"})), Some(json!({"blocks": [{"$for": "t in [data.a, data.b]", "$do": {"type": "mrkdwn", "text": "{{ t | b64encode | b64decode }}"}}]}))] {
            for service in [Service::Slack, Service::Teams] {
                let message = message(service, template.as_ref(), &data).unwrap();
                prop_assert_eq!(mentions_in(service, &message), 0, "{}", message);
            }
            prop_assert_eq!(&message(Service::Discord, template.as_ref(), &data).unwrap()["allowed_mentions"], &json!({"parse": []}));
        }
    }
}
