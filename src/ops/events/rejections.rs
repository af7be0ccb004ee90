//! Counts the publishes that were skipped or refused. A publish only adds to a tally in memory, which a job saves.

use crate::{
    clock::now,
    log::Subject,
    model::{
        error::{Code, Error, Result},
        event::rejection::{Cause, Rejection},
        org::Org,
    },
    ops::{
        App,
        auth::access::{Access, Caller, Publish, ViewRejections},
    },
    store::Db,
};

pub(in crate::ops) fn note(app: &App, org: &Org, subject: &Subject<'_>, cause: Cause<'_>) {
    // After these errors, the event may have been stored all the same.
    if !matches!(cause, Cause::Refused(Error { code: Code::Unavailable | Code::Internal, .. })) {
        let retention = org.effective_retention().unwrap_or(app.options.defaults.retention);
        app.logs.rejections.add(org, retention, subject, cause);
    }
}

/// Counts a request that was refused before its event could be read.
pub fn note_unreadable(app: &App, access: &Access<Publish>, subject: &Subject<'_>, error: &Error) {
    note(app, access.org(), subject, Cause::Refused(error));
}

/// Counts events that may each be for another org. Those for an org that the caller cannot reach are left out.
pub(in crate::ops) async fn note_each(app: &App, caller: &Caller, events: Vec<(Subject<'_>, Cause<'_>)>) {
    // Looking for an org that does not exist costs a query.
    let mut misses_left = 3;
    for (subject, cause) in events {
        match caller.accessible_org(&app.catalog, subject.org.as_deref().unwrap_or_default()).await {
            Ok(account) => note(app, &account.org, &subject, cause),
            Err(_) if misses_left == 0 => return,
            Err(_) => misses_left -= 1,
        }
    }
}

/// Counts every event of a refused request. `culprit` is the index of the event at fault, if it was a single one.
pub async fn note_refused(app: &App, caller: &Caller, events: Vec<Subject<'_>>, culprit: Option<usize>, error: &Error) {
    let cause = |index| {
        if culprit.is_none_or(|culprit| culprit == index) { Cause::Refused(error) } else { Cause::BatchRefused }
    };
    note_each(app, caller, events.into_iter().enumerate().map(|(index, subject)| (subject, cause(index))).collect())
        .await;
}

/// Saves this node's tally. If a write fails, its part of the counts is lost.
pub async fn save(app: &App) -> Result<()> {
    for _ in 0..app.logs.rejections.batches() {
        let unsaved = app.logs.rejections.clone();
        app.node.store.write(move |db| db.add_rejections(|| unsaved.take_some())).await?;
    }
    Ok(())
}

pub async fn list(access: &Access<ViewRejections>) -> Result<Vec<Rejection>> {
    let feed = access.org().feed(false);
    let rejections = access.store.read(move |db| db.rejections(feed, now())).await?;
    Ok(rejections.into_iter().map(|(_, rejection)| rejection).collect())
}

/// The most recent rejections of the org and its sub-orgs, each with its org's id.
pub async fn list_with_suborgs(access: &Access<ViewRejections>) -> Result<Vec<(String, Rejection)>> {
    let feed = access.org().feed(true);
    let read = move |db: &mut Db| {
        let rejections = db.rejections(feed, now())?;
        let ids = db.org_ids(rejections.iter().map(|(org, _)| *org))?;
        Ok(rejections.into_iter().filter_map(|(org, rejection)| Some((ids.get(&org)?.clone(), rejection))).collect())
    };
    access.store.read(read).await
}
