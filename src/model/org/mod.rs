//! An org is one of the company's customers. It may have sub-orgs, which share its log.

pub mod audit;
pub mod domain;
pub mod email;
pub mod key;
pub mod usage;

use std::{collections::HashSet, time::Duration};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use self::{domain::Domain, email::Email};
use super::{
    event::{event_type, page::Feed, pattern::Pattern, version::WantedVersion},
    ids::{LogKey, OrgKey},
    metadata::Metadata,
    svix::SvixFields,
    time::Timestamp,
};

pub const ID_RULE: &str = "1 to 128 letters, digits and `_ . - | @ : + =`, starting with a letter or digit";

pub fn is_org_id(id: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_.-|@:+=".contains(&byte);
    id.len() <= 128 && id.starts_with(|first: char| first.is_ascii_alphanumeric()) && id.bytes().all(allowed)
}

/// `dormant` skips new events. `suspended` stores them, but locks the org's keys and stops its hooks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, strum::Display, strum::EnumString)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum OrgStatus {
    Active,
    Dormant,
    Suspended,
    Deleted,
}

/// Whose status is in effect: the org's own, or its parent's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum StatusSource {
    Org,
    Parent,
}

/// The status in effect for an org that is dormant or suspended.
#[derive(Clone, Copy, Debug)]
pub struct Restriction {
    pub status: OrgStatus,
    pub source: StatusSource,
}

impl Restriction {
    pub fn of(own: OrgStatus, parent: Option<OrgStatus>) -> Option<Self> {
        [OrgStatus::Suspended, OrgStatus::Dormant].into_iter().find_map(|status| {
            let source = if own == status { StatusSource::Org } else { StatusSource::Parent };
            (own == status || parent == Some(status)).then_some(Self { status, source })
        })
    }
}

#[derive(Clone, Debug)]
pub struct Parent {
    pub key: OrgKey,
    pub id: String,
    pub status: OrgStatus,
    pub retention: Option<Duration>,
}

#[derive(Clone, Debug)]
pub struct Org {
    pub key: OrgKey,
    pub id: String,
    pub name: Option<String>,
    pub status: OrgStatus,
    /// Only the admin may lift a status that the admin set.
    pub status_by_admin: bool,
    pub parent: Option<Parent>,
    pub allow_suborgs: bool,
    pub domains: Vec<Domain>,
    /// Overrides the server's retention. Only a top-level org has one.
    pub retention: Option<Duration>,
    pub alert_emails: Vec<Email>,
    /// A type that matches one of these is enabled when it is registered.
    pub auto_enable: Vec<Pattern>,
    /// The version in which it reads events. Without one, that is each type's oldest.
    pub api_version: Option<String>,
    pub metadata: Metadata,
    pub svix: Option<SvixFields>,
    pub created_on: Timestamp,
}

impl Org {
    pub fn new(key: OrgKey, id: String, parent: Option<Parent>, created_on: Timestamp) -> Self {
        Self {
            key,
            id,
            name: None,
            status: OrgStatus::Active,
            status_by_admin: false,
            parent,
            allow_suborgs: false,
            domains: Vec::new(),
            retention: None,
            alert_emails: Vec::new(),
            auto_enable: Vec::new(),
            metadata: Metadata::default(),
            svix: None,
            api_version: None,
            created_on,
        }
    }

    pub fn without_lists(&self) -> Self {
        Self {
            id: self.id.clone(),
            name: self.name.clone(),
            parent: self.parent.clone(),
            domains: Vec::new(),
            alert_emails: Vec::new(),
            auto_enable: Vec::new(),
            metadata: Metadata::default(),
            svix: self.svix.clone(),
            api_version: self.api_version.clone(),
            ..*self
        }
    }

    /// Whether the type is enabled without an opt-in, and so cannot be disabled.
    pub fn always_takes(&self, type_name: &str) -> bool {
        type_name == event_type::TEST || (self.takes_every_type() && !event_type::is_built_in(type_name))
    }

    pub fn version(&self) -> WantedVersion {
        WantedVersion::pinned_to(self.api_version.as_deref())
    }

    pub fn log(&self) -> LogKey {
        LogKey(self.parent.as_ref().map_or(self.key, |parent| parent.key).0)
    }

    pub fn feed(&self, include_suborgs: bool) -> Feed {
        Feed::of(self.log(), self.key, include_suborgs)
    }

    /// The org's own retention, or its parent's.
    pub fn effective_retention(&self) -> Option<Duration> {
        self.parent.as_ref().map_or(self.retention, |parent| parent.retention)
    }

    pub fn restriction(&self) -> Option<Restriction> {
        Restriction::of(self.status, self.parent.as_ref().map(|parent| parent.status))
    }

    /// Whether this org or its parent has the status.
    pub fn is(&self, status: OrgStatus) -> bool {
        self.status == status || self.parent.as_ref().is_some_and(|parent| parent.status == status)
    }
}

/// Why an event was not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema, strum::IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum SkipReason {
    NotEnabled,
    Dormant,
}

/// An org with the event types that it has enabled.
#[derive(Debug)]
pub struct Account {
    pub org: Org,
    pub opt_ins: HashSet<String>,
}

impl Account {
    pub fn memory(&self) -> usize {
        let texts = self.opt_ins.iter().map(String::as_str).chain(self.org.domains.iter().map(Domain::as_str));
        let texts = texts.chain(self.org.auto_enable.iter().map(Pattern::as_str));
        let texts = texts.chain(self.org.metadata.iter().flat_map(|(name, text)| [name, text]));
        texts.map(|text| text.len() + super::parse::text::STRING_OVERHEAD).sum()
    }

    pub fn has_enabled(&self, type_name: &str) -> bool {
        self.org.always_takes(type_name) || self.opt_ins.contains(type_name)
    }

    pub fn skips(&self, type_name: &str) -> Option<SkipReason> {
        if self.org.is(OrgStatus::Dormant) {
            return Some(SkipReason::Dormant);
        }
        (!self.has_enabled(type_name)).then_some(SkipReason::NotEnabled)
    }
}
