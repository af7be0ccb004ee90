//! How all orgs are doing, for the operator.

use std::{collections::HashMap, time::Duration};

use super::{
    auth::staff::{Oversee, Staff},
    hooks::standing::{Counter, Undelivered, with_standing},
};
use crate::{
    clock::now,
    model::{
        delivery::traffic::Traffic,
        error::Result,
        hook::{
            Hook, HookStatus,
            standing::{Condition, Standing},
        },
        ids::HookKey,
        org::Org,
        time::Timestamp,
    },
    node::Node,
    store::{Db, FollowedLog, TotalBacklog, UnhealthyHook},
};

/// Finding out whether a hook holds up an entity takes several queries.
const MAX_CHECKED_FOR_HELD: i64 = 100;

pub struct Overview {
    /// The traffic of each period with its start, oldest first. The last period is still running.
    pub traffic: Vec<(Timestamp, Traffic)>,
    pub backlog: TotalBacklog,
    pub unhealthy_count: usize,
    /// The requested page of the unhealthy hooks, worst first.
    pub unhealthy_hooks: Vec<UnhealthyHookView>,
    pub ct_logs: Vec<FollowedLog>,
}

pub struct UnhealthyHookView {
    pub org: Org,
    pub hook: Hook,
    pub standing: Standing,
    pub undelivered: Undelivered,
}

fn traffic(db: &mut Db, length: Duration, count: i64) -> Result<Vec<(Timestamp, Traffic)>> {
    let length = length.as_millis() as i64;
    let first = now().0 / length + 1 - count;
    let mut minutes: HashMap<i64, Vec<Traffic>> = HashMap::new();
    for (start, traffic) in db.traffic_since(Timestamp(first * length))? {
        minutes.entry(start.0 / length).or_default().push(traffic);
    }
    let period = |number| (Timestamp(number * length), Traffic::total(minutes.get(&number).map_or(&[], Vec::as_slice)));
    Ok((first..first + count).map(period).collect())
}

/// Sorts failed hooks before paused ones, and paused before failing. Within each, the oldest problem comes first.
fn severity(hook: &UnhealthyHook) -> impl Ord + use<> {
    (hook.status != HookStatus::Failed, !hook.health.is_paused(), hook.health.failing_since, hook.key)
}

/// The unhealthy hooks, worst first, and then those that only hold up an entity.
fn hooks_in_trouble(db: &mut Db) -> Result<Vec<HookKey>> {
    let mut unhealthy = db.unhealthy_hooks()?;
    unhealthy.sort_by_key(severity);
    let mut keys: Vec<HookKey> = unhealthy.iter().map(|hook| hook.key).collect();
    for key in db.hooks_with_lines(MAX_CHECKED_FOR_HELD)? {
        let Some(hook) = db.hook(key)? else { continue };
        let (_, standing) = with_standing(db, hook)?;
        if standing.condition == Condition::Holding && !keys.contains(&key) {
            keys.push(key);
        }
    }
    Ok(keys)
}

/// Builds the overview with `count` periods of this length, and the `wanted` page of unhealthy hooks.
pub async fn overview(
    node: &Node,
    staff: &Staff<Oversee>,
    (length, count): (Duration, i64),
    wanted: std::ops::Range<usize>,
) -> Result<Overview> {
    node.save_traffic().await?;
    let read = move |db: &mut Db| {
        let all_unhealthy = hooks_in_trouble(db)?;
        let mut unhealthy_hooks = Vec::new();
        let counter = Counter::start();
        for key in all_unhealthy.iter().skip(wanted.start).take(wanted.len()) {
            let Some(hook) = db.hook(*key)? else { continue };
            let (hook, standing) = with_standing(db, hook)?;
            let undelivered = counter.undelivered(db, &hook)?;
            unhealthy_hooks.extend(db.org(hook.org)?.map(|org| UnhealthyHookView { org, hook, standing, undelivered }));
        }
        Ok(Overview {
            traffic: traffic(db, length, count)?,
            backlog: db.backlog()?,
            unhealthy_count: all_unhealthy.len(),
            unhealthy_hooks,
            ct_logs: db.followed_ct_logs(now())?,
        })
    };
    let overview = node.store.read(read).await?;
    let shown = |view: UnhealthyHookView| UnhealthyHookView { hook: staff.shown(view.hook), ..view };
    Ok(Overview { unhealthy_hooks: overview.unhealthy_hooks.into_iter().map(shown).collect(), ..overview })
}
