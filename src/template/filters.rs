//! The filters that templates can use: MiniJinja's whose work is proportional to their input, and some of our own.

use minijinja::{
    Environment, Error, State, Value, filters as builtin,
    value::{Kwargs, Rest, ValueKind, ValueOrKwargs},
};

use super::{
    Marking, conversions,
    data::{self, is_absent},
    failure,
    output::{self, Output},
    size::weight,
};

/// What a filter does with its input, which decides how the input is converted and charged for.
#[derive(Clone, Copy)]
pub enum FilterInput {
    /// The filter looks at little of its input, so the input is not charged for.
    Anything,
    /// Like `Anything`, for a list or a text that may be absent.
    OptionalAnything,
    /// The filter writes its input out, so numbers keep their digits.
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
const MAX_SORT_KEYS: usize = 4;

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
    engine.add_filter("format", format);
    engine.add_filter("sort", sort);
    engine.add_filter("date", conversions::date);
    engine.add_filter("b64encode", conversions::b64encode);
    engine.add_filter("b64decode", conversions::b64decode);
    engine.add_filter("sha256", conversions::sha256);
    engine.add_filter("urlencode", |value: Value| builtin::urlencode(&format_as_json(value)));
    engine.add_filter("abs", |value: Value| if is_absent(&value) { Ok(value) } else { builtin::abs(value) });
    engine.add_filter("round", |value: Value, digits: Option<i32>, method: Option<&str>, options: Kwargs| {
        if is_absent(&value) { Ok(value) } else { builtin::round(value, digits, method, options) }
    });
    engine.add_filter("dictsort", |value: &Value, options: Kwargs| {
        if is_absent(value) { Ok(Vec::<Value>::new().into()) } else { builtin::dictsort(value, options) }
    });
    engine.add_filter("sum", |state: &State, values: Value, attribute: Option<&str>, options: Kwargs| {
        builtin::sum(state, values, attribute, Some(0.into()), options)
    });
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
    let path: Vec<Value> =
        options.get::<Option<&str>>("attribute")?.unwrap_or_default().split_terminator('.').map(Into::into).collect();
    options.assert_all_used()?;
    let mut joined = Output::new(Marking::Off);
    for (index, item) in data::elements(values).try_iter()?.checked().enumerate() {
        state.consume_fuel((FUEL_PER_PIECE + path.len()) as u64)?;
        joined.push(separator.filter(|_| index > 0).unwrap_or_default())?;
        joined.push_text(&path.iter().fold(item?, |of, key| data::member(&of, key)))?;
    }
    Ok(joined.into())
}

fn to_json(value: &Value, indent: Option<u8>, options: Kwargs) -> Result<String, Error> {
    let indent = indent.or(options.get("indent")?);
    options.assert_all_used()?;
    let compact = output::json(value, Marking::Off)?;
    indent.map_or(Ok(compact.clone()), |width| output::indented(&compact, width.into()))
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

/// This has a limit, because `%(name)s` can repeat an argument any number of times.
fn format(state: &mut State, pattern: &Value, arguments: Rest<ValueOrKwargs>) -> Result<Value, Error> {
    let named_places = pattern.as_str().map_or(0, |pattern| pattern.matches("%(").count());
    let values = Value::from(Rest(arguments.0.clone()).into_values());
    if named_places.saturating_mul(weight(&values)?) > output::MAX_BYTES {
        return Err(failure(output::TOO_LARGE));
    }
    let formatted = |argument: ValueOrKwargs| format_as_json(argument.into_value()).into();
    builtin::format(state, pattern, Rest(arguments.0.into_iter().map(formatted).collect()))
}

/// This has a limit, because each key is copied for each item.
fn sort(state: &State, values: Value, options: Kwargs) -> Result<Value, Error> {
    if options.peek::<Option<&str>>("attribute")?.is_some_and(|keys| keys.split(',').count() > MAX_SORT_KEYS) {
        return Err(failure("`sort` takes four attributes at most"));
    }
    builtin::sort(state, values, options)
}
