//! A request's body, put together from flags. Members are kept as JSON text, so that a number keeps its digits.

use serde::Serialize;
use serde_json::{Value, value::to_raw_value};

use super::output::Members;

#[derive(Default, Serialize)]
pub struct Body(Members);

impl Body {
    pub fn set(&mut self, name: &str, value: &impl Serialize) -> serde_json::Result<()> {
        self.0.insert(name.into(), to_raw_value(value)?);
        Ok(())
    }

    pub fn set_if_given(&mut self, name: &str, value: Option<impl Serialize>) -> serde_json::Result<()> {
        value.map_or(Ok(()), |value| self.set(name, &value))
    }

    /// Sets every member of an object.
    pub fn set_all(&mut self, object: &Value) -> serde_json::Result<()> {
        object.as_object().into_iter().flatten().try_for_each(|(name, value)| self.set(name, value))
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }
}
