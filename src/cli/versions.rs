//! `hooklog versions`.

use clap::Args;
use serde_json::Value;

use super::remote::RemoteFlags;

const COLUMNS: &[(&str, &str)] =
    &[("VERSION", "/apiVersion"), ("ORGS", "/orgs"), ("HOOKS", "/hooks"), ("TYPES THAT CHANGE", "/eventTypes")];

#[derive(Args)]
pub struct Versions {
    #[command(flatten)]
    remote: RemoteFlags,
}

impl Versions {
    pub async fn run(self) -> anyhow::Result<()> {
        self.remote.connect()?.list("apiVersions", "apiVersions", COLUMNS).await
    }
}

/// The value of `--api-version` as the API takes it. An empty name removes the pin.
pub fn pin(name: String) -> Value {
    if name.is_empty() { Value::Null } else { name.into() }
}
