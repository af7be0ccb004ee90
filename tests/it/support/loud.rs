//! An account that takes all it can while it stays within every stated limit. Tests and the benchmark share it.

use std::{
    io::{BufReader, Write},
    net::{TcpListener, TcpStream},
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
    time::Duration,
};

use super::{Api, Hook, Nginx, Receiver, Server, Value, Wire, json, merged};

pub const LOUD: &str = "loud";
type Habit = fn(&mut Loud);

/// What the account can do, each with a name.
pub const HABITS: [(&str, Habit); 10] = [
    ("250 hooks that hang on one event of 1 MiB", Loud::hang),
    ("300 hooks behind on events of 1 MiB", Loud::fall_behind),
    ("40 filters of 30,000 values", Loud::filter),
    ("40 templates that use up their fuel", Loud::render),
    ("60 full pages left unread", Loud::leave_pages_unread),
    ("A sub-org's scans for a rare type", Loud::scan),
    ("Overlapping reads while publishing", Loud::overlap_reads),
    ("Searches for text without pause", Loud::search),
    ("Publishes of nothing but junk types", Loud::publish_junk),
    ("500 hooks on a broker that hangs", Loud::hang_on_brokers),
];

/// What it can do with `orderBy` and leases. These have a test of their own.
pub const ORDER_HABITS: [(&str, Habit); 2] =
    [("Thousands of stuck entities", Loud::hold_entities), ("Leases that run out, and 200 that wait", Loud::lease)];

/// What clients without a token can do. They come through the manual's nginx.
pub const UNAUTHENTICATED_HABITS: [(&str, Habit); 2] = [
    ("700 unfinished sign-in forms", Loud::leave_forms_unfinished),
    ("2,000 unfinished heads, 250 unread pipelines", Loud::leave_connections_waiting),
];

type Chore = Box<dyn Fn(&Api) + Send + Sync>;

pub struct Loud {
    api: Api,
    /// Makes the data that habits need larger: 1 for a test, more for the benchmark.
    scale: usize,
    /// It accepts nobody, so requests to it hang.
    black_hole: TcpListener,
    /// With the number of events that each must get.
    hooks: Vec<(Hook, usize)>,
    /// Those that cannot catch up, and are deleted in the end.
    lost_hooks: Vec<Hook>,
    refusing: Receiver,
    sockets: Vec<Wire>,
    proxy: Option<Nginx>,
    /// What starts only when the account begins, and what it then does over and over.
    openings: Vec<Habit>,
    chores: Vec<Chore>,
    has_long_log: bool,
}

/// Its `data` is exactly 1 MiB.
pub fn large_event() -> String {
    let padding: String = (0..4096).map(|_| rand::random_range('a'..='z')).collect();
    format!(r#"{{"type":"order.paid","data":{{"p":"{}"}}}}"#, &padding.repeat(256)[8..])
}

/// Opens connections, and sends the same bytes on each.
pub fn send_and_hold(api: &Api, count: usize, bytes: &str) -> Vec<Wire> {
    let open = |_| {
        let mut socket = TcpStream::connect(api.address()).unwrap();
        socket.set_read_timeout(Some(super::PATIENCE)).unwrap();
        socket.set_write_timeout(Some(super::PATIENCE)).unwrap();
        // The server may have closed it already.
        let _ = socket.write_all(bytes.as_bytes());
        Wire(BufReader::new(socket))
    };
    (0..count).map(open).collect()
}

fn publish_batch(api: &Api, org: &str, data: impl Fn(usize) -> String) {
    let events: Vec<_> =
        (0..1000).map(|n| format!(r#"{{"org":"{org}","type":"order.paid","data":{}}}"#, data(n))).collect();
    api.post("/v1/events", format!(r#"{{"events":[{}]}}"#, events.join(","))).ok();
}

impl Loud {
    pub fn new(server: &Server, scale: usize) -> Self {
        rlimit::increase_nofile_limit(1 << 16).unwrap();
        server.add_org(LOUD, None);
        let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket.bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        socket.listen(4096).unwrap();
        Self {
            api: Api::clone(server),
            scale,
            black_hole: socket.into(),
            hooks: Vec::new(),
            lost_hooks: Vec::new(),
            refusing: Receiver::always(500),
            sockets: Vec::new(),
            proxy: None,
            openings: Vec::new(),
            chores: Vec::new(),
            has_long_log: false,
        }
    }

    /// A client without a token, of an nginx in front of the server.
    pub fn proxy(&mut self) -> Api {
        Api::new(&self.proxy.get_or_insert_with(|| Nginx::of_the_manual(self.api.address())).url, "")
    }

    /// Each habit has a sub-org of its own, and all of them share the account's budget.
    fn add_suborg(&self, id: &str) {
        self.api.add_org(id, Some(LOUD));
    }

    fn add_hanging_hook(&mut self, org: &str, expected: usize, settings: Value) {
        let destination = format!("http://{}/", self.black_hole.local_addr().unwrap());
        // An unoptimised build would spend the test on signing.
        let signing = if cfg!(debug_assertions) { "none" } else { "hmac" };
        let hook = self.api.hook_of(org, merged(json!({"destination": destination, "signing": signing}), settings));
        self.hooks.push((hook, expected));
    }

    fn publish_large(&self, org: &str) {
        self.api.post(&format!("/v1/org/{org}/events"), large_event()).ok();
    }

    pub fn hang(&mut self) {
        self.add_suborg("hanging");
        (0..250).for_each(|_| self.add_hanging_hook("hanging", 1, json!({})));
        self.openings.push(|loud| loud.publish_large("hanging"));
    }

    pub fn hang_on_brokers(&mut self) {
        self.add_suborg("brokers");
        for hook_type in ["amqp", "nats"].repeat(250) {
            let destination = format!("{hook_type}://user:password@{}", self.black_hole.local_addr().unwrap());
            self.lost_hooks
                .push(self.api.hook_of("brokers", json!({"hookType": hook_type, "destination": destination})));
        }
        self.openings.push(|loud| publish_batch(&loud.api, "brokers", |_| "{}".into()));
    }

    pub fn hold_entities(&mut self) {
        self.add_suborg("stuck");
        let settings =
            json!({"destination": self.refusing.url, "orderBy": "entityId", "retry": {"delays": vec![5; 100]}});
        self.lost_hooks.push(self.api.hook_of("stuck", settings));
        self.openings.push(|loud| {
            let entities = 0..400 * loud.scale.pow(3);
            loud.api.publish_about("stuck", entities.clone().chain(entities));
        });
    }

    pub fn lease(&mut self) {
        self.add_suborg("leasing");
        let settings = json!({"hookType": "pull", "orderBy": "entityId", "retry": {"delays": [0]}});
        let busy = self.api.hook_of("leasing", settings);
        self.api.publish_about("leasing", (0..400 * self.scale.pow(3)).map(|number| number / 2));
        let lease = move |api: &Api| {
            assert!([200, 429, 503].contains(&api.act(&busy, "lease", json!({"limit": 1000, "seconds": 0.1})).status));
        };
        self.chores.extend((0..4).map(|_| Box::new(lease.clone()) as Chore));
        self.openings.push(|loud| {
            let idle = loud.api.hook_of("leasing", json!({"hookType": "pull"}));
            let body = r#"{"wait":60}"#;
            let head =
                format!("POST {}/lease HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {}", idle.path, loud.api.token);
            let request = format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
            loud.sockets.extend(send_and_hold(&loud.api, 200, &request));
        });
    }

    /// Few of them are at the same event, so they cannot share much.
    pub fn fall_behind(&mut self) {
        for org in (0..100).map(|number| format!("behind{number}")) {
            self.add_suborg(&org);
            (0..self.scale).for_each(|_| self.publish_large(&org));
            (0..3)
                .for_each(|_| self.add_hanging_hook(&org, self.scale, json!({"startAfter": 0, "status": "disabled"})));
        }
        self.openings.push(|loud| {
            for (hook, _) in loud.hooks.iter().filter(|(hook, _)| hook.org.starts_with("behind")) {
                loud.api.change(hook, json!({"status": "enabled"}));
            }
        });
    }

    pub fn filter(&mut self) {
        self.add_suborg("choosy");
        let customers: Vec<String> = (0..30_000).map(|number| format!("{number:05}")).collect();
        (0..40).for_each(|_| self.add_hanging_hook("choosy", 10, json!({"filter": {"/data/customer": customers}})));
        self.openings
            .push(|loud| publish_batch(&loud.api, "choosy", |n| format!(r#"{{"customer":"{:05}"}}"#, n * 3000)));
        self.chores.push(Box::new(|api| {
            publish_batch(api, "choosy", |n| format!(r#"{{"customer":"unlisted {n}"}}"#));
            thread::sleep(Duration::from_secs(1));
        }));
    }

    pub fn render(&mut self) {
        self.add_suborg("wasteful");
        let templates = [
            "{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}",
            "{% for a in range(99) %}{{ 'x' * 999999 }}{% endfor %}",
        ];
        for template in templates.repeat(if self.scale > 1 { 20 } else { 2 }) {
            self.api.hook_of("wasteful", json!({"destination": "http://127.0.0.1:1/", "template": template}));
        }
        self.openings.push(|loud| (0..loud.scale.pow(3)).for_each(|_| _ = loud.api.publish_to("wasteful", json!({}))));
    }

    pub fn leave_pages_unread(&mut self) {
        self.add_suborg("unread");
        (0..8).for_each(|_| self.publish_large("unread"));
        self.openings
            .push(|loud| loud.sockets.extend((0..60).map(|_| Wire::open(&loud.api, "GET /v1/org/unread/events", ""))));
    }

    pub fn leave_forms_unfinished(&mut self) {
        self.openings.push(|loud| {
            let proxy = loud.proxy();
            for length in [256 << 10, 8 << 10] {
                let head = format!("POST /console/sign-in HTTP/1.1\r\nHost: a\r\nContent-Length: {length}\r\n\r\n");
                loud.sockets.extend(send_and_hold(&proxy, 350, &(head + &"x".repeat(length - 1))));
            }
        });
    }

    pub fn leave_connections_waiting(&mut self) {
        self.openings.push(|loud| {
            let proxy = loud.proxy();
            // nginx refuses a head at once if it is much longer than this.
            let padding = format!("Padding: {}\r\n", "x".repeat(7000)).repeat(4);
            loud.sockets.extend(send_and_hold(&proxy, 2000, &format!("GET / HTTP/1.1\r\n{padding}")));
            loud.sockets.extend(send_and_hold(&proxy, 250, &"GET /docs HTTP/1.1\r\nHost: a\r\n\r\n".repeat(3000)));
        });
    }

    fn add_long_log(&mut self) {
        if !std::mem::replace(&mut self.has_long_log, true) {
            self.add_suborg("long");
            (0..self.scale.pow(4) * 5).for_each(|_| publish_batch(&self.api, "long", |_| "{}".into()));
        }
    }

    /// It may be told to slow down, but nothing else.
    fn keep_reading(&mut self, path: &'static str) {
        let read = move |api: &Api| assert!([200, 429].contains(&api.get(path).status));
        self.chores.extend((0..4).map(|_| Box::new(read) as Chore));
    }

    pub fn scan(&mut self) {
        self.add_long_log();
        self.keep_reading("/v1/org/long/events?type=order.refunded");
    }

    pub fn search(&mut self) {
        self.add_suborg("wordy");
        // The escape makes a search read every token.
        let count = 10 * self.scale.pow(4);
        let data = |number: usize| {
            let words: Vec<_> = (number..number + count).map(|word| word.to_string()).collect();
            json!({"note": "one\nor two", "words": words}).to_string()
        };
        (0..self.scale.pow(2)).for_each(|_| publish_batch(&self.api, "wordy", data));
        self.keep_reading("/v1/org/wordy/events?q=nowhere");
    }

    pub fn publish_junk(&mut self) {
        let publish = |api: &Api| {
            let event = json!({"type": format!("junk.{:x}", rand::random::<u128>()), "data": {}});
            assert!([400, 429, 503].contains(&api.post("/v1/org/loud/events", event).status));
        };
        self.chores.extend((0..4).map(|_| Box::new(publish) as Chore));
    }

    pub fn overlap_reads(&mut self) {
        self.add_long_log();
        self.keep_reading("/v1/org/loud/events?includeSuborgs=true&source=nobody");
        let event = large_event();
        self.chores.push(Box::new(move |api| {
            // Its own reads may have used up its share.
            assert!([200, 429, 503].contains(&api.post("/v1/org/loud/events", &event).status));
            thread::sleep(Duration::from_millis(30));
        }));
    }

    /// Runs `meanwhile` while the account begins, and keeps up, all its habits.
    pub fn during<T: Send>(&mut self, meanwhile: impl FnOnce(&AtomicBool) -> T + Send) -> T {
        let has_begun = AtomicBool::new(false);
        let is_over = AtomicBool::new(false);
        let api = self.api.clone();
        let chores = std::mem::take(&mut self.chores);
        thread::scope(|scope| {
            let other = scope.spawn(|| meanwhile(&has_begun));
            let begin =
                std::panic::AssertUnwindSafe(|| std::mem::take(&mut self.openings).iter().for_each(|open| open(self)));
            let begun = std::panic::catch_unwind(begin);
            for chore in &chores {
                scope.spawn(|| {
                    while !is_over.load(SeqCst) {
                        chore(&api);
                    }
                });
            }
            has_begun.store(true, SeqCst);
            let result = other.join();
            is_over.store(true, SeqCst);
            begun.and(result).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// Gives every webhook a receiver that works, and checks that each gets all of its events.
    pub fn assert_catches_up(self) {
        let Self { api, black_hole, hooks, lost_hooks, sockets, .. } = self;
        // The account's own hooks may have used up its share of time.
        let patiently = |method: &str, hook: &Hook, body: &str| {
            let reply = || Some(api.send(method, &hook.path, &[], body.as_bytes())).filter(|reply| reply.status != 429);
            let reply = super::wait_for("a turn", reply);
            assert!(reply.status < 300, "{}", reply.text);
        };
        // All at once, or each would queue behind the work of all the others.
        thread::scope(|scope| lost_hooks.iter().for_each(|hook| drop(scope.spawn(|| patiently("DELETE", hook, "")))));
        drop(sockets);
        let receiver = Receiver::forgetful();
        for (hook, _) in &hooks {
            patiently("POST", hook, &json!({"destination": receiver.url}).to_string());
        }
        drop(black_hole);
        let total: usize = hooks.iter().map(|(_, expected)| expected).sum();
        // In steps, so that only a standstill runs out of patience.
        (0..=50).for_each(|step| drop(receiver.wait_for(total * step / 50)));
        let requests = receiver.requests();
        for (hook, expected) in &hooks {
            assert_eq!(
                requests.iter().filter(|request| request.header("Hooklog-Hook-Id") == hook.id).count(),
                *expected
            );
        }
    }
}
