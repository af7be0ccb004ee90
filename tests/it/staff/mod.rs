//! Keys for staff, the audit trail, and usage.

mod console;
mod scopes;
mod trail;
mod usage;

use crate::support::*;

/// It is in a hook's path, header, template and secret, and in its receiver's answers.
const HIDDEN: &str = "NotForStaff";

/// `acme`, with the sub-org `shop` and a hook whose one delivery keeps failing; and `rival`.
struct Company {
    server: Server,
    hook: Hook,
    event: i64,
    delivery: String,
    _receiver: Receiver,
}

impl Company {
    fn start() -> Self {
        let server = Server::with_acme(&[]);
        let receiver = Receiver::new(|_| Answer::with(500, "", HIDDEN));
        server.add_org("rival", None);
        server.add_org("shop", Some("acme"));
        let settings = json!({"headers": {"X-Key": HIDDEN}, "template": {"key": HIDDEN}, "retry": {"delays": [3600]}});
        let hook = server.hook(&format!("{}/{HIDDEN}", receiver.url), settings);
        let event = server.publish();
        let delivery = text(&server.wait_for_delivery(&hook, event, "retrying", 1)["id"]).into();
        Self { server, hook, event, delivery, _receiver: receiver }
    }

    /// Fills in a route's parameters.
    fn path(&self, template: &str) -> String {
        let id = match template.split("/{id}").next().unwrap().rsplit('/').next().unwrap() {
            "events" => self.event.to_string(),
            "deliveries" => self.delivery.clone(),
            "orgs" | "suborgs" => "shop".into(),
            "types" => "order.paid".into(),
            _ => self.hook.id.clone(),
        };
        template.replace("{org}", "acme").replace("{name}", "order.paid").replace("{id}", &id)
    }

    /// Each method and path of the API's description.
    fn routes(&self) -> Vec<(String, String)> {
        let paths = self.server.get("/openapi.json").ok()["paths"].take();
        let mut routes = Vec::new();
        for (template, item) in paths.as_object().unwrap() {
            routes.extend(item.as_object().unwrap().keys().map(|method| (method.to_uppercase(), template.clone())));
        }
        routes
    }

    #[track_caller]
    fn assert_no_secret(&self, reply: &Reply, place: &str) {
        assert!(!reply.text.contains(HIDDEN) && !reply.text.contains(&self.hook.secret), "{place}: {}", reply.text);
    }
}

/// The trail's entries that these parameters select.
#[track_caller]
pub fn entries(api: &Api, query: &str) -> Vec<Value> {
    let mut all = Vec::new();
    let mut page = api.get(&format!("/v1/audit?limit=1000&{query}")).ok();
    loop {
        all.extend(page["entries"].as_array().unwrap().iter().cloned());
        if page["hasMore"] == false {
            return all;
        }
        page = api.get(&format!("/v1/audit?limit=1000&{query}&after={}", page["next"])).ok();
    }
}

/// The actions that the trail gains from `act`.
pub fn recorded(admin: &Api, act: impl FnOnce()) -> Vec<String> {
    let before = entries(admin, "").len();
    act();
    entries(admin, "")[before..].iter().map(|entry| text(&entry["action"]).into()).collect()
}

/// An org's `stored` and `delivered`, over all days.
#[track_caller]
pub fn used(api: &Api, org: &str) -> [i64; 2] {
    let rows = api.get(&format!("/v1/usage?org={org}")).ok()["usage"].take();
    ["stored", "delivered"].map(|name| rows.as_array().unwrap().iter().map(|row| row[name].as_i64().unwrap()).sum())
}

/// What a command prints.
#[track_caller]
fn printed(api: &Api, line: &str) -> String {
    let mut command = hooklog();
    command.args(line.split(' ')).envs([("HOOKLOG_URL", &api.url), ("HOOKLOG_TOKEN", &api.token)]);
    let output = command.output().unwrap();
    assert!(output.status.success(), "{line}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}
