//! The operations pass every hook, event and delivery through `Access::shown`, and a page has no other way to get one.

use super::{
    access::{Access, Caller},
    staff::{Oversee, Staff},
};
use crate::model::org::key::Scope;

pub trait Redact {
    /// Removes whatever may hold a receiver's credential: a path, a query, a template, or a receiver's response.
    fn redact(&mut self);

    /// Removes the path and query of a destination, for a key that may not see hooks.
    fn shorten_urls(&mut self) {}
}

impl<S> Access<S> {
    pub(in crate::ops) fn shown<T: Redact>(&self, value: T) -> T {
        redacted_for(&self.caller, value)
    }
}

impl Staff<Oversee> {
    pub(in crate::ops) fn shown<T: Redact>(&self, mut value: T) -> T {
        if !self.caller.has(Scope::Manage) {
            value.redact();
        }
        value
    }
}

pub fn redacted_for<T: Redact>(caller: &Caller, mut value: T) -> T {
    if caller.is_read_only {
        value.redact();
    } else if !caller.has(Scope::Manage) {
        value.shorten_urls();
    }
    value
}
