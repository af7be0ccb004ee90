//! Which storage format a hook needs, and how it is hidden from nodes that are too old for it.

use crate::{
    destinations::Credentials,
    model::{
        hook::{
            Method, Settings,
            content_type::ContentType,
            filter::Filter,
            profile::{BodyShape, Format, Profile},
            retry::SuccessOn,
        },
        ids::StorageFormat,
    },
};

/// A node of format 1 does not know a type with this suffix, and so leaves the hook alone.
const FORMAT_2_SUFFIX: &str = ".2";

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
        name: _,
        destination: _,
        include_suborgs: _,
        timeout_seconds: _,
        verify_tls: _,
        max_concurrency: _,
        rate_limit: _,
        ordered: _,
    } = settings;
    let Credentials { secret_url, oauth2, client_certificate, aws, secret: _, previous: _, headers: _, basic: _ } =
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
    StorageFormat(if uses_format_2.contains(&true) { 2 } else { 1 })
}

/// The value of the column `hook_type`.
pub fn stored_hook_type(name: &str, format: StorageFormat) -> String {
    format!("{name}{}", if format >= StorageFormat(2) { FORMAT_2_SUFFIX } else { "" })
}

/// Splits the column `hook_type` into the type's name and the format that the hook needs.
pub fn parse_stored_hook_type(stored: &str) -> (&str, StorageFormat) {
    stored.strip_suffix(FORMAT_2_SUFFIX).map_or((stored, StorageFormat(1)), |name| (name, StorageFormat(2)))
}
