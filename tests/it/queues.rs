//! What SQS's answers mean, and which settings a queue takes. Its requests are tested against moto, in `tests/outside`.

use crate::{network::outcome, support::*};

pub fn queue() -> Value {
    json!({"hookType": "sqs", "aws": {"accessKeyId": "AKIDEXAMPLE", "secretAccessKey": "aws-secret-3b7d", "sessionToken": "aws/token+90aa"}})
}

fn taken() -> Answer {
    Answer::with(200, "", r#"{"MessageId":"1"}"#)
}

#[test]
fn throttling_counts_as_a_429_and_other_errors_are_named() {
    let server = Server::with_acme(&[]);
    let throttled = r#"{"__type":"com.amazonaws.sqs#RequestThrottled","message":"Rate exceeded"}"#;
    let sqs = Receiver::new(move |request| {
        if request.reuse == 0 && request.connection == 0 { Answer::with(400, "", throttled) } else { taken() }
    });
    let hook = server.hook(&sqs.url, merged(queue(), json!({"retry": {"delays": [0], "on": [429]}})));
    let delivery = server.wait_for_delivery(&hook, server.publish(), "succeeded", 2);
    assert_eq!(delivery["attempts"][0]["error"], "HTTP 400: RequestThrottled: Rate exceeded");
    server.delete(&hook.path);

    for (status, body, error) in [
        (403, "<Error><Code>AccessDenied</Code><Message>No</Message></Error>", "HTTP 403: AccessDenied: No"),
        (200, "ok", "HTTP 200: no `MessageId` came with it; is this an SQS queue's URL?"),
    ] {
        sqs.answer(move |_| Answer::with(status, "", body));
        assert_eq!(outcome(&server, &sqs.url, queue()), error);
    }
}

#[test]
fn an_event_that_is_too_large_fails_at_once_and_holds_up_no_fifo_queue() {
    let server = Server::with_acme(&[]);
    let sqs = Receiver::new(|_| taken());
    let hook = server.hook(&format!("{}.fifo", sqs.url), queue());
    server.post("/v1/org/acme/events", large_event()).ok();
    server.wait_for_delivery(&hook, server.publish_to("acme", json!({"data": {"s": "\u{ffff}"}})), "succeeded", 1);
    assert!(text(&server.wait_for_delivery(&hook, 1, "failed", 1)["attempts"][0]["error"]).contains("1 MiB"));
    assert!(text(&sqs.requests()[0].json()["MessageBody"]).ends_with(r#"{"s":"\uffff"}}"#));
}

#[test]
fn a_queue_takes_only_its_own_settings() {
    let server = Server::with_acme(&[]);
    let url = "http://127.0.0.1:1/1/orders";
    let create = |settings| {
        server.post(
            "/v1/org/acme/eventHooks",
            merged(merged(queue(), json!({"destination": url, "eventTypes": ["*"]})), settings),
        )
    };
    create(json!({"aws": null})).refused(400, "missing_field", "aws");
    create(json!({"aws": {"accessKeyId": "a"}})).refused(400, "missing_field", "aws.secretAccessKey");
    create(json!({"destination": "http://127.0.0.2/1/orders"})).refused(400, "destination_not_allowed", "destination");
    for (settings, param) in [
        (json!({"hookType": "webhook"}), "aws"),
        (json!({"destination": "http://127.0.0.1:1"}), "destination"),
        (json!({"profile": "slack"}), "profile"),
        (json!({"method": "PUT"}), "method"),
        (json!({"headers": {"A": "b"}}), "headers"),
    ] {
        create(settings).refused(400, "invalid_value", param);
    }

    let hook = server.hook(url, queue());
    let fifo = format!("{url}.fifo");
    let changes = [
        json!({}),
        json!({"destination": fifo}),
        json!({"ordered": false}),
        json!({"name": "a"}),
        json!({"ordered": null}),
    ];
    assert_eq!(
        changes.map(|change| server.change(&hook, change)["ordered"] == true),
        [false, true, false, false, true]
    );
    let shown = server.change(&hook, server.show(&hook));
    assert_eq!(shown["aws"], json!({"accessKeyId": "AKIDEXAMPLE", "secretAccessKey": "***", "sessionToken": "***"}));
    server.post(&hook.path, json!({"destination": "http://127.0.0.1:2/1/orders"})).refused(400, "invalid_value", "aws");
}
