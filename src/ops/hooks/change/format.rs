//! The fields that say how a request is written, signed and retried.

use super::{
    destination::check_header_name,
    fields::{HookChange, RetryChange},
};
use crate::{
    destinations::{Credentials, Kind},
    model::{
        error::{Error, Result},
        hook::{
            Settings,
            content_type::ContentType,
            profile::{Format, Scheme, Signing},
            retry::{MAX_DELAYS, RetryPolicy},
            secret::{self, SigningMaterial},
            template::Template,
        },
        parse::input::{Object, check_range, patch},
    },
};

const MAX_DELAY_SECONDS: f64 = 365.0 * 86_400.0;

impl HookChange {
    pub(super) fn apply_format(&mut self, kind: &Kind, settings: &mut Settings) -> Result<()> {
        let mut defaults = Format::of(self.profile.map_or(settings.format.profile, Option::unwrap_or_default));
        if defaults.profile != settings.format.profile {
            self.change_profile(settings, defaults.clone())?;
        }
        if !kind.is_signed {
            defaults.signing = Signing::None;
            settings.format.signing = Signing::None;
        }
        patch(&mut settings.template, self.template.take().map(Some), None);

        let format = &mut settings.format;
        patch(&mut format.body, self.body, defaults.body);
        patch(&mut format.content_type, self.content_type.take(), defaults.content_type);
        patch(&mut format.signing, self.signing, defaults.signing);
        patch(&mut format.signature_header, self.signature_header.take(), defaults.signature_header);
        let prefix = self.signature_prefix.take().map(|prefix| prefix.map(Some));
        patch(&mut format.signature_prefix, prefix, defaults.signature_prefix);
        if let Some(change) = self.retry.take() {
            format.retry = retry_policy(change.map(|Object(change)| change), defaults.retry)?;
        }
        let is_text = settings.template.as_ref().is_some_and(Template::is_never_an_object);
        if format.content_type == ContentType::Form && is_text {
            return Err(Error::invalid("template", "for a form, the template must give an object"));
        }
        check_signature(format)
    }

    /// A template stays, with the content type that was chosen for it.
    fn change_profile(&self, settings: &mut Settings, new: Format) -> Result<()> {
        let former = std::mem::replace(&mut settings.format, new);
        let Some(template) = settings.template.as_ref().filter(|_| self.template.is_none()) else { return Ok(()) };
        let profile = settings.format.profile;
        let fits = match (Kind::chosen_by(former.profile), Kind::chosen_by(profile)) {
            (None, None) => true,
            // Every chat service takes a text, but each has its own JSON.
            (Some(_), Some(_)) => template.json().starts_with('"') && template.is_never_an_object(),
            _ => false,
        };
        if !fits {
            return Err(Error::invalid(
                "template",
                format!(
                    "the hook's template was written for the {} profile; send `template` too, or `null` to remove it",
                    former.profile
                ),
            )
            .in_console("this template was written for another format; rewrite it, or empty it"));
        }
        if former.content_type != Format::of(former.profile).content_type {
            settings.format.content_type = former.content_type;
        }
        Ok(())
    }

    pub(super) fn apply_secret(
        &mut self,
        format: &Format,
        key_kind_changed: bool,
        credentials: &mut Credentials,
    ) -> Result<()> {
        let is_new = credentials.secret.is_empty();
        let sent = self.secret.take().filter(|sent| is_new || sent.as_ref() != Some(&credentials.secret));
        if sent.is_some() && !is_new && !key_kind_changed {
            return Err(Error::invalid(
                "secret",
                "a secret changes only by rotation: POST to the hook's /rotateSecret",
            )
            .in_console("here, a secret changes only with the format or the signing; rotate it on the hook's page"));
        }
        if sent.is_some() || is_new {
            credentials.secret = secret::choose(sent.flatten().as_deref(), format)?;
            credentials.previous.clear();
        }
        credentials.previous.retain(|(old, _)| SigningMaterial::of(old, format).is_ok());
        SigningMaterial::of(&credentials.secret, format).map(drop)
    }
}

fn check_signature(format: &Format) -> Result<()> {
    let scheme = format.profile.spec().scheme;
    if format.signing == Signing::Ed25519 && scheme != Scheme::StandardWebhooks {
        return Err(Error::invalid("signing", "ed25519 works with the standard, svix and cloudevents profiles only")
            .in_console("Ed25519 works only with the formats of Standard Webhooks, Svix and CloudEvents"));
    }
    check_header_name("signatureHeader", &format.signature_header, format)?;
    match &format.signature_prefix {
        Some(_) if scheme.prefix().is_none() => {
            let message = format!("the {} profile's signature has no prefix to replace; send null", format.profile);
            Err(Error::invalid("signaturePrefix", message)
                .in_console("this format's signature has no prefix to replace or leave out"))
        }
        Some(prefix) if prefix.len() > 64 || !prefix.bytes().all(|byte| matches!(byte, b' '..=b'~')) => {
            Err(Error::invalid("signaturePrefix", "a prefix is at most 64 printable ASCII characters"))
        }
        _ => Ok(()),
    }
}

fn retry_policy(change: Option<RetryChange>, defaults: RetryPolicy) -> Result<RetryPolicy> {
    let Some(RetryChange { delays, on }) = change else { return Ok(defaults) };
    let delays = delays.unwrap_or(defaults.delays);
    if delays.len() > MAX_DELAYS {
        return Err(Error::invalid(
            "retry.delays",
            format!("there are {} delays; the limit is {MAX_DELAYS}", delays.len()),
        ));
    }
    for delay in &delays {
        check_range("retry.delays", delay.0, 0.0..=MAX_DELAY_SECONDS)?;
    }
    Ok(RetryPolicy { delays, on: on.unwrap_or(defaults.on) })
}
