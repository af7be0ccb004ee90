//! Listing, adding, changing and deleting hooks.

use maud::{Markup, html};
use serde_json::json;

use super::{
    Page,
    form::Form,
    health,
    hook_form::{self, Fields, chosen_kind, kind_chooser},
    visit::Visit,
    widgets::{empty, heading, pager, table},
};
use crate::{
    destinations::Kind,
    model::{
        error::{Code, Error, Result, Warning},
        hook::HookStatus,
        input,
    },
    ops::{
        access::{Access, Manage},
        hooks::{self, HookView, hook_id},
        preview::{self, Preview},
    },
};

const MOST_PREVIEWED: usize = 64 << 10;

pub fn title(hook: &HookView) -> &str {
    hook.settings.name.as_ref().or(hook.settings.destination.as_ref()).map_or("Pull hook", String::as_str)
}

pub fn dialect(hook: &HookView) -> String {
    hook.kind().description().short_label.map_or_else(|| hook.settings.format.profile.to_string(), Into::into)
}

pub fn path(visit: &Visit, hook: &HookView) -> String {
    visit.path(format_args!("hooks/{}", hook.id))
}

pub fn toggle(visit: &Visit, hook: &HookView) -> Markup {
    let (status, label) =
        if hook.status == HookStatus::Enabled { ("disabled", "Disable") } else { ("enabled", "Enable") };
    visit.action(&format!("{}/status", path(visit, hook)), html! { button name="status" value=(status) { (label) } })
}

pub fn patterns(hook: &HookView) -> Markup {
    html! { @for pattern in &hook.settings.event_types { @if pattern.as_str() == "*" { "Every enabled type" } @else { code { (pattern.as_str()) } } " " } }
}

pub async fn list(visit: Visit) -> Page {
    let listed = hooks::list(&visit.app, &visit.access().await?, visit.paging()?).await?;
    let row = |hook: &HookView| {
        let destination = hook.settings.destination.as_ref().filter(|_| hook.settings.name.is_some());
        [
            html! { a href=(path(&visit, hook)) { (title(hook)) } @if let Some(url) = destination { p.muted { (url) } } },
            patterns(hook),
            html! { (dialect(hook)) },
            health::badge_of(hook),
            toggle(&visit, hook),
        ]
    };
    let content = html! {
        (heading("Hooks", "Where this account's events are pushed.", html! { @if visit.may_change() { a.button.primary href=(visit.path("hooks/new")) { "Add hook" } } }))
        @if listed.items.is_empty() { (empty("No hooks yet", html! { "Add one to have events pushed to your server, signed. Until then they wait in the log, to be pulled." })) }
        @else { (table(["Hook", "Event types", "Profile", "Health", ""], listed.items.iter().map(row))) }
        (pager(&visit, listed.next, "More"))
    };
    visit.page("Hooks", content).await
}

async fn form_page(visit: &Visit, access: &Access<Manage>, mut form: Form, hook: Option<&HookView>) -> Page {
    visit.caller.require_changing()?;
    let (title, back) = hook.map_or(("Add hook", visit.path("hooks")), |hook| ("Edit hook", path(visit, hook)));
    let (kind, mut shown) = (kind(visit, hook), None);
    if wants_preview(visit) {
        form = visit.form.clone();
        match preview(visit, access, kind).await {
            Ok(preview) => shown = Some(preview),
            Err(error) => form = form.refused(error)?,
        }
    }
    let preview =
        shown.as_ref().map(|shown| &shown.request.body[..shown.request.body.floor_char_boundary(MOST_PREVIEWED)]);
    let fields = Fields { form: &form, account: &access.account, kind, is_new: hook.is_none(), preview }.all();
    let buttons = html! { p.actions { button.primary { @if hook.is_some() { "Save" } @else { "Add hook" } } a.button href=(back) { "Cancel" } } };
    // Enter presses a form's first button, which must not be the preview's.
    let controls = html! { button hidden {} (form.problem()) (fields) (buttons) };
    let content = html! {
        (heading(title, "", html! {}))
        @if hook.is_none() { (kind_chooser(kind)) }
        (visit.action(&visit.here(), controls))
    };
    visit.page_with(form.status(), title, content).await
}

fn kind(visit: &Visit, hook: Option<&HookView>) -> Kind {
    hook.map_or_else(|| chosen_kind(&visit.form), HookView::kind)
}

fn wants_preview(visit: &Visit) -> bool {
    visit.is_post() && visit.form.get("action") == "preview"
}

async fn preview(visit: &Visit, access: &Access<Manage>, kind: Kind) -> Result<Preview> {
    let event = match visit.form.number("eventId")? {
        Some(id) => json!({"eventId": id}),
        None => json!({"type": visit.form.text("type")}),
    };
    let previewed =
        preview::of_draft(&visit.app, access, hook_form::for_preview(&visit.form, kind)?, input::read(&event)?);
    // A "not found" here refers to a field's value, not to the page.
    previewed
        .await
        .map_err(|error| if error.code == Code::NotFound { Error { code: Code::InvalidValue, ..error } } else { error })
}

pub async fn add(visit: Visit) -> Page {
    let (access, mut form) = (visit.access().await?, hook_form::blank());
    if visit.is_post() && !wants_preview(&visit) {
        let change = hook_form::submitted(&visit.form, kind(&visit, None), true);
        match async { hooks::create(&visit.app, &access, change?).await }.await {
            Ok((hook, warnings)) => return saved(&visit, &hook, "Hook added.", warnings),
            Err(error) => form = visit.form.refused(error)?,
        }
    }
    form_page(&visit, &access, form, None).await
}

pub async fn edit(visit: Visit) -> Page {
    let (access, id) = (visit.access().await?, hook_id(visit.id())?);
    let hook = hooks::get(&visit.app, &access, id).await?;
    let mut form = hook_form::filled(&hook);
    if visit.is_post() && !wants_preview(&visit) {
        let change = hook_form::submitted(&visit.form, kind(&visit, Some(&hook)), false);
        match async { hooks::update(&visit.app, &access, id, change?).await }.await {
            Ok((_, warnings)) => return saved(&visit, &hook, "Hook saved.", warnings),
            Err(error) => form = visit.form.refused(error)?,
        }
    }
    form_page(&visit, &access, form, Some(&hook)).await
}

fn saved(visit: &Visit, hook: &HookView, notice: &str, mut warnings: Vec<Warning>) -> Page {
    // The hook's page already shows these warnings for as long as they apply.
    warnings.retain(|warning| warning.code != hooks::NOT_ENABLED);
    visit.done(&path(visit, hook), notice, &warnings)
}

pub async fn set_status(visit: Visit) -> Page {
    let wanted = input::read(&json!({"status": visit.form.get("status")}))?;
    let (hook, _) = hooks::update(&visit.app, &visit.access().await?, hook_id(visit.id())?, wanted).await?;
    visit.done(&path(&visit, &hook), &format!("Hook {}.", hook.status), &[])
}

pub async fn delete(visit: Visit) -> Page {
    hooks::delete(&visit.app, &visit.access().await?, hook_id(visit.id())?).await?;
    visit.done(&visit.path("hooks"), "Hook deleted.", &[])
}
