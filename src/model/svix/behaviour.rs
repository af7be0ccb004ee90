//! How an application differs from another org, and an endpoint from another hook. Other code asks only these methods.

use super::ids::MessageId;
use crate::model::{
    event::Event,
    hook::{Settings, profile::Profile},
    org::Org,
    time::Timestamp,
};

impl Org {
    pub fn uid(&self) -> Option<&str> {
        self.svix.as_ref()?.uid.as_deref()
    }

    pub fn set_uid(&mut self, uid: Option<String>) {
        self.svix.get_or_insert_default().uid = uid;
    }

    /// Only the server's own types need an opt-in.
    pub fn takes_every_type(&self) -> bool {
        self.svix.as_ref().is_some_and(|svix| svix.behaves_as_in_svix)
    }

    /// The profile that the form for a new hook starts with, if it is not the default one.
    pub fn usual_profile(&self) -> Option<Profile> {
        self.takes_every_type().then_some(Profile::Svix)
    }

    pub fn note_change(&mut self, now: Timestamp) {
        self.svix.iter_mut().for_each(|svix| svix.updated_on = now);
    }
}

impl Settings {
    pub fn uid(&self) -> Option<&str> {
        self.svix.as_ref()?.uid.as_deref()
    }

    /// Such a hook names a request by its message's id, misses events while it is disabled, and leaves `hooklog.*` out
    /// of `*`.
    pub fn is_svix_endpoint(&self) -> bool {
        self.format.profile == Profile::Svix && self.svix.as_ref().is_some_and(|svix| svix.behaves_as_in_svix)
    }

    /// Makes the id that a request is signed with, if that is not the delivery's.
    pub fn own_signed_id(&self) -> Option<fn(&Event) -> String> {
        self.is_svix_endpoint().then_some(|event| MessageId::of(event).to_string())
    }

    /// A hook that an application's customer adds in the portal is an endpoint too.
    pub fn note_creation(&mut self, org: &Org, now: Timestamp) {
        if org.usual_profile() == Some(self.format.profile) {
            self.svix.get_or_insert_default().behaves_as_in_svix = true;
        }
        self.note_change(now);
    }

    pub fn note_change(&mut self, now: Timestamp) {
        self.svix.iter_mut().for_each(|svix| svix.updated_on = now);
    }

    /// What hooklog's own API shows.
    pub fn shown(self) -> Self {
        Self { svix: None, org_api_version: None, ..self }
    }
}
