//! The style sheet in the brand's colour, the script and the logo.

use actix_web::{HttpResponse, http::header::CONTENT_SECURITY_POLICY};
use maud::html;

use crate::{api::State, model::portal::brand::Color};

/// The backgrounds of `console.css` on which a colour is hardest to read: the darkest light one, and the lightest dark one.
const LIGHT: Color = Color([0xf1, 0xf3, 0xf7]);
const DARK: Color = Color([0x19, 0x1c, 0x23]);
/// An SVG file can hold scripts, which must not run as this site.
const LOGO_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; sandbox";

pub async fn style(app: State) -> HttpResponse {
    let brand = app.options.portal.brand.color;
    let accent = brand.with_contrast_to(LIGHT, 5.0);
    let dark_accent = brand.with_contrast_to(DARK, 6.5);
    let dark_fill = brand.with_contrast_to(DARK, 2.5);
    let text_color = brand.text_color();
    let dark_text_color = dark_fill.text_color();
    let colors = format!(
        ":root {{ --accent: light-dark({accent}, {dark_accent}); --brand: light-dark({brand}, {dark_fill}); \
         --on-brand: light-dark({text_color}, {dark_text_color}); --control: light-dark({}, {}); }}\n",
        brand.with_contrast_to(LIGHT, 3.0),
        brand.with_contrast_to(DARK, 3.5),
    );
    HttpResponse::Ok().content_type("text/css; charset=utf-8").body(colors + include_str!("assets/console.css"))
}

pub async fn script() -> HttpResponse {
    HttpResponse::Ok().content_type("text/javascript; charset=utf-8").body(include_str!("assets/console.js"))
}

/// Serves the logo. A brand without one gets its initial letter.
pub async fn logo(app: State) -> HttpResponse {
    let brand = &app.options.portal.brand;
    let mut response = HttpResponse::Ok();
    response.insert_header((CONTENT_SECURITY_POLICY, LOGO_POLICY)).insert_header(("Cache-Control", "max-age=300"));
    if let Some(logo) = &brand.logo {
        return response.content_type(logo.media_type).body(logo.bytes.clone());
    }
    let text_color = brand.color.text_color().to_string();
    let icon = html! {
        svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 32 32" {
            rect width="32" height="32" rx="8" fill=(brand.color.to_string()) {}
            @match brand.name.as_ref().and_then(|name| name.chars().next()) {
                Some(initial) => text x="16" y="23" text-anchor="middle" font-family="system-ui, sans-serif" font-size="20" font-weight="700" fill=(text_color) { (initial) },
                None => path d="M20 7v12a5 5 0 0 1-10 0v-3l3 2" fill="none" stroke=(text_color) stroke-width="3" stroke-linecap="round" stroke-linejoin="round" {},
            }
        }
    };
    response.content_type("image/svg+xml").body(icon.into_string())
}
