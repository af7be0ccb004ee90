//! Compiles and renders the templates of hooks and of versions. Pure.
//!
//! A template's JSON and all the MiniJinja in its strings become one program that writes JSON, so one supply of fuel
//! bounds the whole. `syntax_tree` explains why that program is rewritten before it runs.

mod allowance;
mod arithmetic;
mod comparison;
mod conversions;
mod data;
mod error;
mod filters;
mod members;
mod mistakes;
mod number;
mod number_filters;
mod ordering;
mod output;
mod power;
mod printf;
mod rendering;
mod runtime;
mod size;
mod source;
mod syntax_tree;
#[cfg(test)]
mod tests;
mod usage;

use minijinja::Value;

use self::{arithmetic::is_repeatable, data::Variables, syntax_tree::Program};
pub use self::{
    data::MAX_PARSED_VALUES,
    members::{MemberTemplate, MemberValues},
    mistakes::Mistake,
    output::{MARK_END, MARK_START, MAX_BYTES, Marking},
    source::has_tags,
    syntax_tree::has_own_tags,
    usage::Usage,
};
use crate::model::{error::Result, event::Event, hook::template::Template};

/// A larger event takes too long to look into just for an estimate.
const MAX_ESTIMATED_BYTES: usize = 16 << 10;

pub struct Renderer {
    program: Program,
    passes: Option<usize>,
    factors: Vec<Vec<String>>,
}

impl Renderer {
    pub fn new(template: &Template, marking: Marking) -> Result<Self> {
        let (program, Usage { passes, factors, .. }) = Program::compile(source::pieces(template)?, marking)?;
        Ok(Self { program, passes, factors })
    }

    /// The most times that rendering reads through the event. `None` if only the fuel bounds that.
    pub fn passes(&self, event: &Event) -> Option<usize> {
        self.passes.filter(|_| self.factors.is_empty() || !self.may_repeat(event))
    }

    fn may_repeat(&self, event: &Event) -> bool {
        let scope = Value::from_object(Variables::new(event, "any id"));
        let value_at = |path: &Vec<String>| path.iter().fold(scope.clone(), |of, name| data::member(&of, &name.into()));
        event.body.len() > MAX_ESTIMATED_BYTES || self.factors.iter().map(value_at).any(|factor| is_repeatable(&factor))
    }

    /// Returns the JSON, or an error message.
    pub fn render(&self, event: &Event, delivery_id: &str) -> Result<String, String> {
        let scope = Variables::new(event, delivery_id);
        let parsed_count = scope.parsed_count();
        rendering::run(&self.program, Value::from_object(scope), &parsed_count)
    }
}

pub fn usage(template: &Template) -> Result<Usage> {
    Program::compile(source::pieces(template)?, Marking::Off).map(|(_, usage)| usage)
}

pub fn mistakes(template: &Template) -> Result<Vec<Mistake>> {
    Ok(mistakes::find(template, &usage(template)?))
}
