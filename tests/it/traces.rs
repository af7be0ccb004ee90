//! Exported spans, decoded with OpenTelemetry's own definitions.

use opentelemetry_proto::tonic::{
    collector::trace::v1::ExportTraceServiceRequest, common::v1::any_value::Value as Any, trace::v1::Span,
};
use prost::Message;

use crate::support::*;

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const CALLER: &str = "00f067aa0ba902b7";

fn traced(installation: Installation, collector: &str, flags: &[&str]) -> Server {
    let mut command = installation.command(&[&["serve"], flags].concat());
    command.env("OTEL_EXPORTER_OTLP_ENDPOINT", collector).env("OTEL_BSP_SCHEDULE_DELAY", "50");
    command.env("OTEL_EXPORTER_OTLP_HEADERS", "x-team=the%20key");
    let server = Server::spawn(installation, command);
    server.add_acme();
    server
}

fn spans(collector: &Receiver, count: usize) -> Vec<Span> {
    let decode = |request: Request| {
        assert_eq!((request.target.as_str(), request.header("x-team")), ("/hook/v1/traces", "the key"));
        ExportTraceServiceRequest::decode(&hex::decode(&request.body).unwrap()[..]).unwrap().resource_spans
    };
    let mut spans = wait_for("the spans", || {
        let scopes = collector.requests().into_iter().flat_map(decode).flat_map(|resource| resource.scope_spans);
        Some(scopes.flat_map(|scope| scope.spans).collect::<Vec<_>>()).filter(|spans| spans.len() >= count)
    });
    spans.sort_by_key(|span| span.start_time_unix_nano);
    spans
}

fn attribute(span: &Span, name: &str) -> Value {
    match span.attributes.iter().find(|pair| pair.key == name).and_then(|pair| pair.value.clone()?.value) {
        Some(Any::StringValue(text)) => text.into(),
        Some(Any::IntValue(number)) => number.into(),
        _ => Value::Null,
    }
}

#[test]
fn a_publish_and_its_retried_delivery_are_one_trace_across_a_restart() {
    let collector = Receiver::always(200);
    let receiver = Receiver::new(|request| Answer::with(500, "", &request.body));
    let mut server = traced(Installation::new(), &collector.url, &[]);
    let hook = server.hook(&receiver.url, json!({"retry": {"delays": [3600]}, "headers": {"X-Key": "a-secret-value"}}));
    let event = json!({"type": "order.paid", "entityId": "a-person", "data": {"name": "Erika"}}).to_string();
    let publish = |server: &Server, flags: &str| {
        let parent = format!("00-{TRACE}-{CALLER}-{flags}");
        server.send("POST", "/v1/org/acme/events", &[("traceparent", &parent)], event.as_bytes()).ok()
    };
    publish(&server, "00");
    publish(&server, "01");
    let delivery = server.wait_for_delivery(&hook, 2, "retrying", 1);
    server.restart();
    receiver.answer(|_| 204);
    server.post(&format!("/v1/org/acme/deliveries/{}/retry", text(&delivery["id"])), "{}").ok();

    let spans = spans(&collector, 3);
    let [publishing, first, second] = &spans[..] else { panic!("{spans:?}") };
    assert!(spans.iter().all(|span| hex::encode(&span.trace_id) == TRACE && attribute(span, "hooklog.event.id") == 2));
    assert_eq!((publishing.name.as_str(), hex::encode(&publishing.parent_span_id)), ("publish", CALLER.into()));
    for (span, expected) in [(first, json!([1, 500, "refused"])), (second, json!([2, 204, null]))] {
        assert_eq!((span.name.as_str(), &span.parent_span_id), ("deliver", &publishing.span_id));
        assert_eq!(
            json!(["hooklog.attempt", "http.response.status_code", "error.type"].map(|name| attribute(span, name))),
            expected
        );
        assert_eq!(attribute(span, "hooklog.delivery.id"), delivery["id"]);
    }
    let exported: String = collector.requests().into_iter().map(|request| request.body).collect();
    assert!(exported.contains(&hex::encode("hooklog.org")));
    for private in ["Erika", "a-person", "a-secret-value", &receiver.url] {
        assert!(!exported.contains(&hex::encode(private)), "{private}");
    }
    let shown = format!("{:?} {}", receiver.requests(), server.get("/v1/org/acme/events").text);
    assert!(!shown.contains(TRACE) && !shown.contains("traceparent"));
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn a_collector_that_hangs_holds_up_neither_publishing_nor_delivery_nor_a_stop() {
    let collector = Receiver::new(|_| Answer::Hold);
    let receiver = Receiver::forgetful();
    let mut server = traced(Installation::new(), &collector.url, &[]);
    let hook = server.hook(&receiver.url, json!({}));
    server.send("POST", "/v1/org/acme/events", &[("traceparent", "junk")], br#"{"type":"order.paid","data":{}}"#).ok();
    collector.wait_for(1);
    server.publish_many(3000);
    server.wait_for_drain(&hook);
    server.stop();
    assert_eq!(receiver.count(), 3001);
}

#[test]
#[ignore = "needs PostgreSQL: scripts/with-postgres cargo test -- --include-ignored"]
fn an_outbox_row_continues_its_trace() {
    let application = Installation::postgres();
    let collector = Receiver::always(200);
    let _server = traced(Installation::sqlite(), &collector.url, &["--outbox", &application.with_outbox(&[])]);
    application.execute(&format!(
        "INSERT INTO hooklog_outbox (org, type, data, traceparent) VALUES ('acme', 'order.paid', '{{}}', '00-{TRACE}-{CALLER}-01')"
    ));
    let span = &spans(&collector, 1)[0];
    assert_eq!((hex::encode(&span.trace_id), attribute(span, "hooklog.result")), (TRACE.into(), json!("stored")));
}

#[test]
fn spans_wait_as_a_busy_collector_asks_and_an_empty_variable_counts_as_unset() {
    let first_asked = std::sync::OnceLock::new();
    let collector = Receiver::new(move |_| {
        let is_busy = first_asked.get_or_init(std::time::Instant::now).elapsed().as_millis() < 1900;
        if is_busy { Answer::with(429, "Retry-After: 2\r\n", "") } else { 200.into() }
    });
    let installation = Installation::new();
    let mut command = installation.command(&["serve"]);
    command.envs([
        ("OTEL_EXPORTER_OTLP_ENDPOINT", collector.url.as_str()),
        ("OTEL_BSP_SCHEDULE_DELAY", "50"),
        ("OTEL_BSP_MAX_QUEUE_SIZE", "0"),
        ("OTEL_EXPORTER_OTLP_HEADERS", "x-team=the%20key"),
        ("OTEL_EXPORTER_OTLP_TRACES_HEADERS", ""),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc"),
        ("OTEL_TRACES_SAMPLER", "Always_On"),
        ("OTEL_SERVICE_NAME", ""),
        ("OTEL_RESOURCE_ATTRIBUTES", "peer.service.name=a%2Cb"),
    ]);
    let server = Server::spawn(installation, command);
    server.add_acme();
    let unsampled = format!("00-{TRACE}-{CALLER}-00");
    let event = json!({"type": "order.paid", "data": {}}).to_string();
    server.send("POST", "/v1/org/acme/events", &[("traceparent", &unsampled)], event.as_bytes()).ok();

    // Without the wait, the exporter would have used up its retries within the first second.
    let [first, second] = &spans(&collector, 2)[..] else { panic!("it did not wait") };
    assert_eq!((first, collector.count()), (second, 2));
    let body = String::from_utf8_lossy(&hex::decode(&collector.requests()[0].body).unwrap()).into_owned();
    assert!(body.contains("a,b") && !body.contains("unknown_service"), "{body}");
    assert!(server.log().contains("OTEL_BSP_MAX_QUEUE_SIZE is not valid"));
}
