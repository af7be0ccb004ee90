//! What became of an event, at every hook that it could reach.

use std::collections::HashMap;

use serde::Serialize;
use utoipa::ToSchema;

use super::pull;
use crate::{
    clock::now,
    model::{
        delivery::{
            Delivery,
            entity::EntityKey,
            explanation::{Explanation, Facts, OutcomeReason},
        },
        error::{Error, Result},
        event::{Event, page::ListSize, version::ReaderVersions},
        hook::{Hook, standing::Standing},
        ids::{DeliveryId, OrgKey},
        org::Org,
    },
    ops::{
        auth::access::{Access, Read},
        hooks::{labels::HookLabel, standing::with_standings},
        paging::{Listed, Paging},
    },
    store::Db,
};

/// Each hook's filter may parse the whole event, so a page about a large event has fewer hooks.
const MAX_BYTES_CHECKED: usize = 16 << 20;

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct HookOutcome {
    pub hook_id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub hook_name: Option<String>,
    /// The hook's org: the event's own, or its parent.
    pub org: String,
    #[serde(flatten)]
    pub explanation: Explanation,
    /// Set once there has been an attempt, or the event is superseded.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub delivery_id: Option<String>,
    #[serde(skip)]
    pub label: HookLabel,
    #[serde(skip)]
    pub is_leased: bool,
    #[serde(skip)]
    pub is_requested: bool,
}

/// Returns the event too, as the caller may see it.
pub async fn explain(access: &Access<Read>, id: &str, paging: Paging) -> Result<(Event, Listed<HookOutcome>)> {
    let event = pull::unredacted_event(access, pull::event_id(id)?).await?;
    let after = paging.after::<i64>()?;
    let is_redacted = access.shown(event.clone()).body != event.body;
    let org_version = ReaderVersions::showing(access.org().version());
    let mut orgs: Vec<OrgKey> =
        [event.org, access.org().key].into_iter().chain(access.parent_if_accessible()).collect();
    orgs.dedup();
    let size = ListSize { items: paging.limit.min(MAX_BYTES_CHECKED / event.body.len().max(1)).max(1) };
    let read = move |db: &mut Db| {
        let (hooks, has_more) = db.hooks(&orgs, after, size)?;
        let Listed { items: hooks, next } = Listed::new(hooks, has_more, |hook| hook.key.0);
        let orgs = orgs.into_iter().map(|key| Ok((key, db.org(key)?.ok_or_else(|| Error::not_found("org"))?)));
        let orgs = orgs.collect::<Result<HashMap<_, _>>>()?;
        let hooks = with_standings(db, hooks)?;
        let items = hooks.iter().map(|(hook, standing)| outcome(db, hook, *standing, &orgs[&hook.org], &event));
        let items = items.collect::<Result<_>>()?;
        Ok((db.known_conversions().event(event, &org_version), Listed { items, next }))
    };
    let redact = |mut outcome: HookOutcome| {
        // The sentence about a filter may quote the part of the event that is hidden.
        if is_redacted && outcome.explanation.reason == Some(OutcomeReason::Filter) {
            outcome.explanation.detail = Some("The hook's filter does not match it".into());
        }
        HookOutcome { label: access.shown(outcome.label), ..outcome }
    };
    let (event, outcomes) = access.store.read(read).await?;
    Ok((access.shown(event), outcomes.map(redact)))
}

fn outcome(db: &mut Db, hook: &Hook, standing: Standing, org: &Org, published: &Event) -> Result<HookOutcome> {
    let event = &db.known_conversions().event(published.clone(), &hook.versions_to_match());
    // The request is read before the row, because one commit replaces the first by the second.
    let is_requested = db.has_resend(hook.key, event.id)?;
    let delivery = db.deliveries_of(hook.key, &[event.id])?.remove(&event.id);
    let ahead = db.lines_of(hook, [event])?.ahead_of(EntityKey::of(event).if_any(), event.id);
    let facts = Facts { hook, event, delivery, is_requested, ahead, standing, now: now() };
    let is_listed = delivery.is_some_and(Delivery::is_listed);
    Ok(HookOutcome {
        hook_id: hook.id.to_string(),
        hook_name: hook.settings.name.clone(),
        org: org.id.clone(),
        explanation: facts.explain(),
        delivery_id: is_listed.then(|| DeliveryId::of(hook.id, event.id).0.to_string()),
        label: HookLabel::of(hook, standing),
        is_leased: delivery.is_some_and(|delivery| delivery.is_leased(facts.now)),
        is_requested,
    })
}
