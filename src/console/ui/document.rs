//! The HTML document around any page, and redirects.

use actix_web::{
    HttpResponse,
    http::{StatusCode, header::ContentType},
};
use maud::{DOCTYPE, Markup, html};

use crate::console::site::Site;

pub fn redirect(to: &str) -> HttpResponse {
    HttpResponse::SeeOther().insert_header(("Location", to)).finish()
}

impl Site {
    pub fn document(&self, status: StatusCode, title: &str, body: Markup) -> HttpResponse {
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (title) " · " (self.app.options.portal.brand.name()) }
                    link rel="icon" href=(self.public("/console/logo"));
                    link rel="stylesheet" href=(self.public("/console/console.css"));
                    script src=(self.public("/console/console.js")) type="module" {}
                }
                body { (body) }
            }
        };
        HttpResponse::build(status).content_type(ContentType::html()).body(page.into_string())
    }

    /// The brand's name and logo, linked to `home` if there is one.
    pub fn brand(&self, home: Option<String>) -> Markup {
        let brand = &self.app.options.portal.brand;
        html! { a.brand href=[home] { img.own[brand.logo.is_some()] src=(self.public("/console/logo")) alt="" height="24"; (brand.name()) } }
    }

    /// A page for somebody who may not be signed in.
    pub fn standalone_page(&self, status: StatusCode, title: &str, content: Markup) -> HttpResponse {
        self.document(status, title, html! { main.standalone { (self.brand(None)) .card { (content) } } })
    }
}
