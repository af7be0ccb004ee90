//! The body that creates or changes a hook, and the rules for applying it.

use std::collections::BTreeMap;

use serde::Deserialize;
use utoipa::ToSchema;

use super::{
    destination::Destination,
    error::{Error, Result, Warning, quoted},
    filter::Filter,
    hook::{HookStatus, HookType, Settings},
    ids::EventId,
    input::{Object, ReadOnly, check_range, check_text, nullable, patch},
    pattern::Pattern,
    profile::{BodyShape, ContentType, Format, Profile, Signing},
    retry::{Decimal, MAX_DELAYS, RetryOn, RetryPolicy},
    secret::{self, Credentials, MASK, SigningMaterial},
};

const LONGEST_DELAY_SECONDS: f64 = 365.0 * 86_400.0;

/// An omitted member takes the profile's value.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RetryChange {
    /// Seconds before each further try; fractions are allowed, and `[]` means one try.
    #[schema(max_items = 100)]
    delays: Option<Vec<Decimal>>,
    on: Option<RetryOn>,
}

/// The fields to set. `null` resets one. A new hook needs `eventTypes`, and a webhook a `destination`.
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct HookChange {
    #[serde(default, deserialize_with = "nullable")]
    name: Option<Option<String>>,
    /// Never changes.
    pub hook_type: Option<HookType>,
    /// `user:password@` becomes Basic authentication and is never shown again.
    #[serde(default, deserialize_with = "nullable")]
    destination: Option<Option<String>>,
    #[serde(default, deserialize_with = "nullable")]
    event_types: Option<Option<Vec<Pattern>>>,
    #[serde(default, deserialize_with = "nullable")]
    pub status: Option<Option<HookStatus>>,
    /// On creation: the event id to start after. The default is the log's end; 0 means all that is retained.
    pub start_after: Option<EventId>,
    #[serde(default, deserialize_with = "nullable")]
    include_suborgs: Option<Option<bool>>,
    #[serde(default, deserialize_with = "nullable")]
    filter: Option<Option<Filter>>,
    /// Changing it resets the next six fields, unless they are sent too.
    #[serde(default, deserialize_with = "nullable")]
    profile: Option<Option<Profile>>,
    #[serde(default, deserialize_with = "nullable")]
    body: Option<Option<BodyShape>>,
    #[serde(default, deserialize_with = "nullable")]
    content_type: Option<Option<ContentType>>,
    #[serde(default, deserialize_with = "nullable")]
    signing: Option<Option<Signing>>,
    #[serde(default, deserialize_with = "nullable")]
    signature_header: Option<Option<String>>,
    #[serde(default, deserialize_with = "nullable")]
    signature_prefix: Option<Option<String>>,
    #[serde(default, deserialize_with = "nullable")]
    #[schema(value_type = Option<RetryChange>)]
    retry: Option<Option<Object<RetryChange>>>,
    /// On creation, or with a new `profile` or `signing`; `null` generates one. Otherwise rotate it.
    #[serde(default, deserialize_with = "nullable")]
    secret: Option<Option<String>>,
    /// Extra request headers. A value of `***` keeps the stored one.
    #[serde(default, deserialize_with = "nullable")]
    headers: Option<Option<BTreeMap<String, String>>>,
    /// 1 to 60: one deadline from name lookup to last byte.
    #[serde(default, deserialize_with = "nullable")]
    timeout_seconds: Option<Option<Decimal>>,
    #[serde(default, deserialize_with = "nullable")]
    verify_tls: Option<Option<bool>>,
    /// 1 to 256 requests in flight, over all nodes.
    #[serde(default, deserialize_with = "nullable")]
    max_concurrency: Option<Option<i64>>,
    /// Requests per second, over all nodes.
    #[serde(default, deserialize_with = "nullable")]
    rate_limit: Option<Option<Decimal>>,
    /// One at a time in id order; a failing event holds back later ones.
    #[serde(default, deserialize_with = "nullable")]
    ordered: Option<Option<bool>>,
    #[serde(default, rename = "id")]
    _id: ReadOnly,
    #[serde(default, rename = "createdOn")]
    _created_on: ReadOnly,
    #[serde(default, rename = "health")]
    _health: ReadOnly,
    #[serde(default, rename = "publicKey")]
    _public_key: ReadOnly,
}

impl HookChange {
    /// Applies the change to a hook's settings and credentials, which are the defaults for a new hook.
    pub fn apply(
        mut self,
        hook_type: HookType,
        settings: &mut Settings,
        credentials: &mut Credentials,
    ) -> Result<Vec<Warning>> {
        let key_kind = |format: &Format| (format.profile, format.signing);
        let former_key_kind = key_kind(&settings.format);
        self.apply_selection(settings)?;
        self.apply_pacing(settings)?;
        self.apply_format(&mut settings.format)?;
        self.apply_secret(&settings.format, key_kind(&settings.format) != former_key_kind, credentials)?;
        let warnings = self.apply_destination(hook_type, settings, credentials)?;
        check_headers(&settings.format, credentials)?;
        Ok(warnings)
    }

    fn apply_selection(&mut self, settings: &mut Settings) -> Result<()> {
        patch(&mut settings.name, self.name.take().map(Some), None);
        check_text("name", settings.name.as_deref().unwrap_or_default(), 1024)?;
        patch(&mut settings.include_suborgs, self.include_suborgs, false);
        patch(&mut settings.filter, self.filter.take().map(Some), None);
        if self.event_types.is_none() && settings.event_types.is_empty() {
            return Err(Error::missing("eventTypes"));
        }
        patch(&mut settings.event_types, self.event_types.take(), Vec::new());
        if !(1..=1000).contains(&settings.event_types.len()) {
            return Err(Error::invalid(
                "eventTypes",
                "`eventTypes` needs 1 to 1000 patterns; [\"*\"] selects every type",
            ));
        }
        Ok(())
    }

    fn apply_pacing(&self, settings: &mut Settings) -> Result<()> {
        let defaults = Settings::default();
        patch(&mut settings.ordered, self.ordered, defaults.ordered);
        patch(&mut settings.verify_tls, self.verify_tls, defaults.verify_tls);
        patch(&mut settings.timeout_seconds, self.timeout_seconds, defaults.timeout_seconds);
        check_range("timeoutSeconds", settings.timeout_seconds.0, 1.0..=60.0)?;
        patch(&mut settings.rate_limit, self.rate_limit.map(Some), None);
        settings.rate_limit.map(|rate| check_range("rateLimit", rate.0, 0.001..=1e6)).transpose()?;
        if let Some(wanted) = self.max_concurrency {
            let wanted = wanted.map(|count| check_range("maxConcurrency", count, 1..=256)).transpose()?;
            settings.max_concurrency = wanted.map_or(defaults.max_concurrency, |count| count as usize);
        }
        Ok(())
    }

    fn apply_format(&mut self, format: &mut Format) -> Result<()> {
        let defaults = Format::of(self.profile.map_or(format.profile, Option::unwrap_or_default));
        if defaults.profile != format.profile {
            *format = defaults.clone();
        }
        let takes_prefix = defaults.signature_prefix.is_some();
        patch(&mut format.body, self.body, defaults.body);
        patch(&mut format.content_type, self.content_type, defaults.content_type);
        patch(&mut format.signing, self.signing, defaults.signing);
        patch(&mut format.signature_header, self.signature_header.take(), defaults.signature_header);
        let prefix = self.signature_prefix.take().map(|prefix| prefix.map(Some));
        patch(&mut format.signature_prefix, prefix, defaults.signature_prefix);
        if let Some(change) = self.retry.take() {
            format.retry = retry_policy(change.map(|Object(change)| change), defaults.retry)?;
        }

        if format.signing == Signing::Ed25519 && format.profile != Profile::Standard {
            return Err(Error::invalid("signing", "ed25519 works with the standard profile only"));
        }
        check_header_name("signatureHeader", &format.signature_header, format)?;
        match &format.signature_prefix {
            Some(_) if !takes_prefix => {
                let message = format!("the {} profile's signature has no prefix to replace; send null", format.profile);
                Err(Error::invalid("signaturePrefix", message))
            }
            Some(prefix) if prefix.len() > 64 || !prefix.bytes().all(|byte| matches!(byte, b' '..=b'~')) => {
                Err(Error::invalid("signaturePrefix", "a prefix is at most 64 printable ASCII characters"))
            }
            _ => Ok(()),
        }
    }

    fn apply_secret(&mut self, format: &Format, key_kind_changed: bool, credentials: &mut Credentials) -> Result<()> {
        let is_new = credentials.secret.is_empty();
        let sent = self.secret.take().filter(|sent| is_new || sent.as_ref() != Some(&credentials.secret));
        if sent.is_some() && !is_new && !key_kind_changed {
            return Err(Error::invalid(
                "secret",
                "a secret changes only by rotation: POST to the hook's /rotateSecret",
            ));
        }
        if sent.is_some() || is_new {
            credentials.secret = secret::choose(sent.flatten().as_deref(), format)?;
            credentials.previous.clear();
        }
        credentials.previous.retain(|(old, _)| SigningMaterial::of(old, format).is_ok());
        SigningMaterial::of(&credentials.secret, format).map(drop)
    }

    /// Headers are set here too, because they must not follow a hook to another origin.
    fn apply_destination(
        self,
        hook_type: HookType,
        settings: &mut Settings,
        credentials: &mut Credentials,
    ) -> Result<Vec<Warning>> {
        let parse = |text: &str| Destination::parse(text).map_err(|fault| Error::invalid("destination", fault));
        let former = settings.destination.as_deref().map(parse).transpose()?;
        let destination = match self.destination {
            Some(sent) => sent.as_deref().map(parse).transpose()?,
            None => former.clone(),
        };
        match (hook_type, &destination) {
            (HookType::Webhook, None) => return Err(Error::missing("destination")),
            (HookType::Pull, Some(_)) => return Err(Error::invalid("destination", "a pull hook has no destination")),
            _ => {}
        }
        let moved = former.zip(destination.as_ref()).is_some_and(|(former, new)| former.origin != new.origin);

        let mut dropped = Vec::new();
        match destination.as_ref().and_then(|destination| destination.basic.clone()) {
            Some(sent) => credentials.basic = sent,
            None if moved => dropped.extend(credentials.basic.take().map(|_| "the password".to_owned())),
            None => {}
        }
        settings.destination = destination.map(|destination| destination.shown);

        let stored = std::mem::take(&mut credentials.headers);
        let all_kept = || stored.keys().map(|name| (name.clone(), MASK.to_owned())).collect();
        for (name, value) in self.headers.map_or_else(all_kept, Option::unwrap_or_default) {
            let kept = stored.iter().find(|(known, _)| known.eq_ignore_ascii_case(&name)).map(|(_, value)| value);
            match kept {
                _ if value != MASK => credentials.headers.extend([(name, value.trim_matches([' ', '\t']).to_owned())]),
                Some(_) if moved => dropped.push(format!("the header {name}")),
                Some(kept) => credentials.headers.extend([(name, kept.clone())]),
                None => {
                    return Err(Error::invalid("headers", format!("{} has no stored value to keep", quoted(&name))));
                }
            }
        }
        let message =
            format!("the destination has a new origin, so this was dropped: {}; send it again", dropped.join(", "));
        Ok((!dropped.is_empty()).then_some(Warning { code: "credentials_dropped", message }).into_iter().collect())
    }
}

fn retry_policy(change: Option<RetryChange>, defaults: RetryPolicy) -> Result<RetryPolicy> {
    let Some(RetryChange { delays, on }) = change else { return Ok(defaults) };
    let delays = delays.unwrap_or(defaults.delays);
    if delays.len() > MAX_DELAYS {
        return Err(Error::invalid(
            "retry.delays",
            format!("there are {} delays; the limit is {MAX_DELAYS}", delays.len()),
        ));
    }
    for delay in &delays {
        check_range("retry.delays", delay.0, 0.0..=LONGEST_DELAY_SECONDS)?;
    }
    Ok(RetryPolicy { delays, on: on.unwrap_or(defaults.on) })
}

fn check_header_name(param: &str, name: &str, format: &Format) -> Result<()> {
    let is_token = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    if !(1..=128).contains(&name.len()) || !name.bytes().all(is_token) {
        return Err(Error::invalid(param, format!("{} is not a header name; write it like X-Api-Key", quoted(name))));
    }
    if format.sets_header(name) {
        return Err(Error::invalid(param, format!("the sender sets {name} itself; choose another name")));
    }
    Ok(())
}

fn check_headers(format: &Format, credentials: &Credentials) -> Result<()> {
    let refuse = |message: String| Err(Error::invalid("headers", message));
    let mut taken = format.signature_headers();
    if credentials.basic.is_some() {
        if format.signature_header.eq_ignore_ascii_case("authorization") {
            return Err(Error::invalid("signatureHeader", "Authorization already carries the destination's password"));
        }
        taken.push("authorization");
    }
    if credentials.headers.len() > 32 {
        return refuse("a hook has at most 32 headers".into());
    }
    for (name, value) in &credentials.headers {
        check_header_name("headers", name, format)?;
        if taken.iter().any(|other| other.eq_ignore_ascii_case(name)) {
            return refuse(format!("{name} is already set: by the signature, the URL's password or another entry"));
        }
        if value.len() > 8192 || value.contains(|c: char| c.is_control() && c != '\t') {
            return refuse(format!(
                "the value of {name} is over 8192 bytes, or holds a line break or control character"
            ));
        }
        taken.push(name);
    }
    Ok(())
}
