//! A real Postfix on loopback. It has no queue manager and no delivery agent, so it relays nothing: what it accepts
//! stays in its folder.

use std::{
    net::{SocketAddr, TcpStream},
    os::unix::fs::{MetadataExt, PermissionsExt},
    process::{Command, Output},
};

use tempfile::TempDir;

use super::{closed_port, wait_until};

pub struct Postfix {
    pub address: SocketAddr,
    folder: TempDir,
    _port: tokio::net::TcpSocket,
}

impl Postfix {
    /// It takes mail for `example.com` only. `settings` are further lines of its `main.cf`.
    pub fn start(settings: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let port = closed_port().0;
        let address = port.local_addr().unwrap();
        let path = folder.path().display();
        let main = format!(
            "compatibility_level = 3.6\nqueue_directory = {path}/queue\ndata_directory = {path}/data\n\
             maillog_file_prefixes = {path}\nmaillog_file = {path}/log\nmyhostname = mail.test\nmydestination =\n\
             inet_interfaces = 127.0.0.1\ninet_protocols = ipv4\nmynetworks =\nrelay_domains = example.com\n\
             alias_maps =\nalias_database =\nsmtpd_peername_lookup = no\nin_flow_delay = 0\n\
             smtpd_client_connection_count_limit = 0\n{settings}\n"
        );
        let master = format!(
            "{address} inet n - n - - smtpd\ncleanup unix n - n - 0 cleanup\nrewrite unix - - n - - trivial-rewrite\n\
             proxymap unix - - n - - proxymap\ntlsmgr unix - - n - 1 tlsmgr\npostlog unix-dgram n - n - 1 postlogd\n"
        );
        std::fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o755)).unwrap();
        for name in ["queue", "etc"] {
            std::fs::create_dir(folder.path().join(name)).unwrap();
        }
        for (name, text) in [("etc/main.cf", main), ("etc/master.cf", master), ("log", String::new())] {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        let postfix = Self { address, folder, _port: port };
        postfix.launch();
        postfix
    }

    /// Postfix must be run by root.
    fn as_root(&self, command: &[&str]) -> Output {
        let is_root = self.folder.path().metadata().unwrap().uid() == 0;
        let mut process = Command::new(if is_root { "env" } else { "sudo" });
        process.args(command).current_dir(self.folder.path()).output().unwrap()
    }

    fn control(&self, action: &str) -> Output {
        self.as_root(&["/usr/sbin/postfix", "-c", self.folder.path().join("etc").to_str().unwrap(), action])
    }

    fn launch(&self) {
        let started = self.control("start");
        assert!(started.status.success(), "{started:?} {}", self.log());
        wait_until("Postfix to listen", || TcpStream::connect(self.address).is_ok());
    }

    /// Ends every session at once, and starts again.
    pub fn restart(&self) {
        assert!(self.control("stop").status.success());
        self.launch();
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// How many of the accepted mails hold this text. Postfix marks a mail's file as executable once it is complete.
    pub fn mails_with(&self, text: &str) -> usize {
        let found = self.as_root(&[
            "find",
            "queue/incoming",
            "-type",
            "f",
            "-perm",
            "-100",
            "-exec",
            "grep",
            "-lF",
            text,
            "{}",
            "+",
        ]);
        String::from_utf8_lossy(&found.stdout).lines().count()
    }
}

impl Drop for Postfix {
    fn drop(&mut self) {
        self.control("stop");
        self.as_root(&["rm", "-rf", "queue", "data"]);
    }
}
