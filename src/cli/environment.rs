//! Variables as Compose, Kubernetes and secret stores really pass them.

use std::{collections::BTreeSet, env, fs::File, io::Read, path::Path};

use anyhow::{Context, ensure};
use clap::{Arg, Command};

use crate::model::parse::text;

const PREFIX: &str = "HOOKLOG_";
const MAX_FILE_BYTES: u64 = 1 << 20;

/// Cleans up the variables of the subcommand that is about to run, and returns any warnings about them.
pub fn apply(mut command: Command, subcommand: &str) -> anyhow::Result<(Command, Vec<String>)> {
    let mut warnings = unknown_variables(&known_names(&command));
    if let Some(chosen) = command.find_subcommand_mut(subcommand) {
        normalize(chosen, &mut warnings)?;
    }
    Ok((command, warnings))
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

fn normalize(command: &mut Command, warnings: &mut Vec<String>) -> anyhow::Result<()> {
    let mut replaced = Vec::new();
    for arg in command.get_arguments() {
        let Some(name) = arg.get_env().and_then(|name| name.to_str()) else { continue };
        let value = value_of(arg, name, warnings)?;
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
    command.get_subcommands_mut().try_for_each(|subcommand| normalize(subcommand, warnings))
}

fn value_of(arg: &Arg, name: &str, warnings: &mut Vec<String>) -> anyhow::Result<Option<String>> {
    let file = file_variable(arg).and_then(|file_name| Some((variable(&file_name)?, file_name)));
    let (value, source) = match (variable(name), file) {
        (Some(value), file) => {
            warnings
                .extend(file.map(|(_, file_name)| format!("{name} and {file_name} are both set; the file is ignored")));
            (value, name.to_owned())
        }
        (None, Some((path, file_name))) => {
            let value = read(path.as_ref()).with_context(|| format!("cannot use {file_name}={path}"))?;
            let value =
                if arg.get_value_delimiter().is_some() { value.lines().collect::<Vec<_>>().join(",") } else { value };
            (value, format!("the file in {file_name}"))
        }
        (None, None) => return Ok(None),
    };
    if ['"', '\''].into_iter().any(|quote| value.len() > 1 && value.starts_with(quote) && value.ends_with(quote)) {
        warnings.push(format!(
            "the value of {source} starts and ends with quotes, which count as part of it; \
             `docker run --env-file` keeps them, so leave them out there"
        ));
    }
    Ok(Some(value))
}

/// Reads a small file that a flag names.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    read(path).with_context(|| format!("cannot read {}", path.display()))
}

fn read(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "the file is over 1 MiB");
    let value = without_line_end(&text::decode(&bytes, None)?).to_owned();
    ensure!(!value.is_empty(), "the file is empty");
    Ok(value)
}

fn known_names(command: &Command) -> BTreeSet<String> {
    let names = command.get_arguments().filter_map(|arg| Some(arg.get_env()?.display().to_string()));
    let files = command.get_arguments().filter_map(file_variable);
    names.chain(files).chain(command.get_subcommands().flat_map(known_names)).collect()
}

fn unknown_variables(known: &BTreeSet<String>) -> Vec<String> {
    let is_unknown = |name: &String| name.starts_with(PREFIX) && !known.contains(name) && !is_service_link(name);
    let names = env::vars_os().filter(|(_, value)| !value.is_empty()).filter_map(|(name, _)| name.into_string().ok());
    let warning = |name: String| {
        let nearest = known.iter().min_by_key(|known| strsim::osa_distance(&name, known)).map_or("", String::as_str);
        format!("{} is not a setting, and is ignored; did you mean {nearest}?", name.escape_debug())
    };
    names.filter(is_unknown).map(warning).collect()
}

/// Kubernetes gives every pod `NAME_SERVICE_HOST`, `NAME_PORT` and more for each service, such as one called hooklog.
fn is_service_link(name: &str) -> bool {
    let is_service = |(end, _)| env::var_os(format!("{}_SERVICE_HOST", &name[..end])).is_some();
    name.match_indices("_SERVICE_").chain(name.match_indices("_PORT")).any(is_service)
}
