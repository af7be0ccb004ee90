//! How all orgs are doing, for the operator.

use std::{collections::HashMap, time::Duration};

use super::auth::staff::{Oversee, Staff};
use crate::{
    clock::now,
    model::{
        delivery::traffic::Traffic,
        error::Result,
        hook::{Hook, HookStatus},
        org::Org,
        time::Timestamp,
    },
    node::Node,
    store::{Db, FollowedLog, TotalBacklog, UnhealthyHook},
};

pub const MAX_BEHIND_COUNTED: i64 = 10_000;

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
    /// An upper bound on the events that wait for their first attempt. Counting stops at `MAX_BEHIND_COUNTED`.
    pub behind: i64,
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

/// Builds the overview with `count` periods of this length, and the `wanted` page of unhealthy hooks.
pub async fn overview(
    node: &Node,
    staff: &Staff<Oversee>,
    (length, count): (Duration, i64),
    wanted: std::ops::Range<usize>,
) -> Result<Overview> {
    node.save_traffic().await?;
    let read = move |db: &mut Db| {
        let mut all_unhealthy = db.unhealthy_hooks()?;
        let mut unhealthy_hooks = Vec::new();
        all_unhealthy.sort_by_key(severity);
        for UnhealthyHook { key, .. } in all_unhealthy.iter().skip(wanted.start).take(wanted.len()) {
            let Some(hook) = db.hook(*key)? else { continue };
            let behind = db.count_events_above(hook.log, hook.state.position, MAX_BEHIND_COUNTED)?;
            unhealthy_hooks.extend(db.org(hook.org)?.map(|org| UnhealthyHookView { org, hook, behind }));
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
