//! Credentials must not follow a hook to another origin.

use std::collections::BTreeMap;

use crate::model::{
    error::{Error, Result, Warning, quoted},
    hook::{identity::MaskedCredential, secret::MASK},
    parse::input::Object,
};

/// The credentials that were dropped because the destination moved to another origin.
#[derive(Default)]
pub struct Move {
    pub has_happened: bool,
    pub dropped: Vec<String>,
}

impl Move {
    pub fn apply_headers(
        &mut self,
        change: Option<Option<BTreeMap<String, String>>>,
        headers: &mut BTreeMap<String, String>,
    ) -> Result<()> {
        let stored = std::mem::take(headers);
        let all_kept = || stored.keys().map(|name| (name.clone(), MASK.to_owned())).collect();
        for (name, value) in change.map_or_else(all_kept, Option::unwrap_or_default) {
            let kept = stored.iter().find(|(known, _)| known.eq_ignore_ascii_case(&name)).map(|(_, value)| value);
            match kept {
                _ if value != MASK => headers.extend([(name, value.trim_matches([' ', '\t']).to_owned())]),
                Some(_) if self.has_happened => self.dropped.push(format!("the header {name}")),
                Some(kept) => headers.extend([(name, kept.clone())]),
                None => {
                    return Err(Error::invalid("headers", format!("{} has no stored value to keep", quoted(&name))));
                }
            }
        }
        Ok(())
    }

    pub fn apply_masked_credential<T: MaskedCredential>(
        &mut self,
        change: Option<Option<Object<T>>>,
        field: &mut Option<T>,
    ) -> Result<()> {
        let stored = field.take();
        let sent = change.map(|sent| sent.map(|Object(sent)| sent));
        let relies_on_stored = sent.as_ref().is_none_or(|sent| sent.as_ref().is_some_and(T::is_masked));
        if self.has_happened && stored.is_some() && relies_on_stored {
            if T::IS_REQUIRED {
                let message = format!("the destination has a new origin; send `{}` again, with its secrets", T::FIELD);
                let in_console =
                    format!("the URL leads to another server, so enter {} again, in place of `***`", T::NOUN);
                return Err(Error::invalid(T::FIELD, message).in_console(in_console));
            }
            self.dropped.push(T::NOUN.into());
            return Ok(());
        }
        *field = match sent {
            Some(sent) => {
                sent.map(|sent| sent.checked(stored.as_ref())).transpose().map_err(|error| error.within(T::FIELD))?
            }
            None => stored,
        };
        Ok(())
    }

    pub fn warning(self) -> Option<Warning> {
        let dropped = Some(self.dropped.join(", ")).filter(|dropped| !dropped.is_empty())?;
        let message = format!("the destination has a new origin, so this was dropped: {dropped}; set it again");
        Some(Warning { code: "credentials_dropped", message })
    }
}
