//! A real nginx on loopback, with the configuration that the manual gives.

use std::{
    net::{TcpListener, TcpStream},
    process::Command,
};

use tempfile::TempDir;

use super::{Terminal, wait_until};

const MANUAL: &str = include_str!("../../../docs/operations.md");

pub struct Nginx {
    pub url: String,
    _process: Terminal,
    _folder: TempDir,
}

impl Nginx {
    /// It passes requests on to the server at this address.
    pub fn of_the_manual(behind: &str) -> Self {
        let (_, from_example) = MANUAL.split_once("```nginx\n").unwrap();
        let (example, _) = from_example.split_once("```").unwrap();
        assert!(example.contains("proxy_pass http://127.0.0.1:8080;"), "{example}");
        let site = example.replace("127.0.0.1:8080", behind);
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{ worker_connections 8192; }}
             http {{
               access_log off; client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
               server {{ listen {address} backlog=4096; {site} }}
             }}"
        );
        let folder = TempDir::new().unwrap();
        std::fs::write(folder.path().join("nginx.conf"), config).unwrap();
        let process = Terminal::start(
            Command::new("/usr/sbin/nginx").args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path()),
        );
        wait_until("nginx to listen", || TcpStream::connect(address).is_ok());
        Self { url: format!("http://{address}"), _process: process, _folder: folder }
    }
}
