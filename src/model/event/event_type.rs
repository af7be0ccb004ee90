//! Event types.

use serde::Serialize;
use serde_json::{Value, value::RawValue};
use utoipa::ToSchema;

use super::{
    pattern::Pattern,
    version::{self, AddedOn, Version},
};
use crate::model::svix::SvixTypeFields;

pub const TEST: &str = "test";
pub const CT_ENTRY: &str = "ct.entry";
pub const HOOK_FAILED: &str = "hooklog.hook.failed";
pub const DELIVERY_FAILED: &str = "hooklog.delivery.failed";
pub const HOOK_FAILING: &str = "hooklog.hook.failing";
pub const HOOK_RECOVERED: &str = "hooklog.hook.recovered";
pub const AUDIT: &str = "hooklog.audit";

/// Wildcard patterns do not enable these types, because a pattern that was written before they existed did not mean
/// them.
const BY_NAME_ONLY: [&str; 3] = [AUDIT, HOOK_FAILING, HOOK_RECOVERED];

const BUILT_IN: [(&str, &str); 7] = [
    (TEST, "For trying things out. Always enabled."),
    (CT_ENTRY, "A Certificate Transparency log shows a certificate for one of the org's domains."),
    (HOOK_FAILING, "Every attempt on a hook has been failing for a while."),
    (HOOK_RECOVERED, "A hook that was failing, or had failed, delivers again."),
    (HOOK_FAILED, "A hook has failed, and nothing more is pushed to it."),
    (DELIVERY_FAILED, "A delivery has run out of retries."),
    (AUDIT, "The org, or one of its keys or hooks, was changed; a secret was read; or events were erased."),
];

#[derive(Clone, Debug, Default, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct EventType {
    pub name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    /// The name of its newest version. Without `versions`, it is the `apiVersion` of events that name none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub api_version: Option<String>,
    /// The JSON Schema that `data` must satisfy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub schema: Option<Value>,
    /// Kept token for token.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Value>)]
    pub example: Option<Box<RawValue>>,
    /// Its older versions.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub versions: Vec<Version>,
    #[serde(skip)]
    pub added_on: AddedOn,
    pub built_in: bool,
    #[serde(skip)]
    pub svix: Option<SvixTypeFields>,
}

/// One version of a type, which may be its newest.
#[derive(Clone, Copy)]
pub struct TypeShape<'a> {
    pub api_version: Option<&'a str>,
    pub schema: Option<&'a Value>,
    /// `None` for the newest.
    pub older: Option<&'a Version>,
}

impl EventType {
    /// Newest first. A type without `versions` has one.
    pub fn shapes(&self) -> Vec<TypeShape<'_>> {
        let mut older: Vec<&Version> = self.versions.iter().collect();
        older.sort_by(|one, other| version::compare(&other.api_version, &one.api_version));
        let older = older.into_iter().map(|older| TypeShape {
            api_version: Some(&older.api_version),
            schema: older.schema.as_ref(),
            older: Some(older),
        });
        let newest = TypeShape { api_version: self.api_version.as_deref(), schema: self.schema.as_ref(), older: None };
        [newest].into_iter().chain(older).collect()
    }

    /// The version that a pin or a publish's `apiVersion` stands for. No name stands for the oldest.
    pub fn shape_at(&self, name: Option<&str>) -> TypeShape<'_> {
        let shapes = self.shapes();
        shapes[version::position(shapes.iter().map(|shape| shape.api_version.unwrap_or_default()), name)]
    }

    /// The `apiVersion` of its newest shape, given the server's for a type that has none.
    pub fn newest_name<'a>(&'a self, default_version: &'a str) -> &'a str {
        self.api_version.as_deref().unwrap_or(default_version)
    }

    /// In no particular order. A type without `versions` has none.
    pub fn version_names(&self) -> impl Iterator<Item = &str> {
        let newest = self.api_version.as_deref().filter(|_| !self.versions.is_empty());
        newest.into_iter().chain(self.versions.iter().map(|older| older.api_version.as_str()))
    }

    /// The example, if it can be an event's `data`.
    pub fn example_data(&self) -> Option<&str> {
        self.example.as_deref().map(RawValue::get).filter(|example| example.starts_with('{'))
    }

    /// Whether a customer with these feature flags may know of it.
    pub fn is_shown_with(&self, flags: &[String]) -> bool {
        let own = self.svix.iter().flat_map(|svix| svix.feature_flag.iter().chain(svix.feature_flags.iter().flatten()));
        let mut own = own.peekable();
        own.peek().is_none() || own.any(|flag| flags.contains(flag))
    }

    pub fn is_archived(&self) -> bool {
        self.svix.as_ref().is_some_and(|svix| svix.archived)
    }
}

/// The names of these types' versions, newest first.
pub fn names_in_use<'a>(types: impl IntoIterator<Item = &'a EventType>) -> Vec<&'a str> {
    version::newest_first(types.into_iter().flat_map(EventType::version_names))
}

pub fn built_in() -> impl Iterator<Item = EventType> {
    BUILT_IN.into_iter().map(|(name, description)| EventType {
        name: name.into(),
        description: Some(description.into()),
        built_in: true,
        ..EventType::default()
    })
}

pub fn is_built_in(name: &str) -> bool {
    BUILT_IN.iter().any(|(built_in, _)| *built_in == name)
}

pub fn is_enabled_by(pattern: &Pattern, name: &str) -> bool {
    if BY_NAME_ONLY.contains(&name) { pattern.as_str() == name } else { pattern.matches(name) }
}

/// Only the server publishes events of a reserved type, and users cannot register one.
pub fn is_reserved(name: &str) -> bool {
    name.starts_with("hooklog.")
}
