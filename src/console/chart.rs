//! A hook's deliveries and failures over time, as stacked bars.

use std::time::Duration;

use maud::{Markup, html};

use super::widgets::counted;
use crate::ops::activity::Period;

pub struct Range {
    pub name: &'static str,
    pub label: &'static str,
    pub period: Duration,
    pub count: i64,
    time_format: &'static str,
}

pub const RANGES: [Range; 3] = [
    Range { name: "hour", label: "1 hour", period: Duration::from_secs(60), count: 60, time_format: "%H:%M" },
    Range { name: "day", label: "24 hours", period: Duration::from_secs(1800), count: 48, time_format: "%a %H:%M" },
    Range {
        name: "days",
        label: "10 days",
        period: Duration::from_secs(21_600),
        count: 40,
        time_format: "%-d %b %H:%M",
    },
];

/// Class and label, from the bottom of a bar up.
const SERIES: [(&str, &str); 4] =
    [("first", "delivered at once"), ("later", "after failures"), ("retrying", "retrying"), ("failed", "failed")];

fn counts(period: &Period) -> [i64; 4] {
    [period.at_first_try, period.after_failures, period.retrying, period.failed]
}

fn spelled(counts: [i64; 4]) -> String {
    SERIES.iter().zip(counts).map(|((_, label), count)| format!("{count} {label}")).collect::<Vec<_>>().join(", ")
}

pub fn chart(range: &Range, periods: &[Period]) -> Markup {
    let tallest = periods.iter().map(|period| counts(period).iter().sum()).max().unwrap_or(0_i64);
    let totals = std::array::from_fn(|series| periods.iter().map(|period| counts(period)[series]).sum());
    let label = |period: &Period| period.start.date_time().format(range.time_format).to_string();
    let bar = |(place, period): (usize, &Period)| {
        let heights = counts(period).map(|count| 100.0 * count as f64 / tallest.max(1) as f64);
        html! {
            g {
                title { (label(period)) " UTC: " (spelled(counts(period))) }
                @for (series, (class, _)) in SERIES.iter().enumerate().filter(|(series, _)| heights[*series] > 0.0) {
                    @let top = 100.0 - heights[..=series].iter().sum::<f64>();
                    rect.(class) x=(place * 10 + 1) y=(format!("{top:.2}")) width="8" height=(format!("{:.2}", heights[series])) {}
                }
            }
        }
    };
    html! {
        figure.chart {
            p.scale { @if tallest > 0 { (counted(tallest, "event")) } @else { "Nothing was pushed in this time" } }
            svg viewBox={ "0 0 " (periods.len() * 10) " 100" } preserveAspectRatio="none" role="img" aria-label=(spelled(totals)) {
                @for period in periods.iter().enumerate() { (bar(period)) }
            }
            p.axis { @for period in periods.iter().step_by(periods.len().div_ceil(2).max(1)) { span { (label(period)) " UTC" } } span { "now" } }
            figcaption { @for ((class, label), total) in SERIES.iter().zip(totals) { span.(class) { strong { (total) } " " (label) } } }
        }
    }
}
