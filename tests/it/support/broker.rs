//! What the tests do with either broker, through its own Python client.

use std::{net::SocketAddr, path::Path, process::Command};

use super::{Authority, Value, json, text};

/// Every character that a URL treats specially, and one beyond ASCII.
pub const BROKER_PASSWORD: &str = "p@ss:w/rd?#%41 ü-5e1c";
pub const ESCAPED_BROKER_PASSWORD: &str = "p%40ss%3Aw%2Frd%3F%23%2541%20%C3%BC-5e1c";

pub trait Broker {
    fn hook_type(&self) -> &'static str;

    fn address(&self) -> SocketAddr;

    /// A hook's destination, as the user `shop` with [`BROKER_PASSWORD`].
    fn url(&self) -> String;

    /// The URL for the Python client, whose user may do everything.
    fn admin_url(&self) -> String;

    /// Makes a queue or stream, and returns the settings of a hook that publishes to it alone.
    fn add_target(&self, name: &str) -> Value;

    /// Kills it without warning, and starts it again on the same data and port.
    fn kill_and_restart(&mut self);

    fn create(&self, name: &str, settings: Value) {
        client(&[&self.admin_url(), "create", name, &settings.to_string()]);
    }

    fn count(&self, name: &str) -> usize {
        client(&[&self.admin_url(), "count", name]).as_u64().unwrap() as usize
    }

    fn read(&self, name: &str) -> Vec<Value> {
        serde_json::from_value(client(&[&self.admin_url(), "read", name])).unwrap()
    }

    fn event_ids(&self, name: &str) -> Vec<i64> {
        self.read(name).iter().map(|message| text(&message["headers"]["Hooklog-Event-Id"]).parse().unwrap()).collect()
    }

    /// The settings of a hook that sends each event under its type.
    fn kind(&self) -> Value {
        json!({"hookType": self.hook_type()})
    }
}

fn client(arguments: &[&str]) -> Value {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/outside/broker_client.py");
    let output = Command::new("python3").arg(script).args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

/// Writes `ca.pem`, and a certificate for 127.0.0.1 as `own.pem` and `own.key`.
pub(super) fn write_certificates(authority: &Authority, folder: &Path) {
    let own = authority.issue("broker", 2100);
    for (name, content) in
        [("ca.pem", authority.0.pem().as_str()), ("own.pem", text(&own["certificate"])), ("own.key", text(&own["key"]))]
    {
        std::fs::write(folder.join(name), content).unwrap();
    }
}
