//! `hooklog serve --demo`: sample accounts, hooks to a built-in receiver, a trickle of events, and a site that frames the portal.

mod company;
mod receiver;

use std::{net::TcpListener, sync::Arc, time::Duration};

use actix_web::{HttpServer, web};
use rand::seq::IndexedRandom;
use serde_json::{Value, json};

use crate::{
    mail::{DemoInbox, Mailer},
    model::{error::Result, parse::input, portal::brand::Color},
    ops::{
        App,
        auth::{access::Caller, sessions},
        event_types,
        events::publish::{NewEvent, publish},
        hooks, orgs,
    },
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
const EVENTS_AT_START: usize = 30;
const INTERVAL: Duration = Duration::from_millis(1500);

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
        let (link, site) = (fill(app, url, &self.url).await?, self.url);
        Ok(format!(
            "\nThis is a demo, and its data goes when it stops. Sign in to the console, once, with this link:\n\n  {link}\n\n\
             A customer's view, inside a company's own site, with the mails that it gets:\n\n  {site}\n\n\
             To sign in again, or to try the command line:\n\n  export HOOKLOG_URL={url} HOOKLOG_TOKEN={token}\n  \
             hooklog events --org acme --follow\n\n"
        ))
    }
}

/// Returns the admin's sign-in link.
async fn fill(app: &Arc<App>, url: &str, receiver: &str) -> anyhow::Result<String> {
    let caller = app.authenticate(app.admin_token).await?;
    let (admin, mut samples) = (caller.admin()?, Vec::new());
    for (org, name, catalogue) in ACCOUNTS {
        let types = serde_json::from_str::<Value>(catalogue)?["eventTypes"].as_array().cloned().unwrap_or_default();
        for known in &types {
            event_types::create(app, &admin, input::read(known)?).await?;
            samples.push(json!({"org": org, "type": known["name"], "data": known["example"]}));
        }
        let names: Vec<_> = types.iter().map(|known| &known["name"]).collect();
        let account =
            json!({"id": org, "name": name, "eventTypes": names, "alertEmails": [format!("ops@{org}.example")]});
        orgs::create(app, (&admin).into(), input::read(&account)?).await?;
    }
    for (org, name, profile, path) in HOOKS {
        let mut hook = json!({"name": name, "profile": profile, "destination": format!("{receiver}/{path}")});
        (hook["eventTypes"], hook["secret"], hook["retry"]) =
            (json!(["*"]), json!(receiver::SECRET), json!({"delays": [3, 10]}));
        hooks::create(app, &caller.clone().access(app, org).await?, input::read(&hook)?).await?;
    }
    for _ in 0..EVENTS_AT_START {
        publish_one(app, &caller, &samples).await?;
    }
    tokio::task::spawn_local(publish_periodically(app.clone(), caller, samples));
    Ok(sessions::link_for_admin(app, &admin, url).await?.url)
}

async fn publish_one(app: &App, caller: &Caller, samples: &[Value]) -> Result<()> {
    let mut sample = samples.choose(&mut rand::rng()).cloned().unwrap_or_default();
    sample["entityId"] = rand::random_range(4000..5000).into();
    let text = sample.to_string();
    publish(app, caller, &[input::parse::<NewEvent<'_>>(&text)?], None, |_, error| error).await.map(drop)
}

async fn publish_periodically(app: Arc<App>, caller: Caller, samples: Vec<Value>) {
    while tokio::time::timeout(INTERVAL, app.shutdown.cancelled()).await.is_err() {
        // A refusal only means that somebody has deleted a sample account or type.
        if let Some(error) = publish_one(&app, &caller, &samples).await.err().filter(|error| error.cause.is_some()) {
            error_log::report("publish a sample event", &error);
        }
    }
}
