//! Checks of a hook that need the server's settings, such as its address policy and TLS roots.

use percent_encoding::percent_decode_str;

use crate::{
    clock,
    destinations::{Credentials, Destination},
    model::{
        error::{Error, Result, Warning},
        hook::{
            HookType, Settings,
            identity::{ClientCertificate, OAuth2},
        },
        ids::PublicId,
        parse::server_url::{Origin, ServerUrl},
    },
    outbound::{Client, Outbound},
    template,
};

/// The URLs that a hook sends to, for finding out whether they have changed.
pub struct Addresses {
    destination: Option<ServerUrl>,
    token_server: Option<ServerUrl>,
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
            Client::uri(&address.target).map_err(|error| Error::invalid(param, error))?;
            outbound.check(&address.origin).map_err(|refusal| refusal.at(param))?;
        }
        Ok(())
    }
}

fn is_new<'a>(address: &'a Option<ServerUrl>, former: &Option<ServerUrl>) -> Option<&'a ServerUrl> {
    address.as_ref().filter(|address| former.as_ref().is_none_or(|former| former.shown != address.shown))
}

/// Fails if a worker could not send with these settings. Returns warnings about what is probably a mistake.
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
    let origin = credentials.url(settings)?.map(|destination| destination.origin);
    let unused = origin.filter(|origin| !origin.tls && certificate.is_some()).map(|Origin { protocol, .. }| Warning {
        code: "certificate_unused",
        message: format!(
            "without TLS, the destination is shown no client certificate; use {}://",
            protocol.scheme(true)
        ),
    });
    let mistakes = settings.template.as_ref().map(template::warnings).transpose()?.unwrap_or_default();
    Ok(expired.into_iter().chain(unused).chain(mistakes).chain(unrendered_tags(settings, credentials)).collect())
}

/// Only the body has a template. The warning does not quote the value, which may be a secret.
fn unrendered_tags(settings: &Settings, credentials: &Credentials) -> Option<Warning> {
    let has_tags = |text: &String| template::has_tags(&percent_decode_str(text).decode_utf8_lossy());
    let url = credentials.secret_url.as_ref().or(settings.destination.as_ref());
    let in_url = url.filter(|url| has_tags(url)).map(|_| "`destination`".to_owned());
    let grant = credentials.oauth2.as_ref();
    let in_token_url = grant.filter(|grant| has_tags(&grant.token_url)).map(|_| "`oauth2.tokenUrl`".to_owned());
    let mut headers = credentials.headers.iter().chain(grant.into_iter().flat_map(|grant| &grant.headers));
    let in_header = headers.find(|(_, value)| has_tags(value)).map(|(name, _)| format!("the header {name}"));
    let in_topic = settings.topic.as_ref().filter(|topic| has_tags(topic)).map(|_| "`topic`".to_owned());
    let place = in_url.or(in_topic).or(in_token_url).or(in_header)?;
    let message = format!(
        "{place} is sent as it is, without filling in `{{{{ … }}}}`; put the value into the body with `template`, \
         or make one hook for each value, with a `filter`"
    );
    Some(Warning { code: "not_rendered", message })
}
