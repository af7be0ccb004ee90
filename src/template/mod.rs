//! Compiles and renders hooks' templates. Pure.
//!
//! A template's JSON and all the MiniJinja in its strings become one program that writes JSON, so one supply of fuel
//! bounds the whole. `syntax_tree` explains why that program is rewritten before it runs.

mod data;
mod filters;
mod output;
mod rewrite;
mod runtime;
mod source;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    panic::{AssertUnwindSafe, catch_unwind},
};

use minijinja::{
    AutoEscape, ErrorKind, Value,
    machinery::{self, CodeGenerator, Instructions},
};

pub use self::output::{MARK_END, MARK_START, Marking};
use self::{
    data::{MOST_OPENED, Scope},
    output::{MOST_BYTES, TOO_LARGE},
    rewrite::Rewriter,
    runtime::ENVIRONMENT,
    source::Piece,
};
use crate::model::{
    error::{Error, Result},
    event::Event,
    template::Template,
};

self_cell::self_cell!(
    struct Program {
        owner: Vec<Piece>,
        #[covariant]
        dependent: Instructions,
    }
);

pub struct Renderer {
    program: Program,
    passes: Option<usize>,
}

impl Renderer {
    pub fn new(template: &Template, marking: Marking) -> Result<Self> {
        let mut passes = None;
        let program = Program::try_new(source::pieces(template)?, |pieces| {
            let (mut rewriter, mut code) = (Rewriter::new(marking), CodeGenerator::new("template", ""));
            for (index, piece) in pieces.iter().enumerate() {
                code.compile_stmt(&rewriter.piece(index, piece)?);
            }
            passes = rewriter.passes();
            Ok::<_, Error>(code.finish().0)
        })?;
        Ok(Self { program, passes })
    }

    /// The most times that rendering reads through the event. `None` if only the fuel bounds that.
    pub fn passes(&self) -> Option<usize> {
        self.passes
    }

    /// Returns the JSON, or an error message.
    pub fn render(&self, event: &Event, delivery_id: &str) -> Result<String, String> {
        let (scope, mut json) = (Scope::new(event, delivery_id), String::new());
        let opened = scope.opened();
        let run = || {
            let (code, mut output) = (self.program.borrow_dependent(), machinery::make_string_output(&mut json));
            let (scope, blocks) = (Value::from_object(scope), BTreeMap::new());
            machinery::eval(&ENVIRONMENT, code, scope, &blocks, &mut output, AutoEscape::None).map(drop)
        };
        // A panic in MiniJinja on one event must not stop the hook.
        let result = catch_unwind(AssertUnwindSafe(run)).map_err(|_| "the template made its engine fail")?;
        match result {
            _ if opened.is_exceeded() => {
                Err(format!("the template looks into more than {MOST_OPENED} values of the event"))
            }
            Err(error) => Err(self.explain(&error)),
            Ok(()) if json.len() > MOST_BYTES => Err(format!("the template failed: {TOO_LARGE}")),
            Ok(()) => Ok(json),
        }
    }

    fn explain(&self, error: &minijinja::Error) -> String {
        let place = match error.line().and_then(|line| self.program.borrow_owner().get(line.checked_sub(1)?)) {
            Some(Piece::Jinja { place, .. }) if place != "template" => format!(" at {place}"),
            _ => String::new(),
        };
        let cause = match (error.kind(), error.detail()) {
            (ErrorKind::OutOfFuel, _) => "it takes too many steps, or too much memory".into(),
            (_, Some(detail)) => format!("{detail:.300}"),
            (kind, None) => kind.to_string(),
        };
        format!("the template failed{place}: {cause}")
    }
}

fn failure(cause: impl Into<std::borrow::Cow<'static, str>>) -> minijinja::Error {
    minijinja::Error::new(ErrorKind::InvalidOperation, cause)
}
