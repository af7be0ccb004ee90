//! Alerts, as events and through a real mail server (aiosmtpd) on loopback.

use std::{path::Path, process::Command};

use crate::{cluster::nodes, network::with_ca_file, support::*};

const QUICK_RETRIES: &str = r#"{"retry": {"delays": [0.2, 0.2, 0.5, 0.5, 1, 1, 1, 2, 2, 2, 4, 4, 4, 8, 8, 8]}}"#;

pub struct MailServer {
    port: tokio::net::TcpSocket,
    process: Option<Terminal>,
}

impl MailServer {
    pub fn away() -> Self {
        Self { port: closed_port().0, process: None }
    }

    pub fn address(&self) -> std::net::SocketAddr {
        self.port.local_addr().unwrap()
    }

    pub fn start(&mut self, pem_file: Option<&Path>) {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/outside/mail_server.py");
        let mut command = Command::new("python3");
        let process = Terminal::start(command.args([script, &self.address().port().to_string()]).args(pem_file));
        assert_eq!(self.process.insert(process).line(), "listening");
    }

    #[track_caller]
    fn next(&mut self) -> Value {
        serde_json::from_str(&self.process.as_mut().unwrap().line()).unwrap()
    }

    #[track_caller]
    pub fn next_subject(&mut self) -> String {
        text(&self.next()["headers"]["Subject"]).into()
    }
}

fn flags(smtp_url: &str) -> [&str; 8] {
    ["--smtp-url", smtp_url, "--mail-from", "alerts@example.com", "--alert-after", "2s", "--brand-name", "Pay Co"]
}

fn hook(server: &Server, url: &str, name: &str) -> Hook {
    server.hook(url, merged(serde_json::from_str(QUICK_RETRIES).unwrap(), json!({"name": name})))
}

#[test]
#[ignore = "needs PostgreSQL and aiosmtpd: .ci/run installs them"]
fn two_nodes_send_one_mail_for_each_change_of_state_across_restarts() {
    let mut mail = MailServer::away();
    let receiver = Receiver::always(500);
    mail.start(None);
    let mut nodes = nodes(&Installation::postgres(), 2, &flags(&format!("smtp://{}", mail.address())));
    let restart_both = |nodes: &mut [Server]| {
        wait_until("the mail to be noted", || nodes[0].installation.rows("unsent_alerts") == 0);
        nodes[0].kill();
        nodes[0].relaunch();
        nodes[1].restart();
    };
    nodes[0].post("/v1/orgs/acme", json!({"alertEmails": ["ops@example.com"]})).ok();
    let url = format!("{}/the-path?the-query", receiver.url.replace("//", "//user:the-password@"));
    let hook = hook(&nodes[0], &url, "Bills\r\nBcc: x@example.com <b>é</b>");
    nodes[1].publish_to("acme", json!({"data": {"of": "the-data"}}));

    let failing = mail.next();
    let title = "Your hook “Bills Bcc: x@example.com <b>é</b>”";
    assert_eq!(failing["to"], json!(["ops@example.com"]));
    assert_eq!(failing["headers"]["Subject"], format!("{title} is failing"));
    assert_eq!(
        (text(&failing["headers"]["From"]), failing["headers"].get("Bcc")),
        ("Pay Co <alerts@example.com>", None)
    );
    for words in ["HTTP 500", "Failing since", "What happens next", "can be pulled until"] {
        assert!(text(&failing["plain"]).contains(words) && text(&failing["html"]).contains(words), "{words}");
    }
    assert!(text(&failing["html"]).contains("&lt;b&gt;é") && !text(&failing["html"]).contains("<b>"));
    for hidden in ["the-path", "the-query", "the-password", "the-data", &hook.secret] {
        assert!(!failing.to_string().contains(hidden), "{hidden}");
    }

    // Mails come in order, so a repeat would be seen in place of the next one.
    restart_both(&mut nodes);
    receiver.answer(|_| 410);
    nodes[0].publish();
    assert_eq!(mail.next_subject(), format!("{title} has failed and was stopped"));
    restart_both(&mut nodes);
    receiver.answer(|_| 200);
    nodes[1].change(&hook, json!({"status": "enabled"}));
    nodes[0].publish();
    assert_eq!(mail.next_subject(), format!("{title} has recovered"));
    restart_both(&mut nodes);
    receiver.answer(|_| 500);
    nodes[0].publish();
    assert_eq!(mail.next_subject(), format!("{title} is failing"));
}

#[test]
#[ignore = "needs aiosmtpd: .ci/run installs it"]
fn a_mail_waits_for_a_server_that_is_away_and_is_shared_by_many_hooks() {
    let mut mail = MailServer::away();
    let authority = Authority::new(&[]);
    let url = format!("smtps://alerts%40example.com:p%2Fss:word@{}", mail.address());
    let mut server = with_ca_file(&[&authority], &flags(&url));
    server
        .post("/v1/orgs/acme", json!({"alertEmails": ["full@example.com", "gone@example.com", "ops@example.com"]}))
        .ok();
    let down = Receiver::always(500);
    let up = Receiver::always(200);
    for name in ["One", "Two", "Three"] {
        hook(&server, &down.url, name);
    }
    let healthy = hook(&server, &up.url, "Healthy");
    server.publish();
    wait_until("a failure", || {
        server.metric("mail_errors_total") > 0.0 && server.installation.rows("unsent_alerts") == 3 * 3
    });
    server.wait_for_delivery(&healthy, server.publish(), "succeeded", 1);
    server.restart();

    let own = authority.issue("mail", 2100);
    let pem_file = server.installation.scratch().join("mail.pem");
    std::fs::write(&pem_file, [text(&own["certificate"]), text(&own["key"])].concat()).unwrap();
    mail.start(Some(&pem_file));
    let shared = mail.next();
    assert_eq!(
        (text(&shared["headers"]["Subject"]), &shared["to"]),
        ("3 of your hooks are failing", &json!(["ops@example.com"]))
    );
    assert!(["One", "Two", "Three"].iter().all(|name| text(&shared["plain"]).contains(name)));
    wait_until("the count", || server.metric("mails_sent_total") == 1.0);
    assert!(!server.log().contains("ss:word"));

    wait_until("the refused addresses to wait", || server.installation.rows("unsent_alerts") == 2 * 3);
    server.post("/v1/orgs/acme", json!({"alertEmails": ["ops@example.com", "corrected@example.com"]})).ok();
    let taken_over = mail.next();
    assert_eq!((&taken_over["to"], &taken_over["plain"]), (&json!(["corrected@example.com"]), &shared["plain"]));
    assert_ne!(taken_over["headers"]["Message-ID"], shared["headers"]["Message-ID"]);
    wait_until("nothing to wait", || server.installation.rows("unsent_alerts") == 0);
}

#[test]
fn the_built_in_types_tell_of_failing_and_of_recovery() {
    let server = Server::with_acme(&["--alert-after", "1s"]);
    let receiver = Receiver::always(500);
    server
        .post("/v1/orgs/acme", json!({"eventTypes": ["order.*", "hooklog.hook.failing", "hooklog.hook.recovered"]}))
        .ok();
    let hook = hook(&server, &receiver.url, "Bills");
    let notices = |count: usize| {
        let page = || server.get("/v1/org/acme/events?type=hooklog.hook.*").ok()["events"].take();
        wait_for("a notice", || Some(page()).filter(|events| events.as_array().unwrap().len() >= count))
    };
    server.publish();
    assert_eq!(
        (text(&notices(1)[0]["data"]["hookId"]), text(&notices(1)[0]["data"]["error"])),
        (&*hook.id, "HTTP 500")
    );
    receiver.answer(|_| 200);
    assert_eq!(each(&notices(2), "type"), json!(["hooklog.hook.failing", "hooklog.hook.recovered"]));
}

#[test]
fn the_admin_or_a_parent_sets_up_to_five_addresses() {
    let server = Server::with_acme(&[]);
    server.add_org("shop", Some("acme"));
    let set = |api: &Api, path: &str, emails: Value| api.post(path, json!({"alertEmails": emails}));
    let parent = server.key(Some("acme"), &["manage"]);
    let org = set(&parent, "/v1/org/acme/suborgs/shop", json!([" ops@Example.com"])).ok()["org"].take();
    assert_eq!(org["alertEmails"], json!(["ops@example.com"]));
    assert_eq!(set(&parent, "/v1/orgs/acme", json!([])).status, 403);
    let six: Vec<String> = (0..6).map(|number| format!("{number}@example.com")).collect();
    set(&server, "/v1/orgs/acme", json!(six)).refused(400, "limit_exceeded", "alertEmails");
    set(&server, "/v1/orgs/acme", json!(["a@b.test\r\nBcc: c@d.test"])).refused(400, "invalid_value", "alertEmails[0]");
}
