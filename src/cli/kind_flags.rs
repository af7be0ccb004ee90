//! A flag for each field that a kind of destination describes as its own.

use std::collections::BTreeMap;

use clap::{Arg, ArgMatches, Args, Command, FromArgMatches, parser::ValueSource};
use serde_json::{Value, json};

use crate::destinations::{Field, KINDS, Kind};

pub struct KindFlags(ArgMatches);

/// Each field of a kind that is no broker, with its kind and with that kind's first field, whose flag chooses the kind.
fn fields() -> impl Iterator<Item = (&'static Kind, &'static Field, &'static Field)> {
    let kinds = KINDS.iter().filter(|kind| !kind.is_broker());
    kinds.flat_map(|kind| kind.own_fields.iter().map(move |field| (kind, &kind.own_fields[0], field)))
}

/// The brokers' fields, each once. The destination's scheme chooses such a kind.
fn broker_fields() -> impl Iterator<Item = &'static Field> {
    let brokers = KINDS.iter().filter(|kind| kind.is_broker());
    let by_flag: BTreeMap<_, _> = brokers.flat_map(|kind| kind.own_fields).map(|field| (field.flag, field)).collect();
    by_flag.into_values()
}

fn plain_flag(field: &Field, heading: &'static str) -> Arg {
    Arg::new(field.flag).long(field.flag).value_name(field.value_name).help(field.help).help_heading(heading)
}

fn flag(kind: &Kind, first: &Field, field: &Field) -> Arg {
    let flag = plain_flag(field, kind.label);
    if field.is_secret {
        flag.env(format!("HOOKLOG_{}", field.flag.to_uppercase().replace('-', "_"))).hide_env_values(true)
    } else if field.flag == first.flag {
        flag
    } else {
        flag.requires(first.flag)
    }
}

impl KindFlags {
    /// Adds the flags to a hook's fields. A secret in the environment is ignored unless its kind is chosen.
    pub fn add_to(&self, hook: &mut Value) -> anyhow::Result<()> {
        for (kind, first, field) in fields() {
            let Some(value) = self.0.get_one::<String>(field.flag) else { continue };
            if self.0.contains_id(first.flag) {
                hook["hookType"] = json!(kind.hook_type);
                *field.name.split('.').fold(&mut *hook, |object, member| &mut object[member]) = json!(value);
            } else if self.0.value_source(field.flag) == Some(ValueSource::CommandLine) {
                anyhow::bail!("--{} needs --{} too, since they are replaced together", field.flag, first.flag);
            }
        }
        for field in broker_fields() {
            if let Some(value) = self.0.get_one::<String>(field.flag) {
                hook[field.name] = json!(Some(value).filter(|value| !value.is_empty()));
            }
        }
        Ok(())
    }
}

impl Args for KindFlags {
    fn augment_args(command: Command) -> Command {
        command
            .args(fields().map(|(kind, first, field)| flag(kind, first, field)))
            .args(broker_fields().map(|field| plain_flag(field, "Brokers")))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for KindFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self(matches.clone()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0 = matches.clone();
        Ok(())
    }
}
