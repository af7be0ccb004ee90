//! Applications, which are orgs.

use std::{
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};

use super::{
    call::Call,
    names::{Name, uid_change},
    paging::{Cursor, Found, Order},
    reply::{CallResult, Reply, not_found},
};
use crate::{
    model::{
        error::{Code, Error, Result},
        hook::HookStatus,
        ids::OrgKey,
        metadata::Metadata,
        org::{Account, Org},
        parse::{input::nullable, server_url::ServerUrl},
        svix::ids::{ApplicationId, Ksuid},
        time::Timestamp,
    },
    ops::{
        auth::{
            access::Read,
            staff::{ManageOrgs, Staff, ViewOrgs},
        },
        orgs::{self, OrgChange},
    },
    store::Db,
};

const SVIX_PLAY_HOST: &str = "play.svix.com";

/// An absent field is left alone, and `null` resets one.
#[serde_with::apply(Option<Option<_>> => #[serde(default, deserialize_with = "nullable")])]
#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ApplicationIn {
    name: Option<Option<String>>,
    uid: Option<Option<Name>>,
    metadata: Option<Option<Metadata>>,
    /// It is read only to be refused.
    throttle_rate: Option<u16>,
    /// Version 1's name for `throttleRate`.
    rate_limit: Option<u16>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct ApplicationOut<'a> {
    id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    uid: Option<&'a str>,
    name: &'a str,
    throttle_rate: Option<u16>,
    metadata: &'a Metadata,
    created_at: Timestamp,
    updated_at: Timestamp,
}

fn shown(org: &Org) -> ApplicationOut<'_> {
    ApplicationOut {
        id: &org.id,
        uid: org.uid(),
        name: org.name.as_deref().unwrap_or(&org.id),
        throttle_rate: None,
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
            ..self
        })
    }

    fn uid(&self) -> Option<&str> {
        self.uid.as_ref()?.as_ref().map(|Name(uid)| uid.as_str())
    }

    fn into_change(self) -> Result<OrgChange> {
        if self.name.as_ref().is_some_and(|name| name.as_ref().is_none_or(String::is_empty)) {
            return Err(Error::invalid("name", "an application's `name` cannot be empty"));
        }
        let uid = uid_change::<ApplicationId>(self.uid)?;
        if self.throttle_rate.max(self.rate_limit).is_some_and(|rate| rate > 0) {
            let message = "hooklog limits the rate of each endpoint, not of an application; set it on the endpoints";
            return Err(Error::invalid("throttleRate", message));
        }
        let mut change = OrgChange::default();
        change.name = self.name;
        change.metadata = self.metadata;
        change.uid = uid;
        Ok(change)
    }
}

async fn find(call: &Call, address: &str) -> Result<Arc<Account>> {
    call.account(address).await?.ok_or_else(|| not_found("application"))
}

pub async fn insert(
    call: &Call,
    staff: &Staff<ManageOrgs>,
    id: String,
    created_on: Option<Timestamp>,
    given: ApplicationIn,
) -> Result<Arc<Account>> {
    let mut change = given.whole()?.into_change()?;
    change.amendment = Some(Box::new(move |org| {
        org.svix.get_or_insert_default().behaves_as_in_svix = true;
        // An imported application keeps its time of creation.
        org.created_on = created_on.unwrap_or(org.created_on);
    }));
    change.id = Some(id.clone());
    orgs::create(&call.app, staff.into(), change).await?;
    call.cached_account(&id).await?.ok_or_else(|| not_found("application"))
}

async fn insert_new(call: &Call, staff: &Staff<ManageOrgs>, given: ApplicationIn) -> Result<Arc<Account>> {
    insert(call, staff, ApplicationId(new_ksuid().0).to_string(), None, given).await
}

pub async fn update(call: &Call, staff: &Staff<ManageOrgs>, org: &Org, given: ApplicationIn) -> Result<Arc<Account>> {
    let mut change = given.into_change()?;
    // From now on, the org keeps the time of its last change.
    change.amendment = Some(Box::new(|org| _ = org.svix.get_or_insert_default()));
    orgs::update(&call.app, staff.into(), org.id.clone(), change).await?;
    find(call, &org.id).await
}

/// Returns the application with the given uid, and whether it had to be created.
async fn get_or_create(call: &Call, staff: &Staff<ManageOrgs>, given: ApplicationIn) -> Result<(Arc<Account>, bool)> {
    let uid = given.uid().unwrap_or_default().to_owned();
    if let Some(account) = call.account(&uid).await? {
        return Ok((account, false));
    }
    match insert_new(call, staff, given).await {
        // Another request has just created it.
        Err(error) if error.code == Code::AlreadyExists => Ok((find(call, &uid).await?, false)),
        created => Ok((created?, true)),
    }
}

/// Creates the application in the path from the `application` of a request for something else.
pub async fn create_on_the_way(call: &Call, given: ApplicationIn) -> Result<Arc<Account>> {
    let staff = call.caller.staff::<ManageOrgs>()?;
    if given.uid() != Some(&call.path("app")) {
        return Err(Error::invalid("application.uid", "the application's `uid` must be the one in the path"));
    }
    Ok(get_or_create(call, &staff, given).await.map_err(|error| error.within("application"))?.0)
}

/// The applications that a list leaves out: those that have no endpoints, or only endpoints of one kind.
#[derive(Clone, Copy)]
struct Exclusions {
    no_endpoints: bool,
    only_disabled: bool,
    only_svix_play: bool,
}

impl Exclusions {
    fn of(call: &Call) -> Result<Self> {
        Ok(Self {
            no_endpoints: call.flag("exclude_apps_with_no_endpoints")? == Some(true),
            only_disabled: call.flag("exclude_apps_with_disabled_endpoints")? == Some(true),
            only_svix_play: call.flag("exclude_apps_with_svix_play_endpoints")? == Some(true),
        })
    }

    fn apply_to(mut self, db: &mut Db, org: OrgKey) -> Result<bool> {
        if !(self.no_endpoints || self.only_disabled || self.only_svix_play) {
            return Ok(false);
        }
        let endpoints = db.webhook_ids(org)?;
        if endpoints.is_empty() {
            return Ok(self.no_endpoints);
        }
        for (key, ..) in endpoints {
            let Some(hook) = db.hook(key)? else { continue };
            let url = hook.settings.destination.as_deref().and_then(|url| ServerUrl::http(url).ok());
            self.only_disabled &= hook.state.status != HookStatus::Enabled;
            self.only_svix_play &= url.is_some_and(|url| url.origin.host.to_string() == SVIX_PLAY_HOST);
            if !self.only_disabled && !self.only_svix_play {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

pub async fn list(call: &Call) -> CallResult {
    call.caller.staff::<ViewOrgs>()?;
    let cursor = Cursor::<String>::of(call, Order::Ascending.unless_given(call)?)?;
    let Cursor { start, reads_downwards, limit, .. } = cursor.clone();
    let exclusions = Exclusions::of(call)?;
    let read = move |db: &mut Db| {
        let examined = db.orgs_in_id_order(start.as_deref(), reads_downwards, limit + 1)?;
        let stopped_at = examined.get(limit).map(|last| last.id.clone());
        let mut orgs = Vec::new();
        for org in examined {
            if !exclusions.apply_to(db, org.key)? {
                orgs.push(org);
            }
        }
        Ok((orgs, stopped_at))
    };
    let (orgs, stopped_at) = call.app.node.store.read(read).await?;
    cursor.reply(Found { items: orgs.iter().map(|org| (org.id.clone(), shown(org))).collect(), stopped_at })
}

pub async fn create(call: &Call) -> CallResult {
    let staff = call.caller.staff::<ManageOrgs>()?;
    let gets_if_exists = call.flag("get_if_exists")? == Some(true);
    let given: ApplicationIn = call.json().await?;
    let (account, is_new) = match gets_if_exists {
        true => get_or_create(call, &staff, given).await?,
        false => (insert_new(call, &staff, given).await?, true),
    };
    Reply::saved(is_new, shown(&account.org))
}

pub async fn get(call: &Call) -> CallResult {
    if call.caller.is_staff::<ViewOrgs>() {
        return Reply::ok(shown(&find(call, &call.path("app")).await?.org));
    }
    Reply::ok(shown(call.access::<Read>().await?.org()))
}

pub async fn replace(call: &Call) -> CallResult {
    let staff = call.caller.staff::<ManageOrgs>()?;
    let given = call.json::<ApplicationIn>().await?.whole()?;
    let account = match call.account(&call.path("app")).await? {
        Some(account) => account,
        None => match insert_new(call, &staff, given.clone()).await {
            // Unless the uid is another's, a request like this one has just created it.
            Err(error) if error.code == Code::AlreadyExists => call.account(&call.path("app")).await?.ok_or(error)?,
            created => return Reply::saved(true, shown(&created?.org)),
        },
    };
    Reply::saved(false, shown(&update(call, &staff, &account.org, given).await?.org))
}

pub async fn patch(call: &Call) -> CallResult {
    let staff = call.caller.staff::<ManageOrgs>()?;
    let account = find(call, &call.path("app")).await?;
    Reply::ok(shown(&update(call, &staff, &account.org, call.json().await?).await?.org))
}

pub async fn delete(call: &Call) -> CallResult {
    let staff = call.caller.staff::<ManageOrgs>()?;
    let account = find(call, &call.path("app")).await?;
    orgs::delete(&call.app, (&staff).into(), account.org.id.clone()).await?;
    Reply::no_content()
}
