//! A page of the demo's company, which frames a customer's portal as a real product would.

use std::sync::Arc;

use actix_web::{HttpRequest, HttpResponse, http::header::ContentType, web::Data};
use maud::{DOCTYPE, PreEscaped, html};
use serde_json::json;

use crate::{
    mail::DemoInbox,
    model::{error::Result, parse::input},
    ops::{App, auth::sessions},
};

const STYLE: &str = "
:root { color-scheme: light dark; }
body { display: grid; grid-template-rows: auto minmax(36rem, 1fr); min-height: 100vh; margin: 0; font: 15px/1.5 system-ui, sans-serif; }
nav { display: flex; flex-wrap: wrap; gap: 0.4rem 1.5rem; padding: 0.9rem 1.25rem; background: #12332f; color: #fff; }
nav a { color: inherit; }
main { display: flex; flex-wrap: wrap; }
iframe { flex: 4 1 40rem; min-width: 0; min-height: 36rem; border: 0; }
aside { flex: 1 1 18rem; padding: 0 1.25rem; border-left: 1px solid #8884; }
h1 { font-size: 1rem; }
pre { font: inherit; font-size: 0.875rem; white-space: pre-wrap; overflow-wrap: anywhere; }";

pub struct Company {
    pub app: Arc<App>,
    pub server_url: String,
    pub inbox: DemoInbox,
}

pub async fn page(company: Data<Company>, request: HttpRequest) -> Result<HttpResponse> {
    let app = &company.app;
    let server_url = &company.server_url;
    let access = app.authenticate(app.admin_token).await?.access(app, "acme").await?;
    let options = input::read(&json!({"readOnly": request.query_string() == "read-only"}))?;
    let link = sessions::link_to_org(app, &access, server_url, options).await?;
    let name = app.options.portal.brand.name();
    let mails = company.inbox.lock().clone();
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (name) }
                link rel="icon" href="data:,";
                style { (PreEscaped(STYLE)) }
            }
            body {
                nav {
                    strong { (name) }
                    a href="/" { "Webhooks" } a href="/?read-only" { "Read-only" } a href={ (server_url) "/catalog" } { "Event catalogue" }
                }
                main {
                    iframe src=(link.url) title="Webhooks" allow="clipboard-write" {}
                    aside {
                        h1 { "Mails that customers got" }
                        @if mails.is_empty() { p { "None yet. One hook is down; load this page again in a few seconds." } }
                        @for (index, (subject, text)) in mails.iter().enumerate() { details open[index == 0] { summary { (subject) } pre { (text) } } }
                    }
                }
            }
        }
    };
    Ok(HttpResponse::Ok().content_type(ContentType::html()).body(page.into_string()))
}
