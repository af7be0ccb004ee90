//! Alert mails against a real Postfix, and against servers with odd replies.

use std::{
    io::{BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Mutex},
};

use crate::support::*;

const SENDER: [&str; 4] = ["--mail-from", "alerts@sender.example", "--alert-after", "1s"];

fn serve(address: impl std::fmt::Display, flags: &[&str]) -> Server {
    Server::with_acme(&[&["--smtp-url", &format!("smtp://{address}")], &SENDER[..], flags].concat())
}

/// Makes an org whose hook fails at once, which raises one alert.
fn raise_alert(server: &Server, org: &str, recipients: &[&str]) {
    let receiver = Receiver::always(410);
    server.post("/v1/orgs", json!({"id": org, "alertEmails": recipients, "eventTypes": ["order.*"]})).ok();
    let hook = json!({"destination": receiver.url, "eventTypes": ["*"]});
    let hook = Hook::created(org, &server.post(&format!("/v1/org/{org}/eventHooks"), hook).ok());
    server.publish_to(org, json!({}));
    server.wait_for_hook(&hook, |hook| hook["status"] == "failed");
}

#[test]
#[ignore = "needs Postfix, and root or sudo: .ci/run installs it"]
fn postfix_is_greeted_by_name_and_a_refused_recipient_holds_back_nobody_else() {
    let postfix = Postfix::start(
        "smtpd_helo_required = yes\nsmtpd_helo_restrictions = reject_non_fqdn_helo_hostname, \
         check_helo_access regexp:{{/^\\[/ REJECT}}\nsmtpd_relay_restrictions = defer_unauth_destination",
    );
    let server = serve(postfix.address, &[]);
    raise_alert(&server, "elsewhere", &["ops@elsewhere.test"]);
    wait_until("the refusal", || server.log().contains("Relay access denied"));
    raise_alert(&server, "mixed", &["dev@elsewhere.test", "ops@example.com"]);
    wait_until("the other mail", || postfix.mails_with("from sender.example") == 1);
    wait_until("only the refused ones to wait", || server.installation.rows("unsent_alerts") == 2);

    for (flags, name) in [
        (["--public-url", "https://Hooks.example.org:8443/a"], "from hooks.example.org"),
        (["--smtp-name", "chosen.example.org"], "from chosen.example.org"),
    ] {
        let server = serve(postfix.address, &flags);
        raise_alert(&server, "named", &["ops@example.com"]);
        wait_until(name, || postfix.mails_with(name) == 1);
    }
}

#[test]
#[ignore = "needs Postfix, and root or sudo: .ci/run installs it"]
fn a_mail_arrives_once_when_postfix_restarts_in_the_middle_of_it() {
    let postfix = Postfix::start("smtpd_data_restrictions = sleep 4");
    let server = serve(postfix.address, &[]);
    raise_alert(&server, "shop", &["ops@example.com"]);
    wait_until("the mail to begin", || postfix.log().contains("client="));
    postfix.restart();
    wait_until("the mail", || server.metric("mails_sent_total") == 1.0);
    assert!(server.metric("mail_errors_total") >= 1.0);
    assert_eq!(postfix.mails_with("ops@example.com"), 1);
}

#[test]
#[ignore = "needs Postfix, and root or sudo: .ci/run installs it"]
fn starttls_is_used_where_postfix_demands_it() {
    let own = Authority::new(&["localhost"]);
    let folder = tempfile::TempDir::new().unwrap();
    let file = folder.path().join("mail.pem");
    std::fs::write(&file, own.0.key().serialize_pem() + &own.0.pem()).unwrap();
    let postfix =
        Postfix::start(&format!("smtpd_tls_security_level = encrypt\nsmtpd_tls_chain_files = {}", file.display()));
    let server = serve(postfix.address, &[]);
    raise_alert(&server, "shop", &["ops@example.com"]);
    wait_until("the mail", || postfix.mails_with("with ESMTPS") == 1);
}

#[test]
#[ignore = "needs Postfix, and root or sudo: .ci/run installs it"]
fn a_relay_on_loopback_may_have_a_version_1_certificate() {
    let folder = tempfile::TempDir::new().unwrap();
    let make = "openssl req -new -newkey rsa:2048 -nodes -subj /CN=localhost -keyout key.pem \
        -out request.pem && openssl x509 -req -in request.pem -signkey key.pem -out certificate.pem \
        && cat key.pem certificate.pem >mail.pem";
    assert!(
        std::process::Command::new("sh").args(["-c", make]).current_dir(&folder).output().unwrap().status.success()
    );
    let file = folder.path().join("mail.pem");
    let postfix =
        Postfix::start(&format!("smtpd_tls_security_level = may\nsmtpd_tls_chain_files = {}", file.display()));
    let server = serve(postfix.address, &[]);
    raise_alert(&server, "shop", &["ops@example.com"]);
    wait_until("the mail", || postfix.mails_with("ops@example.com") == 1);
}

#[test]
#[ignore = "needs aiosmtpd: .ci/run installs it"]
fn a_self_signed_certificate_in_the_ca_file_is_trusted() {
    let mut mail = crate::alerts::MailServer::away();
    let own = Authority::new(&["localhost"]);
    let url = format!("smtps://alerts%40example.com:p%2Fss:word@localhost:{}", mail.address().port());
    let flags = [&["--smtp-url", &url], &SENDER[..]].concat();
    let trusting = crate::network::with_ca_file(&[&own], &flags);
    let other = Server::with_acme(&flags);
    let file = trusting.installation.scratch().join("mail.pem");
    std::fs::write(&file, own.0.key().serialize_pem() + &own.0.pem()).unwrap();
    mail.start(Some(&file));
    raise_alert(&other, "shop", &["ops@example.com"]);
    wait_until("the refusal", || other.log().contains("--ca-file"));
    raise_alert(&trusting, "shop", &["ops@example.com"]);
    assert!(mail.next_subject().contains("has failed"));
    assert_eq!(other.metric("mails_sent_total"), 0.0);
}

/// The recipient's name says how a mail ends. Notes each mail that it reads.
fn converse(mut socket: TcpStream, mails: &Mutex<Vec<String>>) -> std::io::Result<()> {
    let mut lines = BufReader::new(socket.try_clone()?).lines();
    let mut recipient = String::new();
    socket.write_all(b"220 hello\r\n")?;
    while let Some(line) = lines.next().transpose()? {
        let reply: &[u8] = match line.split([' ', ':']).next() {
            Some("EHLO") => b"250-hello\r\n250 SIZE\r\n",
            Some("RCPT") => {
                recipient = line.split(['<', '@']).nth(1).unwrap().to_owned();
                match recipient.as_str() {
                    "hangs" => b"",
                    "greylisted" if !mails.lock().unwrap().iter().any(|earlier| earlier == "opens") => b"451 later\r\n",
                    _ => b"250 ok\r\n",
                }
            }
            Some("DATA") => {
                socket.write_all(b"354 go on\r\n")?;
                lines.by_ref().map_while(Result::ok).find(|line| line == ".");
                mails.lock().unwrap().push(recipient.clone());
                match recipient.as_str() {
                    "closes" => return Ok(()),
                    "garbled" => b"\xff\xfe thanks\r\n",
                    "rejected" => b"554 never\r\n",
                    "deferred" => b"451 later\r\n",
                    "latin" => b"250 re\xe7u\r\n",
                    "bare" => b"250\r\n",
                    _ => b"250 ok\r\n",
                }
            }
            _ => b"250 ok\r\n",
        };
        socket.write_all(reply)?;
    }
    Ok(())
}

/// A server that mails to [`converse`], and the names that have got a mail.
fn serve_with_odd_mail_server() -> (Server, Arc<Mutex<Vec<String>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let server = serve(listener.local_addr().unwrap(), &[]);
    let mails = Arc::new(Mutex::new(Vec::new()));
    let noted = mails.clone();
    std::thread::spawn(move || {
        for (socket, noted) in listener.incoming().flatten().zip(std::iter::repeat(noted)) {
            std::thread::spawn(move || converse(socket, &noted));
        }
    });
    (server, mails)
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn an_address_that_is_put_off_is_retried_by_itself_across_a_restart() {
    let (mut server, mails) = serve_with_odd_mail_server();
    raise_alert(&server, "shop", &["greylisted@example.com", "ops@example.com"]);
    wait_until("one mail and one refusal", || {
        server.metric("mails_sent_total") == 1.0 && server.metric("mail_errors_total") > 0.0
    });
    server.restart();
    raise_alert(&server, "other", &["opens@example.com"]);
    wait_until("every mail", || mails.lock().unwrap().len() >= 3 && server.installation.rows("unsent_alerts") == 0);
    assert_eq!(*mails.lock().unwrap(), ["ops", "opens", "greylisted"]);
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn no_reply_makes_a_mail_repeat_without_end_or_holds_back_another_orgs() {
    let (server, mails) = serve_with_odd_mail_server();
    let names = ["hangs", "deferred", "closes", "garbled", "rejected", "latin", "bare", "plain"];
    names.iter().for_each(|name| raise_alert(&server, name, &[&format!("{name}@example.com")]));

    let count = |name: &str| mails.lock().unwrap().iter().filter(|recipient| *recipient == name).count();
    wait_until("all but two to be done", || {
        count("plain") > 0 && count("deferred") > 1 && server.installation.rows("unsent_alerts") == 2
    });
    assert_eq!(["hangs", "closes", "garbled", "rejected", "latin", "bare", "plain"].map(count), [0, 2, 2, 1, 2, 2, 1]);
    assert_eq!(server.metric("mails_sent_total"), 1.0);
    assert!(server.log().contains("did not confirm the mail") && server.log().contains("refused the mail"));
}
