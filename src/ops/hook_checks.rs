//! Checks of a hook that need the server's settings, such as its address policy and TLS roots.

use crate::{
    clock,
    destinations::{Credentials, Destination},
    model::{
        content_type::ContentType,
        error::{Error, Result, Warning},
        filter::Filter,
        hook::{HookType, Method, Settings},
        http_url::HttpUrl,
        identity::{ClientCertificate, OAuth2},
        ids::PublicId,
        profile::{BodyShape, Format, Profile},
        retry::SuccessOn,
    },
    outbound::{Client, Outbound},
};

/// The URLs that a hook sends to, for finding out whether they have changed.
pub struct Addresses {
    destination: Option<HttpUrl>,
    token_server: Option<HttpUrl>,
}

impl Addresses {
    pub const NONE: Self = Self { destination: None, token_server: None };

    pub fn of(settings: &Settings, credentials: &Credentials) -> Result<Self> {
        let token_server = credentials.oauth2.as_ref().map(OAuth2::token_server).transpose()?;
        Ok(Self { destination: credentials.url(settings)?, token_server })
    }

    pub fn has_moved_from(&self, former: &Self) -> bool {
        is_new(&self.destination, &former.destination).is_some()
    }

    /// An unchanged address is not checked again: a hook that the policy now forbids can still be disabled.
    pub fn check(&self, former: &Self, outbound: &Outbound) -> Result<()> {
        let changed = [
            ("destination", is_new(&self.destination, &former.destination)),
            ("oauth2.tokenUrl", is_new(&self.token_server, &former.token_server)),
        ];
        for (param, address) in changed.into_iter().filter_map(|(param, address)| Some((param, address?))) {
            Client::uri(&address.target).map_err(|fault| Error::invalid(param, fault))?;
            outbound.check(&address.origin).map_err(|refusal| refusal.at(param))?;
        }
        Ok(())
    }
}

fn is_new<'a>(address: &'a Option<HttpUrl>, former: &Option<HttpUrl>) -> Option<&'a HttpUrl> {
    address.as_ref().filter(|address| former.as_ref().is_none_or(|former| former.shown != address.shown))
}

/// Fails if a worker could not send with these settings. Returns warnings about the client certificate.
pub fn check_sendable(
    outbound: &Outbound,
    hook_type: HookType,
    settings: &Settings,
    credentials: &Credentials,
) -> Result<Vec<Warning>> {
    let certificate = credentials.client_certificate.as_ref();
    Destination::new(PublicId([0; 16]), hook_type, settings, credentials)?;
    outbound.tls_for(settings.verify_tls, settings.ca_certificate.as_deref(), certificate)?;

    let expired_on = certificate.and_then(ClientCertificate::expires_on).filter(|end| *end < clock::wall());
    let expired = expired_on.map(|end| Warning {
        code: "certificate_expired",
        message: format!("the client certificate expired on {end}; receivers will refuse it"),
    });
    let is_plain = credentials.url(settings)?.is_some_and(|destination| !destination.origin.tls);
    let unused = (is_plain && certificate.is_some()).then(|| Warning {
        code: "certificate_unused",
        message: "an http:// destination is shown no client certificate; use https://".into(),
    });
    Ok(expired.into_iter().chain(unused).collect())
}

/// Whether a node of the first release would pass over a part of the hook, and so send something else.
pub fn is_beyond_first_release(settings: &Settings, credentials: &Credentials) -> bool {
    use Profile::{Certn, Github, Hostbill, Hubject, Openprovider, Standard, Stripe};
    // Every field is named, so that a new one cannot be forgotten. That release knows those with `_`.
    let Settings {
        event_types,
        filter,
        format: Format { profile, body, content_type, signing: _, signature_header: _, signature_prefix: _, retry: _ },
        template,
        method,
        success_on,
        ca_certificate,
        name: _,
        destination: _,
        include_suborgs: _,
        timeout_seconds: _,
        verify_tls: _,
        max_concurrency: _,
        rate_limit: _,
        ordered: _,
    } = settings;
    let Credentials { secret_url, oauth2, client_certificate, aws, secret: _, previous: _, headers: _, basic: _ } =
        credentials;
    [
        !matches!(profile, Standard | Stripe | Github | Certn | Hostbill | Hubject | Openprovider),
        !matches!(body, BodyShape::Event | BodyShape::Data | BodyShape::Hubject | BodyShape::Openprovider),
        !matches!(content_type, ContentType::Json | ContentType::Form),
        template.is_some() || ca_certificate.is_some(),
        *method != Method::Post || *success_on != SuccessOn::default(),
        filter.as_ref().is_some_and(Filter::has_wildcard),
        event_types.iter().any(|pattern| pattern.as_str().contains('/')),
        secret_url.is_some() || oauth2.is_some() || client_certificate.is_some() || aws.is_some(),
    ]
    .contains(&true)
}
