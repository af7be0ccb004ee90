//! Puts a filter's conditions and an event's values into words. Long lists and texts are cut short.

use std::cmp::Ordering::{Equal, Greater};

use super::condition::{Condition, Found};
use crate::model::{error::quoted, scalar::Scalar};

const MAX_LISTED: usize = 4;
const MAX_CHARACTERS: usize = 400;

/// Completes "the value is …".
pub fn value(found: &Found) -> String {
    match found {
        Found::List(elements) if elements.is_empty() => "an empty list".into(),
        Found::List(elements) => format!("a list of {}", listed(elements.iter().map(scalar), elements.len(), "and")),
        other => scalar(other),
    }
}

fn scalar(found: &Found) -> String {
    match found {
        Found::Null => "null".into(),
        Found::Bool(truth) => truth.to_string(),
        Found::Scalar(Scalar::Number(number)) => format!("the number {}", shortened(number.to_string())),
        Found::Scalar(Scalar::Text { text, .. }) => format!("the text {}", quoted(text)),
        Found::List(_) => "a list".into(),
        Found::Object => "an object".into(),
    }
}

/// Completes "the filter wants …".
pub fn wanted(condition: &Condition) -> String {
    let words = match condition {
        Condition::Equals(exact) => scalar(exact),
        Condition::OneOf(values) => {
            let texts = values.texts.iter().map(|text| format!("the text {}", quoted(text)));
            let numbers = values.numbers.iter().map(|number| format!("the number {number}"));
            listed(texts.chain(numbers), values.texts.iter().len() + values.numbers.iter().len(), "or")
        }
        Condition::Prefix(prefix) => format!("a text that starts with {}", quoted(prefix)),
        Condition::Suffix(suffix) => format!("a text that ends with {}", quoted(suffix)),
        Condition::Exists(true) => "it to be present".into(),
        Condition::Exists(false) => "it to be absent".into(),
        Condition::Compares(bound, ways) if let Some(bound) = bound.number() => match ways {
            [Greater, Equal] => format!("a number of at least {bound}"),
            [Greater, _] => format!("a number above {bound}"),
            [_, Equal] => format!("a number of at most {bound}"),
            _ => format!("a number below {bound}"),
        },
        Condition::Compares(bound, [way, second]) => {
            let side = if *way == Greater { "after" } else { "before" };
            let or_equal = if *second == Equal { "at or " } else { "" };
            let text = quoted(bound.text().unwrap_or_default());
            match bound.time() {
                Some(_) => format!("a time {or_equal}{side} {text}"),
                None => format!("a text that sorts {or_equal}{side} the text {text}"),
            }
        }
        Condition::Not(inner) => format!("anything but {}", wanted(inner)),
        Condition::AnyOf(conditions) => listed(conditions.iter().map(wanted), conditions.len(), "or"),
        Condition::AllOf(conditions) => listed(conditions.iter().map(wanted), conditions.len(), "and"),
    };
    shortened(words)
}

fn shortened(words: String) -> String {
    if words.chars().count() > MAX_CHARACTERS { format!("{words:.MAX_CHARACTERS$}…") } else { words }
}

fn listed(items: impl Iterator<Item = String>, count: usize, conjunction: &str) -> String {
    let mut shown: Vec<String> = items.take(MAX_LISTED).collect();
    if count > MAX_LISTED {
        shown.push(format!("{} more", count - MAX_LISTED));
    }
    match shown.split_last() {
        Some((last, others)) if !others.is_empty() => format!("{} {conjunction} {last}", others.join(", ")),
        _ => shown.concat(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use crate::model::hook::filter::Filter;

    #[test]
    fn an_unmet_rule_names_the_value_and_what_was_wanted() {
        let many: Vec<Value> = (0..30_000).map(Value::from).collect();
        for (wanted, data, sentence) in [
            (
                json!([{"gte": 100}]),
                json!({"a": "99.00"}),
                r#"the text "99.00", and the filter wants a number of at least 100"#,
            ),
            (
                json!({"lt": "2026-03-02"}),
                json!({"a": "never"}),
                r#"the text "never", and the filter wants a time before "2026-03-02""#,
            ),
            (
                json!({"gt": 1, "lt": 5}),
                json!({"a": 5}),
                "the number 5, and the filter wants a number above 1 and a number below 5",
            ),
            (
                json!(["x", {"prefix": "re"}]),
                json!({}),
                r#"absent, and the filter wants the text "x" or a text that starts with "re""#,
            ),
            (json!({"not": true}), json!({"a": true}), "true, and the filter wants anything but true"),
            (json!({"exists": false}), json!({"a": null}), "null, and the filter wants it to be absent"),
            (
                json!({"lte": "b"}),
                json!({"a": {}}),
                r#"an object, and the filter wants a text that sorts at or before the text "b""#,
            ),
            (json!(3), json!({"a": [1, [2]]}), "a list of the number 1 and a list, and the filter wants the number 3"),
            (
                json!(many),
                json!({"a": []}),
                "an empty list, and the filter wants the number 0, the number 1, the number 2, the number 3 or 29996 more",
            ),
        ] {
            let filter: Filter = serde_json::from_value(json!({"/data/a": wanted})).unwrap();
            let unmet = filter.check(json!({"data": data}).to_string().as_bytes()).unwrap_err();
            assert_eq!(unmet.to_string(), format!("`/data/a` is {sentence}"));
        }
    }
}
