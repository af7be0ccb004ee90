//! A page that shows a secret is kept for a while. It is shown again only while that secret is still the one in use.

use actix_web::HttpMessage;
use serde::{Deserialize, Serialize};

use super::context::PageContext;
use crate::{
    model::{
        error::{Code, Result},
        org::key::TokenHash,
    },
    ops::{
        auth::sessions,
        hooks::{hook_id, secrets},
    },
};

#[derive(Serialize, Deserialize)]
pub enum ShownSecret {
    Token(String),
    /// The last segment of a sign-in link.
    Link(String),
    OfHook {
        org: String,
        id: String,
        fingerprint: [u8; 32],
    },
}

impl ShownSecret {
    /// Notes that the response to this request shows the secret.
    pub fn note(self, context: &PageContext) {
        context.request.extensions_mut().insert(self);
    }

    pub async fn is_dead(&self, context: &PageContext) -> Result<bool> {
        match self.is_in_use(context).await {
            Ok(is_in_use) => Ok(!is_in_use),
            Err(error) if matches!(error.code, Code::Unauthorized | Code::NotFound) => Ok(true),
            // The token works again once the suspension is lifted.
            Err(error) if error.code == Code::OrgSuspended => Ok(false),
            Err(error) => Err(error),
        }
    }

    async fn is_in_use(&self, context: &PageContext) -> Result<bool> {
        let app = &context.app;
        match self {
            Self::Token(token) => {
                app.catalog.catch_up().await?;
                app.authenticate(TokenHash::of(token)).await.map(|_| true)
            }
            Self::Link(secret) => sessions::is_for_one_org(&app.node, secret).await.map(|_| true),
            Self::OfHook { org, id, fingerprint } => {
                Ok(secrets::current_fingerprint(app, &context.access_to(org).await?, hook_id(id)?).await?
                    == *fingerprint)
            }
        }
    }

    pub fn why_hidden(&self) -> &'static str {
        match self {
            Self::Token(_) => "The token that this page showed has been revoked or has expired.",
            Self::Link(_) => "The link that this page showed has been used or has expired.",
            Self::OfHook { .. } => "The secret that this page showed is no longer the hook's.",
        }
    }
}
