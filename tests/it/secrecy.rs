//! No secret is stored, logged or counted in the clear.

use std::process::Command;

use base64::{Engine, engine::general_purpose::STANDARD};

use crate::{
    queues::queue,
    support::*,
    tokens::{grant, token_server},
};

pub fn stored_bytes(installation: &Installation) -> Vec<u8> {
    let Some(url) = installation.database_url() else {
        let files = std::fs::read_dir(installation.data_dir()).unwrap();
        return files.flat_map(|file| std::fs::read(file.unwrap().path()).unwrap()).collect();
    };
    let dump = Command::new("pg_dump").arg(url).output().unwrap();
    assert!(dump.status.success(), "{dump:?}");
    dump.stdout
}

#[test]
fn a_first_start_writes_no_secret_to_an_output_that_is_no_terminal() {
    let installation = Installation::sqlite();
    let mut command = installation.command(&["serve", "--log-level", "trace"]);
    command.env_remove("HOOKLOG_ADMIN_TOKEN").env_remove("HOOKLOG_SECRET_KEY");
    let mut server = Server::spawn(installation.clone(), command);
    let path = server.greeting.trim().strip_prefix("The admin token is in ").unwrap().to_owned();
    let token = std::fs::read_to_string(&path).unwrap();
    let key = std::fs::read_to_string(installation.data_dir().join("secret-key")).unwrap();
    server.with_token(token.trim()).get("/v1/orgs").ok();
    server.stop();
    wait_until("the whole log", || server.log().contains("stopped"));
    let output = server.greeting.clone() + &server.log();
    assert!(!output.contains(token.trim()) && !output.contains(key.trim()), "{output}");

    std::fs::write(&path, "too-short").unwrap();
    let refusal = crate::operation::complaint(
        installation.command(&["serve"]).env_remove("HOOKLOG_ADMIN_TOKEN").env_remove("HOOKLOG_SECRET_KEY"),
    );
    assert!(refusal.contains(&format!("{path} must have 16 characters")), "{refusal}");
}

#[test]
fn a_secret_that_an_answer_repeats_beyond_the_cut_is_not_kept_in_part() {
    let server = Server::with_acme(&[]);
    let echo = Receiver::new(|request| Answer::with(200, "", request.header("X-Api-Key").repeat(200)));
    let hook = server.hook(&echo.url, json!({"headers": {"X-Api-Key": format!("key-{}", "0123456789".repeat(5))}}));
    let delivery = server.wait_for_delivery(&hook, server.publish(), "succeeded", 1);
    assert_eq!(delivery["attempts"][0]["responseBody"], cut(&"***".repeat(4096_usize.div_ceil(54))));
}

#[test]
fn a_secret_beyond_ascii_is_masked_in_an_answer_of_another_charset() {
    let server = Server::with_acme(&[]);
    let body = [&b"Ung\xfcltig: "[..], "schlüssel".as_bytes()].concat();
    let echo = Receiver::new(move |_| Answer::with(200, "Content-Type: text/html; charset=ISO-8859-1\r\n", &body));
    let hook = server.hook(&format!("{}?key=schl%C3%BCssel", echo.url), json!({"profile": "slack"}));
    let delivery = server.wait_for_delivery(&hook, server.publish(), "succeeded", 1);
    assert!(text(&delivery["attempts"][0]["responseBody"]).ends_with("ltig: ***"), "{delivery}");
}

#[test]
fn no_secret_reaches_the_database_the_log_the_metrics_or_an_answer() {
    let server = Server::with_acme(&["--log-level", "trace", "--fail-after", "0s"]);
    let echo = Receiver::new(|request| {
        let location = format!("Location: /login?key={}\r\n", request.header("X-Api-Key"));
        Answer::with(302, &location, format!("{:?} {}", request.headers, request.target))
    });
    let key = server.key(Some("acme"), &["read", "manage"]);
    let settings =
        json!({"name": "a findable name", "headers": {"X-Api-Key": "header-value-1f3a"}, "retry": {"delays": [0]}});
    let hook = key.hook(&echo.url.replace("://", "://user:url-password-77c1@"), settings);
    let rotated = key.act(&hook, "rotateSecret", json!({})).ok();
    let delivery = key.wait_for_delivery(&hook, server.publish(), "failed", 2);
    assert!(text(&delivery["attempts"][0]["responseBody"]).contains(r#""***""#));
    let tokens = token_server(json!({"access_token": "access-token-c41f"}));
    let client = Authority::new(&[]).issue("a", 2100);
    let others = [
        (
            echo.url.clone(),
            json!({"oauth2": merged(grant(&tokens), json!({"headers": {"X-Key": "token-header-90ab"}})), "clientCertificate": client}),
        ),
        (
            format!("{}/chat-path-secret-6d20?sig=chat-query-secret-1b", echo.url),
            json!({"profile": "discord", "rateLimit": 100}),
        ),
        (echo.url.clone(), queue()),
    ];
    let shown_about = |hook: &Hook, delivery: Value| {
        let [ping, preview] = [("test", json!({})), ("preview", json!({"type": "test"}))]
            .map(|(action, body)| key.act(hook, action, body).ok());
        json!([delivery, ping, preview, key.show(hook), key.get("/v1/org/acme/eventDestinations").ok()]).to_string()
    };
    let of_others = others.map(|(url, settings)| {
        let hook = key.hook(&url, merged(settings, json!({"retry": {"delays": []}})));
        let delivery = key.wait_for_delivery(&hook, server.publish(), "failed", 1);
        assert!(text(&delivery["attempts"][0]["responseBody"]).contains("***"));
        shown_about(&hook, delivery)
    });
    let of_brokers = [("amqp", "user:amqp-password-2c9e"), ("nats", "nats-token-7a41")].map(|(hook_type, login)| {
        let url = format!("{hook_type}://{login}@{}", echo.address);
        let hook = key.hook(&url, json!({"hookType": hook_type, "timeoutSeconds": 1, "retry": {"delays": []}}));
        shown_about(&hook, key.wait_for_delivery(&hook, server.publish(), "failed", 1))
    });
    let refused = key.post(&hook.path, json!({"destination": "http://user:url-password-77c1@/"})).text;
    server.with_token("a-wrong-token-9d2e").get("/v1/orgs").refused(401, "unauthorized", "");

    let answers = [
        key.act(&hook, "test", json!({})).text,
        key.get(&hook.path).text,
        server.get("/v1/keys").text,
        delivery.to_string(),
        refused,
        of_others.concat(),
        of_brokers.concat(),
    ];
    let stored = stored_bytes(&server.installation);
    let holds = |place: &[u8], secret: &[u8]| {
        [secret, hex::encode(secret).as_bytes()].iter().any(|form| memchr::memmem::find(place, form).is_some())
    };
    assert!(holds(&stored, b"a findable name") && server.log().contains("hook failed"));

    let basic = STANDARD.encode("user:url-password-77c1");
    let raw_key = STANDARD.decode(&hook.secret[6..]).unwrap();
    let texts = [
        ADMIN_TOKEN,
        SECRET_KEY,
        &key.token,
        &hook.secret,
        text(&rotated["secret"]),
        "header-value-1f3a",
        "url-password-77c1",
        &basic,
        "a-wrong-token-9d2e",
        "client/secret+5e1c",
        "access-token-c41f",
        "token-header-90ab",
        text(&client["key"]).lines().nth(2).unwrap(),
        "chat-path-secret-6d20",
        "chat-query-secret-1b",
        "aws-secret-3b7d",
        "aws/token+90aa",
        "amqp-password-2c9e",
        "nats-token-7a41",
    ];
    for (name, place) in [
        ("database", stored),
        ("log", server.log().into()),
        ("metrics", server.get("/metrics").text.into()),
        ("answers", answers.concat().into()),
    ] {
        for secret in texts.map(str::as_bytes).into_iter().chain([&raw_key[..]]) {
            assert!(!holds(&place, secret), "{} in the {name}", String::from_utf8_lossy(secret));
        }
    }
}

#[test]
fn a_destinations_path_and_query_are_for_those_who_manage_the_hook() {
    let mut server = Server::with_acme(&["--log-level", "trace", "--fail-after", "0s"]);
    server.post("/v1/org/acme/eventTypes/hooklog.delivery.failed", json!({"enabled": true})).ok();
    let echo = Receiver::new(|request| {
        let code = request.target.rsplit('=').next().unwrap_or_default().replace("%2B", "+");
        let location = format!("Location: https://example.com{}\r\n", request.target);
        Answer::with(301, &location, format!("No route for {}; the code {code} is wrong", request.target))
    });
    let urls = ["/first-path?code=s3%2Bcr", "/second-path?code=0ther"]
        .map(|target| format!("http://{}{target}", echo.address));
    let hook = server.hook(&urls[0], json!({"retry": {"delays": [0]}}));
    let event = server.publish();
    server.wait_for_delivery(&hook, event, "failed", 2);
    server.change(&hook, json!({"destination": urls[1]}));
    server.restart();

    let delivery = server.wait_for_delivery(&hook, event, "failed", 2);
    assert_eq!(each(&delivery["attempts"], "url"), json!([urls[0], urls[0]]));
    assert_eq!(server.show(&hook)["destination"], urls[1]);
    let reader = server.key(Some("acme"), &["read"]);
    let for_reader = reader.wait_for_delivery(&hook, event, "failed", 2);
    assert_eq!(for_reader["attempts"][0]["responseBody"], "No route for ***; the code *** is wrong");
    let events = reader.get("/v1/org/acme/events").text;
    assert!(events.contains("HTTP 301"));
    for place in [stored_bytes(&server.installation), server.log().into(), for_reader.to_string().into(), events.into()]
    {
        for secret in ["first-path", "second-path", "s3%2Bcr", "s3+cr", "0ther"] {
            assert!(memchr::memmem::find(&place, secret.as_bytes()).is_none(), "{secret}");
        }
    }
}

#[test]
fn a_key_in_a_query_is_masked_however_the_receiver_escapes_it() {
    let server = Server::with_acme(&[]);
    let body = r#"{"retry":true,"error":"bad json","code":"Zm9vA\u002BQmFy7\/X9yz1=="} Zm9vA&#x2B;QmFy7%2fX9yz1%3D%3D"#;
    let echo = Receiver::new(move |_| Answer::with(404, "", body));
    let destination = format!("{}?async=true&format=json&code=Zm9vA%2BQmFy7/X9yz1==", echo.url);
    let hook = server.hook(&destination, json!({"retry": {"delays": []}}));
    assert_eq!(
        server.wait_for_delivery(&hook, server.publish(), "failed", 1)["attempts"][0]["responseBody"],
        r#"{"retry":true,"error":"bad json","code":"***\u002B***\/***=="} ***&#x2B;***%2f***%3D%3D"#
    );
}
