//! A hook's filter: JSON Pointers into the event, each with the alternatives it may hold.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize, Serializer};
use serde_json::{Map, Number, Value};
use utoipa::ToSchema;

use super::error::quoted;

const OPERATORS: &str = "prefix, suffix, exists, not, gt, gte, lt and lte";

/// JSON Pointers into the event, all of which must hold, each with a list of alternatives.
#[derive(Clone, Debug, Deserialize, ToSchema)]
#[serde(try_from = "Map<String, Value>")]
#[schema(value_type = Object, example = json!({"/data/status": ["open", {"prefix": "re"}]}))]
pub struct Filter(Box<Parsed>);

#[derive(Clone, Debug)]
struct Parsed {
    written: Map<String, Value>,
    rules: Vec<(String, Condition)>,
}

#[derive(Clone, Debug)]
enum Condition {
    Equals(Value),
    Prefix(String),
    Suffix(String),
    Exists(bool),
    /// Holds if the value compares to the bound in one of the two ways.
    Compares(Value, [Ordering; 2]),
    Not(Box<Condition>),
    AnyOf(Vec<Condition>),
    AllOf(Vec<Condition>),
}

impl Filter {
    pub fn matches(&self, event: &Value) -> bool {
        self.0.rules.iter().all(|(pointer, condition)| condition.holds(event.pointer(pointer)))
    }
}

impl Condition {
    fn parse(written: &Value) -> Result<Self, String> {
        match written {
            Value::Array(list) if list.is_empty() => Err("an empty list matches nothing; give an alternative".into()),
            Value::Array(list) if list.iter().any(Value::is_array) => Err("alternatives cannot be lists".into()),
            Value::Array(list) => list.iter().map(Self::parse).collect::<Result<_, _>>().map(Self::AnyOf),
            Value::Object(operators) if operators.is_empty() => Err(format!("{{}} needs one of {OPERATORS}")),
            Value::Object(operators) => operators.iter().map(Self::operator).collect::<Result<_, _>>().map(Self::AllOf),
            value => Ok(Self::Equals(value.clone())),
        }
    }

    fn operator((name, operand): (&String, &Value)) -> Result<Self, String> {
        use Ordering::{Equal, Greater, Less};
        let compares = |ways| match operand {
            Value::Number(_) | Value::String(_) => Ok(Self::Compares(operand.clone(), ways)),
            _ => Err(format!("`{name}` takes a number or a string")),
        };
        let text = || operand.as_str().map(str::to_owned).ok_or(format!("`{name}` takes a string"));
        match name.as_str() {
            "prefix" => text().map(Self::Prefix),
            "suffix" => text().map(Self::Suffix),
            "exists" => operand.as_bool().map(Self::Exists).ok_or("`exists` takes true or false".into()),
            "not" => Self::parse(operand).map(|inner| Self::Not(Box::new(inner))),
            "gt" => compares([Greater, Greater]),
            "gte" => compares([Greater, Equal]),
            "lt" => compares([Less, Less]),
            "lte" => compares([Less, Equal]),
            _ => Err(format!("{} is not a condition; there are {OPERATORS}", quoted(name))),
        }
    }

    fn holds(&self, found: Option<&Value>) -> bool {
        match (self, found) {
            (Self::AnyOf(conditions), _) => conditions.iter().any(|condition| condition.holds(found)),
            (Self::Exists(wanted), _) => found.is_some() == *wanted,
            (Self::Not(condition), _) => !condition.holds(found),
            // The bounds of a range must hold for one and the same element.
            (Self::AllOf(conditions), Some(Value::Array(elements))) => {
                let (whole, each): (Vec<_>, Vec<_>) =
                    conditions.iter().partition(|condition| matches!(condition, Self::Exists(_) | Self::Not(_)));
                let fits = |element| each.iter().all(|condition| condition.holds(Some(element)));
                whole.iter().all(|condition| condition.holds(found)) && (each.is_empty() || elements.iter().any(fits))
            }
            (Self::AllOf(conditions), _) => conditions.iter().all(|condition| condition.holds(found)),
            (_, None) => false,
            (_, Some(Value::Array(elements))) => elements.iter().any(|element| self.holds(Some(element))),
            (Self::Equals(wanted), Some(value)) => value == wanted || compare(value, wanted) == Some(Ordering::Equal),
            (Self::Prefix(prefix), Some(value)) => value.as_str().is_some_and(|text| text.starts_with(prefix)),
            (Self::Suffix(suffix), Some(value)) => value.as_str().is_some_and(|text| text.ends_with(suffix)),
            (Self::Compares(bound, ways), Some(value)) => compare(value, bound).is_some_and(|way| ways.contains(&way)),
        }
    }
}

fn compare(left: &Value, right: &Value) -> Option<Ordering> {
    // Integers compare exactly: as doubles, 9007199254740993 would equal its neighbour.
    let numbers = |left: &Number, right: &Number| match (left.as_i128(), right.as_i128()) {
        (Some(left), Some(right)) => Some(left.cmp(&right)),
        _ => left.as_f64()?.partial_cmp(&right.as_f64()?),
    };
    match (left, right) {
        (Value::Number(left), Value::Number(right)) => numbers(left, right),
        (Value::String(left), Value::String(right)) => Some(left.cmp(right)),
        _ => None,
    }
}

fn check_pointer(pointer: &str) -> Result<(), String> {
    const MEMBERS: [&str; 9] =
        ["id", "type", "createdOn", "expiresOn", "apiVersion", "source", "org", "entityId", "data"];
    let first = pointer.strip_prefix('/').and_then(|rest| rest.split('/').next());
    if !first.is_some_and(|member| MEMBERS.contains(&member)) {
        return Err("not a JSON Pointer into the event; write it like /data/status".into());
    }
    if pointer.split('~').skip(1).any(|rest| !rest.starts_with(['0', '1'])) {
        return Err("in a JSON Pointer, write `~` as ~0 and `/` as ~1".into());
    }
    Ok(())
}

fn holds_nul(value: &Value) -> bool {
    match value {
        Value::String(text) => text.contains('\0'),
        Value::Array(list) => list.iter().any(holds_nul),
        Value::Object(members) => members.values().any(holds_nul),
        _ => false,
    }
}

fn depth(value: &Value) -> usize {
    match value {
        Value::Array(list) => 1 + list.iter().map(depth).max().unwrap_or(0),
        Value::Object(members) => 1 + members.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}

impl TryFrom<Map<String, Value>> for Filter {
    type Error = String;

    fn try_from(written: Map<String, Value>) -> Result<Self, String> {
        let rule = |pointer: &String, alternatives: &Value| {
            if pointer.contains('\0') || holds_nul(alternatives) {
                return Err("a filter cannot hold a NUL character".into());
            }
            if depth(alternatives) > 8 {
                return Err("conditions are nested more than 8 deep".into());
            }
            check_pointer(pointer)?;
            Ok((pointer.clone(), Condition::parse(alternatives)?))
        };
        let rules = written
            .iter()
            .map(|(pointer, value)| {
                rule(pointer, value).map_err(|fault: String| format!("{}: {fault}", quoted(pointer)))
            })
            .collect::<Result<_, _>>()?;
        Ok(Self(Box::new(Parsed { written, rules })))
    }
}

impl Serialize for Filter {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.written.serialize(serializer)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn holds(alternatives: Value, data: &Value) -> bool {
        serde_json::from_value::<Filter>(json!({"/data/v": alternatives})).unwrap().matches(&json!({"data": data}))
    }

    #[test]
    fn each_condition_holds_where_it_should() {
        for (alternatives, yes, no) in [
            (json!(["open", {"prefix": "re"}]), json!({"v": "reopened"}), json!({"v": "closed"})),
            (json!([{"suffix": ".com"}]), json!({"v": ["a.org", "b.com"]}), json!({"v": ["a.org"]})),
            (json!([12]), json!({"v": 12.0}), json!({"v": "12"})),
            (json!([9007199254740993_u64]), json!({"v": 9007199254740993_u64}), json!({"v": 9007199254740992_u64})),
            (json!([null]), json!({"v": null}), json!({})),
            (json!([{"exists": true}]), json!({"v": []}), json!({})),
            (json!([{"exists": false}]), json!({}), json!({"v": null})),
            (json!([{"not": ["a", "b"]}]), json!({}), json!({"v": ["b", "c"]})),
            (json!([{"gte": 1, "lt": 5}]), json!({"v": [0, 1]}), json!({"v": [0, 5]})),
            (json!([{"gt": "2026-01-01"}]), json!({"v": "2026-03-02"}), json!({"v": 2027})),
        ] {
            assert!(holds(alternatives.clone(), &yes), "{alternatives} on {yes}");
            assert!(!holds(alternatives.clone(), &no), "{alternatives} on {no}");
        }
    }

    #[test]
    fn a_filter_that_cannot_be_meant_is_refused() {
        for (written, cause) in [
            (json!({"data.status": ["a"]}), "JSON Pointer"),
            (json!({"/status": ["a"]}), "JSON Pointer"),
            (json!({"/data/a~b": ["a"]}), "~0"),
            (json!({"/data/a": []}), "empty list"),
            (json!({"/data/a": [{"regex": "a"}]}), "not a condition"),
            (json!({"/data/a": [{"gt": true}]}), "number or a string"),
            (json!({"/data/a": ["a\0"]}), "NUL"),
        ] {
            let message = serde_json::from_value::<Filter>(written).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn comparisons_agree_with_integers(base: i64, values in prop::collection::vec(-2..3_i64, 0..4)) {
            let values: Vec<i64> = values.iter().map(|offset| base.saturating_add(*offset)).collect();
            let data = json!({"v": values});
            for (operator, test) in [("gt", i64::gt as fn(&_, &_) -> _), ("gte", i64::ge), ("lt", i64::lt), ("lte", i64::le)] {
                let expected = values.iter().any(|value| test(value, &base));
                prop_assert_eq!(holds(json!([{operator: base}]), &data), expected);
                prop_assert_eq!(holds(json!([{"not": {operator: base}}]), &data), !expected);
            }
            prop_assert_eq!(holds(json!([base]), &data), values.contains(&base));
        }
    }
}
