//! `hooklog usage`.

use std::{
    collections::BTreeMap,
    io::{self, BufWriter, Write},
};

use actix_web::http::Method;
use bytes::Bytes;
use chrono::{Datelike, Months, NaiveDate};
use clap::Args;
use serde::{Deserialize, Serialize};

use super::{
    output::printable,
    remote::{Remote, RemoteFlags},
};
use crate::{clock::now, model::parse::server_url::segment};

const COLUMNS: &[(&str, &str)] =
    &[("ORG", "/org"), ("DAY", "/day"), ("STORED", "/stored"), ("DELIVERED", "/delivered")];
const TOTAL_COLUMNS: &[(&str, &str)] = &[("ORG", "/org"), ("STORED", "/stored"), ("DELIVERED", "/delivered")];

#[derive(Args)]
pub struct Usage {
    /// Such as 2026-12, in UTC [default: this month]
    #[arg(long, value_parser = first_day_of)]
    month: Option<NaiveDate>,

    /// Only this top-level org
    #[arg(long)]
    org: Option<String>,

    /// One row for each org, and not for each day
    #[arg(long)]
    totals: bool,

    /// Print comma-separated values
    #[arg(long, conflicts_with = "json")]
    csv: bool,

    #[command(flatten)]
    remote: RemoteFlags,
}

fn first_day_of(month: &str) -> Result<NaiveDate, &'static str> {
    let day = NaiveDate::parse_from_str(&format!("{month}-01"), "%Y-%m-%d");
    day.ok().filter(|_| month.len() == "2026-12".len()).ok_or("write it like 2026-12")
}

#[derive(Default, Serialize, Deserialize)]
struct Row {
    org: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    day: Option<String>,
    stored: u64,
    delivered: u64,
}

#[derive(Deserialize)]
struct UsagePage {
    usage: Vec<Row>,
    next: Option<String>,
}

impl Usage {
    pub async fn run(self) -> anyhow::Result<()> {
        let remote = self.remote.connect()?;
        let first = self.month.or_else(|| now().date_time().date_naive().with_day(1)).unwrap_or_default();
        let org = self.org.map(|org| format!("&org={}", segment(&org))).unwrap_or_default();
        let path = format!("usage?limit=10000&since={first}&until={}{org}", first + Months::new(1));
        let columns = if self.totals { TOTAL_COLUMNS } else { COLUMNS };
        let mut out = BufWriter::new(io::stdout());
        let mut table = Vec::new();
        let mut needs_heading = self.csv;
        let mut print = |rows: Vec<Row>| -> anyhow::Result<()> {
            if std::mem::take(&mut needs_heading) {
                writeln!(out, "{}", columns.iter().map(|(_, member)| &member[1..]).collect::<Vec<_>>().join(","))?;
            }
            for row in rows {
                if self.csv {
                    writeln!(out, "{}", as_csv(&row))?;
                } else if remote.output.json {
                    writeln!(out, "{}", serde_json::to_string(&row)?)?;
                } else {
                    table.push(row);
                }
            }
            Ok(out.flush()?)
        };
        if self.totals {
            print(totals(&remote, &path).await?)?;
        } else {
            each_page(&remote, &path, &mut print).await?;
        }
        if !self.csv {
            remote.output.table(&table, columns)?;
        }
        Ok(())
    }
}

/// An org's id needs no quotes, and starts with nothing that a spreadsheet takes for a formula.
fn as_csv(row: &Row) -> String {
    let day = row.day.as_ref().map(|day| format!("{day},")).unwrap_or_default();
    printable(&format!("{},{day}{},{}", row.org, row.stored, row.delivered))
}

async fn each_page(
    remote: &Remote,
    path: &str,
    mut take: impl FnMut(Vec<Row>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut after = String::new();
    loop {
        let body = remote.send(Method::GET, &format!("{path}{after}"), Bytes::new()).await?;
        let page: UsagePage = serde_json::from_slice(&body)?;
        take(page.usage)?;
        let Some(next) = page.next else { return Ok(()) };
        after = format!("&after={}", segment(&next));
    }
}

async fn totals(remote: &Remote, path: &str) -> anyhow::Result<Vec<Row>> {
    let mut totals = BTreeMap::<String, Row>::new();
    let add = |rows: Vec<Row>| {
        for row in rows {
            let total = totals.entry(row.org).or_default();
            total.stored += row.stored;
            total.delivered += row.delivered;
        }
        Ok(())
    };
    each_page(remote, path, add).await?;
    Ok(totals.into_iter().map(|(org, total)| Row { org, ..total }).collect())
}
