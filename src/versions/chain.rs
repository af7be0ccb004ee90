//! All the versions of one type, and the steps between them.

use std::sync::OnceLock;

use bytes::Bytes;

use super::step::Step;
use crate::{
    model::{
        error::Result,
        event::{
            Event,
            event_type::EventType,
            version::{self, AddedOn, Version, WantedVersion},
        },
    },
    template::MAX_BYTES,
};

pub struct Chain {
    /// Newest first.
    names: Vec<String>,
    /// Each leads from the name with its index to the next.
    links: Vec<Link>,
    added_on: AddedOn,
}

struct Link {
    version: Version,
    step: OnceLock<Result<Step>>,
}

impl Link {
    fn step(&self) -> Result<&Step, String> {
        self.step.get_or_init(|| Step::new(&self.version)).as_ref().map_err(ToString::to_string)
    }
}

impl Chain {
    pub fn of(event_type: &EventType) -> Self {
        let shapes = event_type.shapes();
        let link = |older: &Version| Link { version: Version { schema: None, ..older.clone() }, step: OnceLock::new() };
        Self {
            names: shapes.iter().map(|shape| shape.api_version.unwrap_or_default().to_owned()).collect(),
            links: shapes.iter().filter_map(|shape| shape.older).map(link).collect(),
            added_on: event_type.added_on.clone(),
        }
    }

    pub fn names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.names.iter().map(String::as_str)
    }

    pub fn is_quick(&self) -> bool {
        self.links.iter().all(|link| link.step().is_ok_and(Step::is_quick))
    }

    /// Converts between the versions at these positions among the names.
    pub fn convert_data(&self, mut data: Bytes, from: usize, to: usize) -> Result<Bytes, String> {
        let max_bytes = data.len() + MAX_BYTES;
        for link in &self.links[from..to] {
            let failure = |cause| format!("it cannot be converted to version {}: {cause}", link.version.api_version);
            data = link.step().and_then(|step| step.apply(&data)).map_err(failure)?;
            if data.len() > max_bytes {
                return Err(failure("it grows by more than 4 MiB".into()));
            }
        }
        Ok(data)
    }

    /// The event's body in this version, or in its own if that is older.
    pub fn body(&self, event: &Event, wanted: &WantedVersion) -> Result<Bytes, String> {
        let wanted = match wanted {
            WantedVersion::Published => return Ok(event.body.clone()),
            WantedVersion::Oldest => None,
            WantedVersion::Named(name) => Some(&**name),
        };
        let from = version::position_of_event(&self.names, &self.added_on, event);
        let to = version::position(self.names(), wanted).max(from);
        if from == to && event.api_version().as_ref() == Some(&self.names[to]) {
            return Ok(event.body.clone());
        }
        Ok(event.body_with(&self.names[to], &self.convert_data(event.data(), from, to)?))
    }
}
