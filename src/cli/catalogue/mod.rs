//! `hooklog types import`.

mod document;
mod openapi;
mod yaml;

use std::{
    io::Read,
    path::{Path, PathBuf},
};

use actix_web::http::Method;
use anyhow::{Context, anyhow, bail, ensure};
use clap::Args;
use serde::{Deserialize, Serialize};

use self::document::Node;
use super::{
    output::Output,
    records::Splitter,
    remote::{Refused, Remote, status_of},
};
use crate::model::parse::text;

const MAX_FILE_BYTES: u64 = 256 << 20;
/// In these fields, `1.10` is text.
const TEXT_FIELDS: [&str; 3] = ["name", "description", "apiVersion"];

#[derive(Args)]
pub struct Import {
    /// JSON or YAML: {"eventTypes": […]}, a list of types, one type a line, or OpenAPI with `webhooks`
    file: PathBuf,

    /// List the changes, and make none; the exit code is that of a real run
    #[arg(long)]
    dry_run: bool,

    /// Delete the types that the file does not have; that is a breaking change
    #[arg(long)]
    prune: bool,

    /// Make even the changes that can break a customer or a publisher
    #[arg(long)]
    allow_breaking: bool,
}

/// It has an exit code of its own, so that a pipeline can ask for approval.
#[derive(Debug, thiserror::Error)]
#[error(
    "nothing was imported, because of the breaking changes listed; keep each old shape in `versions`, or pass --allow-breaking"
)]
pub struct BreakingChanges;

impl BreakingChanges {
    pub const EXIT_CODE: u8 = 6;
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
struct Request<'a> {
    event_types: &'a [Node],
    dry_run: bool,
    prune: bool,
    allow_breaking: bool,
}

#[derive(Deserialize)]
struct Report {
    changes: Vec<Row>,
}

#[derive(Serialize, Deserialize)]
struct Row {
    name: String,
    #[serde(rename(deserialize = "change"))]
    result: String,
    breaking: Vec<String>,
}

impl Import {
    pub async fn run(self, remote: &Remote, encoding: Option<&str>) -> anyhow::Result<()> {
        let types = event_types(read(&self.file, encoding)?).with_context(|| cannot_read(&self.file))?;
        let Self { dry_run, prune, allow_breaking, .. } = self;
        let request = Request { event_types: &types, dry_run, prune, allow_breaking };
        match put(remote, request).await {
            Ok(rows) => {
                print(remote.output, &rows)?;
                remote.output.say(&summary(&rows, dry_run));
                Ok(())
            }
            Err(error) if status_of(&error) == Some(409) => {
                let rows = put(remote, Request { dry_run: true, allow_breaking: true, ..request }).await?;
                // A closed pipe must not turn the refusal into a success.
                let _ = print(remote.output, &rows);
                bail!(BreakingChanges)
            }
            Err(error) => Err(naming_the_type(error, &types)),
        }
    }
}

async fn put(remote: &Remote, request: Request<'_>) -> anyhow::Result<Vec<Row>> {
    let report: Report = remote.call(Method::PUT, "eventTypes", serde_json::to_string(&request)?).await?;
    Ok(report.changes)
}

/// The server names a type by its place in the request, which need not be its place in the file.
fn naming_the_type(mut error: anyhow::Error, types: &[Node]) -> anyhow::Error {
    let Some(refused) = error.downcast_mut::<Refused>().filter(|refused| !refused.is_outage()) else { return error };
    let place = refused.param.as_deref().and_then(|param| {
        let (index, field) = param.strip_prefix("eventTypes[")?.split_once(']')?;
        let index: usize = index.parse().ok()?;
        let name = types.get(index)?.get("name").and_then(Node::text);
        let name = name.map_or_else(|| format!("type number {}", index + 1), |name| format!("{name:.128}"));
        Some(name + &field.replacen('.', ": ", 1))
    });
    refused.param = place.or(refused.param.take());
    error.context("nothing was imported")
}

fn print(output: Output, rows: &[Row]) -> std::io::Result<()> {
    let mut columns = vec![("NAME", "/name"), ("RESULT", "/result")];
    if output.json || rows.iter().all(|row| row.breaking.is_empty()) {
        return output.table(rows, &columns);
    }
    columns.push(("BREAKING", "/breaking"));
    let mut lines = Vec::new();
    for Row { name, result, breaking } in rows {
        let line = |sentence: &[String]| Row { name: name.clone(), result: result.clone(), breaking: sentence.into() };
        lines.extend(breaking.is_empty().then(|| line(&[])));
        lines.extend(breaking.chunks(1).map(line));
    }
    output.table(&lines, &columns)
}

fn summary(rows: &[Row], is_dry_run: bool) -> String {
    let counts = ["created", "updated", "deleted", "unchanged"]
        .map(|result| format!("{} {result}", rows.iter().filter(|row| row.result == result).count()));
    format!("{}: {}.", if is_dry_run { "A dry run, which changed nothing" } else { "Imported" }, counts.join(", "))
}

fn cannot_read(file: &Path) -> String {
    format!("cannot read {}", file.display())
}

/// The values in a JSON or YAML file. The name `-` stands for standard input.
pub fn read(file: &Path, encoding: Option<&str>) -> anyhow::Result<Vec<Node>> {
    let read = || {
        let source: Box<dyn Read> =
            if file == "-" { Box::new(std::io::stdin()) } else { Box::new(std::fs::File::open(file)?) };
        let mut bytes = Vec::new();
        source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is larger than {} MiB", MAX_FILE_BYTES >> 20);
        let expected = text::encoding(encoding)?.name();
        let text = text::decode(&bytes, encoding)
            .map_err(|_| anyhow!("not valid {expected}; name the real encoding, such as --encoding windows-1252"))?;
        ensure!(!text.trim().is_empty(), "it is empty");
        let is_json = match file.extension().and_then(|extension| extension.to_str()) {
            Some("yaml" | "yml") => false,
            Some("json" | "jsonl" | "ndjson") => true,
            _ => text
                .trim_start_matches(|first: char| first.is_whitespace() || first == '\u{feff}')
                .starts_with(['{', '[']),
        };
        if is_json {
            return json_values(&text);
        }
        Some(yaml::read(&text)?).filter(|documents| !documents.is_empty()).context("it is empty")
    };
    read().with_context(|| cannot_read(file))
}

fn json_values(text: &str) -> anyhow::Result<Vec<Node>> {
    let mut records = Vec::new();
    let mut splitter = Splitter::new(None)?;
    splitter.feed(text.as_bytes(), &mut records)?;
    splitter.feed(&[], &mut records)?;
    let parse = |json: &str, line| Node::from_json(json).with_context(|| format!("the value on line {line}"));
    records.iter().map(|record| parse(&record.json, record.line)).collect()
}

fn event_types(values: Vec<Node>) -> anyhow::Result<Vec<Node>> {
    let mut types = Vec::new();
    for value in values {
        match (value.get("eventTypes"), &value) {
            _ if openapi::is_openapi(&value) => types.extend(openapi::event_types(&value)?),
            (Some(Node::List(listed)), _) | (None, Node::List(listed)) => types.extend(listed.iter().cloned()),
            (None, Node::Map(_)) => types.push(value),
            (Some(_), _) => bail!("`eventTypes` must be a list of types"),
            (None, _) => bail!("expected `eventTypes`, a list of types, or an OpenAPI file"),
        }
    }
    types.iter_mut().for_each(keep_text_as_written);
    Ok(types)
}

/// For a type, and for each of its versions.
fn keep_text_as_written(holder: &mut Node) {
    let Node::Map(fields) = holder else { return };
    for (name, field) in fields {
        if let Some(text) = field.text().filter(|_| TEXT_FIELDS.contains(&name.as_str())) {
            *field = Node::Text(text.into());
        } else if let ("versions", Node::List(versions)) = (name.as_str(), field) {
            versions.iter_mut().for_each(keep_text_as_written);
        }
    }
}
