//! `hooklog serve --demo`: sample accounts with a day of history, hooks to a built-in receiver, a trickle of events, and a
//! site that frames the portal.

mod company;
mod history;
mod receiver;
mod samples;
mod shop;

use std::{collections::BTreeMap, net::TcpListener, sync::Arc, time::Duration};

use actix_web::{HttpServer, web};
use rand::seq::IndexedRandom;
use serde_json::{Value, json};

use self::{
    history::{History, Past, next_interval},
    samples::with_random_entity,
};
use crate::{
    mail::{DemoInbox, Mailer},
    model::{error::Result, parse::input, portal::brand::Color},
    ops::{
        App,
        auth::{access::Caller, sessions, staff::ManageOrgs},
        event_types,
        events::{
            publish::{NewEvent, publish},
            rejections,
        },
        hooks, orgs,
    },
    store::Db,
    telemetry::error_log,
};

/// Each account's id and name, and the catalogue that it has enabled.
const ACCOUNTS: [(&str, &str, &str); 3] = [
    ("acme", "Acme Hosting", include_str!("../../schema/certificates.json")),
    ("voltline", "Voltline Charging", include_str!("../../schema/charging.json")),
    ("ledgerly", "Ledgerly Billing", include_str!("../../schema/billing.json")),
];

/// Each hook's account, name, profile, and path at the receiver.
const HOOKS: [(&str, &str, &str, &str); 4] = [
    ("acme", "Order system", "standard", "flaky"),
    ("acme", "Old control panel", "openprovider", "down"),
    ("voltline", "Contract service", "hubject", "steady"),
    ("ledgerly", "Billing panel", "hostbill", "flaky"),
];

pub const BRAND_NAME: &str = "Northwind Cloud";
pub const BRAND_COLOR: Color = Color([0x0f, 0x76, 0x6e]);
pub const ALERT_AFTER: Duration = Duration::from_secs(10);

/// The sample company's server, which also acts as its customers' receiver.
pub struct Demo {
    listener: TcpListener,
    pub url: String,
    inbox: DemoInbox,
}

impl Demo {
    pub fn new() -> std::io::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        Ok(Self { url: format!("http://{}", listener.local_addr()?), listener, inbox: DemoInbox::default() })
    }

    pub fn mailer(&self) -> Mailer {
        Mailer::Demo(self.inbox.clone())
    }

    /// Returns the text to print at start-up.
    pub async fn start(self, app: &Arc<App>, url: &str, token: &str) -> anyhow::Result<String> {
        let company = web::Data::new(company::Company { app: app.clone(), server_url: url.into(), inbox: self.inbox });
        let routes = move || {
            let routes = actix_web::App::new().app_data(company.clone()).route("/", web::get().to(company::page));
            routes.default_service(web::to(receiver::receive))
        };
        tokio::spawn(HttpServer::new(routes).workers(1).disable_signals().listen(self.listener)?.run());
        let link = fill(app, url, &self.url).await?;
        let site = self.url;
        Ok(format!(
            "\nThis is a demo, and its data goes when it stops. Sign in to the console, once, with this link:\n\n  {link}\n\n\
             To see why an order did not arrive, search there for 1234, 1235, 1236, 1237 or 1238 in the account harbor.\n\n\
             A customer's view, inside a company's own site, with the mails that it gets:\n\n  {site}\n\n\
             To sign in again, or to try the command line:\n\n  export HOOKLOG_URL={url} HOOKLOG_TOKEN={token}\n  \
             hooklog events --org acme --follow\n\n"
        ))
    }
}

/// Returns the admin's sign-in link.
async fn fill(app: &Arc<App>, url: &str, receiver: &str) -> anyhow::Result<String> {
    let caller = app.authenticate(app.admin_token).await?;
    let samples = add_accounts(app, &caller).await?;
    let add_hook = async |org: &str, mut settings: Value, path: &str| {
        if !path.is_empty() {
            (settings["destination"], settings["secret"]) =
                (json!(format!("{receiver}/{path}")), json!(receiver::SECRET));
        }
        let (hook, _) = hooks::create(app, &caller.clone().access(app, org).await?, input::read(&settings)?).await?;
        hooks::hook_id(&hook.id)
    };
    let busy_hooks = HOOKS.map(|(org, name, profile, path)| {
        let settings = json!({"name": name, "profile": profile, "eventTypes": enabled_types(&samples, org), "retry": {"delays": [3, 10]}});
        (org, settings, path, Past::Worked { flakiness: if path == "flaky" { 0.3 } else { 0.0 } })
    });
    let mut pasts = Vec::new();
    for (org, mut settings, path, past) in busy_hooks.into_iter().chain(shop::hooks()) {
        settings["status"] = json!("disabled");
        pasts.push((org, add_hook(org, settings, path).await?, past));
    }

    let all_samples = [&samples[..], &shop::samples()].concat();
    let defaults = app.options.defaults.clone();
    let write_history = move |db: &mut Db| {
        let mut history = History { db, defaults: &defaults, traffic: BTreeMap::new() };
        let events = history.publish(&all_samples, &shop::examples())?;
        pasts.into_iter().try_for_each(|(org, hook, past)| history.deliver(org, hook, past, &events))?;
        history.save_traffic()
    };
    app.catalog.change(write_history).await?;
    add_hook(samples::SHOP, shop::new_hook(), "steady").await?;
    add_hook(samples::SHOP, shop::ordering_hook(), "picky").await?;
    for sample in shop::held_and_passing() {
        publish_sample(app, &caller, &sample).await?;
    }
    for rejected in shop::rejected() {
        let _ = publish_sample(app, &caller, &rejected).await;
    }
    rejections::save(app).await?;
    // This one finds the old control panel down, which soon leads to a mail.
    publish_sample(app, &caller, &with_random_entity(samples.first())).await?;
    let link = sessions::link_for_admin(app, &caller.admin()?, url).await?.url;
    tokio::task::spawn_local(publish_periodically(app.clone(), caller, samples));
    Ok(link)
}

/// Returns a sample event of each type that the busy accounts get.
async fn add_accounts(app: &App, caller: &Caller) -> anyhow::Result<Vec<Value>> {
    let type_manager = caller.staff()?;
    let org_manager = (&caller.staff::<ManageOrgs>()?).into();
    let mut samples = Vec::new();
    for (org, name, catalogue) in ACCOUNTS {
        for known in serde_json::from_str::<Value>(catalogue)?["eventTypes"].as_array().into_iter().flatten() {
            event_types::create(app, &type_manager, input::read(known)?).await?;
            samples.push(json!({"org": org, "type": known["name"], "data": known["example"]}));
        }
        let account = json!({"id": org, "name": name, "eventTypes": enabled_types(&samples, org), "alertEmails": [format!("ops@{org}.example")]});
        orgs::create(app, org_manager, input::read(&account)?).await?;
    }
    for known in shop::event_types() {
        event_types::create(app, &type_manager, input::read(&known)?).await?;
    }
    for account in shop::accounts() {
        orgs::create(app, org_manager, input::read(&account)?).await?;
    }
    Ok(samples)
}

fn enabled_types(samples: &[Value], org: &str) -> Value {
    samples.iter().filter(|sample| sample["org"] == org).map(|sample| sample["type"].clone()).collect()
}

async fn publish_sample(app: &App, caller: &Caller, sample: &Value) -> Result<()> {
    let text = sample.to_string();
    publish(app, caller, &[input::parse::<NewEvent<'_>>(&text)?], None, |_, error| error).await.map(drop)
}

async fn publish_one(app: &App, caller: &Caller, samples: &[Value]) -> Result<()> {
    publish_sample(app, caller, &with_random_entity(samples.choose(&mut rand::rng()))).await
}

async fn publish_periodically(app: Arc<App>, caller: Caller, samples: Vec<Value>) {
    while tokio::time::timeout(next_interval(Duration::ZERO), app.node.shutdown.cancelled()).await.is_err() {
        // A refusal only means that somebody has deleted a sample account or type.
        if let Some(error) = publish_one(&app, &caller, &samples).await.err().filter(|error| error.cause.is_some()) {
            error_log::report("publish a sample event", &error);
        }
    }
}
