//! The demo's account with one example of each reason why an event does not arrive.

use std::time::Duration;

use serde_json::{Value, json};

use super::{
    history::{Past, Stop},
    samples::{HELD_ORDER, SHOP},
};

pub const OUTLET: &str = "harbor-outlet";

pub fn event_types() -> [Value; 3] {
    let schema = json!({"type": "object", "required": ["order", "total"]});
    [("order.paid", "An order was paid."), ("order.shipped", "An order has left the warehouse."), ("order.refunded", "An order was refunded.")]
        .map(|(name, description)| json!({"name": name, "description": description, "schema": schema, "example": data(4321, json!(180))}))
}

fn data(order: i64, total: Value) -> Value {
    json!({"order": order, "customer": "Sample Ltd", "total": total, "currency": "EUR"})
}

fn event(org: &str, type_name: &str, order: i64, total: Value) -> Value {
    json!({"org": org, "type": type_name, "entityId": order, "data": data(order, total)})
}

pub fn accounts() -> [Value; 2] {
    [
        json!({"id": SHOP, "name": "Harbor Shop", "eventTypes": ["order.paid", "order.shipped"]}),
        json!({"id": OUTLET, "name": "Harbor Outlet", "parent": SHOP, "autoEnable": ["order.*"], "status": "suspended"}),
    ]
}

pub fn samples() -> [Value; 2] {
    ["order.paid", "order.shipped"].map(|type_name| event(SHOP, type_name, 0, json!(180)))
}

/// Each comes with how long ago it was published. The total of order 1234 is too small for the hook "Large orders".
pub fn examples() -> [(Duration, Value); 2] {
    [
        (Duration::from_mins(50), event(SHOP, "order.paid", 1234, json!("99.00"))),
        (Duration::from_mins(40), event(OUTLET, "order.paid", 1235, json!(95))),
    ]
}

/// The first is skipped, and the second refused.
pub fn rejected() -> [Value; 2] {
    [
        event(SHOP, "order.refunded", 1236, json!(20)),
        json!({"org": SHOP, "type": "order.paid", "entityId": 1237, "data": {"order": 1237}}),
    ]
}

/// Each hook's account, its settings, its path at the receiver, and its past.
pub fn hooks() -> Vec<(&'static str, Value, &'static str, Past)> {
    let worked = Past::Worked { flakiness: 0.05 };
    let stopped = |hours_ago, state| Past::Stopped { hours_ago, state };
    let paid = json!(["order.paid"]);
    vec![
        (SHOP, json!({"name": "Storefront", "eventTypes": paid}), "steady", worked),
        (
            SHOP,
            json!({"name": "Large orders", "eventTypes": paid, "filter": {"/data/total": [{"gte": 100}]}}),
            "steady",
            worked,
        ),
        (SHOP, json!({"name": "Parcel tracking", "eventTypes": ["order.shipped"]}), "steady", worked),
        (SHOP, json!({"name": "Loyalty points", "eventTypes": paid}), "steady", Past::PassedOver),
        (SHOP, json!({"name": "Staging", "eventTypes": paid}), "steady", stopped(6, Stop::Disabled)),
        (SHOP, json!({"name": "Old ERP", "eventTypes": paid}), "down", stopped(9, Stop::Failed)),
        (SHOP, json!({"name": "Warehouse", "eventTypes": paid}), "down", stopped(2, Stop::Paused)),
        (
            SHOP,
            json!({"name": "Slow archive", "eventTypes": paid, "rateLimit": 0.001}),
            "steady",
            stopped(12, Stop::Behind),
        ),
        (
            SHOP,
            json!({"name": "Nightly export", "eventTypes": paid, "hookType": "pull"}),
            "",
            stopped(24, Stop::Behind),
        ),
        (OUTLET, json!({"name": "Outlet till", "eventTypes": paid}), "steady", stopped(24, Stop::Behind)),
    ]
}

/// It is added after the day's events.
pub fn new_hook() -> Value {
    json!({"name": "New dashboard", "eventTypes": ["order.paid"]})
}

/// Its receiver refuses the payment of `HELD_ORDER`, so that order's shipment waits while other orders go on.
pub fn ordering_hook() -> Value {
    json!({"name": "Fulfilment", "eventTypes": ["order.paid", "order.shipped"], "orderBy": "entityId", "retry": {"delays": [60, 600, 3600, 86_400]}})
}

pub fn held_and_passing() -> Vec<Value> {
    let of_order = |order| ["order.paid", "order.shipped"].map(|type_name| event(SHOP, type_name, order, json!(180)));
    [HELD_ORDER, HELD_ORDER + 1].map(of_order).concat()
}
