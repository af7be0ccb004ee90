//! The filters that templates can use: MiniJinja's whose work is proportional to their input, and some of our own.

use minijinja::{
    Environment, Error, State, Value, filters as builtin,
    value::{Kwargs, ValueKind},
};

use super::{
    conversions, data,
    error::failure,
    number_filters, ordering,
    output::{self, BoundedText, Marking},
    printf,
};

/// What a filter does with its input, which decides how the input is converted and charged for.
#[derive(Clone, Copy)]
pub enum FilterInput {
    /// The filter looks at little of its input, so the input is not charged for.
    Anything,
    /// Like `Anything`, for a list or a text that may be absent.
    OptionalAnything,
    /// The filter writes its input out, and the arguments may be long.
    Output,
    /// The input is converted to the text that would be printed.
    Text,
    /// Like `Text`, and the arguments may be long too.
    Texts,
    Operand,
    /// The filter iterates over its input.
    Items,
}

const FILTERS: [(FilterInput, &[&str]); 8] = [
    (FilterInput::Anything, &["default", "d", "bool"]),
    (FilterInput::OptionalAnything, &["length", "count", "first", "last"]),
    (FilterInput::Output, &["join", "tojson"]),
    (FilterInput::Text, &["string", "lower", "upper", "title", "capitalize", "trim", "truncate", "escape", "e"]),
    (FilterInput::Texts, &["replace", "format", "split", "lines", "indent", "b64encode", "b64decode", "sha256"]),
    (FilterInput::Operand, &["abs", "int", "float", "round", "reverse", "attr", "urlencode", "date"]),
    (FilterInput::Items, &["sum", "min", "max", "list", "items", "dictsort", "sort", "unique"]),
    (FilterInput::Items, &["map", "select", "reject", "selectattr", "rejectattr"]),
];
/// These filters can produce far more than they are charged for. They are removed, or `map` could still call them by
/// name.
const REMOVED: [&str; 7] = ["batch", "slice", "chain", "zip", "groupby", "pprint", "safe"];
const FUEL_PER_PIECE: usize = 1;
const MAX_TRIMMED_CHARACTERS: usize = 32;
/// The numbers among these filters' arguments are counts, which MiniJinja takes only as its own integers.
pub const WITH_COUNTS: [&str; 6] = ["attr", "indent", "round", "split", "tojson", "truncate"];

pub fn input_kind(name: &str) -> Option<FilterInput> {
    FILTERS.iter().find(|(_, names)| names.contains(&name)).map(|(input_kind, _)| *input_kind)
}

pub fn unknown(name: &str) -> String {
    let names = FILTERS.iter().flat_map(|(_, names)| *names);
    let nearest = names.min_by_key(|known| strsim::osa_distance(&format!("{name:.40}"), known));
    match nearest.filter(|nearest| strsim::osa_distance(name, nearest) <= 2) {
        Some(nearest) => format!("there is no filter `{name:.40}`; did you mean `{nearest}`?"),
        None => format!("there is no filter `{name:.40}`"),
    }
}

pub fn install(engine: &mut Environment<'static>) {
    REMOVED.iter().for_each(|name| engine.remove_filter(name));
    engine.add_filter("string", |value: &Value| output::text(value, Marking::Off));
    engine.add_filter("join", join);
    engine.add_filter("tojson", to_json);
    engine.add_filter("truncate", truncate);
    engine.add_filter("trim", trim);
    engine.add_filter("split", split);
    engine.add_filter("lines", lines);
    engine.add_filter("format", printf::format);
    engine.add_filter("date", conversions::date);
    engine.add_filter("b64encode", conversions::b64encode);
    engine.add_filter("b64decode", conversions::b64decode);
    engine.add_filter("sha256", conversions::sha256);
    engine.add_filter("urlencode", |value: Value| builtin::urlencode(&format_as_json(value)));
    number_filters::install(engine);
    ordering::install(engine);
}

/// MiniJinja would write `True` and `None`.
fn format_as_json(value: Value) -> Value {
    match value.kind() {
        ValueKind::Bool => value.is_true().to_string().into(),
        ValueKind::None => "".into(),
        _ => value,
    }
}

fn join(state: &State, values: &Value, separator: Option<&str>, options: Kwargs) -> Result<String, Error> {
    let path = options.get::<Option<&str>>("attribute")?.unwrap_or_default();
    options.assert_all_used()?;
    let mut joined = BoundedText::default();
    for (index, item) in values.try_iter()?.checked().enumerate() {
        joined.push(separator.filter(|_| index > 0).unwrap_or_default())?;
        joined.push_text(&data::at_path(state, &item?, path)?)?;
    }
    Ok(joined.written)
}

fn to_json(value: &Value, indent: Option<u8>, options: Kwargs) -> Result<String, Error> {
    let indent = indent.or(options.get("indent")?);
    options.assert_all_used()?;
    let compact = output::json(value, Marking::Off)?;
    let Some(width) = indent else { return Ok(compact) };
    output::indented(&compact, width.into())
}

/// `length` counts characters, including those of `end`. Jinja's `killwords` is accepted, but words are always cut.
fn truncate(
    text: &str,
    length: Option<usize>,
    _killwords: Option<bool>,
    end: Option<&str>,
    options: Kwargs,
) -> Result<String, Error> {
    let length = length.or(options.get("length")?).unwrap_or(255);
    let end = end.or(options.get("end")?).unwrap_or("...");
    options.get::<Option<bool>>("killwords")?;
    options.assert_all_used()?;
    if text.chars().nth(length).is_none() {
        return Ok(text.into());
    }
    Ok(text.chars().take(length.saturating_sub(end.chars().count())).chain(end.chars()).take(length).collect())
}

fn trim(text: &str, characters: Option<&str>) -> Result<String, Error> {
    match characters {
        None => Ok(text.trim().into()),
        Some(characters) if characters.len() > MAX_TRIMMED_CHARACTERS => {
            Err(failure("`trim` takes 32 characters at most"))
        }
        Some(characters) => Ok(text.trim_matches(|character| characters.contains(character)).into()),
    }
}

fn split(state: &State, value: &Value, separator: Option<&str>, max: Option<i64>) -> Result<Value, Error> {
    let text = value.as_str().unwrap_or_default();
    let pieces = separator.map_or_else(|| text.split_whitespace().count(), |separator| text.split(separator).count());
    state.consume_fuel((pieces * FUEL_PER_PIECE) as u64)?;
    builtin::split(value, separator.map(Into::into), max)
}

fn lines(state: &State, value: &Value) -> Result<Value, Error> {
    state.consume_fuel((value.as_str().map_or(0, |text| text.lines().count()) * FUEL_PER_PIECE) as u64)?;
    builtin::lines(value)
}
