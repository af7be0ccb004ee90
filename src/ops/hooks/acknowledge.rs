//! Acknowledging events, so that a hook neither sends nor lists them any more.

use std::sync::Arc;

use serde::Deserialize;
use utoipa::ToSchema;

use crate::{
    budget::Budget,
    clock::surely_reached,
    model::{
        error::{Code, Error, Result},
        event::page::{Feed, Page},
        ids::{EVENT_ID_LIMIT, EventId, NodeKey, OrgKey, PublicId},
        org::key::Scope,
        parse::input::check_range,
    },
    ops::{
        App,
        auth::{access::Caller, trail},
        events::pull::beyond_the_end,
    },
    store::{Db, Store, Uncounted},
};

const MAX_ACKNOWLEDGED_IDS: usize = 1000;

/// Give exactly one of the two fields.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Acknowledgement {
    /// Every id up to this one.
    through: Option<EventId>,
    /// Unknown ids are ignored.
    #[schema(max_items = 1000)]
    ids: Option<Vec<EventId>>,
}

/// Proof that the caller may acknowledge and lease a hook's events.
pub(super) struct Consumer {
    pub org: OrgKey,
    pub id: PublicId,
    pub feed: Feed,
    pub is_pull: bool,
    pub budget: Budget,
    pub store: Store,
}

impl Consumer {
    /// The required scope depends on the hook: `read` is enough for a pull hook.
    pub async fn of(app: &App, caller: &Caller, org_id: &str, id: &str) -> Result<Self> {
        let account = app.retry_with_fresh_catalog(|| caller.accessible_org(&app.catalog, org_id)).await?;
        caller.require(Scope::Manage).or_else(|error| caller.require(Scope::Read).map_err(|_| error))?;
        let org = account.org.key;
        let id = super::view::hook_id(id)?;
        let budget = app.node.budgets.of(account.org.log());
        let store = app.node.store.charged_to(budget.clone());
        let hook = store.read(move |db| db.hook_of(org, id)).await?;
        let is_pull = !hook.hook_type.has_destination();
        if !is_pull {
            caller.require(Scope::Manage)?;
        }
        Ok(Self { org, id, feed: hook.feed(), is_pull, budget, store })
    }
}

pub async fn acknowledge(
    app: &App,
    caller: &Caller,
    org_id: &str,
    id: &str,
    body: impl Future<Output = Result<Acknowledgement>>,
) -> Result<()> {
    let Consumer { org, id, is_pull, store, .. } = Consumer::of(app, caller, org_id, id).await?;
    let which = Arc::new(body.await?.checked()?);
    // A customer who acknowledges its own events only does its daily work.
    let mut unrecorded = Some(caller.actor).filter(|actor| !actor.is_customer);
    loop {
        let to_prepare = which.clone();
        let to_apply = which.clone();
        let prepared = store.read(move |db| prepare(db, org, id, &to_prepare)).await?;
        let to_record = unrecorded.take();
        let apply = move |db: &mut Db| {
            let applied = apply(db, org, id, &to_apply, prepared)?;
            to_record.map_or(Ok(()), |actor| trail::record(db, actor, Some(org), "hook.acknowledged", id))?;
            Ok(applied)
        };
        // A pull hook has no worker to notify, so its readers need not queue behind catalog changes.
        let is_whole =
            if is_pull { store.write(apply).await?.is_whole } else { wait_for_owner(app, &store, apply).await? };
        if is_whole {
            return Ok(());
        }
    }
}

enum Which {
    Through(EventId),
    Ids(Vec<EventId>),
}

impl Acknowledgement {
    fn checked(self) -> Result<Which> {
        match (self.through, self.ids) {
            (Some(through), None) => check_range("through", through, 0..=EVENT_ID_LIMIT).map(Which::Through),
            (None, Some(ids)) if ids.len() <= MAX_ACKNOWLEDGED_IDS => Ok(Which::Ids(ids)),
            (None, Some(_)) => Err(Code::LimitExceeded
                .with_message(format!("at most {MAX_ACKNOWLEDGED_IDS} ids at a time; or use `through`"))
                .at("ids")),
            _ => Err(Error::invalid("through", "send either `through` or `ids`")),
        }
    }
}

/// What an acknowledgement reads before it takes the writer.
struct Prepared {
    revision: i64,
    uncounted: Uncounted,
    first_open: Option<Page>,
}

fn prepare(db: &mut Db, org: OrgKey, id: PublicId, which: &Which) -> Result<Prepared> {
    let hook = db.hook_of(org, id)?;
    let first_open = match which {
        Which::Ids(ids) if !hook.hook_type.has_destination() => Some(db.first_open(&hook, ids.len() + 1)?),
        _ => None,
    };
    Ok(Prepared { revision: hook.state.revision, uncounted: db.uncounted(&hook, surely_reached())?, first_open })
}

struct Applied {
    is_whole: bool,
    /// The node that holds the hook.
    owner: Option<NodeKey>,
}

fn apply(db: &mut Db, org: OrgKey, id: PublicId, which: &Which, prepared: Prepared) -> Result<Applied> {
    let mut hook = db.lock_hook(org, id)?;
    db.count_expired(&mut hook, prepared.uncounted)?;
    let is_whole = match *which {
        Which::Through(through) => match db.head(hook.log)? {
            head if through > head => return Err(beyond_the_end("through", through, head)),
            _ => db.acknowledge_through(&mut hook, through)?,
        },
        Which::Ids(ref ids) => {
            let first_open = prepared.first_open.filter(|_| prepared.revision == hook.state.revision);
            db.acknowledge(&mut hook, ids, first_open.as_ref(), surely_reached()).map(|()| true)?
        }
    };
    Ok(Applied { is_whole, owner: hook.state.owner })
}

/// Waits for the node that holds the hook, because the answer promises that the events are no longer sent.
/// Returns whether the acknowledgement is complete.
async fn wait_for_owner(
    app: &App,
    store: &Store,
    apply: impl FnOnce(&mut Db) -> Result<Applied> + Send + 'static,
) -> Result<bool> {
    let this_node = app.node.membership.node;
    let change = move |db: &mut Db| {
        let Applied { is_whole, owner } = apply(db)?;
        // A dead node stays the owner of a disabled hook, because no other node claims it. There is no need to wait for
        // that node.
        Ok((is_whole, if is_whole && owner != this_node && db.is_alive(owner)? { owner } else { None }))
    };
    let (is_whole, other_owner) = app.catalog.change_through(store, change).await?;
    app.node.wait_for(other_owner.into_iter().collect()).await;
    Ok(is_whole)
}
