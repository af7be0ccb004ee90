//! Applications, which are orgs.

use std::{
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};

use super::{
    call::Call,
    names::{Name, uid_change},
    paging::{Cursor, Order},
    reply::{Answer, Reply, not_found},
};
use crate::{
    model::{
        error::{Code, Error, Result},
        metadata::Metadata,
        org::{Account, Org},
        parse::input::nullable,
        svix::{
            SvixOrgChange,
            ids::{ApplicationId, Ksuid},
        },
        time::Timestamp,
    },
    ops::{
        auth::access::{Admin, Read},
        orgs::{self, OrgChange},
    },
};

/// An absent field is left alone, and `null` resets one.
#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ApplicationIn {
    #[serde(default, deserialize_with = "nullable")]
    name: Option<Option<String>>,
    #[serde(default, deserialize_with = "nullable")]
    uid: Option<Option<Name>>,
    #[serde(default, deserialize_with = "nullable")]
    metadata: Option<Option<Metadata>>,
    #[serde(default, deserialize_with = "nullable")]
    throttle_rate: Option<Option<u16>>,
    /// Version 1's name for `throttleRate`.
    #[serde(default, deserialize_with = "nullable")]
    rate_limit: Option<Option<u16>>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct ApplicationOut<'a> {
    id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    uid: Option<&'a str>,
    name: &'a str,
    throttle_rate: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rate_limit: Option<u16>,
    metadata: &'a Metadata,
    created_at: Timestamp,
    updated_at: Timestamp,
}

fn shown(org: &Org) -> ApplicationOut<'_> {
    let throttle_rate = org.svix.as_ref().and_then(|svix| svix.throttle_rate);
    ApplicationOut {
        id: &org.id,
        uid: org.uid(),
        name: org.name.as_deref().unwrap_or(&org.id),
        throttle_rate,
        rate_limit: throttle_rate,
        metadata: &org.metadata,
        created_at: org.created_on,
        updated_at: org.svix.as_ref().map_or(org.created_on, |svix| svix.updated_on),
    }
}

/// Also returns the time that the id stands for.
pub fn new_ksuid() -> (Ksuid, Timestamp) {
    let time = SystemTime::now();
    (Ksuid::generate(time.duration_since(UNIX_EPOCH).unwrap_or_default(), rand::random()), time.into())
}

impl ApplicationIn {
    /// For a request that states the whole application: what it leaves out is reset.
    pub fn whole(self) -> Result<Self> {
        Ok(Self {
            name: Some(self.name.ok_or_else(|| Error::missing("name"))?),
            uid: Some(self.uid.flatten()),
            metadata: Some(self.metadata.flatten()),
            throttle_rate: Some(self.throttle_rate.flatten().or(self.rate_limit.flatten())),
            rate_limit: None,
        })
    }

    fn uid(&self) -> Option<&str> {
        self.uid.as_ref()?.as_ref().map(|Name(uid)| uid.as_str())
    }

    fn into_change(self, created_on: Option<Timestamp>) -> Result<OrgChange> {
        if self.name.as_ref().is_some_and(|name| name.as_ref().is_none_or(String::is_empty)) {
            return Err(Error::invalid("name", "an application's `name` cannot be empty"));
        }
        let (uid, throttle_rate) = (uid_change::<ApplicationId>(self.uid)?, self.throttle_rate.or(self.rate_limit));
        let mut change = OrgChange::default();
        (change.name, change.metadata) = (self.name, self.metadata);
        change.svix = Some(SvixOrgChange { uid, throttle_rate, created_on });
        Ok(change)
    }
}

async fn find(call: &Call, address: &str) -> Result<Arc<Account>> {
    call.account(address).await?.ok_or_else(|| not_found("application"))
}

pub async fn insert(
    call: &Call,
    admin: &Admin,
    id: String,
    created_on: Option<Timestamp>,
    given: ApplicationIn,
) -> Result<Arc<Account>> {
    let mut change = given.whole()?.into_change(created_on)?;
    change.id = Some(id.clone());
    orgs::create(&call.app, admin.into(), change).await?;
    call.cached_account(&id).await?.ok_or_else(|| not_found("application"))
}

async fn insert_new(call: &Call, admin: &Admin, given: ApplicationIn) -> Result<Arc<Account>> {
    insert(call, admin, ApplicationId(new_ksuid().0).to_string(), None, given).await
}

pub async fn update(call: &Call, admin: &Admin, org: &Org, given: ApplicationIn) -> Result<Arc<Account>> {
    orgs::update(&call.app, admin.into(), org.id.clone(), given.into_change(None)?).await?;
    find(call, &org.id).await
}

/// Returns the application with the given uid, and whether it had to be created.
async fn get_or_create(call: &Call, admin: &Admin, given: ApplicationIn) -> Result<(Arc<Account>, bool)> {
    let uid = given.uid().unwrap_or_default().to_owned();
    if let Some(account) = call.account(&uid).await? {
        return Ok((account, false));
    }
    match insert_new(call, admin, given).await {
        // Another request has just created it.
        Err(error) if error.code == Code::AlreadyExists => Ok((find(call, &uid).await?, false)),
        created => Ok((created?, true)),
    }
}

/// Creates the application in the path from the `application` of a request for something else.
pub async fn create_on_the_way(call: &Call, given: ApplicationIn) -> Result<Arc<Account>> {
    let admin = call.caller.admin()?;
    if given.uid() != Some(&call.path("app")) {
        return Err(Error::invalid("application.uid", "the application's `uid` must be the one in the path"));
    }
    Ok(get_or_create(call, &admin, given).await.map_err(|error| error.within("application"))?.0)
}

pub async fn list(call: &Call) -> Answer {
    call.caller.admin()?;
    let cursor = Cursor::<String>::of(call, Order::Ascending.unless_given(call)?)?;
    let Cursor { start, reads_downwards, limit, .. } = cursor.clone();
    let orgs = call.app.store.read(move |db| db.orgs_in_id_order(start.as_deref(), reads_downwards, limit + 1)).await?;
    cursor.reply(orgs.iter().map(|org| (org.id.clone(), shown(org))).collect())
}

pub async fn create(call: &Call) -> Answer {
    let (admin, gets_if_exists) = (call.caller.admin()?, call.flag("get_if_exists")? == Some(true));
    let given: ApplicationIn = call.json().await?;
    let (account, is_new) = match gets_if_exists {
        true => get_or_create(call, &admin, given).await?,
        false => (insert_new(call, &admin, given).await?, true),
    };
    Reply::saved(is_new, shown(&account.org))
}

pub async fn get(call: &Call) -> Answer {
    Reply::ok(shown(call.access::<Read>().await?.org()))
}

pub async fn replace(call: &Call) -> Answer {
    let (admin, given) = (call.caller.admin()?, call.json::<ApplicationIn>().await?.whole()?);
    match call.account(&call.path("app")).await? {
        Some(account) => Reply::saved(false, shown(&update(call, &admin, &account.org, given).await?.org)),
        None => Reply::saved(true, shown(&insert_new(call, &admin, given).await?.org)),
    }
}

pub async fn patch(call: &Call) -> Answer {
    let (admin, account) = (call.caller.admin()?, find(call, &call.path("app")).await?);
    Reply::ok(shown(&update(call, &admin, &account.org, call.json().await?).await?.org))
}

pub async fn delete(call: &Call) -> Answer {
    let (admin, account) = (call.caller.admin()?, find(call, &call.path("app")).await?);
    orgs::delete(&call.app, (&admin).into(), account.org.id.clone()).await?;
    Reply::no_content()
}
