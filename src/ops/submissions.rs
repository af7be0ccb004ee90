//! Remembers which of the console's forms were submitted, and the response to each. Any node can then repeat that
//! response without handling the form again. Svix's API does the same with a request that has an `Idempotency-Key`.

use std::{sync::Arc, time::Duration};

use serde::{Serialize, de::DeserializeOwned};

use super::{App, auth::access::Caller};
use crate::{
    catalog::Catalog,
    clock::now,
    model::{
        error::{Code, Result},
        ids::LogKey,
    },
    node::Node,
    store::{OPERATORS_REQUESTS, Store},
};

pub const FORM_LIFE: Duration = Duration::from_secs(600);
/// If a node dies while it handles a request, the request can be sent again after this long.
const REQUEST_CLAIM_LIFE: Duration = Duration::from_secs(70);
/// Longer than a test ping can take.
const MAX_WAIT: Duration = Duration::from_secs(75);

/// One submission of a form. Its id must be derived from the session's secret, since the response may hold secrets.
#[derive(Clone)]
pub struct Submission {
    id: [u8; 32],
    store: Store,
}

impl Submission {
    pub async fn new(app: &App, caller: &Caller, id: [u8; 32]) -> Result<Self> {
        Ok(Self { id, store: app.store_for(app.budget_of(caller).await?) })
    }

    /// Returns false if the form has been submitted before. `org_id` is the org that it concerns, or empty.
    pub async fn claim(&self, catalog: &Arc<Catalog>, caller: &Caller, org_id: &str) -> Result<bool> {
        let own_org = caller.own_org().map(|(_, id)| id.as_str());
        let account = catalog.account(own_org.unwrap_or(org_id)).await?;
        let id = self.id;
        let log = account.map_or(LogKey(0), |account| account.org.log());
        self.store.write(move |db| db.insert_submission(&id, log, now(), FORM_LIFE)).await
    }

    /// Like `claim`, for a request to the API. The operator's own requests are kept however many there are.
    pub async fn claim_request(&self, catalog: &Arc<Catalog>, caller: &Caller) -> Result<bool> {
        let own_org = caller.own_org().map_or("", |(_, id)| id.as_str());
        let log = catalog.account(own_org).await?.map_or(OPERATORS_REQUESTS, |account| account.org.log());
        let id = self.id;
        self.store.write(move |db| db.insert_submission(&id, log, now(), REQUEST_CLAIM_LIFE)).await
    }

    /// Lets the same request be handled again.
    pub async fn release(&self) -> Result<()> {
        let id = self.id;
        self.store.write(move |db| db.delete_submission(&id)).await
    }

    pub async fn keep_response(&self, node: &Node, response: &impl Serialize, life: Duration) -> Result<()> {
        let id = self.id;
        let encrypted = node.vault.encrypt_json(&self.id, response)?;
        self.store.write(move |db| db.save_submission_response(&id, &encrypted, now() + life)).await
    }

    /// Waits until the form has been handled. Returns `None` if its response is no longer kept.
    pub async fn response<T: DeserializeOwned>(&self, node: &Node) -> Result<Option<T>> {
        let id = self.id;
        let deadline = tokio::time::Instant::now() + MAX_WAIT;
        let mut pause = Duration::from_millis(20);
        while tokio::time::Instant::now() < deadline && !node.shutdown.is_cancelled() {
            match self.store.read(move |db| db.submission_response(&id, now())).await? {
                None => return Ok(None),
                Some(Some(encrypted)) => return Ok(node.vault.decrypt_json(&id, &encrypted)),
                Some(None) => tokio::time::sleep(pause).await,
            }
            pause = Duration::from_secs(1).min(pause * 2);
        }
        Err(Code::Unavailable
            .with_message("this was sent before, but its result is not known; check whether it took effect"))
    }
}
