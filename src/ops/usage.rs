//! What each top-level org has stored and had delivered, by the day.

use serde::{Deserialize, Deserializer};
use utoipa::IntoParams;

use super::{
    App,
    auth::{
        access::{Caller, Inspect},
        staff::Oversee,
    },
    paging::{Listed, Paging, bad_cursor},
};
use crate::{
    model::{
        error::{Code, Error, Result},
        org::{
            is_org_id,
            usage::{Day, Usage},
        },
        parse::query::{number, text_with},
        time::Timestamp,
    },
    node::Node,
    store::{Db, Store, UsageQuery},
};

/// Higher than for other lists, since a month of many orgs has millions of small rows.
const MAX_LIMIT: usize = 10_000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct UsageFilter {
    /// One top-level org, even if it has been deleted.
    org: Option<String>,
    /// From the UTC day of this time on: a date, RFC 3339, or Unix seconds.
    #[param(value_type = Option<String>)]
    pub since: Option<Timestamp>,
    /// The days that begin before this time.
    #[param(value_type = Option<String>)]
    until: Option<Timestamp>,
    /// The `next` of the page before.
    after: Option<String>,
    /// The most rows on a page.
    #[serde(default = "Paging::default_limit", deserialize_with = "read_limit")]
    #[param(minimum = 1, maximum = 10000, default = 100)]
    limit: usize,
}

fn read_limit<'de, D: Deserializer<'de>>(value: D) -> Result<usize, D::Error> {
    text_with(value, number(1..=MAX_LIMIT))
}

impl UsageFilter {
    fn into_query(self) -> Result<UsageQuery> {
        if self.org.as_ref().is_some_and(|org| !is_org_id(org)) {
            return Err(Error::invalid("org", "this is not an org's id"));
        }
        let place = |cursor: &str| {
            let (day, org) = cursor.split_once('.').filter(|(_, org)| is_org_id(org))?;
            Some((Day(day.parse().ok()?), org.to_owned()))
        };
        let after = self.after.as_deref().map(|cursor| place(cursor).ok_or_else(bad_cursor)).transpose()?;
        let start = (self.since.map_or(Day(0), Day::of), String::new());
        let (first_day, after_org) = after.into_iter().fold(start, Ord::max);
        let last_day = self.until.map_or(Day(i64::MAX), |until| Day::of(Timestamp(until.0 - 1)));
        Ok(UsageQuery { org: self.org, first_day, last_day, after_org, limit: self.limit + 1 })
    }
}

/// Proof that the caller may read the usage of all orgs, or of its own.
pub struct UsageReader {
    own_org: Option<OwnOrg>,
    store: Store,
}

struct OwnOrg {
    id: String,
    created_on: Timestamp,
}

impl UsageReader {
    pub async fn of(app: &App, caller: &Caller) -> Result<Self> {
        let Some((_, id)) = caller.own_org() else {
            return caller.staff::<Oversee>().map(|_| Self { own_org: None, store: app.node.store.clone() });
        };
        let access = caller.clone().access::<Inspect>(app, id).await?;
        if access.org().parent.is_some() {
            return Err(Code::Forbidden.with_message("a sub-org's usage is part of its parent's"));
        }
        let own_org = OwnOrg { id: id.clone(), created_on: access.org().created_on };
        Ok(Self { own_org: Some(own_org), store: access.store })
    }
}

/// By day, and then by org. A first page, and all that follow it, count everything that was committed before it.
pub async fn list(node: &Node, reader: &UsageReader, mut filter: UsageFilter) -> Result<Listed<Usage>> {
    if let Some(own) = &reader.own_org {
        if *filter.org.get_or_insert_with(|| own.id.clone()) != own.id {
            return Err(Error::not_found("org"));
        }
        // Earlier days are those of a deleted org that had the same id.
        filter.since = filter.since.max(Some(own.created_on));
    }
    let is_first_page = filter.after.is_none();
    let paging = Paging { limit: filter.limit, after: None };
    let wanted = filter.into_query()?;
    if is_first_page {
        sum_up(node).await?;
    }
    let rows = reader.store.read(move |db| db.usage(&wanted)).await?;
    Ok(paging.cut(rows, |last| format!("{}.{}", last.day.0, last.org)))
}

/// Brings the daily totals up to this moment.
pub async fn sum_up(node: &Node) -> Result<()> {
    // Notes keep coming, so it stops at the one that is last now.
    let Some(last) = node.store.read(Db::last_usage_note).await? else { return Ok(()) };
    let mut next = Some(0);
    while let Some(after) = next.filter(|after| *after < last) {
        next = node.store.write(move |db| db.sum_up_usage(after)).await?;
    }
    Ok(())
}
