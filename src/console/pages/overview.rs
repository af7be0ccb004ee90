//! The operator's first page: traffic, delay, backlog, and unhealthy hooks.

use std::time::Duration;

use indicatif::{HumanCount, HumanDuration};
use maud::{Markup, html};

use crate::{
    console::{
        context::PageContext,
        error::PageResult,
        hooks::health::{state_badge, undelivered_badge},
        ui::{
            chart::{RANGES, Range, chart},
            layout::pager,
            widgets::{counted, heading, table, time},
        },
    },
    model::{delivery::traffic::Traffic, time::Timestamp},
    ops::overview::{self, Overview, UnhealthyHookView},
    store::FollowedLog,
};

const HOOKS_ON_A_PAGE: usize = 20;

fn number(count: i64) -> String {
    HumanCount(count.unsigned_abs()).to_string()
}

fn delay(millis: i64) -> String {
    match millis {
        ..=0 => "under 1\u{a0}ms".into(),
        1..1000 => format!("{millis}\u{a0}ms"),
        _ => HumanDuration(Duration::from_millis(millis.unsigned_abs())).to_string(),
    }
}

fn figure(name: &str, value: &str, remark: &str) -> Markup {
    html! { .card { dt { (name) } dd.value { (value) } dd.muted { (remark) } } }
}

fn figures(overview: &Overview, range: &Range) -> Markup {
    let total = Traffic::total(&overview.traffic.iter().map(|(_, traffic)| *traffic).collect::<Vec<_>>());
    let in_time = (100 * (total.first_attempts - total.late)).checked_div(total.first_attempts);
    let in_time = in_time.map_or("–".into(), |percent| format!("{percent} %"));
    let mean = total.mean_delay_millis().map(|millis| format!("; {} on average", delay(millis))).unwrap_or_default();
    let backlog = &overview.backlog;
    let at_least = |count: i64, has_more: bool| format!("{}{}", number(count), if has_more { "+" } else { "" });
    let waiting = at_least(backlog.untried + backlog.retrying, backlog.has_more_waiting());
    html! { dl.figures {
        (figure("Events", &number(total.published), &format!("in the last {}", range.label.trim_start_matches("1 "))))
        (figure("Deliveries", &number(total.delivered), &format!("and {}", counted(total.failed_attempts, "failed attempt"))))
        (figure("On time", &in_time, &format!("tried within a second{mean}")))
        (figure("Backlog", &waiting, &format!("{} retrying or held, up to {} untried", number(backlog.retrying), number(backlog.untried))))
        (figure("Given up", &at_least(backlog.failed, backlog.has_more_failures()), "deliveries that ran out of retries"))
    } }
}

fn charts(overview: &Overview, range: &Range) -> Markup {
    fn bars<const N: usize>(overview: &Overview, counts: impl Fn(Traffic) -> [i64; N]) -> Vec<(Timestamp, [i64; N])> {
        overview.traffic.iter().map(|(start, traffic)| (*start, counts(*traffic))).collect()
    }
    let events = bars(overview, |traffic| [traffic.published]);
    let attempts = bars(overview, |traffic| [traffic.delivered, traffic.failed_attempts]);
    let first_attempts = bars(overview, |traffic| [traffic.first_attempts - traffic.late, traffic.late]);
    html! { .columns {
        section.card { h2 { "Events" } (chart(range, &[("later", "published")], &events, "event", "Nothing was published")) }
        section.card { h2 { "Attempts" } (chart(range, &[("first", "delivered"), ("failed", "failed")], &attempts, "attempt", "Nothing was pushed")) }
        section.card { h2 { "First attempts" } (chart(range, &[("first", "within a second"), ("retrying", "later")], &first_attempts, "attempt", "Nothing was pushed")) }
    } }
}

fn row(
    context: &PageContext,
    UnhealthyHookView { org, hook, standing, undelivered }: &UnhealthyHookView,
) -> [Markup; 5] {
    let account = context.site.org_url(&org.id);
    let health = &hook.state.health;
    let title = hook.settings.name.as_ref().or(hook.settings.destination.as_ref());
    [
        html! {
            a href={ (account) "/hooks/" (hook.id.to_string()) } { (title.map_or("", String::as_str)) }
            p.muted { (org.name.as_ref().unwrap_or(&org.id)) }
        },
        state_badge(*standing),
        html! { (format!("{:.160}", health.last_error.as_deref().unwrap_or_default())) },
        health.failing_since.map(time).unwrap_or_default(),
        undelivered_badge(*undelivered),
    ]
}

fn ct_logs(logs: &[FollowedLog]) -> Markup {
    let row = |log: &FollowedLog| {
        let problem = log.problem.as_ref()?;
        let state = html! { span.badge.failed { (problem.kind) } };
        Some([html! { (log.name) }, state, html! { (problem.cause) }, time(problem.since), html! { (number(log.lag)) }])
    };
    let rows: Vec<_> = logs.iter().filter_map(row).collect();
    html! { section.card {
        h2 { @if rows.is_empty() { "No CT log is in trouble" } @else { (counted(rows.len() as i64, "CT log")) " in trouble" } }
        p.muted { "Following " (counted(logs.len() as i64, "log")) "; entries still to read: " (number(logs.iter().map(|log| log.lag).sum())) "." }
        @if !rows.is_empty() { (table(["Log", "State", "Cause", "Since", "Unread"], rows.into_iter())) }
    } }
}

pub async fn show(context: PageContext) -> PageResult {
    let staff = context.caller.staff()?;
    let range = Range::chosen_in(&context.form).unwrap_or(&RANGES[0]);
    let first: usize = context.paging()?.after::<u32>()? as usize;
    let end = first + HOOKS_ON_A_PAGE;
    let current_path = context.current_path();
    let overview = overview::overview(&context.app.node, &staff, (range.period, range.count), first..end).await?;
    let content = html! {
        (heading("Overview", "All accounts, on all nodes.", range.chooser(&current_path)))
        (super::find::form(&context))
        .stack #live data-live {
            (figures(&overview, range))
            section.card {
                h2 { @if overview.unhealthy_count == 0 { "No hook is in trouble" } @else { (counted(overview.unhealthy_count as i64, "hook")) " in trouble" } }
                @if overview.unhealthy_hooks.is_empty() { p.muted { "One whose last attempt failed, or that holds up events, would be here, the worst first. Hooks are under " a href=(context.site.url("/accounts")) { "Accounts" } "." } }
                @else { (table(["Hook", "State", "Cause", "Since", ""], overview.unhealthy_hooks.iter().map(|problem| row(&context, problem)))) }
                (pager(&context, (end < overview.unhealthy_count).then_some(end), "More"))
            }
            @if !overview.ct_logs.is_empty() { (ct_logs(&overview.ct_logs)) }
            (charts(&overview, range))
        }
    };
    context.page("Overview", content).await
}
