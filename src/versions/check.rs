//! Checks a type's versions, schemas and example before it is saved.

use bytes::Bytes;
use serde_json::Value;

use super::{chain::Chain, step::Step};
use crate::{
    model::{
        error::{Code, Error, Result, Warning},
        event::{
            event_type::EventType,
            version::{self, Version},
        },
        parse::input::check_text,
    },
    validation::{self, Schema},
};

const MAX_VERSIONS: usize = 100;
const MAX_POINTERS: usize = 200;
const MAX_TEMPLATE_BYTES: usize = 64 << 10;

/// An error names its place within the type.
pub fn check(event_type: &EventType) -> Result<Vec<Warning>> {
    let schema = event_type.schema.as_ref().map(Schema::compile).transpose()?;
    let mut warnings = event_type.schema.as_ref().map(validation::warnings).unwrap_or_default();
    let example = event_type.example.as_ref().map(|example| example.get());
    let value = example.map(read_example).transpose()?;
    if let Some(((schema, value), example)) = schema.zip(value).zip(example)
        && let Err(misfit) = schema.check("example", &value, example.len())
    {
        if !event_type.versions.is_empty() {
            return Err(misfit);
        }
        warnings.push(Warning { code: "example_does_not_fit", message: misfit.message });
    }
    if event_type.versions.is_empty() {
        return Ok(warnings);
    }
    check_names(event_type)?;
    let within_version = |index: usize| move |error: Error| error.within(&format!("versions[{index}]"));
    for (index, older) in event_type.versions.iter().enumerate() {
        check_rules(older).map_err(within_version(index))?;
        warnings.extend(older.schema.iter().flat_map(validation::warnings).map(|warning| Warning {
            message: format!("in version {}, {}", older.api_version, warning.message),
            ..warning
        }));
    }
    // The newest comes first, so that a fault is reported at the version that causes it.
    let mut by_age: Vec<_> = event_type.versions.iter().enumerate().collect();
    by_age.sort_by(|(_, one), (_, other)| version::compare(&other.api_version, &one.api_version));
    let chain = Chain::of(event_type);
    let mut example = event_type.example_data().map(|example| Bytes::from(example.to_owned()));
    for (position, (index, older)) in by_age.into_iter().enumerate() {
        let converted = example.map(|newer| chain.convert_data(newer, position, position + 1)).transpose();
        example = converted.map_err(|cause| {
            Error::invalid(format!("versions[{index}]"), format!("the example was tried, and {cause}"))
        })?;
        check_schema(older, example.as_ref()).map_err(within_version(index))?;
    }
    Ok(warnings)
}

/// The example in the version that a name stands for.
pub fn example_at(event_type: &EventType, name: Option<&str>) -> Result<Option<String>> {
    let Some(example) = event_type.example_data() else {
        return Ok(event_type.example.as_ref().map(|example| example.get().to_owned()));
    };
    let chain = Chain::of(event_type);
    let converted = chain.convert_data(example.to_owned().into(), 0, version::position(chain.names(), name));
    Ok(Some(String::from_utf8_lossy(&converted.map_err(|cause| Error::invalid("example", cause))?).into()))
}

fn read_example(example: &str) -> Result<Value> {
    serde_json::from_str(example).map_err(|error| Error::invalid("example", error.to_string()))
}

fn check_names(event_type: &EventType) -> Result<()> {
    if event_type.versions.len() > MAX_VERSIONS {
        let message = format!("a type has at most {MAX_VERSIONS} older versions; drop those that nobody is on");
        return Err(Code::LimitExceeded.with_message(message).at("versions"));
    }
    let newest = event_type.api_version.as_deref().ok_or_else(|| {
        Code::MissingField
            .with_message("a type with `versions` needs `apiVersion`, to name its newest")
            .at("apiVersion")
            .in_console("a type with older versions needs this, to name its newest")
    })?;
    version::check_name(newest)?;
    for (index, Version { api_version: name, .. }) in event_type.versions.iter().enumerate() {
        let place = format!("versions[{index}].apiVersion");
        version::check_name(name).map_err(|error| error.at(&place))?;
        if version::compare(name, newest).is_ge() {
            let message = format!("{name} is not earlier than the type's `apiVersion`, {newest}, which is its newest");
            let in_console = format!("{name} is not earlier than the type's newest version, {newest}");
            return Err(Error::invalid(place, message).in_console(in_console));
        }
        if event_type.versions[..index].iter().any(|other| other.api_version == *name) {
            return Err(Error::invalid(place, format!("{name} is listed twice; keep one")));
        }
    }
    Ok(())
}

fn check_rules(older: &Version) -> Result<()> {
    check_text("description", older.description.as_deref().unwrap_or_default(), 16_384)?;
    let template_bytes: usize = older.set.values().map(|template| template.json().len()).sum();
    if older.set.len() + older.remove.len() > MAX_POINTERS || template_bytes > MAX_TEMPLATE_BYTES {
        let message = format!("a version has at most {MAX_POINTERS} pointers, and 64 KiB of templates");
        return Err(Code::LimitExceeded.with_message(message));
    }
    Step::new(older).map(drop)
}

fn check_schema(older: &Version, example: Option<&Bytes>) -> Result<()> {
    let schema = older.schema.as_ref().map(Schema::compile).transpose()?;
    let Some((schema, example)) = schema.zip(example) else { return Ok(()) };
    let value = read_example(&String::from_utf8_lossy(example))?;
    schema.check("example", &value, example.len()).map_err(|misfit| {
        let name = &older.api_version;
        let message = format!("converted to {name}, the example does not fit that schema: {}", misfit.message);
        Code::SchemaViolation.with_message(message).at("schema")
    })
}
