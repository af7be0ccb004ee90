//! Redacts what a read-only session must not see.

use serde_json::Value;

use super::redact::Redact;
use crate::{
    model::{
        delivery::Attempt,
        event::{Event, event_type::is_reserved},
        hook::{Hook, health::without_answer},
        parse::server_url::ServerUrl,
    },
    ops::{
        deliveries::DeliveryView,
        events::pull::Pulled,
        hooks::{EventDestination, HookView, labels::HookLabel},
    },
};

impl Redact for HookView {
    fn redact(&mut self) {
        self.settings.template = None;
        self.secret = None;
        self.oauth2.iter_mut().for_each(|grant| grant.params.clear());
        self.health.last_error.iter_mut().for_each(redact_error);
        for url in self.settings.destination.iter_mut().chain(self.oauth2.as_mut().map(|grant| &mut grant.token_url)) {
            *url = origin_only(url);
        }
    }
}

impl Redact for Hook {
    fn redact(&mut self) {
        self.settings.template = None;
        self.settings.destination = self.settings.destination.as_deref().map(origin_only);
        self.state.health.last_error.iter_mut().for_each(redact_error);
    }
}

impl Redact for EventDestination {
    fn redact(&mut self) {
        self.destination = origin_only(&self.destination);
    }
}

impl Redact for DeliveryView {
    fn redact(&mut self) {
        self.attempts.iter_mut().flatten().chain(&mut self.last_attempt).for_each(Redact::redact);
    }

    fn shorten_urls(&mut self) {
        self.attempts.iter_mut().flatten().chain(&mut self.last_attempt).for_each(Redact::shorten_urls);
    }
}

impl Redact for Attempt {
    fn redact(&mut self) {
        self.response_body = None;
        self.error.iter_mut().for_each(redact_error);
        self.shorten_urls();
    }

    fn shorten_urls(&mut self) {
        self.url = self.url.as_deref().map(|url| origin_only(url).into());
    }
}

impl Redact for HookLabel {
    fn redact(&mut self) {
        self.shorten_urls();
    }

    fn shorten_urls(&mut self) {
        self.destination = self.destination.as_deref().map(origin_only);
    }
}

pub fn origin_only(url: &str) -> String {
    ServerUrl::stored(url).map(|url| url.origin.url() + "…").unwrap_or_default()
}

/// The server's own events quote an attempt's error.
impl Redact for Event {
    fn redact(&mut self) {
        if is_reserved(self.type_name())
            && let Ok(mut whole) = serde_json::from_slice::<Value>(&self.body)
            && let Some(Value::String(error)) = whole.pointer_mut("/data/error")
        {
            redact_error(error);
            self.body = whole.to_string().into();
        }
    }
}

impl Redact for Pulled {
    fn redact(&mut self) {
        self.page.events.iter_mut().for_each(Redact::redact);
    }
}

/// An error may go on to quote the receiver's answer, or the template that failed.
fn redact_error(error: &mut String) {
    error.truncate(without_answer(error).len());
    if let Some(start) = error.find("not sent: ") {
        error.truncate(start + "not sent".len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_receivers_words_do_not_decide_where_an_error_is_cut() {
        for (error, shown) in [
            ("HTTP 302: it redirects to http://a.test/secret/not sent: x", "HTTP 302"),
            ("not sent: the template failed at template.secret: x", "not sent"),
        ] {
            let mut error = error.to_owned();
            redact_error(&mut error);
            assert_eq!(error, shown);
        }
    }
}
