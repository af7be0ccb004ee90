//! A real RabbitMQ, with all of its ports and those of its own `epmd` on loopback.

use std::{
    net::{SocketAddr, TcpStream},
    process::Command,
};

use tempfile::TempDir;

use super::{
    Authority, BROKER_PASSWORD, Broker, ESCAPED_BROKER_PASSWORD, Terminal, Value, broker::write_certificates,
    closed_port, json, wait_until,
};

/// The virtual host `shop/eu`.
const VHOST: &str = "shop%2Feu";
const PROGRAMS: &str = "/usr/lib/rabbitmq/bin";

pub struct RabbitMq {
    /// Its TLS port demands a client certificate of this authority. The user `by-certificate` needs no password there.
    pub authority: Authority,
    process: Option<Terminal>,
    _epmd: Terminal,
    ports: Ports,
    folder: TempDir,
}

struct Ports {
    plain: tokio::net::TcpSocket,
    tls: tokio::net::TcpSocket,
    erlang: tokio::net::TcpSocket,
    epmd: tokio::net::TcpSocket,
}

fn address(port: &tokio::net::TcpSocket) -> SocketAddr {
    port.local_addr().unwrap()
}

impl RabbitMq {
    /// `settings` are further lines of its `rabbitmq.conf`.
    pub fn start(settings: &str) -> Self {
        let [plain, tls, erlang, epmd] = [(); 4].map(|()| closed_port().0);
        let folder = TempDir::new().unwrap();
        let authority = Authority::new(&[]);
        let path = folder.path().display();
        let config = format!(
            "listeners.tcp.1 = {}\nlisteners.ssl.1 = {}\n{settings}\n\
             ssl_options.cacertfile = {path}/ca.pem\nssl_options.certfile = {path}/own.pem\n\
             ssl_options.keyfile = {path}/own.key\nssl_options.verify = verify_peer\n\
             ssl_options.fail_if_no_peer_cert = true\nssl_cert_login_from = common_name\n\
             auth_mechanisms.1 = PLAIN\nauth_mechanisms.2 = EXTERNAL\nload_definitions = {path}/definitions.json\n",
            address(&plain),
            address(&tls)
        );
        let users = [("admin", "admin"), ("shop", BROKER_PASSWORD), ("by-certificate", "unused")];
        let definitions = json!({
            "vhosts": [{"name": "shop/eu"}],
            "users": users.map(|(name, password)| json!({"name": name, "password": password, "tags": []})),
            "permissions": users.map(|(name, _)| {
                json!({"user": name, "vhost": "shop/eu", "configure": ".*", "write": ".*", "read": ".*"})
            }),
            "topic_permissions": [
                {"user": "shop", "vhost": "shop/eu", "exchange": "amq.topic", "write": "^(?!order.forbidden)", "read": ""},
            ],
        });
        write_certificates(&authority, folder.path());
        for (name, content) in [
            ("rabbitmq.conf", config),
            ("definitions.json", definitions.to_string()),
            ("plugins", "[rabbitmq_auth_mechanism_ssl].".into()),
        ] {
            std::fs::write(folder.path().join(name), content).unwrap();
        }
        // Otherwise RabbitMQ starts one that outlives it.
        let epmd_port = address(&epmd).port().to_string();
        let _epmd = Terminal::start(Command::new("epmd").args(["-address", "127.0.0.1", "-port", &epmd_port]));
        wait_until("epmd to listen", || TcpStream::connect(address(&epmd)).is_ok());
        let mut rabbitmq = Self { authority, process: None, _epmd, ports: Ports { plain, tls, erlang, epmd }, folder };
        rabbitmq.kill_and_restart();
        rabbitmq
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(format!("{PROGRAMS}/{program}"));
        let paths = [
            ("HOME", ""),
            ("RABBITMQ_CONF_ENV_FILE", "absent"),
            ("RABBITMQ_CONFIG_FILE", "rabbitmq.conf"),
            ("RABBITMQ_ENABLED_PLUGINS_FILE", "plugins"),
            ("RABBITMQ_LOG_BASE", "log"),
            ("RABBITMQ_MNESIA_BASE", "data"),
        ];
        command.envs(paths.map(|(name, file)| (name, self.folder.path().join(file)))).current_dir(&self.folder);
        command.env("ERL_EPMD_PORT", address(&self.ports.epmd).port().to_string());
        command.env("RABBITMQ_DIST_PORT", address(&self.ports.erlang).port().to_string());
        command.envs([
            ("ERL_AFLAGS", "-kernel inet_dist_use_interface {127,0,0,1}"),
            ("ERL_EPMD_ADDRESS", "127.0.0.1"),
            ("LC_ALL", "C.UTF-8"),
            ("RABBITMQ_NODENAME", "rabbit@localhost"),
            // The script then becomes the broker's process, and does not start it as a child.
            ("RUNNING_UNDER_SYSTEMD", "true"),
        ]);
        command
    }

    /// Runs `rabbitmqctl`.
    pub fn control(&self, arguments: &[&str]) {
        let output = self.command("rabbitmqctl").args(arguments).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }

    /// `login` ends with `@`, or is empty.
    pub fn tls_url(&self, login: &str) -> String {
        format!("amqps://{login}{}/{VHOST}", address(&self.ports.tls))
    }
}

impl Broker for RabbitMq {
    fn hook_type(&self) -> &'static str {
        "amqp"
    }

    fn address(&self) -> SocketAddr {
        address(&self.ports.plain)
    }

    fn url(&self) -> String {
        format!("amqp://shop:{ESCAPED_BROKER_PASSWORD}@{}/{VHOST}", self.address())
    }

    fn admin_url(&self) -> String {
        format!("amqp://admin:admin@{}/{VHOST}", self.address())
    }

    fn add_target(&self, name: &str) -> Value {
        self.create(name, json!({}));
        json!({"hookType": "amqp", "topic": name})
    }

    fn kill_and_restart(&mut self) {
        self.process = None;
        let mut process = Terminal::start(&mut self.command("rabbitmq-server"));
        while !process.line().contains("Starting broker... completed") {}
        wait_until("RabbitMQ to listen", || TcpStream::connect(address(&self.ports.tls)).is_ok());
        self.process = Some(process);
    }
}
