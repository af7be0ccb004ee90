//! Checks of a hook that need the server's settings, such as its address policy and TLS roots.

use crate::{
    destinations::{Credentials, HookTls, Kind},
    model::{
        error::{Error, Result, Warning},
        hook::{HookType, Settings, identity::OAuth2},
        ids::PublicId,
        parse::server_url::{Origin, ServerUrl},
    },
    outbound::{Client, Outbound},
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
    if hook_type.has_destination() {
        Kind::of(hook_type, settings.format.profile).output(PublicId([0; 16]), settings, credentials)?;
    }
    let tls = HookTls::of(settings, credentials);
    tls.config(outbound)?;

    let expired = tls.certificate_expired_on().map(|end| Warning {
        code: "certificate_expired",
        message: format!("the client certificate expired on {end}; receivers will refuse it"),
    });
    let origin = credentials.url(settings)?.map(|destination| destination.origin);
    let unused =
        origin.filter(|origin| !origin.tls && tls.certificate.is_some()).map(|Origin { protocol, .. }| Warning {
            code: "certificate_unused",
            message: format!(
                "without TLS, the destination is shown no client certificate; use {}://",
                protocol.scheme(true)
            ),
        });
    Ok(expired.into_iter().chain(unused).collect())
}
