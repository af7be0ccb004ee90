//! A real NATS server with JetStream, on loopback.

use std::{net::SocketAddr, process::Command};

use tempfile::TempDir;

use super::{
    Authority, BROKER_PASSWORD, Broker, ESCAPED_BROKER_PASSWORD, Terminal, Value, broker::write_certificates,
    closed_port, json,
};

pub struct Nats {
    process: Option<Terminal>,
    port: tokio::net::TcpSocket,
    folder: TempDir,
}

impl Nats {
    /// The user `shop` may not publish to `order.forbidden`, and `deaf` may not subscribe.
    pub fn start() -> Self {
        Self::with_config(&users())
    }

    pub fn with_config(config: &str) -> Self {
        let mut nats = Self { process: None, port: closed_port().0, folder: TempDir::new().unwrap() };
        nats.reconfigure(config, None);
        nats
    }

    /// Restarts it on the same data and port.
    fn reconfigure(&mut self, config: &str, authority: Option<&Authority>) {
        authority.iter().for_each(|authority| write_certificates(authority, self.folder.path()));
        let tls =
            authority.map_or("", |_| "tls { cert_file: own.pem, key_file: own.key, ca_file: ca.pem, verify: true }");
        let config = format!("listen: \"{}\"\njetstream {{ store_dir: data }}\n{tls}\n{config}\n", self.address());
        std::fs::write(self.folder.path().join("nats.conf"), config).unwrap();
        self.kill_and_restart();
    }

    /// With an authority, it demands TLS and a client certificate, which the Python client has not. The streams stay.
    pub fn set_tls(&mut self, authority: Option<&Authority>) {
        self.reconfigure(&users(), authority);
    }
}

fn users() -> String {
    format!(
        r#"max_payload: 65536
           authorization {{ users: [
             {{user: admin, password: admin}},
             {{user: shop, password: "{BROKER_PASSWORD}", permissions: {{publish: {{deny: "order.forbidden"}}}}}},
             {{user: deaf, password: deaf, permissions: {{subscribe: {{deny: ">"}}}}}}
           ] }}"#
    )
}

impl Broker for Nats {
    fn hook_type(&self) -> &'static str {
        "nats"
    }

    fn address(&self) -> SocketAddr {
        self.port.local_addr().unwrap()
    }

    fn url(&self) -> String {
        format!("nats://shop:{ESCAPED_BROKER_PASSWORD}@{}", self.address())
    }

    fn admin_url(&self) -> String {
        format!("nats://admin:admin@{}", self.address())
    }

    fn add_target(&self, name: &str) -> Value {
        self.create(name, json!({"subjects": [name]}));
        json!({"hookType": "nats", "topic": name})
    }

    fn kill_and_restart(&mut self) {
        self.process = None;
        let mut command = Command::new("/usr/sbin/nats-server");
        let process = self.process.insert(Terminal::start(command.args(["-c", "nats.conf"]).current_dir(&self.folder)));
        while !process.remark().contains("Server is ready") {}
    }
}
