//! The controls of a hook's form. Settings that most hooks do not need are collapsed.

use maud::{Markup, html};

use super::{
    kinds::hidden_field,
    order,
    profiles::{self, RARE_PROFILE},
};
use crate::{
    catalog::cache::Types,
    console::ui::{
        form::{
            Control::{Check, Choice, Lines, Text},
            Form,
        },
        json::readable,
        widgets::folded,
    },
    destinations::{Kind, Section, TemplateHelp},
    model::{event::event_type::TEST, org::Account, portal::rights::Capability},
    ops::{auth::access::Caller, versions},
};

const MAX_PREVIEWED_BYTES: usize = 64 << 10;
const PREVIEW_CONTROLS: [&str; 2] = ["type", "eventId"];
const WRITE_ONLY: &str = "Never shown again; `***` keeps the stored one.";

/// How a control's text becomes the value of its field. An empty control resets the field.
pub enum Input {
    Text,
    /// Text, with the white space around it.
    Verbatim,
    Number,
    EventId,
    Switch,
    Words,
    /// A name and a value on each line, with this between them.
    Pairs(&'static str),
    /// It has code of its own.
    Special,
}

impl Input {
    pub fn of(kind: &Kind, path: &str) -> Self {
        match path {
            "startAfter" => Self::EventId,
            "timeoutSeconds" | "maxConcurrency" | "rateLimit" => Self::Number,
            "batch.maxEvents" | "batch.maxWaitSeconds" => Self::Number,
            "includeSuborgs" | "verifyTls" => Self::Switch,
            "eventTypes" | "successOn" => Self::Words,
            "headers" | "oauth2.headers" => Self::Pairs(": "),
            "oauth2.params" => Self::Pairs("="),
            "profile" | "signaturePrefix" | "secret" | "retry" | "template" | "filter" => Self::Special,
            _ if order::SET_BY_ANSWER.contains(&path) => Self::Special,
            _ if path == "caCertificate" || path.contains('.') || kind.owns(path) => Self::Verbatim,
            _ => Self::Text,
        }
    }
}

/// The API's fields that the kind's form sets. A member with a control of its own is written with a dot.
pub fn paths(kind: &Kind) -> Vec<&'static str> {
    let tls = ["verifyTls", "caCertificate", "clientCertificate.certificate", "clientCertificate.key"];
    let mut paths = vec!["name", "eventTypes", "filter", "includeSuborgs", "hookType", "startAfter", "apiVersion"];
    paths.extend(order::SET_BY_ANSWER);
    paths.extend(kind.url.as_ref().map(|_| "destination"));
    paths.extend(kind.profile.map(|_| "profile"));
    paths.extend(kind.own_fields.iter().map(|field| field.name));
    for section in kind.sections {
        match section {
            Section::Format => paths.extend([
                "profile",
                "body",
                "contentType",
                "signing",
                "signatureHeader",
                "signaturePrefix",
                "secret",
                "batch.maxEvents",
                "batch.maxWaitSeconds",
            ]),
            Section::Template(help) if help.offers_body => paths.extend(["template", "body", "contentType"]),
            Section::Template(_) => paths.push("template"),
            Section::Pace { .. } => paths.extend(["retry", "timeoutSeconds", "maxConcurrency", "rateLimit"]),
            Section::HeadersAndTls => paths.extend(["method", "successOn", "headers"].into_iter().chain(tls)),
            Section::Tls => paths.extend(tls),
            Section::AccessToken => paths.extend([
                "oauth2.tokenUrl",
                "oauth2.clientId",
                "oauth2.clientSecret",
                "oauth2.scope",
                "oauth2.audience",
                "oauth2.clientAuth",
                "oauth2.params",
                "oauth2.headers",
            ]),
        }
    }
    paths
}

/// Whether the kind's form has this field of the API. The others are left as they are.
pub fn has_field(kind: &Kind, field: &str) -> bool {
    paths(kind).into_iter().any(|path| field_of(path) == field)
}

fn field_of(path: &str) -> &str {
    path.split_once('.').map_or(path, |(field, _)| field)
}

pub fn blank() -> Form {
    Form::default().with("eventTypes", "*").with("verifyTls", "true")
}

pub struct Fields<'a> {
    pub form: &'a Form,
    pub caller: &'a Caller,
    pub account: &'a Account,
    pub types: &'a Types,
    pub kind: &'static Kind,
    pub is_new: bool,
    pub preview: Option<&'a Previewed>,
}

/// An event, and the body that the form's template makes of it.
pub struct Previewed {
    /// Why the hook would not send the event, if so.
    pub remark: Markup,
    pub input: Markup,
    pub body: String,
}

impl Fields<'_> {
    pub fn all(&self) -> Markup {
        html! {
            (hidden_field(self.kind))
            section.card { (self.destination()) (self.event_types()) (self.version()) (order::question(self.form, self.kind, self.is_new)) }
            (self.selection())
            @for section in self.kind.sections { (self.section(section)) }
        }
    }

    fn section(&self, section: &Section) -> Markup {
        match section {
            Section::Format => self.format(),
            Section::Template(help) => self.template(help),
            Section::Pace { default_rate, .. } => self.pace(default_rate),
            Section::HeadersAndTls => self.connection(),
            Section::Tls => self.group("TLS", || self.tls()),
            Section::AccessToken => self.oauth2(),
        }
    }

    /// A folded section, whose summary says which of its controls are set. An error at one of them opens it.
    fn group(&self, title: &str, controls: impl FnOnce() -> Markup) -> Markup {
        self.group_with(title, false, controls)
    }

    fn group_with(&self, title: &str, is_open: bool, controls: impl FnOnce() -> Markup) -> Markup {
        let before = self.form.controls().len();
        let defaults = blank();
        let content = controls();
        let own = self.form.controls().split_off(before);
        let has_error = own.iter().any(|(name, _)| self.form.has_error_at(name));
        let describe = |(name, label): (String, String)| match (self.form.get(&name), defaults.is_on(&name)) {
            _ if PREVIEW_CONTROLS.contains(&name.as_str()) => None,
            ("true", true) | ("" | "false", false) => None,
            (_, true) => Some(format!("{label}: off")),
            (value, _)
                if name == "retry.delays" || matches!(Input::of(self.kind, &name), Input::Number | Input::EventId) =>
            {
                Some(format!("{label}: {value:.40}"))
            }
            _ => Some(label),
        };
        let set: Vec<String> = own.into_iter().filter_map(describe).collect();
        let summary =
            html! { (title) @if set.is_empty() { span.muted { "Not set" } } @else { span.set { (set.join(" · ")) } } };
        folded(summary, is_open || has_error, content)
    }

    fn destination(&self) -> Markup {
        let form = self.form;
        let kind = self.kind;
        let mut common = profiles::choices(false);
        let rare = form.text(RARE_PROFILE).map(|_| "Overridden under “Body and signature”.");
        if rare.is_some() {
            common.insert(0, ("", "Another product's"));
        }
        html! {
            @if let Some(url) = &kind.url { (form.field("destination", url.label, Text(url.placeholder), url.hint)) }
            @else { p.muted { "Nothing is pushed. Your program reads this hook's events and acknowledges them, and the server keeps its place." } }
            @for pair in kind.own_fields.chunks(2) {
                .columns { @for field in pair {
                    (form.field(field.name, field.label, Text(field.placeholder), if field.is_secret { WRITE_ONLY } else { "" }))
                } }
            }
            .columns {
                (form.field("name", "Name", Text("Optional"), ""))
                @if kind.profile.is_none() && has_field(self.kind, "profile") { (form.field("profile", "Format", Choice(&common), rare.unwrap_or("The body, signature and retries that your receiver expects."))) }
            }
        }
    }

    fn enabled_types(&self) -> Vec<(&str, &str)> {
        let is_offered = |name: &&str| *name != TEST && self.account.has_enabled(name);
        let names =
            self.types.values().filter(|known| !known.definition.is_archived() && self.caller.sees(&known.definition));
        let names = names.map(|known| known.definition.name.as_str()).filter(is_offered);
        names.chain([TEST]).map(|name| (name, name)).collect()
    }

    fn event_types(&self) -> Markup {
        let options: Vec<_> = [("*", "Every enabled type")].into_iter().chain(self.enabled_types()).collect();
        let mut others = self.form.words("eventTypes");
        others.retain(|pattern| options.iter().all(|(offered, _)| offered != pattern));
        let more = html! { input name="eventTypes" value=(others.join(", ")) aria-label="Other patterns" placeholder="Other patterns, such as order.*"; };
        self.form.checks("eventTypes", "Event types", &options, more, "")
    }

    /// Nothing unless some type has versions.
    fn version(&self) -> Markup {
        let mut names = versions::names(self.types, self.caller);
        names.extend(self.form.text("apiVersion").filter(|own| !names.contains(own)));
        let Some(oldest) = names.last() else { return html! {} };
        let of_account = format!("The account's, now {}", self.account.org.api_version.as_deref().unwrap_or(oldest));
        let choices: Vec<_> =
            [("", of_account.as_str())].into_iter().chain(names.iter().map(|name| (*name, *name))).collect();
        self.form.field(
            "apiVersion",
            "Version",
            Choice(&choices),
            "The shape of the events that it gets. Its filter and template see that shape.",
        )
    }

    fn selection(&self) -> Markup {
        let form = self.form;
        self.group("Which events", || html! {
            (form.field("filter", "Filter", Lines(r#"{"/data/status": ["open", {"prefix": "re"}]}"#), "Each key is a path into the event, with the values that it may have. All of them must match."))
            @if self.is_new && self.caller.can(Capability::CreateAttempts) { (form.field("startAfter", "Start after event", Text("The log's end"), "`0` sends all that is retained.")) }
            @if self.account.org.parent.is_none() { (form.field("includeSuborgs", "Events of sub-accounts too", Check, "")) }
        })
    }

    /// What an empty field stands for.
    fn inherited(&self) -> &'static str {
        if has_field(self.kind, "profile") { "As in the format" } else { "The default" }
    }

    fn body(&self) -> Markup {
        let bodies = [
            ("", self.inherited()),
            ("event", "The whole event"),
            ("data", "Its data"),
            ("cloudevents", "CloudEvents"),
            ("hubject", "Hubject"),
            ("openprovider", "Openprovider"),
        ];
        html! {
            (self.form.field("body", "Body", Choice(&bodies), ""))
            (self.form.field("contentType", "Content type", Text(self.inherited()), "`json`, `form`, `text/plain`, or a JSON media type."))
        }
    }

    fn format(&self) -> Markup {
        let form = self.form;
        self.group("Body and signature", || html! {
            (form.field(RARE_PROFILE, "Imitate another product's webhooks", Choice(&profiles::choices(true)), "In place of the format above."))
            .columns {
                (self.body())
                (form.field("signing", "Signing", Choice(&[("", "HMAC-SHA256"), ("ed25519", "Ed25519"), ("none", "None")]), ""))
            }
            (order::batch_controls(form))
            .columns {
                (form.field("signatureHeader", "Signature header", Text(self.inherited()), ""))
                (form.field("signaturePrefix", "Signature prefix", Text(self.inherited()), "In place of `sha256=`."))
            }
            (form.field("bare", "No prefix: bare hex", Check, ""))
            @if self.is_new { (form.field("secret", "Secret", Text("Generated"), "Paste the one that your receiver already has. For Ed25519, your private key.")) }
            @else {
                (form.field("secret", "Secret", Text("Unchanged"), "Only together with another format or signing. Otherwise, rotate it on the hook's page."))
                (form.field("newSecret", "Generate a secret that fits", Check, ""))
            }
        })
    }

    fn template(&self, help: &TemplateHelp) -> Markup {
        let form = self.form;
        let is_open = self.preview.is_some() || form.get("action") == "preview";
        self.group_with(help.title, is_open, || html! {
            @if help.offers_body { .columns { (self.body()) } }
            (form.field("template", "Template", Lines(help.placeholder), help.hint))
            .columns #preview {
                (form.field("type", "Preview with the type", Choice(&self.enabled_types()), "Its example, or else its latest event."))
                (form.field("eventId", "Or with the event", Text("Its id"), ""))
            }
            p { button name="action" value="preview" formaction="#preview" { "Preview" } }
            @if let Some(Previewed { remark, input, body }) = self.preview { .stack role="status" aria-label="Preview" {
                @let body = &body[..body.floor_char_boundary(MAX_PREVIEWED_BYTES)];
                (remark)
                h3 { "Result" }
                @if body.starts_with(['{', '[']) && serde_json::from_str::<serde::de::IgnoredAny>(body).is_ok() { (readable(body.as_bytes())) }
                @else { pre tabindex="0" { (body) } }
                (input)
            } }
        })
    }

    fn pace(&self, default_rate: &str) -> Markup {
        let form = self.form;
        self.group("Retries and pace", || html! {
            .columns {
                (form.field("retry.delays", "Retry delays", Text(self.inherited()), "Seconds, such as `10, 60, 600`; or `none`."))
                (form.field("retry.on", "Retry on", Text(self.inherited()), "`any`, or statuses such as `408, 5xx`."))
            }
            .columns {
                (form.field("timeoutSeconds", "Timeout in seconds", Text("15"), ""))
                (form.field("maxConcurrency", "Requests at once", Text("32"), ""))
                (form.field("rateLimit", "Requests per second", Text(default_rate), ""))
            }
        })
    }

    fn connection(&self) -> Markup {
        let form = self.form;
        self.group("Headers and TLS", || html! {
            .columns {
                (form.field("method", "Method", Choice(&[("", "POST"), ("PUT", "PUT"), ("PATCH", "PATCH")]), ""))
                (form.field("successOn", "Success on", Text("2xx"), "Statuses such as `2xx, 302`."))
            }
            (form.field("headers", "Extra headers", Lines("X-Api-Key: …"), "One on each line. Values are write-only; `***` keeps the stored one."))
            (self.tls())
        })
    }

    fn tls(&self) -> Markup {
        let form = self.form;
        let certificate = "-----BEGIN CERTIFICATE-----";
        html! {
            (form.field("verifyTls", "Verify the receiver's certificate", Check, ""))
            (form.field("caCertificate", "Also trust this authority", Lines(certificate), "In PEM, for a receiver with a private certificate."))
            (form.field("clientCertificate.certificate", "Client certificate", Lines(certificate), "In PEM, with its chain, for a receiver that demands one."))
            (form.field("clientCertificate.key", "Its key", Lines("-----BEGIN PRIVATE KEY-----"), WRITE_ONLY))
        }
    }

    fn oauth2(&self) -> Markup {
        let form = self.form;
        let ways = [("", "Whichever works"), ("basic", "As Basic authentication"), ("body", "In the body")];
        self.group("Access token", || html! {
            (form.field("oauth2.tokenUrl", "Token URL", Text("https://login.example.com/oauth2/token"), "For a receiver that wants an OAuth2 token, by the client credentials grant."))
            .columns {
                (form.field("oauth2.clientId", "Client id", Text(""), ""))
                (form.field("oauth2.clientSecret", "Client secret", Text(""), WRITE_ONLY))
            }
            .columns {
                (form.field("oauth2.scope", "Scope", Text("Optional"), ""))
                (form.field("oauth2.audience", "Audience", Text("Optional"), ""))
                (form.field("oauth2.clientAuth", "Send the id and secret", Choice(&ways), ""))
            }
            (form.field("oauth2.params", "Further parameters", Lines("resource=https://api.example.com"), "One on each line, for the token request."))
            (form.field("oauth2.headers", "Further headers", Lines("X-Api-Key: …"), "One on each line, for the token request. Values are write-only; `***` keeps the stored one."))
        })
    }
}
