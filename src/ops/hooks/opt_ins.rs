//! A hook gets only the types that its org has enabled. Naming a type enables it, and a pattern gets a warning.

use crate::{
    catalog::cache::Types,
    model::{
        error::{Result, Warning},
        event::{
            event_type::{self, EventType},
            pattern::Pattern,
        },
        ids::OrgKey,
        org::Account,
    },
    ops::auth::audit::Audit,
    store::Db,
};

/// Each pattern is compared with every registered type.
const MAX_PATTERNS_CHECKED: usize = 100;
const MAX_TYPES_NAMED: usize = 5;
/// A type may be named before it is registered. Anybody can make up such names, so an org keeps only this many.
const MAX_UNREGISTERED: usize = 100;
pub const NOT_ENABLED: &str = "event_type_not_enabled";

/// Returns the registered types that it has enabled. A type that the hook named before does not count, so that one
/// which was disabled on purpose stays disabled.
pub fn enable_named_types(
    db: &mut Db,
    audit: &mut Audit,
    org: OrgKey,
    patterns: &[Pattern],
    former: &[Pattern],
) -> Result<Vec<String>> {
    let mut enabled = Vec::new();
    let new = patterns.iter().filter(|pattern| !former.contains(pattern));
    let mut names = new.map(Pattern::as_str).filter(|name| !name.ends_with('*')).peekable();
    let Some(owner) = names.peek().map(|_| db.org(org)).transpose()?.flatten() else { return Ok(enabled) };
    let mut unregistered = db.count_opt_ins_without_type(org)?;
    for name in names {
        if owner.always_takes(name) || db.has_enabled(org, name)? {
            continue;
        }
        let is_registered = event_type::is_built_in(name) || db.event_type(name)?.is_some();
        if is_registered || unregistered < MAX_UNREGISTERED {
            unregistered += usize::from(!is_registered);
            db.enable_types(org, &[name.to_owned()])?;
            audit.note(db, org, "event_type.enabled", name)?;
            enabled.extend(is_registered.then(|| name.to_owned()));
        }
    }
    Ok(enabled)
}

/// One warning for each pattern that matches a type which the org has not enabled, or that matches no enabled type.
/// `just_enabled` are the types that the org has enabled since `account` was read.
pub fn opt_in_warnings(
    types: &Types,
    account: &Account,
    patterns: &[Pattern],
    just_enabled: &[String],
) -> Vec<Warning> {
    let warning = |pattern: &Pattern| {
        // Nobody who writes `*` expects the server's own types to be enabled.
        let is_meant =
            |known: &&EventType| pattern.matches(&known.name) && !(known.built_in && pattern.as_str() == "*");
        // Customers see these warnings, so they name no type that feature flags may hide.
        let is_hidden = |known: &EventType| !known.is_shown_with(&[]) && !account.has_enabled(&known.name);
        let matching = types.values().map(|known| &known.definition).filter(is_meant).filter(|known| !is_hidden(known));
        let (enabled, missing): (Vec<_>, Vec<_>) =
            matching.map(|known| known.name.as_str()).partition(|name| account.has_enabled(name));
        let names = match missing.split_at_checked(MAX_TYPES_NAMED) {
            Some((named, others)) if !others.is_empty() => format!("{} and {} more", named.join(", "), others.len()),
            _ if !missing.is_empty() => missing.join(", "),
            _ if enabled.is_empty() && !pattern.matches(event_type::TEST) => pattern.as_str().to_owned(),
            _ => return None,
        };
        let message = format!(
            "{} has not enabled {names}, so such events are not stored; opt in to receive them",
            account.org.id
        );
        Some(Warning { code: NOT_ENABLED, message })
    };
    let is_checked = |pattern: &&Pattern| !(account.org.takes_every_type() && pattern.as_str() == "*");
    let is_just_enabled = |pattern: &&Pattern| just_enabled.iter().any(|name| name == pattern.as_str());
    let checked = patterns.iter().filter(is_checked).filter(|pattern| !is_just_enabled(pattern));
    checked.take(MAX_PATTERNS_CHECKED).filter_map(warning).collect()
}
