//! Counts over time, as stacked bars.

use std::time::Duration;

use maud::{Markup, html};

use indicatif::HumanCount;

use super::{form::Form, widgets::counted};
use crate::model::time::Timestamp;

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

impl Range {
    pub fn chosen_in(form: &Form) -> Option<&'static Self> {
        RANGES.iter().find(|range| range.name == form.get("range"))
    }

    pub fn chooser(&self, path: &str) -> Markup {
        html! { nav.segments aria-label="Range" { @for other in &RANGES {
            a href={ (path) "?range=" (other.name) } aria-current=[(other.name == self.name).then_some("true")] { (other.label) }
        } } }
    }
}

/// A series' CSS class and its label.
pub type Series = (&'static str, &'static str);

fn describe_counts<const N: usize>(series: &[Series; N], counts: [i64; N]) -> String {
    series.iter().zip(counts).map(|((_, label), count)| format!("{count} {label}")).collect::<Vec<_>>().join(", ")
}

/// Draws a bar for each period, with the series stacked from the bottom. `unit` names what they count.
pub fn chart<const N: usize>(
    range: &Range,
    series: &[Series; N],
    bars: &[(Timestamp, [i64; N])],
    unit: &str,
    if_empty: &str,
) -> Markup {
    let tallest = bars.iter().map(|(_, counts)| counts.iter().sum()).max().unwrap_or(0_i64);
    let totals: [i64; N] = std::array::from_fn(|index| bars.iter().map(|(_, counts)| counts[index]).sum());
    let label = |start: &Timestamp| start.date_time().format(range.time_format).to_string();
    let bar = |(place, (start, counts)): (usize, &(Timestamp, [i64; N]))| {
        let heights = counts.map(|count| 100.0 * count as f64 / tallest.max(1) as f64);
        html! {
            g {
                title data-start=(start.to_string()) { (label(start)) " UTC – " (describe_counts(series, *counts)) }
                @for (index, (class, _)) in series.iter().enumerate().filter(|(index, _)| heights[*index] > 0.0) {
                    @let top = 100.0 - heights[..=index].iter().sum::<f64>();
                    rect.(class) x=(place * 10 + 1) y=(format!("{top:.2}")) width="8" height=(format!("{:.2}", heights[index])) {}
                }
            }
        }
    };
    html! {
        figure.chart {
            p.scale { @if tallest > 0 { (counted(tallest, unit)) } @else { (if_empty) } }
            svg viewBox={ "0 0 " (bars.len() * 10) " 100" } preserveAspectRatio="none" role="img" aria-label=(describe_counts(series, totals)) {
                @for period in bars.iter().enumerate() { (bar(period)) }
            }
            p.axis { @for (start, _) in bars.iter().step_by(bars.len().div_ceil(2).max(1)) { time datetime=(start.to_string()) data-short { (label(start)) " UTC" } } span { "now" } }
            @if N > 1 { figcaption { @for ((class, label), total) in series.iter().zip(totals) {
                span.(class) { strong { (HumanCount(total.unsigned_abs()).to_string()) } " " (label) }
            } } }
        }
    }
}
