//! Tags, templates and filters that do not do what their author meant. What can never work is refused when it is set.
//! A hook that already has it goes on as it is, with a warning.

use percent_encoding::percent_decode_str;
use serde_json::Value;

use crate::{
    destinations::Credentials,
    model::{
        error::{Error, Result, Warning},
        hook::Settings,
    },
    template::{self, Mistake},
};

#[derive(Default)]
pub struct Mistakes(Vec<InField>);

#[derive(PartialEq)]
struct InField {
    param: String,
    /// What the field holds, for finding out whether it has changed. No message quotes it, since it may be a secret.
    value: Value,
    mistake: Mistake,
}

impl Mistakes {
    pub fn of(settings: &Settings, credentials: &Credentials) -> Result<Self> {
        let mut found = Self::default();
        if let Some(template) = &settings.template {
            let mistakes = template::mistakes(template)?;
            let value = serde_json::to_value(template).unwrap_or_default();
            found.0.extend(mistakes.into_iter().map(|mistake| InField {
                param: "template".into(),
                value: value.clone(),
                mistake,
            }));
        }
        if let Some(filter) = &settings.filter
            && let Some(message) = filter.unreadable_bound()
        {
            found.0.push(InField {
                param: "filter".into(),
                value: filter.to_text().into(),
                mistake: Mistake::Certain(message),
            });
        }
        let grant = credentials.oauth2.as_ref();
        let addresses = [
            ("destination", credentials.secret_url.as_ref().or(settings.destination.as_ref())),
            ("oauth2.tokenUrl", grant.map(|grant| &grant.token_url)),
        ];
        let addresses = addresses.into_iter().filter_map(|(param, address)| Some((param, address?)));
        for (param, address) in addresses.chain(settings.of_kind.iter().map(|(name, text)| (name.as_str(), text))) {
            let place = if param == "oauth2.tokenUrl" { "token URL" } else { param };
            found.note_tags(param, &format!("the {place}"), &percent_decode_str(address).decode_utf8_lossy());
        }
        for (name, value) in &credentials.headers {
            found.note_tags("headers", &format!("the header {name}"), value);
        }
        for (name, value) in grant.into_iter().flat_map(|grant| &grant.headers) {
            found.note_tags("oauth2.headers", &format!("the header {name}"), value);
        }
        Ok(found)
    }

    /// Only the body has a template.
    fn note_tags(&mut self, param: &str, place: &str, text: &str) {
        if !template::has_tags(text) {
            return;
        }
        let message = format!(
            "{place} cannot be a template; put the value into the body with a template, or make one hook \
             for each value, with a filter"
        );
        let mistake = if template::has_own_tags(text) { Mistake::Certain(message) } else { Mistake::Probable(message) };
        self.0.push(InField { param: param.into(), value: text.into(), mistake });
    }

    /// Fails on a certain mistake that the hook did not have before. Returns warnings about the others.
    pub fn check(self, former: &Self) -> Result<Vec<Warning>> {
        let judge = |found: InField| {
            let is_new = !former.0.contains(&found);
            let code = match found.param.as_str() {
                "template" => "template_mistake",
                "filter" => "filter_mistake",
                _ => "not_rendered",
            };
            match found.mistake {
                Mistake::Certain(message) if is_new => Err(Error::invalid(&found.param, message)),
                Mistake::Certain(message) | Mistake::Probable(message) => Ok(Warning { code, message }),
            }
        };
        self.0.into_iter().map(judge).collect()
    }
}
