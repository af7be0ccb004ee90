//! Variables as Compose, Kubernetes and secret stores really pass them.

use std::{collections::BTreeSet, env, fs::File, io::Read, path::Path};

use anyhow::{Context, bail, ensure};
use clap::{Arg, Command};

use crate::model::parse::text;

const PREFIX: &str = "HOOKLOG_";
const MAX_FILE_BYTES: u64 = 1 << 20;
/// What people add to the name of a setting. The value has the unit, and only secrets have a `_FILE` form.
const GUESSED_ENDINGS: [&str; 7] = ["_DAYS", "_HOURS", "_MINUTES", "_SECONDS", "_MS", "_BYTES", "_FILE"];
/// Two letters are enough to turn a name this short into another word, such as `HOOKLOG_URL` into `HOOKLOG_ORG`.
const SHORT_NAME_LENGTH: usize = PREFIX.len() + 4;

/// Cleans up the variables of the subcommand that is about to run, and returns any warnings about them.
pub fn apply(mut command: Command, subcommand: &str) -> anyhow::Result<(Command, Vec<String>)> {
    let unknown = unknown_variables(&known_names(&command));
    if let Some(chosen) = command.find_subcommand_mut(subcommand) {
        refuse_misspellings(&unknown, &known_names(chosen))?;
        normalize(chosen)?;
    }
    let with_prefix = unknown.iter().filter(|name| name.starts_with(PREFIX));
    let warnings = with_prefix.map(|name| format!("{} is not a setting, and is ignored", name.escape_debug()));
    Ok((command, warnings.collect()))
}

/// Removes the line ending that `echo`, an editor or a secret store leaves after a value.
fn without_line_end(value: &str) -> &str {
    value.trim_end_matches(['\r', '\n'])
}

/// `None` if it is unset or empty.
pub fn variable(name: &str) -> Option<String> {
    Some(without_line_end(&env::var(name).ok()?).to_owned()).filter(|value| !value.is_empty())
}

/// The name of the flag's `_FILE` variable. Only flags whose value `--help` hides have one, since those carry secrets.
fn file_variable(arg: &Arg) -> Option<String> {
    arg.get_env().filter(|_| arg.is_hide_env_values_set()).map(|name| format!("{}_FILE", name.display()))
}

fn normalize(command: &mut Command) -> anyhow::Result<()> {
    let mut replaced = Vec::new();
    for arg in command.get_arguments() {
        let Some(name) = arg.get_env().and_then(|name| name.to_str()) else { continue };
        let value = value_of(arg, name)?;
        if value != env::var(name).ok() {
            replaced.push((arg.get_id().clone(), value));
        }
    }
    // clap reads variables itself and does not clean them up, so the cleaned value is passed as the flag's default.
    let replace = |arg: Arg| match replaced.iter().find(|(id, _)| id == arg.get_id()) {
        Some((_, Some(value))) => {
            let is_secret = arg.is_hide_env_values_set();
            arg.env(None).default_value(value).hide_default_value(is_secret).required(false)
        }
        Some((_, None)) => arg.env(None),
        None => arg,
    };
    *command = std::mem::take(command).mut_args(replace);
    command.get_subcommands_mut().try_for_each(normalize)
}

fn value_of(arg: &Arg, name: &str) -> anyhow::Result<Option<String>> {
    let value = match (variable(name), value_in_file(arg)?) {
        (Some(plain), Some(in_file)) if plain != in_file => {
            bail!("{name} and {name}_FILE are both set, with different values; keep one of them")
        }
        (plain, in_file) => plain.or(in_file),
    };
    // Quotes make a secret key no worse, and stored data may be encrypted under a key that has them.
    if value.as_deref().is_some_and(is_in_quotes) && !name.ends_with("SECRET_KEY") {
        bail!(
            "the value of {name} starts and ends with quotes; leave them out, since `docker run --env-file` and \
             secret files keep them as a part of the value"
        );
    }
    Ok(value)
}

fn value_in_file(arg: &Arg) -> anyhow::Result<Option<String>> {
    let Some(name) = file_variable(arg) else { return Ok(None) };
    let Some(path) = variable(&name) else { return Ok(None) };
    let value = read(path.as_ref()).with_context(|| format!("cannot use {name}={path}"))?;
    Ok(Some(if arg.get_value_delimiter().is_some() { value.lines().collect::<Vec<_>>().join(",") } else { value }))
}

fn is_in_quotes(value: &str) -> bool {
    let inside = |quote| value.strip_prefix(quote)?.strip_suffix(quote);
    ['"', '\''].into_iter().any(|quote| inside(quote).is_some_and(|text| !text.contains(quote)))
}

/// Reads a small file that a flag names.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    read(path).with_context(|| format!("cannot read {}", path.display()))
}

pub fn read_small_file(path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "the file is over 1 MiB");
    Ok(bytes)
}

fn read(path: &Path) -> anyhow::Result<String> {
    let value = without_line_end(&text::decode(&read_small_file(path)?, None)?).to_owned();
    ensure!(!value.is_empty(), "the file is empty");
    Ok(value)
}

fn known_names(command: &Command) -> BTreeSet<String> {
    let names = command.get_arguments().filter_map(|arg| Some(arg.get_env()?.display().to_string()));
    let files = command.get_arguments().filter_map(file_variable);
    names.chain(files).chain(command.get_subcommands().flat_map(known_names)).collect()
}

fn unknown_variables(known: &BTreeSet<String>) -> Vec<String> {
    let names = env::vars_os().filter(|(_, value)| !value.is_empty()).filter_map(|(name, _)| name.into_string().ok());
    names.filter(|name| !known.contains(name) && !is_service_link(name)).collect()
}

/// A misspelt name would leave its setting at the default, and a default retention deletes events.
fn refuse_misspellings(unknown: &[String], settings: &BTreeSet<String>) -> anyhow::Result<()> {
    for name in unknown {
        if let Some(meant) = setting_meant_by(name, settings) {
            bail!("{} is not a setting; did you mean {meant}? Correct it, or unset it", name.escape_debug());
        }
    }
    Ok(())
}

fn setting_meant_by<'a>(name: &str, settings: &'a BTreeSet<String>) -> Option<&'a String> {
    let name = name.to_uppercase();
    let stem = GUESSED_ENDINGS.iter().find_map(|ending| name.strip_suffix(ending)).unwrap_or(&name);
    [name.as_str(), stem].into_iter().find_map(|written| {
        let nearest = settings.iter().min_by_key(|setting| strsim::osa_distance(written, setting))?;
        // Another program's variable, such as `WORKLOG_TOKEN`, can be two letters off.
        let slips = if nearest.len() <= SHORT_NAME_LENGTH || !name.starts_with('H') { 1 } else { 2 };
        (strsim::osa_distance(written, nearest) <= slips).then_some(nearest)
    })
}

/// Kubernetes gives every pod `NAME_SERVICE_HOST`, `NAME_PORT` and more for each service, such as one called hooklog.
fn is_service_link(name: &str) -> bool {
    let is_service = |(end, _)| env::var_os(format!("{}_SERVICE_HOST", &name[..end])).is_some();
    name.match_indices("_SERVICE_").chain(name.match_indices("_PORT")).any(is_service)
}
