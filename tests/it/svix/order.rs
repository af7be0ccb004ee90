//! An endpoint whose hook has been given `orderBy` and `latestOnly`, or is leased from.

use super::*;

#[test]
fn held_messages_are_pending_superseded_ones_canceled_and_a_lease_is_no_attempt() {
    let server = server_with_shop();
    let receiver = Receiver::always(500);
    let endpoint = add_endpoint(&server, &receiver, json!({}));
    let hook = only_hook(&server);
    server.change(&hook, json!({"orderBy": "entityId", "latestOnly": true, "retry": {"delays": [3600]}}));
    expect(&server, 200, &format!("PUT {endpoint}"), json!({"url": receiver.url}));
    expect(&server, 201, "POST event-type", json!({"name": "order.shipped", "description": ""}));
    server.publish_about(&hook.org, ["a", "a"]);
    server.wait_for_delivery(&hook, 2, "retrying", 1);
    server.publish_to(&hook.org, json!({"entityId": "a", "type": "order.shipped"}));
    server.wait_for_hook(&hook, |hook| hook["health"]["position"] == 3);

    let counts = json!({"success": 0, "pending": 1, "sending": 1, "fail": 1, "canceled": 1});
    assert_eq!(get(&server, &format!("{endpoint}/stats")), counts);
    for (status, word) in [(1, "pending"), (3, "sending"), (4, "canceled")] {
        let [message] = &all_items(&server, &format!("{endpoint}/msg?status={status}"))[..] else { panic!("{word}") };
        assert_eq!(message["statusText"], word);
        let at_endpoint = &get(&server, &format!("app/shop/msg/{}/endpoint", text(&message["id"])))["data"][0];
        assert_eq!(at_endpoint["statusText"], if word == "sending" { "fail" } else { word });
    }

    server.change(&hook, json!({"status": "disabled"}));
    assert_eq!(server.lease(&hook, json!({})), [2]);
    assert_eq!(get(&server, &format!("{endpoint}/stats")), counts);
    let attempts = endpoint.replace("/endpoint/", "/attempt/endpoint/");
    assert_eq!(each(&get(&server, &attempts)["data"], "statusText"), json!(["fail"]));
}
