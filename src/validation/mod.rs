//! An event type's JSON Schema: compiling it, checking `data` against it within limits, and comparing it with another.

mod changes;
mod components;
mod dialect;
mod formats;
mod metered;
mod mistakes;
mod subschemas;
mod violations;
mod warnings;

use jsonschema::{PatternOptions, Validator};
use serde_json::Value;

use self::metered::{Allowance, Exhausted, Metered, Node};
pub use self::{
    changes::{Edits, Harm, differences},
    components::{Components, class_name, reference_to, self_contained},
    subschemas::{pointer_of, steps},
    warnings::warnings,
};
use crate::model::error::{Code, Error, Result};

/// For one match of a pattern that has a lookaround or a backreference. Other patterns never backtrack.
const MAX_BACKTRACKS: usize = 100_000;

pub struct Schema(Validator<Metered>);

impl Schema {
    /// An error names the place in the schema, and the remedy.
    pub fn compile(schema: &Value) -> Result<Self> {
        let draft = dialect::draft_of(schema);
        let standard = dialect::standardised(schema, draft);
        let patterns = PatternOptions::fancy_regex().backtrack_limit(MAX_BACKTRACKS);
        let options = jsonschema::options_for::<Metered>().offline().with_pattern_options(patterns);
        let options = if schema.get("$schema").is_some() { options } else { options.with_draft(draft) };
        let options = formats::enforced(options, draft);
        // With all letters, a long repetition is too large to compile. Pydantic has that limit too.
        let as_pydantic = dialect::as_pydantic_means(&standard).and_then(|meant| options.build(&meant).ok());
        let validator = as_pydantic.map_or_else(|| options.build(&standard), Ok);
        validator.map(Self).map_err(|error| Error::invalid("schema", mistakes::explain(schema, &error)))
    }

    /// Reports the first few violations, each with its path under `root`. `size` is the length of the data as text.
    pub fn check(&self, root: &str, data: &Value, size: usize) -> Result<()> {
        match metered::run(Allowance::to_check(size), || self.0.is_valid(Node::root(data))) {
            Ok(true) => Ok(()),
            Ok(false) => Err(self.explain(root, data, size)),
            Err(Exhausted { limit, .. }) => {
                let message = format!("checking `{root}` against the type's schema {limit}; simplify one of them");
                Err(Code::LimitExceeded.with_message(message).at(root))
            }
        }
    }

    /// Listing the violations can cost far more than finding that there is one, so this settles for what it can afford.
    fn explain(&self, root: &str, data: &Value, size: usize) -> Error {
        let allowance = Allowance::to_explain(data, size);
        let all = || self.0.iter_errors(Node::root(data)).collect();
        let first = || self.0.validate(Node::root(data)).err().into_iter().collect();
        match metered::run(allowance, all).or_else(|_| metered::run(allowance, first)) {
            Ok(faults) => violations::of(root, data, faults),
            Err(exhausted) => violations::near(root, data, exhausted.deepest_fault),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn check(schema: &Value, data: &Value) -> Result<()> {
        Schema::compile(schema).unwrap().check("data", data, data.to_string().len())
    }

    #[test]
    fn faults_point_into_the_data() {
        let item = json!({"properties": {"n": {"type": "integer"}}, "required": ["sku"]});
        let schema = json!({"properties": {"items": {"items": item}}});
        let error = check(&schema, &json!({"items": [{"sku": 1}, {"n": "2"}]})).unwrap_err();
        let mut places: Vec<_> = error.others.iter().chain([&error]).filter_map(|fault| fault.param.clone()).collect();
        places.sort();
        assert_eq!(places, ["data.items[1].n", "data.items[1].sku"]);
    }

    #[test]
    fn a_schema_that_refers_to_itself_for_ever_ends() {
        for schema in [json!({"$ref": "#"}), json!({"allOf": [{"$ref": "#"}], "required": ["a"]})] {
            assert!(check(&schema, &json!({"a": 1})).is_ok());
        }
    }
}
