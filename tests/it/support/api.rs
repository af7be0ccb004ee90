//! A client for the API.

use ureq::{Agent, http};

use super::{PATIENCE, Value, ids, json, merged, text, wait_for, wait_until};

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: http::HeaderMap,
    pub text: String,
}

impl Reply {
    #[track_caller]
    pub fn ok(&self) -> Value {
        assert_eq!(self.status, 200, "{}", self.text);
        serde_json::from_str(&self.text).unwrap()
    }

    /// Checks the shape that every error has, and returns the message. An empty `param` means none.
    #[track_caller]
    pub fn refused(&self, status: u16, code: &str, param: &str) -> String {
        assert_eq!((self.status, self.header("content-type")), (status, "application/json"), "{}", self.text);
        let error = &serde_json::from_str::<Value>(&self.text).unwrap()["errors"][0];
        assert_eq!((text(&error["code"]), error["param"].as_str().unwrap_or_default()), (code, param), "{error}");
        text(&error["message"]).to_owned()
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}

#[derive(Clone)]
pub struct Api {
    pub url: String,
    pub token: String,
    agent: Agent,
}

impl Api {
    pub fn new(url: &str, token: &str) -> Self {
        let config = Agent::config_builder().http_status_as_error(false).max_redirects(0).proxy(None);
        Self { url: url.into(), token: token.into(), agent: config.timeout_global(Some(PATIENCE * 2)).build().into() }
    }

    /// An empty token sends none.
    pub fn with_token(&self, token: &str) -> Self {
        Self { token: token.into(), ..self.clone() }
    }

    pub fn address(&self) -> &str {
        self.url.trim_start_matches("http://")
    }

    pub fn try_send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<Reply, ureq::Error> {
        let mut request = http::Request::builder().method(method).uri(format!("{}{path}", self.url));
        if !self.token.is_empty() {
            request = request.header("Authorization", format!("Bearer {}", self.token));
        }
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let has_body = ["POST", "PUT", "PATCH"].contains(&method);
        let response = if has_body { self.agent.run(request.body(body)?) } else { self.agent.run(request.body(())?) };
        let (head, mut body) = response?.into_parts();
        Ok(Reply { status: head.status.as_u16(), headers: head.headers, text: body.read_to_string()? })
    }

    #[track_caller]
    pub fn send(&self, method: &str, path: &str, headers: &[(&str, &str)], body: &[u8]) -> Reply {
        self.try_send(method, path, headers, body).unwrap()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Reply {
        self.send("GET", path, &[], b"")
    }

    #[track_caller]
    pub fn post(&self, path: &str, body: impl ToString) -> Reply {
        self.send("POST", path, &[("Content-Type", "application/json")], body.to_string().as_bytes())
    }

    #[track_caller]
    pub fn delete(&self, path: &str) {
        let reply = self.send("DELETE", path, &[], b"");
        assert_eq!((reply.status, reply.text.as_str()), (204, ""));
    }

    pub fn add_acme(&self) {
        for name in ["order.paid", "order.refunded"] {
            self.post("/v1/eventTypes", json!({"name": name})).ok();
        }
        self.add_org("acme", None);
    }

    pub fn add_org(&self, id: &str, parent: Option<&str>) {
        self.post("/v1/orgs", json!({"id": id, "parent": parent, "eventTypes": ["order.*"]})).ok();
    }

    pub fn key(&self, org: Option<&str>, scopes: &[&str]) -> Self {
        self.with_token(text(&self.post("/v1/keys", json!({"org": org, "scopes": scopes})).ok()["key"]["token"]))
    }

    /// Publishes an `order.paid` event with these other members, and returns its id.
    #[track_caller]
    pub fn publish_to(&self, org: &str, members: Value) -> i64 {
        let answer = self
            .post(&format!("/v1/org/{org}/events"), merged(json!({"type": "order.paid", "data": {}}), members))
            .ok();
        assert_eq!(answer["result"], "stored");
        answer["id"].as_i64().unwrap()
    }

    #[track_caller]
    pub fn publish(&self) -> i64 {
        self.publish_to("acme", json!({}))
    }

    #[track_caller]
    pub fn publish_many(&self, count: usize) -> Vec<i64> {
        let batch = |size| {
            let events = vec![r#"{"org":"acme","type":"order.paid","data":{}}"#; size].join(",");
            let results = self.post("/v1/events", format!(r#"{{"events":[{events}]}}"#)).ok()["results"].take();
            serde_json::from_value::<Vec<i64>>(super::each(&results, "id")).unwrap()
        };
        (0..count).step_by(1000).flat_map(|start| batch((count - start).min(1000))).collect()
    }

    /// Publishes an `order.paid` event about each of these entities, and returns their ids.
    #[track_caller]
    pub fn publish_about<T: Into<Value>>(&self, org: &str, entities: impl IntoIterator<Item = T>) -> Vec<i64> {
        let event = |entity: T| json!({"org": org, "type": "order.paid", "entityId": entity.into(), "data": {}});
        let events: Vec<Value> = entities.into_iter().map(event).collect();
        let batch = |events: &[Value]| {
            let results = self.post("/v1/events", json!({"events": events})).ok()["results"].take();
            serde_json::from_value::<Vec<i64>>(super::each(&results, "id")).unwrap()
        };
        events.chunks(1000).flat_map(batch).collect()
    }

    /// The ids on every page of a list of events. `path` has a query string.
    #[track_caller]
    pub fn all_ids(&self, path: &str) -> Vec<i64> {
        let mut all = Vec::new();
        let mut page = self.get(path).ok();
        loop {
            all.extend(ids(&page));
            if page["hasMore"] == false {
                return all;
            }
            page = self.get(&format!("{path}&after={}", page["next"])).ok();
        }
    }

    /// A hook of `acme` on every `order` type, with these other settings.
    #[track_caller]
    pub fn hook(&self, destination: &str, settings: Value) -> Hook {
        self.hook_of("acme", merged(json!({"destination": destination}), settings))
    }

    #[track_caller]
    pub fn hook_of(&self, org: &str, settings: Value) -> Hook {
        let created =
            self.post(&format!("/v1/org/{org}/eventHooks"), merged(json!({"eventTypes": ["order.*"]}), settings)).ok();
        Hook::created(org, &created)
    }

    #[track_caller]
    pub fn show(&self, hook: &Hook) -> Value {
        self.get(&hook.path).ok()["eventHook"].take()
    }

    #[track_caller]
    pub fn change(&self, hook: &Hook, fields: Value) -> Value {
        self.post(&hook.path, fields).ok()["eventHook"].take()
    }

    #[track_caller]
    pub fn act(&self, hook: &Hook, action: &str, body: Value) -> Reply {
        self.post(&format!("{}/{action}", hook.path), body)
    }

    #[track_caller]
    pub fn lease(&self, hook: &Hook, body: Value) -> Vec<i64> {
        ids(&self.act(hook, "lease", body).ok())
    }

    #[track_caller]
    pub fn ack(&self, hook: &Hook, ids: &[i64]) {
        self.act(hook, "ack", json!({"ids": ids})).ok();
    }

    #[track_caller]
    pub fn undelivered(&self, hook: &Hook) -> Vec<i64> {
        self.all_ids(&format!("{}/undelivered?limit=1000", hook.path))
    }

    #[track_caller]
    pub fn wait_for_drain(&self, hook: &Hook) {
        let first = format!("{}/undelivered?limit=1", hook.path);
        wait_until("nothing to be undelivered", || {
            let page = self.get(&first).ok();
            ids(&page).is_empty() && page["hasMore"] == false
        });
    }

    #[track_caller]
    pub fn wait_for_hook(&self, hook: &Hook, condition: impl Fn(&Value) -> bool) -> Value {
        wait_for("the hook's state", || Some(self.show(hook)).filter(&condition))
    }

    /// The event's delivery with its attempts, once it has this status and number of attempts.
    #[track_caller]
    pub fn wait_for_delivery(&self, hook: &Hook, event: i64, status: &str, attempts: u64) -> Value {
        let deliveries = format!("/v1/org/{}/deliveries", hook.org);
        wait_for(&format!("event {event} to be {status} after {attempts} attempts"), || {
            let listed = self.get(&format!("{deliveries}?hook={}&event={event}", hook.id)).ok();
            let delivery =
                self.get(&format!("{deliveries}/{}", listed["deliveries"][0]["id"].as_str()?)).ok()["delivery"].take();
            (delivery["status"] == status && delivery["attemptCount"] == attempts).then_some(delivery)
        })
    }

    #[track_caller]
    pub fn metric(&self, name: &str) -> f64 {
        let metrics = self.get("/metrics").text;
        let value =
            metrics.lines().find_map(|line| line.strip_prefix("hooklog_")?.strip_prefix(name)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no metric {name} in {metrics}")).parse().unwrap()
    }
}

#[derive(Clone)]
pub struct Hook {
    pub id: String,
    pub org: String,
    pub path: String,
    pub secret: String,
}

impl Hook {
    /// From the answer to its creation.
    #[track_caller]
    pub fn created(org: &str, answer: &Value) -> Self {
        let [id, secret] = ["id", "secret"].map(|member| text(&answer["eventHook"][member]).to_owned());
        Self { path: format!("/v1/org/{org}/eventHooks/{id}"), org: org.into(), id, secret }
    }
}
