//! The flags for OAuth2 and client certificates, for `hooklog hooks` and `hooklog listen`.

use std::{ffi::OsString, path::PathBuf};

use clap::Args;
use serde_json::{Value, json};

use super::{
    environment::read_text,
    kind_flags::KindFlags,
    remote::{given, pairs},
};

#[derive(Args)]
#[command(next_help_heading = "OAuth2 and TLS")]
pub struct CredentialFlags {
    /// Get an access token there, by the client credentials grant
    #[arg(long, value_name = "URL", requires = "oauth2_client_id")]
    oauth2_token_url: Option<String>,

    /// The client's id
    #[arg(long, value_name = "ID", requires = "oauth2_token_url")]
    oauth2_client_id: Option<String>,

    /// The client's secret; *** keeps the stored one
    #[arg(long, value_name = "SECRET", env = "HOOKLOG_OAUTH2_CLIENT_SECRET", hide_env_values = true)]
    oauth2_client_secret: Option<String>,

    /// The scope to ask for
    #[arg(long, value_name = "SCOPE", requires = "oauth2_token_url")]
    oauth2_scope: Option<String>,

    /// The audience to ask for
    #[arg(long, value_name = "AUDIENCE", requires = "oauth2_token_url")]
    oauth2_audience: Option<String>,

    /// Where the id and secret go [default: basic, then body]
    #[arg(long, value_name = "PLACE", value_parser = ["basic", "body"], requires = "oauth2_token_url")]
    oauth2_client_auth: Option<String>,

    /// A further member of the token request; may repeat
    #[arg(long, value_name = "NAME=VALUE", requires = "oauth2_token_url")]
    oauth2_param: Vec<String>,

    /// A further header of the token request; may repeat
    #[arg(long, value_name = "NAME: VALUE", requires = "oauth2_token_url")]
    oauth2_header: Vec<String>,

    /// A certificate with its chain, in PEM, for mutual TLS
    #[arg(long, value_name = "FILE")]
    client_certificate: Option<PathBuf>,

    /// Its key [default: in the certificate's file]
    #[arg(long, value_name = "FILE", requires = "client_certificate")]
    client_key: Option<PathBuf>,

    /// Further trusted roots, in PEM
    #[arg(long, value_name = "FILE")]
    ca_certificate: Option<PathBuf>,

    #[command(flatten)]
    of_kinds: KindFlags,
}

impl CredentialFlags {
    /// Converts the flags to a hook's fields. A secret in the environment is ignored unless its other flags are given.
    pub fn fields(self) -> anyhow::Result<Value> {
        let is_secret = |word: OsString| word.to_string_lossy().split('=').next() == Some("--oauth2-client-secret");
        anyhow::ensure!(
            self.oauth2_token_url.is_some() || !std::env::args_os().any(is_secret),
            "--oauth2-client-secret needs --oauth2-token-url and --oauth2-client-id too, since they are replaced together"
        );
        let params = pairs("--oauth2-param", &self.oauth2_param, "=")?;
        let names = params.as_ref().and_then(Value::as_object).map_or(0, |params| params.len());
        anyhow::ensure!(
            names == self.oauth2_param.len(),
            "--oauth2-param has the same name twice; give each name once"
        );
        let oauth2 = given(json!({
            "tokenUrl": self.oauth2_token_url,
            "clientId": self.oauth2_client_id,
            "clientSecret": self.oauth2_client_secret,
            "scope": self.oauth2_scope,
            "audience": self.oauth2_audience,
            "clientAuth": self.oauth2_client_auth,
            "params": params,
            "headers": pairs("--oauth2-header", &self.oauth2_header, ": ")?,
        }));
        let read = |file: &Option<PathBuf>| file.as_deref().map(read_text).transpose();
        let certificate = read(&self.client_certificate)?;
        let key = read(&self.client_key)?;
        let mut fields = given(json!({
            "oauth2": self.oauth2_token_url.map(|_| oauth2),
            "clientCertificate": certificate.map(|text| json!({"key": key.as_ref().unwrap_or(&text), "certificate": text})),
            "caCertificate": read(&self.ca_certificate)?,
        }));
        self.of_kinds.add_to(&mut fields)?;
        Ok(fields)
    }
}
