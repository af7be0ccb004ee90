//! The body that creates or changes a hook, and the fields of it that depend on no other.

use std::collections::BTreeMap;

use serde::Deserialize;
use utoipa::ToSchema;

use super::moving::Move;
use crate::{
    destinations::{Aws, Credentials},
    model::{
        error::Result,
        event::pattern::Pattern,
        hook::{
            HookStatus, HookType, Method, Settings,
            content_type::ContentType,
            filter::Filter,
            identity::{ClientCertificate, OAuth2},
            order::{Batch, OrderBy},
            profile::{BodyShape, Profile, Signing},
            retry::{Decimal, RetryOn, SuccessOn},
            template::Template,
        },
        ids::{EventId, PublicId},
        metadata::Metadata,
        parse::{
            input::{Amendment, Object, ReadOnly, check_range, check_text, nullable, patch},
            pem,
        },
        time::Timestamp,
    },
};

/// The fields to set. `null` resets one. A new hook needs `eventTypes`, a `destination` unless it is a pull hook, and `aws` for SQS.
#[serde_with::apply(Option<Option<_>> => #[serde(default, deserialize_with = "nullable")])]
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct HookChange {
    name: Option<Option<String>>,
    /// Never changes.
    pub hook_type: Option<HookType>,
    /// `user:password@` becomes Basic authentication or a broker's login, and is never shown again. Nor is the path of a chat URL.
    pub(super) destination: Option<Option<String>>,
    pub(super) event_types: Option<Option<Vec<Pattern>>>,
    pub status: Option<Option<HookStatus>>,
    /// On creation: the event id to start after. The default is the log's end; 0 means all that is retained.
    pub start_after: Option<EventId>,
    include_suborgs: Option<Option<bool>>,
    pub filter: Option<Option<Filter>>,
    /// Changing it resets the next seven fields, unless they are sent too.
    pub(super) profile: Option<Option<Profile>>,
    pub(super) body: Option<Option<BodyShape>>,
    /// `json`, `form`, `text/plain`, or any JSON media type, which is sent as written.
    #[schema(value_type = Option<String>, example = "json")]
    pub(super) content_type: Option<Option<ContentType>>,
    /// The body: a JSON value whose strings are MiniJinja, over `event`, `data` and `deliveryId`. 16 KiB at most.
    #[schema(value_type = Option<Value>)]
    pub template: Option<Option<Template>>,
    pub(super) signing: Option<Option<Signing>>,
    pub(super) signature_header: Option<Option<String>>,
    pub(super) signature_prefix: Option<Option<String>>,
    #[schema(value_type = Option<RetryChange>)]
    pub(super) retry: Option<Option<Object<RetryChange>>>,
    /// On creation, or with a new `profile` or `signing`; `null` generates one. Otherwise rotate it.
    pub(super) secret: Option<Option<String>>,
    /// Extra request headers. A value of `***` keeps the stored one.
    headers: Option<Option<BTreeMap<String, String>>>,
    method: Option<Option<Method>>,
    success_on: Option<Option<SuccessOn>>,
    #[schema(value_type = Option<OAuth2>)]
    oauth2: Option<Option<Object<OAuth2>>>,
    #[schema(value_type = Option<ClientCertificate>)]
    client_certificate: Option<Option<Object<ClientCertificate>>>,
    /// Further trusted roots in PEM, for this hook alone.
    ca_certificate: Option<Option<String>>,
    #[schema(value_type = Option<Aws>)]
    aws: Option<Option<Object<Aws>>>,
    /// For `amqp`. Without it, messages go to the default exchange.
    exchange: Option<Option<String>>,
    /// For `amqp` and `nats`: the routing key or subject. Without it, each event's type.
    topic: Option<Option<String>>,
    /// 1 to 60: one deadline from name lookup to last byte.
    timeout_seconds: Option<Option<Decimal>>,
    verify_tls: Option<Option<bool>>,
    /// 1 to 256 requests in flight, over all nodes.
    max_concurrency: Option<Option<i64>>,
    /// Requests per second, over all nodes.
    rate_limit: Option<Option<Decimal>>,
    /// One at a time in id order; a failing event holds back later ones. It is the default for a FIFO queue.
    pub(super) ordered: Option<Option<bool>>,
    /// An entity's events go one after another, and different entities in parallel. Not with `ordered`.
    pub(super) order_by: Option<Option<OrderBy>>,
    /// Needs `orderBy`. An event is not sent if a later one with the same entity and type is already stored.
    pub(super) latest_only: Option<Option<bool>>,
    /// For a webhook with the `event` or `cloudevents` body: one request carries the events that are waiting.
    #[schema(value_type = Option<Batch>)]
    pub(super) batch: Option<Option<Object<Batch>>>,
    /// The version in which it gets events. `null` follows its org.
    api_version: Option<Option<String>>,
    metadata: Option<Option<Metadata>>,
    /// On creation: the hook's id and time of creation, if the caller has chosen them.
    #[serde(skip)]
    pub identity: Option<(PublicId, Timestamp)>,
    #[serde(skip)]
    pub amendment: Option<Amendment<Settings>>,
    #[serde(default, rename = "uid")]
    _uid: ReadOnly,
    #[serde(default, rename = "id")]
    _id: ReadOnly,
    #[serde(default, rename = "createdOn")]
    _created_on: ReadOnly,
    #[serde(default, rename = "health")]
    _health: ReadOnly,
    #[serde(default, rename = "publicKey")]
    _public_key: ReadOnly,
}

/// An omitted member takes the profile's value.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RetryChange {
    /// The seconds to wait before each retry. Fractions are allowed, and `[]` means no retries.
    #[schema(max_items = 100)]
    pub delays: Option<Vec<Decimal>>,
    pub on: Option<RetryOn>,
}

impl HookChange {
    pub(super) fn apply_credentials(&mut self, moving: &mut Move, credentials: &mut Credentials) -> Result<()> {
        // Every field is named, so that a new one cannot follow the hook to another origin unnoticed.
        let Credentials { headers, oauth2, client_certificate, aws, secret: _, previous: _, basic: _, secret_url: _ } =
            credentials;
        moving.apply_headers(self.headers.take(), headers)?;
        moving.apply_masked_credential(self.oauth2.take(), oauth2)?;
        moving.apply_masked_credential(self.client_certificate.take(), client_certificate)?;
        moving.apply_masked_credential(self.aws.take(), aws)
    }

    pub(super) fn apply_plain_fields(self, settings: &mut Settings) -> Result<()> {
        let defaults = Settings::default();
        if let Some(roots) = self.ca_certificate {
            settings.ca_certificate = roots.map(|roots| pem::without_keys("caCertificate", roots)).transpose()?;
        }
        patch(&mut settings.name, self.name.map(Some), None);
        check_text("name", settings.name.as_deref().unwrap_or_default(), 1024)?;
        patch(&mut settings.metadata, self.metadata, defaults.metadata);
        if let Some(amend) = self.amendment {
            amend(settings);
        }
        patch(&mut settings.include_suborgs, self.include_suborgs, defaults.include_suborgs);
        patch(&mut settings.filter, self.filter.map(Some), None);
        patch(&mut settings.api_version, self.api_version.map(Some), None);
        patch(&mut settings.method, self.method, defaults.method);
        patch(&mut settings.success_on, self.success_on, defaults.success_on);
        patch(&mut settings.verify_tls, self.verify_tls, defaults.verify_tls);
        patch(&mut settings.timeout_seconds, self.timeout_seconds, defaults.timeout_seconds);
        check_range("timeoutSeconds", settings.timeout_seconds.0, 1.0..=60.0)?;
        patch(&mut settings.rate_limit, self.rate_limit.map(Some), None);
        settings.rate_limit.map(|rate| check_range("rateLimit", rate.0, 0.001..=1e6)).transpose()?;
        if let Some(wanted) = self.max_concurrency {
            let wanted = wanted.map(|count| check_range("maxConcurrency", count, 1..=256)).transpose()?;
            settings.max_concurrency = wanted.map_or(defaults.max_concurrency, |count| count as usize);
        }
        // AMQP's name for the default exchange is empty.
        let exchange = self.exchange.map(|name| name.filter(|name| !name.is_empty()));
        // Their kind checks these.
        for (name, change) in [("exchange", exchange), ("topic", self.topic)] {
            match change {
                Some(Some(value)) => settings.of_kind.insert(name.into(), value),
                Some(None) => settings.of_kind.remove(name),
                None => continue,
            };
        }
        Ok(())
    }
}
