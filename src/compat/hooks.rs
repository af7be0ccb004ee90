//! Which storage format a hook needs, and how it is hidden from nodes that are too old for it.

use super::CURRENT_FORMAT;
use crate::{
    destinations::{Credentials, Kind},
    model::{
        hook::{
            Method, Settings,
            content_type::ContentType,
            filter::Filter,
            profile::{BodyShape, Format, Profile},
            retry::SuccessOn,
            secret::SigningMaterial,
        },
        ids::StorageFormat,
    },
    template,
};

const FILTERS_OF_FORMAT_3: [&str; 4] = ["date", "b64encode", "b64decode", "sha256"];

/// The oldest format whose nodes send this hook correctly. An older node would ignore a part of it.
pub fn format_for_hook(settings: &Settings, credentials: &Credentials) -> StorageFormat {
    use Profile::{Certn, Github, Hostbill, Hubject, Openprovider, Standard, Stripe};
    // Every field is named, so that a new one cannot be forgotten. Format 1 knows those with `_`.
    let Settings {
        event_types,
        filter,
        format: Format { profile, body, content_type, signing: _, signature_header: _, signature_prefix: _, retry: _ },
        template,
        method,
        success_on,
        ca_certificate,
        metadata,
        svix,
        destination,
        exchange,
        topic,
        name: _,
        include_suborgs: _,
        timeout_seconds: _,
        verify_tls: _,
        max_concurrency: _,
        rate_limit: _,
        ordered: _,
    } = settings;
    let Credentials { secret_url, oauth2, client_certificate, aws, secret, previous, headers: _, basic: _ } =
        credentials;
    let uses_format_2 = [
        !matches!(profile, Standard | Stripe | Github | Certn | Hostbill | Hubject | Openprovider),
        !matches!(body, BodyShape::Event | BodyShape::Data | BodyShape::Hubject | BodyShape::Openprovider),
        !matches!(content_type, ContentType::Json | ContentType::Form),
        template.is_some() || ca_certificate.is_some(),
        *method != Method::Post || *success_on != SuccessOn::default(),
        filter.as_ref().is_some_and(Filter::has_wildcard),
        event_types.iter().any(|pattern| pattern.as_str().contains('/')),
        secret_url.is_some() || oauth2.is_some() || client_certificate.is_some() || aws.is_some(),
    ];
    let template = template.as_ref().and_then(|template| template::usage(template).ok()).unwrap_or_default();
    let mut secrets = previous.iter().map(|(secret, _)| secret).chain([secret]);
    let uses_format_3 = [
        destination.as_deref().and_then(Kind::broker_at).is_some() || exchange.is_some() || topic.is_some(),
        !metadata.is_empty() || svix.is_some(),
        *profile == Profile::Svix && secrets.any(|secret| is_long_key(secret, &settings.format)),
        filter.as_ref().is_some_and(|filter| filter.may_mention("/channels")),
        template.has_list_loop || FILTERS_OF_FORMAT_3.iter().any(|filter| template.filters.contains(*filter)),
        oauth2.as_ref().is_some_and(|grant| !grant.params.is_empty() || !grant.headers.is_empty()),
    ];
    if uses_format_3.contains(&true) {
        StorageFormat(3)
    } else if uses_format_2.contains(&true) {
        StorageFormat(2)
    } else {
        StorageFormat(1)
    }
}

fn is_long_key(secret: &str, format: &Format) -> bool {
    matches!(SigningMaterial::of(secret, format), Ok(SigningMaterial::Hmac(key)) if key.len() > 64)
}

/// The value of the column `hook_type`, such as `webhook.3`. A node does not know a type with the suffix of a later
/// format, and so sends nothing for that hook.
pub fn stored_hook_type(name: &str, format: StorageFormat) -> String {
    if format > StorageFormat(1) { format!("{name}.{}", format.0) } else { name.into() }
}

/// Splits the column `hook_type` into the type's name and the format that the hook needs. The suffix of a later format
/// stays in the name, which is then unknown.
pub fn parse_stored_hook_type(stored: &str) -> (&str, StorageFormat) {
    let split = stored.split_once('.').and_then(|(name, format)| Some((name, StorageFormat(format.parse().ok()?))));
    split.filter(|(_, format)| *format <= CURRENT_FORMAT).unwrap_or((stored, StorageFormat(1)))
}
