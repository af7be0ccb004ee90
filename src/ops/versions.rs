//! The versions in use, and the rules that keep a change of versions from reaching a reader who has not moved.

use std::collections::HashMap;

use serde::Serialize;
use utoipa::ToSchema;

use super::{
    App,
    auth::{
        access::{Access, Caller},
        staff::ViewTypes,
    },
    paging::{Listed, Paging},
};
use crate::{
    catalog::cache::Types,
    model::{
        error::{Error, Result, Warning},
        event::{
            Event,
            event_type::{EventType, names_in_use},
            version::{self, PUBLISHED, Pin, ReaderVersions, WantedVersion},
        },
        hook::{Hook, Settings},
        org::Org,
    },
    store::Db,
};

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = ApiVersion)]
pub struct VersionView {
    pub api_version: String,
    /// The types whose shape changes at this version.
    pub event_types: Vec<String>,
    /// For the admin: how many orgs are on it. Those without a pin are on the oldest.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub orgs: Option<i64>,
    /// For the admin: how many hooks are on it, by their own pin or their org's.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub hooks: Option<i64>,
}

/// The names in use that the caller may know of, newest first.
pub fn names<'a>(types: &'a Types, caller: &Caller) -> Vec<&'a str> {
    names_in_use(types.values().map(|known| &known.definition).filter(|known| caller.sees(known)))
}

/// Newest first.
pub async fn list(app: &App, caller: &Caller, paging: Paging) -> Result<Listed<VersionView>> {
    let after = paging.after::<String>()?;
    app.catalog.catch_up().await?;
    let types = app.catalog.types().await?;
    let names = names(&types, caller);
    let mut changed_at = HashMap::<&str, Vec<String>>::new();
    for known in types.values().filter(|known| caller.sees(&known.definition)) {
        for name in known.version_names().take(known.definition.versions.len()) {
            changed_at.entry(name).or_default().push(known.definition.name.clone());
        }
    }
    let mut counts = vec![Pin::default(); names.len()];
    let sees_counts = caller.is_staff::<ViewTypes>();
    if sees_counts && !names.is_empty() {
        for pin in app.node.store.read(Db::pins).await? {
            let count = &mut counts[version::position(names.iter().copied(), pin.api_version.as_deref())];
            count.orgs += pin.orgs;
            count.hooks += pin.hooks;
        }
    }
    let view = |(name, count): (&str, Pin)| VersionView {
        api_version: name.into(),
        event_types: changed_at.remove(name).unwrap_or_default(),
        orgs: sees_counts.then_some(count.orgs),
        hooks: sees_counts.then_some(count.hooks),
    };
    let following =
        names.into_iter().zip(counts).filter(|(name, _)| after.is_empty() || version::compare(name, &after).is_lt());
    Ok(paging.cut(following.take(paging.limit + 1).map(view).collect(), |view| view.api_version.clone()))
}

/// The version that a request names, or else `pinned`.
pub(super) fn wanted(db: &mut Db, name: Option<&str>, pinned: WantedVersion) -> Result<WantedVersion> {
    name.map_or(Ok(pinned), |name| requested(db, name))
}

pub(super) fn requested(db: &mut Db, name: &str) -> Result<WantedVersion> {
    if name != PUBLISHED {
        check_in_use(db, name)?;
    }
    Ok(WantedVersion::requested(name))
}

fn check_in_use(db: &mut Db, name: &str) -> Result<()> {
    version::check_in_use(name, &db.conversions()?.names_in_use())
}

/// Converts an event that is outside the log, or was read as it was published.
pub async fn convert<S>(
    access: &Access<S>,
    event: Event,
    requested: Option<String>,
    pinned: WantedVersion,
) -> Result<Event> {
    let convert = move |db: &mut Db| {
        let versions = ReaderVersions::showing(wanted(db, requested.as_deref(), pinned)?);
        Ok(db.conversions()?.event(event, &versions))
    };
    access.store.read(convert).await
}

/// Call it after changing types. A node that takes an event gives it out from memory, converted by the types that it
/// knows. So every node must know a new version before a backend is told that it may publish it.
pub(super) async fn wait_until_known_everywhere(app: &App) {
    if !app.node.store.known_conversions().is_empty() {
        app.node.wait_for_other_nodes().await;
    }
}

/// A pin whose version was dropped may stay.
pub(super) fn check_pin(db: &mut Db, former: Option<&str>, pin: Option<&str>) -> Result<()> {
    pin.filter(|_| pin != former).map_or(Ok(()), |name| check_in_use(db, name))
}

/// A sub-org starts on its parent's version, because the parent's programs read its events.
pub(super) fn first_pin(db: &mut Db, org: &Org) -> Result<Option<String>> {
    match &org.parent {
        Some(parent) => Ok(db.org(parent.key)?.and_then(|parent| parent.api_version)),
        None => Ok(db.conversions()?.names_in_use().first().map(|newest| (*newest).into())),
    }
}

/// Gives the org's new pin to its hooks. Call it before the org is saved, since hooks are locked before logs.
pub(super) fn move_hooks(db: &mut Db, org: &Org) -> Result<Vec<Warning>> {
    let mut warnings = Vec::new();
    for (_, id) in db.hook_ids(org.key)? {
        let mut hook = db.lock_hook(org.key, id)?;
        let former = hook.settings.clone();
        hook.settings.org_api_version.clone_from(&org.api_version);
        if hook.has_new_selection(&former) {
            let head = db.head(hook.log)?;
            hook.keep_selection(&former, head, db.oldest_id(hook.log, head)?)?;
        }
        db.update_hook(&mut hook)?;
        warnings.extend(warning_of_move(&former, &hook));
    }
    Ok(warnings)
}

/// A filter or a template that reads a member of the former version finds nothing, and nothing else would say so.
pub(super) fn warning_of_move(former: &Settings, hook: &Hook) -> Option<Warning> {
    let settings = &hook.settings;
    let part = match (&settings.filter, &settings.template) {
        _ if settings.pin() == former.pin() => return None,
        (Some(_), Some(_)) => "filter and template",
        (Some(_), None) => "filter",
        (None, Some(_)) => "template",
        (None, None) => return None,
    };
    let message = format!("hook {} now gets another version; check that its {part} can read that", hook.id);
    Some(Warning { code: "version_changed", message })
}

/// Refuses a new version that some reader or stored event would fall on without having been moved.
/// `default_version` is the server's `apiVersion` for the events of a type that has none.
pub(super) fn check_change_of_versions(
    former: &EventType,
    changed: &EventType,
    pins: &[Pin],
    default_version: &str,
) -> Result<Vec<Warning>> {
    let mut known: Vec<&str> = former.version_names().collect();
    let names = version::newest_first(changed.version_names());
    if let ([], [newest, .., oldest]) = (&known[..], &names[..]) {
        let so_far = former.api_version.as_deref().unwrap_or(default_version);
        if version::compare(newest, so_far).is_lt() {
            let message =
                format!("this type's events have the version {so_far} so far, so a new one needs a later name");
            return Err(Error::invalid("apiVersion", message));
        }
        // The oldest only names the shape that the type had.
        known = vec![so_far, oldest];
    }
    if let Some(earliest_new) = names.iter().rfind(|name| !known.contains(name)) {
        let latest_pin =
            pins.iter().filter_map(|pin| pin.api_version.as_deref()).max_by(|one, other| version::compare(one, other));
        if let Some(pin) = latest_pin.filter(|pin| version::compare(earliest_new, pin).is_le()) {
            let index = changed.versions.iter().position(|older| older.api_version == *earliest_new);
            let place = index.map_or("apiVersion".into(), |index| format!("versions[{index}].apiVersion"));
            let message = format!(
                "someone is pinned to {pin}, and would get {earliest_new} without having moved; give it a name later than {pin}"
            );
            return Err(Error::invalid(place, message));
        }
    }
    let is_dropped = |name: &&str| !names.contains(name) && changed.api_version.as_deref() != Some(name);
    let warning = |name: &str| Warning {
        code: "version_dropped",
        message: format!(
            "{name} is no longer a version of this type, so nobody gets it, and events that were published in it are read as another"
        ),
    };
    Ok(former.version_names().filter(is_dropped).map(warning).collect())
}
