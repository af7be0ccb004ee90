//! The flags that say how requests are written, for `hooklog hooks` and `hooklog listen`.

use clap::{Args, builder::PossibleValuesParser};
use serde_json::{Map, Value, json};
use strum::VariantNames;

use super::remote::given;
use crate::model::profile::Profile;

#[derive(Args)]
pub struct DialectFlags {
    /// The receiver's dialect [default: standard]
    #[arg(long, value_parser = PossibleValuesParser::new(Profile::VARIANTS))]
    profile: Option<String>,

    /// The secret that the receiver holds [default: generated]
    #[arg(long)]
    secret: Option<String>,

    /// In place of the profile's body
    #[arg(long, value_parser = ["event", "data", "hubject", "openprovider"])]
    body: Option<String>,

    /// How the body is encoded [default: json]
    #[arg(long, value_parser = ["json", "form"])]
    content_type: Option<String>,

    /// How it is signed [default: hmac]
    #[arg(long, value_parser = ["hmac", "ed25519", "none"])]
    signing: Option<String>,

    /// In place of the profile's signature header
    #[arg(long, value_name = "NAME")]
    signature_header: Option<String>,

    /// In place of sha256=
    #[arg(long, value_name = "TEXT")]
    signature_prefix: Option<String>,

    /// An extra request header; may repeat
    #[arg(long = "header", value_name = "NAME: VALUE")]
    headers: Vec<String>,
}

impl DialectFlags {
    /// As fields of a hook.
    pub fn fields(self) -> anyhow::Result<Value> {
        let header =
            |text: &String| text.split_once(':').map(|(name, value)| (name.trim().into(), value.trim().into()));
        let headers: Option<Map<String, Value>> = self.headers.iter().map(header).collect();
        let headers = headers.ok_or_else(|| anyhow::anyhow!("write each --header as \"Name: value\""))?;
        Ok(given(json!({
            "profile": self.profile,
            "secret": self.secret,
            "body": self.body,
            "contentType": self.content_type,
            "signing": self.signing,
            "signatureHeader": self.signature_header,
            "signaturePrefix": self.signature_prefix,
            "headers": (!headers.is_empty()).then_some(headers),
        })))
    }
}
