//! A hook: a position in the log, and where and how to send what follows it.

pub mod alert;
pub mod content_type;
pub mod filter;
pub mod health;
pub mod identity;
pub mod kind;
pub mod order;
pub mod profile;
pub mod retry;
pub mod secret;
pub mod selection;
pub mod standing;
pub mod template;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use self::kind::HookType;
use self::{
    filter::Filter,
    health::Health,
    order::{Batch, OrderBy},
    profile::{Format, Profile},
    retry::{Decimal, SuccessOn},
    selection::{Criteria, Mismatch, Moment, SelectionHistory},
    template::Template,
};
use super::{
    delivery::{Delivery, DeliveryStatus},
    error::Result,
    event::{
        Event,
        page::{Feed, Liveness, Selection},
        pattern::Pattern,
        version::{FilteredAs, ReaderVersions, WantedVersion},
    },
    ids::{EventId, HookKey, LogKey, NodeKey, OrgKey, PublicId},
    metadata::Metadata,
    svix::SvixFields,
    time::Timestamp,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "UPPERCASE")]
#[schema(as = HookMethod)]
pub enum Method {
    #[default]
    #[serde(alias = "post")]
    Post,
    #[serde(alias = "put")]
    Put,
    #[serde(alias = "patch")]
    Patch,
}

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
    strum::AsRefStr,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum HookStatus {
    #[default]
    Enabled,
    Disabled,
    Failed,
}

/// A hook's effective settings. They are stored in this shape, so a new field needs a serde default.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = HookSettings)]
pub struct Settings {
    pub name: Option<String>,
    /// Without user and password, and with `/***` for the path of a chat URL. Null on a pull hook.
    pub destination: Option<String>,
    pub event_types: Vec<Pattern>,
    pub include_suborgs: bool,
    #[serde(deserialize_with = "Filter::stored")]
    pub filter: Option<Filter>,
    #[serde(flatten)]
    pub format: Format,
    /// The body: a JSON value whose strings are MiniJinja, over `event`, `data` and `deliveryId`. 16 KiB at most.
    #[serde(default)]
    #[schema(value_type = Option<Value>)]
    pub template: Option<Template>,
    #[serde(default)]
    pub method: Method,
    #[serde(default)]
    pub success_on: SuccessOn,
    #[serde(default)]
    pub ca_certificate: Option<String>,
    /// The settings that only some kinds of destination have, by their names in the API. Each kind lists its own.
    #[serde(flatten)]
    #[schema(ignore)]
    pub of_kind: BTreeMap<String, String>,
    pub timeout_seconds: Decimal,
    pub verify_tls: bool,
    pub max_concurrency: usize,
    /// Requests per second. Without it, a chat profile keeps its own pace.
    pub rate_limit: Option<Decimal>,
    pub ordered: bool,
    #[serde(default)]
    pub order_by: Option<OrderBy>,
    #[serde(default)]
    pub latest_only: bool,
    #[serde(default)]
    pub batch: Option<Batch>,
    /// The version in which it gets events. Without one, it follows its org.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub api_version: Option<String>,
    /// A copy of its org's pin, which moving the org updates.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(ignore)]
    pub org_api_version: Option<String>,
    #[serde(default, skip_serializing_if = "Metadata::is_empty")]
    pub metadata: Metadata,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(ignore)]
    pub svix: Option<SvixFields>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            name: None,
            destination: None,
            event_types: Vec::new(),
            include_suborgs: false,
            filter: None,
            format: Format::of(Profile::Standard),
            template: None,
            method: Method::Post,
            success_on: SuccessOn::default(),
            ca_certificate: None,
            of_kind: BTreeMap::new(),
            timeout_seconds: Decimal(15.0),
            verify_tls: true,
            max_concurrency: 32,
            rate_limit: None,
            ordered: false,
            order_by: None,
            latest_only: false,
            batch: None,
            api_version: None,
            org_api_version: None,
            metadata: Metadata::default(),
            svix: None,
        }
    }
}

impl Settings {
    pub fn criteria(&self) -> Criteria<'_> {
        Criteria {
            event_types: &self.event_types,
            include_suborgs: self.include_suborgs,
            filter: self.filter.as_ref(),
            must_name_own_types: self.is_svix_endpoint(),
            filter_version: self.pin().filter(|_| self.filter.is_some()),
        }
    }

    /// Its own pin, or else its org's.
    pub fn pin(&self) -> Option<&str> {
        self.api_version.as_deref().or(self.org_api_version.as_deref())
    }

    pub fn version(&self) -> WantedVersion {
        WantedVersion::pinned_to(self.pin())
    }

    /// Whether any event waits for an earlier one.
    pub fn has_order(&self) -> bool {
        self.ordered || self.order_by.is_some()
    }

    pub fn requests_per_second(&self) -> Option<f64> {
        self.rate_limit.map(|rate| rate.0).or(self.format.profile.spec().requests_per_second)
    }
}

/// The part of a hook that changes as events are delivered.
#[derive(Clone, Debug, Default)]
pub struct HookState {
    pub status: HookStatus,
    /// Increases with every change of settings or status, so that a worker's stale state is not recorded.
    pub revision: i64,
    /// Every matching event up to here has a delivery row, or was acknowledged.
    pub position: EventId,
    pub acked_through: EventId,
    pub health: Health,
    /// How many events expired undelivered.
    pub expired_count: i64,
    /// The highest id of an event that expired undelivered.
    pub expired_through: EventId,
    /// Expired events up to this id are already in `expired_count`, even if they are not purged yet.
    pub counted_through: EventId,
    /// The node that holds the hook's lease.
    pub owner: Option<NodeKey>,
}

impl HookState {
    /// Adds events that expired undelivered to the count.
    pub fn count_expired_undelivered(&mut self, ids: impl IntoIterator<Item = EventId>) {
        for id in ids {
            self.expired_count += 1;
            self.expired_through = self.expired_through.max(id);
        }
    }
}

#[derive(Clone, Debug)]
pub struct Hook {
    pub key: HookKey,
    pub id: PublicId,
    pub org: OrgKey,
    pub log: LogKey,
    pub hook_type: HookType,
    pub start_after: EventId,
    pub created_on: Timestamp,
    pub settings: Settings,
    pub earlier_selections: SelectionHistory,
    pub encrypted_credentials: Vec<u8>,
    pub state: HookState,
}

/// A hook, with the other facts from the database that a worker needs.
#[derive(Clone)]
pub struct StoredHook {
    pub hook: Hook,
    /// Its org is suspended.
    pub is_suspended: bool,
    /// No event above this id has a delivery row.
    pub last_row: EventId,
    /// The hook has retries, resends or replays waiting.
    pub has_retries_or_requests: bool,
}

impl Hook {
    /// The criteria for any event beyond the position.
    fn criteria_ahead(&self) -> impl Iterator<Item = Criteria<'_>> {
        self.earlier_selections.criteria_above(self.state.position).chain([self.settings.criteria()])
    }

    /// The feed that has every event which the hook has yet to take.
    pub fn feed(&self) -> Feed {
        Feed::of(self.log, self.org, self.may_take_suborgs())
    }

    pub fn may_take_suborgs(&self) -> bool {
        self.criteria_ahead().any(|criteria| criteria.include_suborgs)
    }

    /// The size of the largest filter for any event beyond the position.
    pub fn largest_filter(&self) -> Option<usize> {
        self.criteria_ahead().filter_map(|criteria| criteria.filter).map(Filter::size).max()
    }

    /// Estimates the memory that the settings take while a worker runs.
    pub fn memory(&self) -> usize {
        let Settings { template, ca_certificate, .. } = &self.settings;
        let credentials = self.encrypted_credentials.len() + ca_certificate.as_ref().map_or(0, String::len);
        self.settings.criteria().memory()
            + self.earlier_selections.memory()
            + 2 * credentials
            + template.as_ref().map_or(0, Template::memory)
    }

    fn takes_nothing(&self) -> bool {
        self.state.status == HookStatus::Disabled && self.settings.is_svix_endpoint()
    }

    /// Call this for a new hook, which may take nothing that is published after `head`.
    pub fn begin_selection(&mut self, head: EventId) -> Result<()> {
        let criteria = self.settings.criteria();
        let at = Moment { head, position: self.state.position, gone_through: self.start_after };
        self.earlier_selections.change(criteria, criteria, self.takes_nothing(), at)
    }

    pub fn has_new_selection(&self, former: &Settings) -> bool {
        self.earlier_selections.is_changed_by(former.criteria(), self.settings.criteria(), self.takes_nothing())
    }

    /// Call this when the settings or the status have changed, so that the events up to `head` keep the selection that
    /// they had. The log has no event before `oldest`.
    pub fn keep_selection(&mut self, former: &Settings, head: EventId, oldest: EventId) -> Result<()> {
        let at = Moment { head, position: self.state.position, gone_through: self.start_after.max(oldest - 1) };
        self.earlier_selections.change(former.criteria(), self.settings.criteria(), self.takes_nothing(), at)
    }

    pub fn pushes(&self) -> bool {
        self.hook_type.has_destination() && self.state.status == HookStatus::Enabled
    }

    /// The part of the hook's selection that the database can apply to the events beyond the position. `matches` makes
    /// the final decision.
    pub fn selection(&self, life: Liveness) -> Selection {
        let types = &self.settings.event_types;
        let has_had_other_types = self.criteria_ahead().any(|criteria| criteria.event_types != types);
        let all = Selection { versions: self.versions(), ..Selection::all(self.feed(), life) };
        if has_had_other_types { all } else { Selection { types: types.clone(), ..all } }
    }

    /// Every event that the hook may have a delivery of, whatever it selects now.
    pub fn all_events(&self, life: Liveness) -> Selection {
        Selection { versions: self.versions(), ..Selection::all(Feed::of(self.log, self.org, true), life) }
    }

    /// For reading events that the hook is to match and to send.
    pub fn versions(&self) -> ReaderVersions {
        ReaderVersions { shown: self.settings.version(), ..self.versions_to_match() }
    }

    /// For reading events that the hook is only to match. Without a filter, that needs no conversion.
    pub fn versions_to_match(&self) -> ReaderVersions {
        let periods = self.earlier_selections.earlier_criteria().chain([(EventId::MAX, self.settings.criteria())]);
        let filtered =
            periods.map(|(through, criteria)| FilteredAs { through, version: criteria.version_for_filter() });
        ReaderVersions { shown: WantedVersion::Published, filtered: filtered.collect() }
    }

    /// Like `versions_to_match`, for `matches_in_replay`.
    pub fn versions_to_match_in_replay(&self) -> ReaderVersions {
        ReaderVersions::showing(self.settings.criteria().version_for_filter().unwrap_or(WantedVersion::Published))
    }

    /// Whether the hook selected this event when it was published. It must have been read with the hook's `versions`.
    pub fn matches(&self, event: &Event) -> bool {
        self.mismatch(event).is_none()
    }

    /// The first of the hook's conditions that the event did not meet. Pushing and explaining both rely on this.
    pub fn mismatch(&self, event: &Event) -> Option<Mismatch<'_>> {
        let criteria = self.earlier_selections.criteria_at(event.id).unwrap_or_else(|| self.settings.criteria());
        let missed = || self.earlier_selections.took_nothing_at(event.id).then_some(Mismatch::Missed);
        self.mismatch_with(criteria, event).or_else(missed)
    }

    /// Whether it is sure to take every later event of this one's org and type, whatever their data.
    pub fn takes_all_like(&self, event: &Event) -> bool {
        self.settings.filter.is_none() && !self.earlier_selections.has_changed_since(event.id) && self.matches(event)
    }

    /// A replay uses today's selection. So it sends what a mistyped filter left out, or a disabled endpoint missed.
    pub fn matches_in_replay(&self, event: &Event) -> bool {
        self.mismatch_with(self.settings.criteria(), event).is_none()
    }

    fn mismatch_with<'a>(&self, criteria: Criteria<'a>, event: &Event) -> Option<Mismatch<'a>> {
        criteria.mismatch(Feed::of(self.log, self.org, criteria.include_suborgs), event)
    }

    /// The state from which a resend starts, if its event has no delivery row.
    ///
    /// An event that the hook has yet to send keeps its retries. Any other is sent once, and is not missed if that fails.
    pub fn delivery_without_row(&self, event: &Event) -> Delivery {
        if event.id > self.state.position && self.matches(event) {
            return Delivery::default();
        }
        Delivery { status: DeliveryStatus::Failed, was_settled: true, ..Delivery::default() }
    }
}
