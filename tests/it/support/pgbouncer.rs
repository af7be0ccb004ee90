//! A real PgBouncer on loopback, in front of one database.

use std::{
    net::TcpStream,
    os::unix::fs::{MetadataExt, PermissionsExt},
    process::Command,
};

use tempfile::TempDir;

use super::{Terminal, closed_port, wait_until};

pub struct PgBouncer {
    pub url: String,
    _process: Terminal,
    _port: tokio::net::TcpSocket,
    _folder: TempDir,
}

impl PgBouncer {
    /// `settings` are lines of its configuration, such as `pool_mode = transaction`.
    pub fn start(database_url: &str, settings: &str) -> Self {
        let url = url::Url::parse(database_url).unwrap();
        let folder = TempDir::new().unwrap();
        let port = closed_port().0;
        let address = port.local_addr().unwrap();
        let file = folder.path().join("pgbouncer.ini");
        let database = format!(
            "host=127.0.0.1 port={} dbname={} user={} password={}",
            url.port().unwrap(),
            &url.path()[1..],
            url.username(),
            url.password().unwrap()
        );
        let config = format!(
            "[databases]\napp = {database}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {}\nunix_socket_dir =\n\
             auth_type = any\nserver_login_retry = 0.2\n{settings}\n",
            address.port()
        );
        std::fs::write(&file, config).unwrap();
        std::fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o755)).unwrap();
        // It refuses to run as root.
        let user = if file.metadata().unwrap().uid() == 0 { &["--user", "nobody"][..] } else { &[] };
        let process = Terminal::start(Command::new("/usr/sbin/pgbouncer").args(user).arg(file));
        wait_until("PgBouncer to listen", || TcpStream::connect(address).is_ok());
        Self { url: format!("postgres://app@{address}/app"), _process: process, _port: port, _folder: folder }
    }
}
