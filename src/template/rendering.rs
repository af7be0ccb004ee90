//! Runs a compiled template within its limits, and words its failure.

use std::panic::{AssertUnwindSafe, catch_unwind};

use minijinja::{ErrorKind, Value};

use super::{
    allowance,
    data::{MAX_PARSED_VALUES, ParsedCount},
    output::{MAX_BYTES, TOO_LARGE},
    source::Piece,
    syntax_tree::Program,
};

/// Returns the JSON, or an error message. `parsed_count` is that of the variables.
pub fn run(program: &Program, variables: Value, parsed_count: &ParsedCount) -> Result<String, String> {
    allowance::refill();
    // A panic in MiniJinja on one event must not stop the hook.
    let result = catch_unwind(AssertUnwindSafe(|| program.run(variables)));
    match result.map_err(|_| "the template made its engine fail")? {
        _ if parsed_count.is_exceeded() => {
            Err(format!("the template looks into more than {MAX_PARSED_VALUES} values of the event"))
        }
        Err(error) => Err(explain(program, &error)),
        Ok(json) if json.len() > MAX_BYTES => Err(format!("the template failed: {TOO_LARGE}")),
        Ok(json) => Ok(json),
    }
}

fn explain(program: &Program, error: &minijinja::Error) -> String {
    let place = match program.piece_of(error) {
        Some(Piece::Jinja { place, .. } | Piece::Optional { place, .. } | Piece::LoopStart { place, .. })
            if place != "template" =>
        {
            format!(" at {place}")
        }
        _ => String::new(),
    };
    let cause = match (error.kind(), error.detail()) {
        (ErrorKind::OutOfFuel, _) => "it takes too many steps, or too much memory".into(),
        (_, Some(detail)) => format!("{detail:.300}"),
        (kind, None) => kind.to_string(),
    };
    format!("the template failed{place}: {cause}")
}
