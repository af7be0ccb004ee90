//! Servers that are no brokers, or that misbehave.

use std::{
    io::{BufRead, BufReader, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::mpsc,
};

use super::*;

/// Serves one connection. The port then stays open, and the listener comes back with the result.
fn serve_once<T: Send + 'static>(
    serve: impl FnOnce(TcpStream) -> T + Send + 'static,
) -> (SocketAddr, mpsc::Receiver<(T, TcpListener)>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (done, result) = mpsc::channel();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || done.send((serve(listener.accept().unwrap().0), listener)).is_ok());
    (address, result)
}

fn nats() -> Value {
    json!({"hookType": "nats", "timeoutSeconds": 30})
}

/// Lets a NATS client log in, and reads up to its first message. Returns the line with its login.
fn accept_nats_client(socket: &mut TcpStream, other_servers: &[SocketAddr]) -> String {
    let info = json!({"version": "2.9.0", "headers": true, "max_payload": 1 << 20, "connect_urls": other_servers});
    write!(socket, "INFO {info}\r\n").unwrap();
    let mut lines = BufReader::new(socket.try_clone().unwrap()).lines().map(Result::unwrap);
    let login = lines.next().unwrap();
    for line in lines.take_while(|line| !line.starts_with("HPUB")) {
        if line == "PING" {
            socket.write_all(b"PONG\r\n").unwrap();
        }
    }
    login
}

/// Gives each message the next of these answers.
fn answer_as_jetstream(mut socket: TcpStream, answers: &[Value]) {
    write!(socket, "INFO {}\r\n", json!({"version": "2.10.20", "headers": true, "max_payload": 1 << 20})).unwrap();
    let mut answers = answers.iter().map(Value::to_string);
    let mut subscription = String::new();
    for line in BufReader::new(socket.try_clone().unwrap()).lines().map_while(Result::ok) {
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["PING"] => socket.write_all(b"PONG\r\n").unwrap(),
            ["SUB", .., id] => subscription = id.to_owned(),
            ["HPUB", _, inbox, ..] => {
                let answer = answers.next().unwrap();
                write!(socket, "MSG {inbox} {subscription} {}\r\n{answer}\r\n", answer.len()).unwrap();
            }
            _ => {}
        }
    }
}

#[test]
fn what_jetstream_has_not_stored_for_now_is_retried() {
    let refusal =
        |status: u16, code: u16| json!({"error": {"code": status, "err_code": code}, "stream": "S", "seq": 0});
    let answers = [
        json!({"stream": "S", "seq": 0, "duplicate": true}),
        refusal(409, 10158),
        refusal(500, 10118),
        refusal(400, 10002),
        refusal(429, 10167),
        json!({"stream": "S", "seq": 7, "duplicate": true}),
        refusal(400, 10109),
    ];
    let (address, _done) = serve_once(move |socket| answer_as_jetstream(socket, &answers));
    let server = server();
    let retry = json!({"retry": {"delays": vec![0.05; 10], "on": [503]}});
    let hook = server.hook(&format!("nats://{address}"), merged(nats(), retry));
    let delivery = server.wait_for_delivery(&hook, server.publish(), "succeeded", 6);
    assert_says(text(&delivery["attempts"][0]["error"]), "has not stored the message");
    server.wait_for_delivery(&hook, server.publish(), "failed", 1);
}

#[test]
fn a_server_that_is_no_broker_or_stays_silent_is_named() {
    let server = server();
    let (_closed, url) = closed_port();
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    for (hook_type, cause, cause_of_silence) in [
        ("amqp", "check the port", "no connection and login within 1 s"),
        ("nats", "check that this is a NATS server's port", "With `handshake_first: true`, NATS waits for TLS"),
    ] {
        let at = |address: &dyn std::fmt::Display, seconds: u8| {
            ping(
                &server,
                &format!("{hook_type}://a:b@{address}"),
                json!({"hookType": hook_type, "timeoutSeconds": seconds}),
            )
        };
        let (address, _done) = serve_once(|mut socket| {
            socket.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").unwrap();
            socket
        });
        assert_says(&at(&address, 30), cause);
        assert_says(&at(&serve_once(drop).0, 30), cause);
        assert_says(&at(&silent.local_addr().unwrap(), 1), cause_of_silence);
        assert_eq!(at(&url.split('/').nth(2).unwrap(), 30), "cannot connect: connection refused");
    }
    wait_until("every connection's thread to end", || amqp_threads(&server) == 0);
}

#[test]
fn an_endless_greeting_or_message_is_cut_off() {
    const MAX_MIB_SENT: usize = 256;
    let server = server();
    for logs_in in [false, true] {
        let (address, sent) = serve_once(move |mut socket| {
            if logs_in {
                accept_nats_client(&mut socket, &[]);
                socket.write_all(b"MSG a 1 99999999999\r\n").unwrap();
            }
            (0..MAX_MIB_SENT).take_while(|_| socket.write_all(&vec![b'x'; 1 << 20]).is_ok()).count()
        });
        assert_says(&ping(&server, &format!("nats://{address}"), nats()), "far more than an answer");
        assert!(sent.recv().unwrap().0 < MAX_MIB_SENT / 4);
    }
}

#[test]
fn no_announced_server_is_dialled_and_a_password_that_is_echoed_is_masked() {
    let server = server();
    let announced = TcpListener::bind("127.0.0.1:0").unwrap();
    let others = [announced.local_addr().unwrap()];
    let (address, done) = serve_once(move |mut socket| drop(accept_nats_client(&mut socket, &others)));
    // The attempt ends only when the library has given up on reconnecting.
    assert_eq!(ping(&server, &format!("nats://{address}"), nats()), "the connection to the server was lost");
    for listener in [announced, done.recv().unwrap().1] {
        listener.set_nonblocking(true).unwrap();
        assert!(listener.accept().is_err());
    }

    let (address, _done) = serve_once(|mut socket| {
        let login = accept_nats_client(&mut socket, &[]);
        write!(socket, "-ERR '{login}'\r\n").unwrap();
        socket
    });
    let error = ping(&server, &format!("nats://shop:{ESCAPED_BROKER_PASSWORD}@{address}"), nats());
    assert_says(&error, r#""pass":"***""#);
}
