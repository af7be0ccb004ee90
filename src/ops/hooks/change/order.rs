//! The fields that say which events wait for each other, and which go together.

use super::fields::HookChange;
use crate::{
    destinations::Kind,
    model::{
        error::{Error, Result},
        hook::{Settings, content_type::ContentType, profile::BodyShape},
        parse::input::{Object, check_range, patch},
    },
};

/// A destination that expects order gets it in one way or the other.
pub(super) fn is_ordered_by_default(kind: &Kind, settings: &Settings) -> bool {
    settings.order_by.is_none() && settings.destination.as_deref().is_some_and(kind.is_ordered)
}

impl HookChange {
    /// Call this once the destination is set.
    pub(super) fn apply_order(&self, kind: &Kind, was_ordered_by_default: bool, settings: &mut Settings) -> Result<()> {
        patch(&mut settings.order_by, self.order_by.map(Some), None);
        let by_default = is_ordered_by_default(kind, settings);
        settings.ordered |= by_default && !was_ordered_by_default;
        patch(&mut settings.ordered, self.ordered, by_default);
        patch(&mut settings.latest_only, self.latest_only, false);
        if settings.ordered && settings.order_by.is_some() {
            let message = "a hook has either `orderBy` or `ordered`; send `\"ordered\": false` or `\"orderBy\": null`";
            return Err(Error::invalid("orderBy", message));
        }
        if settings.latest_only && settings.order_by.is_none() {
            let message = "`latestOnly` needs `orderBy`; send `\"orderBy\": \"entityId\"` or `\"latestOnly\": false`";
            return Err(Error::invalid("latestOnly", message));
        }
        Ok(())
    }

    pub(super) fn apply_batch(&mut self, settings: &mut Settings) {
        if let Some(change) = self.batch.take() {
            settings.batch = change.map(|Object(batch)| batch);
        }
    }
}

pub(in crate::ops::hooks) fn check_batch(settings: &Settings) -> Result<()> {
    let Some(batch) = settings.batch else { return Ok(()) };
    check_range("batch.maxEvents", batch.max_events, 1..=1000)?;
    check_range("batch.maxWaitSeconds", batch.max_wait_seconds.0, 0.0..=60.0)?;
    let (message, in_console) = if settings.template.is_some() {
        (
            "a `template` writes one event, so a hook has either that or `batch`",
            "a template writes one event, so a hook with a template sends no batches",
        )
    } else if !matches!(settings.format.body, BodyShape::Event | BodyShape::Cloudevents) {
        (
            "a `batch` holds whole events, so it needs the `body` event or cloudevents",
            "a batch holds whole events, so the body must be the whole event, or CloudEvents",
        )
    } else if settings.format.content_type == ContentType::Form {
        (
            "a `batch` is JSON, so its `contentType` cannot be form",
            "a batch is JSON, so the content type cannot be `form`",
        )
    } else {
        return Ok(());
    };
    Err(Error::invalid("batch", message).in_console(in_console))
}
