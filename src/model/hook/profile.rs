//! A profile is the body, headers and signature that one kind of receiver expects. To add one, add a row to
//! `Profile::spec`.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    content_type::ContentType,
    retry::{Decimal, RetryOn, RetryPolicy, StatusRule},
};

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    ToSchema,
    strum::Display,
    strum::EnumString,
    strum::VariantNames,
    strum::EnumIter,
    strum::IntoStaticStr,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Profile {
    #[default]
    Standard,
    Stripe,
    Github,
    Certn,
    Hostbill,
    Hubject,
    Openprovider,
    Svix,
    Cloudevents,
    Slack,
    Discord,
    Teams,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum BodyShape {
    Event,
    Data,
    Hubject,
    Openprovider,
    Cloudevents,
    Slack,
    Discord,
    Teams,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Signing {
    #[default]
    Hmac,
    None,
    Ed25519,
}

/// What is signed, and how the signature is written. `H` is the HMAC, `T` the timestamp and `B` the body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    /// `v1,base64(H(id.T.B))` for each live secret.
    StandardWebhooks,
    /// `t=T`, then `,v1=hex(H(T.B))` for each live secret.
    Timestamped,
    /// A prefix, then `hex(H(B))`.
    Body,
    /// A prefix, then `hex(H(TB))`.
    TimeAndBody,
}

impl Scheme {
    /// The default prefix of the signature. `None` if the scheme has no prefix.
    pub fn prefix(self) -> Option<&'static str> {
        match self {
            Self::StandardWebhooks | Self::Timestamped => None,
            Self::Body => Some("sha256="),
            Self::TimeAndBody => Some(""),
        }
    }

    pub fn covers_an_id(self) -> bool {
        self == Self::StandardWebhooks
    }

    pub fn carries_several_signatures(self) -> bool {
        self.prefix().is_none()
    }
}

/// What a header contains.
#[derive(Clone, Copy, Debug)]
pub enum HeaderContent {
    Fixed(&'static str),
    HookId,
    Org,
    EventId,
    /// Only a batch has it.
    EventCount,
    EventType,
    EntityId,
    /// Of a batch, it is the batch's own id.
    DeliveryId,
    /// The delivery's id, or the message's at an endpoint of Svix's API.
    SignedId,
    AttemptNumber,
    UnixTime,
}

pub const USER_AGENT: &str = concat!("hooklog/", env!("CARGO_PKG_VERSION"));

pub const COMMON_HEADERS: &[(&str, HeaderContent)] = &[
    ("User-Agent", HeaderContent::Fixed(USER_AGENT)),
    ("Hooklog-Hook-Id", HeaderContent::HookId),
    ("Hooklog-Org", HeaderContent::Org),
    ("Hooklog-Event-Id", HeaderContent::EventId),
    (EVENT_TYPE_HEADER, HeaderContent::EventType),
    ("Hooklog-Event-Count", HeaderContent::EventCount),
    (DELIVERY_HEADER, HeaderContent::DeliveryId),
    ("Hooklog-Attempt", HeaderContent::AttemptNumber),
];

pub const EVENT_TYPE_HEADER: &str = "Hooklog-Event-Type";
pub const DELIVERY_HEADER: &str = "Hooklog-Delivery";
pub const DELIVERY_SIGNATURE_HEADER: &str = "Hooklog-Delivery-Signature";

pub struct ProfileSpec {
    pub body: BodyShape,
    pub signing: Signing,
    pub scheme: Scheme,
    pub signature_headers: &'static [&'static str],
    pub headers: &'static [(&'static str, HeaderContent)],
    /// The statuses that fail the hook at once.
    pub gone: &'static [u16],
    pub requests_per_second: Option<f64>,
    delays: &'static [u32],
    /// `None` retries any failure.
    retry_on: Option<&'static [StatusRule]>,
}

const STANDARD: ProfileSpec = ProfileSpec {
    body: BodyShape::Event,
    signing: Signing::Hmac,
    scheme: Scheme::StandardWebhooks,
    signature_headers: &["webhook-signature"],
    headers: &[("webhook-id", HeaderContent::DeliveryId), ("webhook-timestamp", HeaderContent::UnixTime)],
    gone: &[410],
    requests_per_second: None,
    delays: &[9, 27, 81, 243, 729, 2187, 6561, 19683, 59049],
    retry_on: None,
};

/// The defaults for profiles that have a signature scheme of their own.
const OTHER: ProfileSpec = ProfileSpec { headers: &[], gone: &[], ..STANDARD };
const CHAT: ProfileSpec = ProfileSpec { signing: Signing::None, gone: &[404, 410], ..OTHER };

impl Profile {
    pub fn spec(self) -> &'static ProfileSpec {
        use StatusRule::{Class, Exactly};
        match self {
            Self::Standard => &STANDARD,
            Self::Stripe => {
                &ProfileSpec { scheme: Scheme::Timestamped, signature_headers: &["Stripe-Signature"], ..OTHER }
            }
            Self::Github => &ProfileSpec {
                body: BodyShape::Data,
                scheme: Scheme::Body,
                signature_headers: &["X-Hub-Signature-256"],
                headers: &[
                    ("X-GitHub-Event", HeaderContent::EventType),
                    ("X-GitHub-Delivery", HeaderContent::DeliveryId),
                ],
                ..OTHER
            },
            Self::Certn => &ProfileSpec {
                body: BodyShape::Data,
                scheme: Scheme::Timestamped,
                signature_headers: &["Certn-Signature"],
                delays: &[30, 120, 480],
                retry_on: Some(&[Exactly(408), Exactly(500), Exactly(502), Exactly(503), Exactly(504)]),
                ..OTHER
            },
            Self::Hostbill => &ProfileSpec {
                body: BodyShape::Data,
                scheme: Scheme::TimeAndBody,
                signature_headers: &["HB-Signature"],
                headers: &[
                    ("HB-Hook", HeaderContent::HookId),
                    ("HB-Event", HeaderContent::EventType),
                    ("HB-Timestamp", HeaderContent::UnixTime),
                ],
                ..OTHER
            },
            Self::Hubject => &ProfileSpec {
                body: BodyShape::Hubject,
                scheme: Scheme::Body,
                signature_headers: &["X-Hubject-Signature", "X-Operator-Signature"],
                delays: &[3600; 3],
                retry_on: Some(&[Class(5)]),
                ..OTHER
            },
            Self::Openprovider => &ProfileSpec {
                body: BodyShape::Openprovider,
                scheme: Scheme::Body,
                signature_headers: &["Signature"],
                headers: &[
                    ("Version", HeaderContent::Fixed("1.0.0")),
                    ("Delivery", HeaderContent::DeliveryId),
                    ("Event", HeaderContent::EventType),
                    ("Entity-Id", HeaderContent::EntityId),
                ],
                delays: &[3600; 72],
                ..OTHER
            },
            Self::Svix => &ProfileSpec {
                body: BodyShape::Data,
                signature_headers: &["webhook-signature", "svix-signature"],
                headers: &[
                    ("webhook-id", HeaderContent::SignedId),
                    ("webhook-timestamp", HeaderContent::UnixTime),
                    ("svix-id", HeaderContent::SignedId),
                    ("svix-timestamp", HeaderContent::UnixTime),
                ],
                delays: &[5, 300, 1800, 7200, 18_000, 36_000, 36_000],
                ..STANDARD
            },
            Self::Cloudevents => &ProfileSpec { body: BodyShape::Cloudevents, ..STANDARD },
            Self::Slack => &ProfileSpec { body: BodyShape::Slack, requests_per_second: Some(1.0), ..CHAT },
            Self::Discord => &ProfileSpec { body: BodyShape::Discord, requests_per_second: Some(0.5), ..CHAT },
            // A workflow accepts more, but its bot may post only 25 messages in 5 minutes, and drops the rest unseen.
            Self::Teams => &ProfileSpec { body: BodyShape::Teams, requests_per_second: Some(0.08), ..CHAT },
        }
    }

    pub fn retry(self) -> RetryPolicy {
        let spec = self.spec();
        RetryPolicy {
            delays: spec.delays.iter().map(|&seconds| Decimal(seconds.into())).collect(),
            on: RetryOn(spec.retry_on.map(<[_]>::to_vec)),
        }
    }
}

/// A profile with a hook's overrides.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Format {
    pub profile: Profile,
    pub body: BodyShape,
    /// `json`, `form`, `text/plain`, or any JSON media type, which is sent as written.
    #[schema(value_type = String)]
    pub content_type: ContentType,
    pub signing: Signing,
    pub signature_header: String,
    pub signature_prefix: Option<String>,
    pub retry: RetryPolicy,
}

impl Format {
    pub fn of(profile: Profile) -> Self {
        let spec = profile.spec();
        Self {
            profile,
            body: spec.body,
            content_type: match profile {
                Profile::Cloudevents => ContentType::OtherJson("application/cloudevents+json".into()),
                _ => ContentType::Json,
            },
            signing: spec.signing,
            signature_header: spec.signature_headers[0].into(),
            signature_prefix: spec.scheme.prefix().map(Into::into),
            retry: profile.retry(),
        }
    }

    /// The profile's signature headers, unless the hook names a different one.
    pub fn signature_headers(&self) -> Vec<&str> {
        let own = self.profile.spec().signature_headers;
        if own[0].eq_ignore_ascii_case(&self.signature_header) { own.to_vec() } else { vec![&self.signature_header] }
    }

    /// Whether hooklog sets this header itself. The signature header is not included.
    pub fn sets_header(&self, name: &str) -> bool {
        const TRANSPORT: [&str; 12] = [
            "host",
            "content-type",
            "content-length",
            "content-encoding",
            "transfer-encoding",
            "connection",
            "keep-alive",
            "proxy-connection",
            "expect",
            "te",
            "trailer",
            "upgrade",
        ];
        let names = COMMON_HEADERS.iter().chain(self.profile.spec().headers).map(|(name, _)| *name);
        names.chain([DELIVERY_SIGNATURE_HEADER]).chain(TRANSPORT).any(|own| own.eq_ignore_ascii_case(name))
    }
}
