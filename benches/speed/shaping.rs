//! What a template or an OAuth2 token costs a hook.

use crate::{
    delivery::EVENTS,
    driver::{Load, Sink, marked_data},
    medians, report_share,
    support::{Answer, Receiver, Server, Value, json},
};

fn rate(settings: &Value) -> f64 {
    let server = Server::with_acme(&[]);
    let sink = Sink::bind(None);
    server.hook(&sink.url(0), settings.clone());
    let publisher = server.key(None, &["publish"]);
    let body =
        &|number| format!(r#"{{"type":"order.paid",{}}}"#, marked_data(number).replacen('{', r#"{"total":19.99,"#, 1));
    Load { body, sink: Some((&sink, 1)), ..Load::of(server.address(), &publisher.token, EVENTS) }.run().delivered
}

pub fn template_and_token() {
    let answer = json!({"access_token": "a".repeat(800), "token_type": "Bearer", "expires_in": 3600}).to_string();
    let tokens = Receiver::new(move |_| Answer::with(200, "", &answer));
    let hooks = [
        json!({}),
        json!({"template": {"text": "{{ event.type }} for {{ data.mark }}", "id": "{{ event.id }}", "note": "{{ data.pad }}"}}),
        json!({"template": {
            "mark": "{{ data.mark }}",
            "cents": "{{ (data.total * 100) | int }}",
            "big": "{{ data.total > 10 }}",
            "vat": "{{ (data.total * 0.19) | round(2) }}",
        }}),
        json!({"oauth2": {"tokenUrl": tokens.url, "clientId": "bench", "clientSecret": "secret"}}),
    ];
    let [plain, template, money, token] = medians(|| hooks.each_ref().map(rate));
    report_share("Deliveries with a template of three fields", template, "a plain hook", plain);
    report_share("Deliveries with a template of three calculations", money, "a plain hook", plain);
    report_share("Deliveries with an OAuth2 token", token, "a plain hook", plain);
}
