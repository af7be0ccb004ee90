//! An authenticated request, and reading its path, query and body.

use std::{borrow::Cow, cell::Cell, fmt::Display, str::FromStr, sync::Arc};

use actix_web::HttpRequest;
use serde::de::DeserializeOwned;

use super::reply::not_found;
use crate::{
    api::{
        self,
        auth::{charge, charge_to},
        body::Body,
    },
    model::{
        error::{Code, Error, Result},
        org::Account,
        parse::{
            input::check_text,
            query::{GIVEN_TWICE, MAX_VALUE_BYTES, either},
        },
        portal::rights::Capability,
    },
    ops::{
        App,
        auth::{
            access::{Access, Caller, Manage, Needs, unauthorized},
            sessions,
        },
    },
};

pub struct Call {
    pub app: Arc<App>,
    pub caller: Caller,
    /// The caller has a token from `app-portal-access`.
    pub has_portal_token: bool,
    pub request: HttpRequest,
    body: Cell<Option<Body>>,
}

impl Call {
    pub async fn authenticate(request: HttpRequest, body: Body) -> Result<Self> {
        let app = api::auth::app(&request)?.clone();
        let token = api::auth::token(&request).ok_or_else(unauthorized)?;
        let (caller, has_portal_token) = match app.authenticate(token).await {
            // The caller keeps its own token's hash, so that it shares no stored answer with the admin.
            Err(error) if error.code == Code::Unauthorized => {
                (Caller { token, ..Box::pin(sessions::caller_with_api_token(&app, token)).await? }, true)
            }
            caller => (caller?, false),
        };
        charge(&request, &app, &caller).await?;
        Ok(Self { app, caller, has_portal_token, request, body: Cell::new(Some(body)) })
    }

    pub fn path(&self, name: &str) -> Cow<'_, str> {
        api::path_part(&self.request, name)
    }

    /// The org with this id or uid, as this node's cache has it. It does not check that the caller may access the org.
    pub async fn cached_account(&self, address: &str) -> Result<Option<Arc<Account>>> {
        self.app.catalog.account_by_id_or_uid(address).await
    }

    /// Like `cached_account`, after every change that any node has made.
    pub async fn account(&self, address: &str) -> Result<Option<Arc<Account>>> {
        self.app.catalog.catch_up().await?;
        self.cached_account(address).await
    }

    /// Checks that the caller holds a scope on the application in the path.
    pub async fn access<S: Needs>(&self) -> Result<Access<S>> {
        self.access_to(self.account(&self.path("app")).await?).await
    }

    pub async fn access_to<S: Needs>(&self, account: Option<Arc<Account>>) -> Result<Access<S>> {
        let account = account.ok_or_else(|| not_found("application"))?;
        // Another's application must look like one that does not exist.
        let hide = |error: Error| if error.code == Code::NotFound { not_found("application") } else { error };
        let access = self.caller.clone().access(&self.app, &account.org.id).await.map_err(hide)?;
        charge_to(&self.request, access.budget.clone());
        Ok(access)
    }

    /// Like `access`, and refuses a read-only token.
    pub async fn access_to_change(&self) -> Result<Access<Manage>> {
        self.access_with(Capability::ManageEndpoint).await
    }

    pub async fn access_with(&self, capability: Capability) -> Result<Access<Manage>> {
        let access = self.access().await?;
        self.caller.require_capability(capability).map(|()| access)
    }

    pub fn body(&self) -> Result<Body> {
        self.body.take().ok_or_else(|| Error::internal("a request's body was read twice"))
    }

    pub async fn json<T: DeserializeOwned>(&self) -> Result<T> {
        self.body()?.json().await
    }

    pub fn query<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>> {
        self.query_with(name, str::parse)
    }

    pub fn query_with<T, E: Display>(&self, name: &str, read: impl Fn(&str) -> Result<T, E>) -> Result<Option<T>> {
        let mut values = self.pairs().filter(|(given, _)| given == name);
        let Some((_, value)) = values.next() else { return Ok(None) };
        if values.next().is_some() {
            return Err(invalid_in_query(name, GIVEN_TWICE));
        }
        check_text(name, &value, MAX_VALUE_BYTES).map_err(|error| error.within("query"))?;
        read(&value).map(Some).map_err(|error| invalid_in_query(name, error))
    }

    pub fn flag(&self, name: &str) -> Result<Option<bool>> {
        self.query_with(name, either("false", "true"))
    }

    /// The SDKs write a list as `name=a,b`, as `name=a&name=b`, or with `name[]` or `name[0]`.
    pub fn query_list<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Vec<T>> {
        let lists: Vec<_> = self.pairs().filter(|(given, _)| given.split('[').next() == Some(name)).collect();
        let items = lists.iter().flat_map(|(_, list)| list.split(',')).filter(|item| !item.is_empty());
        items.map(|item| item.parse().map_err(|error| invalid_in_query(name, error))).collect()
    }

    fn pairs(&self) -> url::form_urlencoded::Parse<'_> {
        url::form_urlencoded::parse(self.request.query_string().as_bytes())
    }
}

fn invalid_in_query(name: &str, cause: impl Display) -> Error {
    Error::invalid(name, cause.to_string()).within("query")
}
