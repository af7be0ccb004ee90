//! A kind of destination. The validation, the console's form and the command line's flags are built from it.

use std::sync::Arc;

use super::{credentials::Credentials, output::Output};
use crate::model::{
    error::{Error, Result},
    hook::{
        HookType, Method, Settings,
        kind::Protocol,
        profile::{Profile, Signing},
        retry::SuccessOn,
    },
    ids::PublicId,
};

/// The memory that is counted for a broker's connection: the library's buffers, and for AMQP a thread.
const BROKER_CONNECTION_BYTES: usize = 128 << 10;

/// The id is the one that the hook's messages carry.
pub type NewOutput = fn(PublicId, &Settings, &Credentials) -> Result<Arc<dyn Output>>;

pub struct Kind {
    /// The `hookType` and, optionally, the `profile` that select this kind in the API.
    pub hook_type: HookType,
    pub profile: Option<Profile>,
    /// The name in the console's choice of destinations, and above this kind's flags in `--help`.
    pub label: &'static str,
    /// The name in the list of hooks. Without one, the profile is shown.
    pub short_label: Option<&'static str>,
    /// The name in error messages, such as "a queue".
    pub noun: &'static str,
    /// `None` if this kind sends nothing.
    pub url: Option<UrlField>,
    /// Fields that other kinds refuse. On the command line, the flag of the first one chooses this kind, unless it is a
    /// broker, which its URL chooses.
    pub own_fields: &'static [Field],
    /// The groups of shared fields that its form offers.
    pub sections: &'static [Section],
    /// Whether its messages carry a signature that the customer's own code verifies.
    pub is_signed: bool,
    /// Whether a hook with this URL is `ordered` unless it says otherwise.
    pub is_ordered: fn(&str) -> bool,
    /// Its own rules for a hook that is being saved.
    pub rules: fn(&Settings, &Credentials) -> Result<()>,
    pub new_output: NewOutput,
}

/// Describes the field `destination`.
pub struct UrlField {
    pub protocol: Protocol,
    pub label: &'static str,
    pub placeholder: &'static str,
    pub hint: &'static str,
    /// The URL's path is the receiver's only protection, so it is never shown again.
    pub is_secret: bool,
}

/// A field of text. It is stored in `Settings::of_kind`, unless it is a member of one of the `Credentials`.
pub struct Field {
    /// The name in the API. A member of an object is written with a dot.
    pub name: &'static str,
    pub label: &'static str,
    pub placeholder: &'static str,
    pub flag: &'static str,
    pub value_name: &'static str,
    pub help: &'static str,
    /// The field is write-only, and its flag can come from the environment.
    pub is_secret: bool,
}

impl Field {
    pub fn value_in<'a>(&self, settings: &'a Settings) -> Option<&'a str> {
        settings.of_kind.get(self.name).map(String::as_str)
    }
}

pub enum Section {
    /// The profile, the body and the signature.
    Format,
    Template(TemplateHelp),
    /// Retries, concurrency, rate and order.
    Pace {
        default_rate: &'static str,
        note_on_order: &'static str,
    },
    HeadersAndTls,
    Tls,
    AccessToken,
}

pub struct TemplateHelp {
    pub title: &'static str,
    pub placeholder: &'static str,
    pub hint: &'static str,
    /// `body` and `contentType` are offered beside the template.
    pub offers_body: bool,
}

impl Section {
    pub const MESSAGE: Self =
        Self::Template(TemplateHelp { title: "Message", offers_body: true, ..TemplateHelp::JSON });
    pub const DEFAULT_PACE: Self = Self::Pace { default_rate: "No limit", note_on_order: "" };
}

impl TemplateHelp {
    pub const JSON: Self = Self {
        title: "Your own body",
        placeholder: r#"{"id": "{{ data.id }}", "text": "Paid by {{ data.customer.name }}"}"#,
        hint: "In place of the usual body. Write JSON, and put a value of the event into it with `{{ data.id }}` or `{{ event.type }}`.",
        offers_body: false,
    };
}

impl Kind {
    pub fn is(&self, other: &Self) -> bool {
        self.hook_type == other.hook_type && self.profile == other.profile
    }

    pub fn output(&self, hook: PublicId, settings: &Settings, credentials: &Credentials) -> Result<Arc<dyn Output>> {
        (self.new_output)(hook, settings, credentials)
    }

    /// The top-level API names of this kind's own fields, such as `aws` for `aws.region`.
    pub fn own_api_fields(&self) -> impl Iterator<Item = &'static str> {
        self.own_fields.iter().filter_map(|field| field.name.split('.').next())
    }

    pub fn protocol(&self) -> Protocol {
        self.url.as_ref().map_or(Protocol::Http, |url| url.protocol)
    }

    pub fn is_broker(&self) -> bool {
        self.protocol() != Protocol::Http
    }

    /// The memory that is counted for a hook's connection, beside that of each request.
    pub fn connection_bytes(&self) -> usize {
        if self.is_broker() { BROKER_CONNECTION_BYTES } else { 0 }
    }

    pub fn has_secret_url(&self) -> bool {
        self.url.as_ref().is_some_and(|url| url.is_secret)
    }

    pub fn owns(&self, api_field: &str) -> bool {
        self.own_api_fields().any(|name| name == api_field)
    }

    pub(super) fn refuse_webhook_fields(&self, settings: &Settings, credentials: &Credentials) -> Result<()> {
        let for_webhooks = [
            ("signing", settings.format.signing != Signing::None),
            ("method", settings.method != Method::default()),
            ("successOn", settings.success_on != SuccessOn::default()),
            ("headers", !credentials.headers.is_empty()),
            ("oauth2", credentials.oauth2.is_some()),
        ];
        for_webhooks.into_iter().find(|(_, is_set)| *is_set).map_or(Ok(()), |(field, _)| Err(self.refusal_of(field)))
    }

    pub(super) fn refusal_of(&self, field: &str) -> Error {
        Error::invalid(field, format!("this `{field}` is for webhooks, not for {}; leave it out", self.noun))
    }
}
