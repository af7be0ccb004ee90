//! The key that signs requests to SQS. It does not implement `Debug`, so it cannot reach a log by accident.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::model::{
    error::{Error, Result},
    hook::{
        identity::{MaskedCredential, kept, line, optional_line},
        secret::MASK,
    },
    parse::server_url::Origin,
};

#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schema(as = AwsCredentials)]
pub struct Aws {
    pub access_key_id: String,
    /// Shown as `***`. Sending `***` back keeps the stored value.
    pub secret_access_key: String,
    /// Shown as `***`. Sending `***` back keeps the stored value.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub session_token: Option<String>,
    /// By default the one in the queue's URL, or else `us-east-1`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub region: Option<String>,
}

impl Aws {
    pub fn region_for<'a>(&'a self, queue: &'a Origin) -> &'a str {
        let in_host = || {
            let url::Host::Domain(host) = &queue.host else { return None };
            let labels: Vec<&str> = host.split('.').collect();
            labels.windows(2).find_map(|pair| match pair {
                ["sqs" | "sqs-fips", region] | [region, "queue"] => Some(*region).filter(|name| name.contains('-')),
                _ => None,
            })
        };
        self.region.as_deref().or_else(in_host).unwrap_or("us-east-1")
    }
}

impl MaskedCredential for Aws {
    const FIELD: &'static str = "aws";
    const NOUN: &'static str = "the key's secrets";
    const IS_REQUIRED: bool = true;

    fn masked(&self) -> Self {
        let session_token = self.session_token.as_ref().map(|_| MASK.into());
        Self { secret_access_key: MASK.into(), session_token, ..self.clone() }
    }

    fn is_masked(&self) -> bool {
        self.secret_access_key.trim() == MASK || self.session_token.as_deref().map(str::trim) == Some(MASK)
    }

    fn checked(self, stored: Option<&Self>) -> Result<Self> {
        let secret = kept("secretAccessKey", &self.secret_access_key, stored.map(|stored| &stored.secret_access_key))?;
        let stored_token = stored.and_then(|stored| stored.session_token.as_ref());
        let token = self.session_token.as_deref().map(|token| kept("sessionToken", token, stored_token)).transpose()?;
        let checked = Self {
            access_key_id: line("accessKeyId", &self.access_key_id, 256)?,
            secret_access_key: line("secretAccessKey", secret, 1024)?,
            session_token: optional_line("sessionToken", token, 8192)?,
            region: optional_line("region", self.region.as_deref(), 64)?,
        };
        let in_headers = [
            ("accessKeyId", Some(&checked.access_key_id)),
            ("sessionToken", checked.session_token.as_ref()),
            ("region", checked.region.as_ref()),
        ];
        for (param, text) in in_headers {
            if text.is_some_and(|text| !text.bytes().all(|byte| byte.is_ascii_graphic())) {
                return Err(Error::invalid(param, format!("`{param}` holds a space or a character beyond ASCII")));
            }
        }
        Ok(checked)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::parse::server_url::ServerUrl;

    #[test]
    fn the_region_comes_from_each_kind_of_queue_url() {
        let aws = Aws { access_key_id: "a".into(), secret_access_key: "b".into(), session_token: None, region: None };
        for (host, region) in [
            ("sqs.eu-west-1.amazonaws.com", "eu-west-1"),
            ("sqs-fips.us-gov-west-1.amazonaws.com", "us-gov-west-1"),
            ("sqs.cn-north-1.amazonaws.com.cn", "cn-north-1"),
            ("vpce-1a-2b.sqs.ap-south-1.vpce.amazonaws.com", "ap-south-1"),
            ("eu-central-1.queue.amazonaws.com", "eu-central-1"),
            ("queue.amazonaws.com", "us-east-1"),
            ("sqs.example.test", "us-east-1"),
            ("127.0.0.1:9324", "us-east-1"),
        ] {
            let origin = ServerUrl::http(&format!("https://{host}/1/orders")).unwrap().origin;
            assert_eq!(aws.region_for(&origin), region);
        }
    }
}
