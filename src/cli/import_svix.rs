//! `hooklog import-svix`: reads from one server that has Svix's API, and writes to another.

use std::{cell::RefCell, collections::HashSet, time::Duration};

use actix_web::http::Method;
use anyhow::{Context, anyhow, bail};
use clap::Args;
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use serde::Serialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{
    environment,
    output::{Output, printable},
    remote::{Ending, Refused, Remote, RemoteFlags, status_of},
};
use crate::{
    model::{
        event::event_type::is_built_in,
        hook::secret::HMAC_PREFIX,
        parse::server_url::{ServerUrl, segment, with_default_scheme},
    },
    svix::{HostedSetting, lacking},
};

const TOKEN_VARIABLE: &str = "SVIX_AUTH_TOKEN";
const ONLY_HERE: &str = "it exists only in hooklog";
const APPLICATIONS_AT_ONCE: usize = 8;
/// The pauses before a request is sent again, when a server is busy or does not answer.
const RETRY_MILLIS: [u64; 5] = [100, 300, 1000, 3000, 10_000];

#[derive(Args)]
#[command(after_help = "SVIX_AUTH_TOKEN holds the token of the Svix server. Messages are not copied. \
                        Run it again to copy what has changed since.")]
pub struct ImportSvix {
    /// The Svix server, such as https://svix.example.com
    #[arg(long, value_name = "URL")]
    from: String,
    /// Read everything and report, but write nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    remote: RemoteFlags,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Counts {
    event_types: usize,
    applications: usize,
    endpoints: usize,
    /// Endpoints that lack something which cannot be copied.
    incomplete: usize,
    not_copied: usize,
}

struct Import {
    source: Remote,
    /// Stands for the source's token. Each copied endpoint is marked with it.
    source_mark: String,
    /// `None` in a dry run.
    target: Option<Remote>,
    output: Output,
    progress: ProgressBar,
    counts: RefCell<Counts>,
}

/// Every request of an import may be repeated.
async fn call(remote: &Remote, method: Method, path: &str, body: &Value) -> anyhow::Result<Value> {
    let send = || remote.call(method.clone(), path, if body.is_null() { String::new() } else { body.to_string() });
    let is_temporary = |refused: &Refused| match refused.ending {
        Ending::Status(429) => true,
        Ending::Status(501) => false,
        _ => refused.is_outage(),
    };
    for millis in RETRY_MILLIS {
        match send().await {
            Err(error) if error.downcast_ref().is_some_and(is_temporary) => {
                tokio::time::sleep(Duration::from_millis(millis)).await;
            }
            result => return result,
        }
    }
    send().await
}

fn text<'a>(item: &'a Value, member: &str) -> anyhow::Result<&'a str> {
    item[member].as_str().with_context(|| format!("the source's answer lacks `{member}`"))
}

fn throttle_rate(item: &Value) -> Option<u64> {
    item["throttleRate"].as_u64().or(item["rateLimit"].as_u64()).filter(|rate| *rate > 0)
}

/// An error that concerns one item, and so does not end the import.
fn is_about_one_item(error: &anyhow::Error) -> bool {
    matches!(status_of(error), Some(404 | 409 | 413 | 422))
}

fn through_svix_api(remote: Remote) -> Remote {
    remote.through("/api/v1/", "Svix's API")
}

impl ImportSvix {
    pub async fn run(self) -> anyhow::Result<()> {
        let url = ServerUrl::http(&with_default_scheme(&self.from)).map_err(|error| anyhow!("--from: {error}"))?;
        let url = ServerUrl { target: url.target.trim_end_matches('/').trim_end_matches("/api/v1").into(), ..url };
        let token = environment::variable(TOKEN_VARIABLE).ok_or_else(|| {
            Refused::new(Ending::Status(401), format!("no token for the Svix server; set {TOKEN_VARIABLE}"))
        })?;
        let output = Output { json: self.remote.json };
        let import = Import {
            source_mark: hex::encode(&Sha256::digest(format!("import\0{}", token.trim()))[..8]),
            source: through_svix_api(Remote::new(url, &token, format!("the token in {TOKEN_VARIABLE}"), output)?),
            target: (!self.dry_run).then(|| self.remote.connect()).transpose()?.map(through_svix_api),
            output,
            progress: ProgressBar::new_spinner(),
            counts: RefCell::default(),
        };
        // Without retries, so that a wrong URL, token or flag is reported at once.
        for remote in [&import.source].into_iter().chain(&import.target) {
            remote.get("app?limit=1").await?;
        }
        let result = import.copy_all().await;
        import.progress.finish_and_clear();
        result.context("the import stopped, and can be run again")?;
        import.finish()
    }
}

impl Import {
    async fn read(&self, path: &str) -> anyhow::Result<Value> {
        call(&self.source, Method::GET, path, &Value::Null).await
    }

    async fn write(&self, path: &str, body: &Value) -> anyhow::Result<Option<Value>> {
        let Some(target) = &self.target else { return Ok(None) };
        call(target, Method::PUT, path, body).await.map(Some)
    }

    /// Handles the target's applications that the source does not have.
    async fn retire_applications(&self, in_source: &HashSet<String>) -> anyhow::Result<()> {
        let Some(target) = &self.target else { return Ok(()) };
        let retire = async |item: &Value| {
            let id = text(item, "id")?;
            if in_source.contains(id) {
                return Ok(());
            }
            self.report(&format!("application {id}"), ONLY_HERE);
            // It may have come from another source, such as another of Svix's environments.
            self.retire_endpoints(id, &HashSet::new(), |mark| mark == self.source_mark).await
        };
        Self::for_each(target, "app?", 1, retire).await.map(drop)
    }

    /// Disables the endpoints that an earlier run copied, and that the source no longer has.
    async fn retire_endpoints(
        &self,
        application: &str,
        in_source: &HashSet<String>,
        is_from_source: impl Fn(&str) -> bool,
    ) -> anyhow::Result<()> {
        let Some(target) = &self.target else { return Ok(()) };
        let path = format!("app/{}/endpoint", segment(application));
        let retire = async |item: &Value| {
            let id = text(item, "id")?;
            let name = format!("endpoint {id} of {application}");
            if in_source.contains(id) {
                return Ok(());
            }
            if item["importedFrom"].as_str().is_some_and(&is_from_source) {
                call(target, Method::PATCH, &format!("{path}/{}", segment(id)), &json!({"disabled": true})).await?;
                self.report(&name, "it was deleted at the source, and is disabled");
            } else {
                self.report(&name, ONLY_HERE);
            }
            Ok(())
        };
        Self::for_each(target, &format!("{path}?"), 1, retire).await.map(drop)
    }

    /// Handles each item of a list, and returns their ids. `path` ends where a further parameter can follow.
    async fn for_each(
        remote: &Remote,
        path: &str,
        at_once: usize,
        handle: impl AsyncFn(&Value) -> anyhow::Result<()>,
    ) -> anyhow::Result<HashSet<String>> {
        let mut iterator = String::new();
        let mut ids = HashSet::new();
        loop {
            let page = call(remote, Method::GET, &format!("{path}limit=250{iterator}"), &Value::Null).await?;
            let items = page["data"].as_array().context("the answer is not a list")?;
            stream::iter(items).map(|item| handle(item)).buffer_unordered(at_once).try_collect::<()>().await?;
            ids.extend(items.iter().filter_map(|item| Some(item["id"].as_str()?.to_owned())));
            if page["done"] != false {
                return Ok(ids);
            }
            let next = format!("&iterator={}", segment(text(&page, "iterator")?));
            anyhow::ensure!(next != iterator, "the server gives the same page again");
            iterator = next;
        }
    }

    /// Prints a line about one item.
    fn report(&self, item: &str, problem: &str) {
        self.progress.suspend(|| match self.output.json {
            true => drop(self.output.line(json!({"item": item, "problem": problem}))),
            false => drop(self.output.line(printable(&format!("{item}: {problem}")))),
        });
    }

    fn not_copied(&self, item: &str, cause: &str) {
        self.counts.borrow_mut().not_copied += 1;
        self.report(item, &format!("not copied: {cause}"));
    }

    /// Reports an item's failure and goes on, unless the error would recur for every item.
    fn settle(&self, item: &str, result: anyhow::Result<()>) -> anyhow::Result<()> {
        match result {
            Err(error) if is_about_one_item(&error) => self.not_copied(item, &error.to_string()),
            result => result?,
        }
        Ok(())
    }

    async fn copy_all(&self) -> anyhow::Result<()> {
        let types = "event-type?include_archived=true&with_content=true&";
        let copy_type = async |item: &Value| {
            let name = text(item, "name")?;
            self.settle(&format!("event type {name}"), self.copy_event_type(name, item).await)
        };
        Self::for_each(&self.source, types, 1, copy_type).await?;
        let copy_application = async |item: &Value| {
            let id = text(item, "id")?;
            self.settle(&format!("application {id}"), self.copy_application(id, item).await)
        };
        let ids = Self::for_each(&self.source, "app?", APPLICATIONS_AT_ONCE, copy_application).await?;
        self.retire_applications(&ids).await
    }

    async fn copy_event_type(&self, name: &str, item: &Value) -> anyhow::Result<()> {
        if is_built_in(name) {
            self.report(&format!("event type {name}"), "hooklog has this type built in, and keeps its own description");
        } else {
            self.write(&format!("event-type/{}", segment(name)), item).await?;
        }
        self.counts.borrow_mut().event_types += 1;
        Ok(())
    }

    async fn copy_application(&self, id: &str, item: &Value) -> anyhow::Result<()> {
        let path = format!("app/{}", segment(id));
        let application = json!({"name": item["name"], "uid": item["uid"], "metadata": item["metadata"]});
        self.write(&format!("import/{path}"), &json!({"application": application, "createdAt": item["createdAt"]}))
            .await?;
        if let Some(rate) = throttle_rate(item) {
            let problem = format!("its throttleRate of {rate} a second is not copied; set one on its endpoints");
            self.report(&format!("application {id}"), &problem);
        }
        let copy_endpoint = async |item: &Value| {
            let endpoint = text(item, "id")?;
            let name = format!("endpoint {endpoint} of {id}");
            let path = format!("{path}/endpoint/{}", segment(endpoint));
            self.settle(&name, self.copy_endpoint(&name, &path, item).await)
        };
        let ids = Self::for_each(&self.source, &format!("{path}/endpoint?"), 1, copy_endpoint).await?;
        self.retire_endpoints(id, &ids, |_| true).await?;
        self.count_application();
        Ok(())
    }

    fn count_application(&self) {
        self.counts.borrow_mut().applications += 1;
        let Counts { applications, endpoints, .. } = *self.counts.borrow();
        let progress = format!("{applications} applications and {endpoints} endpoints so far");
        if self.progress.is_hidden() && applications.is_multiple_of(1000) {
            self.output.say(&progress);
        }
        self.progress.set_message(progress);
    }

    /// Svix's own server has none of these routes.
    async fn hosted_settings(&self, endpoint: &str) -> anyhow::Result<Vec<HostedSetting>> {
        let has_transformation = match self.read(&format!("{endpoint}/transformation")).await {
            Ok(answer) => answer["enabled"] == true,
            Err(error) if matches!(status_of(&error), Some(404 | 405 | 501)) => false,
            // Without its transformation, an endpoint could get what was kept from it. So this is never guessed.
            Err(error) => return Err(error.context("cannot tell whether an endpoint has a transformation")),
        };
        let mut settings = Vec::from_iter(has_transformation.then_some(HostedSetting::Transformation));
        for (route, setting) in [("oauth", HostedSetting::Oauth), ("mtls", HostedSetting::Mtls)] {
            match self.read(&format!("{endpoint}/{route}")).await {
                Ok(_) => settings.push(setting),
                // The endpoint has none, or the account's plan does not offer it.
                Err(error) if matches!(status_of(&error), Some(400 | 402..=405 | 501)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(settings)
    }

    async fn copy_endpoint(&self, name: &str, path: &str, item: &Value) -> anyhow::Result<()> {
        if item["usesHooklogSettings"] == true {
            self.not_copied(name, "it is a hook whose profile, template or filter Svix's API cannot describe");
            return Ok(());
        }
        let secret = self.read(&format!("{path}/secret")).await?;
        let headers = self.read(&format!("{path}/headers")).await?;
        let key = text(&secret, "key")?;
        let sensitive = &headers["sensitive"];
        let hosted = self.hosted_settings(path).await?;
        let imported = json!({
            "endpoint": item, "key": key, "headers": headers["headers"], "sensitive": sensitive, "hosted": hosted,
            "source": self.source_mark,
        });
        let texts = |list: &Value| serde_json::from_value::<Vec<String>>(list.clone()).unwrap_or_default();
        let lacks = match self.write(&format!("import/{path}"), &imported).await? {
            Some(answer) => texts(&answer["lacks"]),
            None => lacking(!key.starts_with(HMAC_PREFIX), texts(sensitive).iter(), hosted.iter()),
        };
        self.counts.borrow_mut().endpoints += 1;
        if !lacks.is_empty() {
            self.counts.borrow_mut().incomplete += 1;
            self.report(name, &format!("lacks {}", lacks.join(" and ")));
        }
        if let Some(rate) = throttle_rate(item) {
            self.report(
                name,
                &format!("hooklog enforces its throttleRate of {rate} a second, which Svix's server does not"),
            );
        }
        Ok(())
    }

    fn finish(&self) -> anyhow::Result<()> {
        let counts = self.counts.borrow();
        let Counts { event_types, applications, endpoints, incomplete, not_copied } = *counts;
        let verb = if self.target.is_some() { "Copied" } else { "Would copy" };
        match self.output.json {
            true => self.output.line(json!(*counts))?,
            false => self.output.line(format!(
                "{verb} {event_types} event types, {applications} applications and {endpoints} endpoints."
            ))?,
        }
        if incomplete > 0 {
            self.output.warn(&format!(
                "{incomplete} of the endpoints lack something that cannot be copied, and are disabled; \
                 give each what is listed above, and run the import again"
            ));
        }
        if not_copied > 0 {
            bail!("{not_copied} of the items were not copied; they are listed above");
        }
        Ok(())
    }
}
