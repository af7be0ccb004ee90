//! Varies the sample events.

use serde_json::Value;

/// The id of the account with the shop's orders.
pub const SHOP: &str = "harbor";
/// The order whose payment the receiver at `/picky` refuses.
pub const HELD_ORDER: i64 = 1238;

pub fn with_random_entity(sample: Option<&Value>) -> Value {
    let mut sample = sample.cloned().unwrap_or_default();
    sample["entityId"] = rand::random_range(4000..5000).into();
    if sample["org"] == SHOP {
        sample["data"]["order"] = sample["entityId"].clone();
        sample["data"]["total"] = rand::random_range(10..400).into();
    }
    sample
}
