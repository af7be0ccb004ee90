//! Listing, adding, changing and deleting hooks.

pub(super) mod actions;
pub(super) mod editor;
pub(super) mod health;
pub(super) mod page;
pub(super) mod snippets;

use maud::{Markup, html};
use serde_json::json;

use self::editor::{Fields, chosen_kind, kind_chooser};
use super::{
    context::PageContext,
    error::Page,
    ui::{
        form::Form,
        layout::pager,
        widgets::{empty, heading, table},
    },
};
use crate::{
    destinations::Kind,
    model::{
        error::{Code, Error, Result, Warning},
        hook::HookStatus,
        parse::input,
    },
    ops::{
        auth::access::{Access, Manage},
        hooks::{
            self, HookView, hook_id,
            preview::{self, Preview},
        },
    },
};

const MAX_PREVIEWED: usize = 64 << 10;

pub fn title(hook: &HookView) -> &str {
    hook.settings.name.as_ref().or(hook.settings.destination.as_ref()).map_or("Pull hook", String::as_str)
}

pub fn profile_label(hook: &HookView) -> String {
    hook.kind().description().short_label.map_or_else(|| hook.settings.format.profile.to_string(), Into::into)
}

pub fn path(context: &PageContext, hook: &HookView) -> String {
    context.path(format_args!("hooks/{}", hook.id))
}

pub fn toggle(context: &PageContext, hook: &HookView) -> Markup {
    let (status, label) =
        if hook.status == HookStatus::Enabled { ("disabled", "Disable") } else { ("enabled", "Enable") };
    context
        .action(&format!("{}/status", path(context, hook)), html! { button name="status" value=(status) { (label) } })
}

pub fn patterns(hook: &HookView) -> Markup {
    html! { @for pattern in &hook.settings.event_types { @if pattern.as_str() == "*" { "Every enabled type" } @else { code { (pattern.as_str()) } } " " } }
}

pub async fn list(context: PageContext) -> Page {
    let listed = hooks::list(&context.app, &context.access().await?, context.paging()?).await?;
    let row = |hook: &HookView| {
        let destination = hook.settings.destination.as_ref().filter(|_| hook.settings.name.is_some());
        [
            html! { a href=(path(&context, hook)) { (title(hook)) } @if let Some(url) = destination { p.muted { (url) } } },
            patterns(hook),
            html! { (profile_label(hook)) },
            health::badge_of(hook),
            toggle(&context, hook),
        ]
    };
    let content = html! {
        (heading("Hooks", "Where this account's events are pushed.", html! { @if context.may_change() { a.button.primary href=(context.path("hooks/new")) { "Add hook" } } }))
        @if listed.items.is_empty() { (empty("No hooks yet", html! { "Add one to have events pushed to your server, signed. Until then they wait in the log, to be pulled." })) }
        @else { (table(["Hook", "Event types", "Profile", "Health", ""], listed.items.iter().map(row))) }
        (pager(&context, listed.next, "More"))
    };
    context.page("Hooks", content).await
}

async fn form_page(context: &PageContext, access: &Access<Manage>, mut form: Form, hook: Option<&HookView>) -> Page {
    context.caller.require_changing()?;
    let (title, back) = hook.map_or(("Add hook", context.path("hooks")), |hook| ("Edit hook", path(context, hook)));
    let (kind, mut shown) = (kind(context, hook), None);
    if wants_preview(context) {
        form = context.form.clone();
        match preview(context, access, kind).await {
            Ok(preview) => shown = Some(preview),
            Err(error) => form = form.refused(error)?,
        }
    }
    let preview =
        shown.as_ref().map(|shown| &shown.request.body[..shown.request.body.floor_char_boundary(MAX_PREVIEWED)]);
    let fields = Fields { form: &form, account: &access.account, kind, is_new: hook.is_none(), preview }.all();
    let buttons = html! { p.actions { button.primary { @if hook.is_some() { "Save" } @else { "Add hook" } } a.button href=(back) { "Cancel" } } };
    // Enter presses a form's first button, which must not be the preview's.
    let controls = html! { button hidden {} (form.problem()) (fields) (buttons) };
    let content = html! {
        (heading(title, "", html! {}))
        @if hook.is_none() { (kind_chooser(kind)) }
        (context.action(&context.current_path(), controls))
    };
    context.page_with(form.status(), title, content).await
}

fn kind(context: &PageContext, hook: Option<&HookView>) -> Kind {
    hook.map_or_else(|| chosen_kind(&context.form), HookView::kind)
}

fn wants_preview(context: &PageContext) -> bool {
    context.is_post() && context.form.get("action") == "preview"
}

async fn preview(context: &PageContext, access: &Access<Manage>, kind: Kind) -> Result<Preview> {
    let event = match context.form.number("eventId")? {
        Some(id) => json!({"eventId": id}),
        None => json!({"type": context.form.text("type")}),
    };
    let previewed =
        preview::of_draft(&context.app, access, editor::for_preview(&context.form, kind)?, input::read(&event)?);
    // A "not found" here refers to a field's value, not to the page.
    previewed
        .await
        .map_err(|error| if error.code == Code::NotFound { Error { code: Code::InvalidValue, ..error } } else { error })
}

pub async fn add(context: PageContext) -> Page {
    let (access, mut form) = (context.access().await?, editor::blank());
    if context.is_post() && !wants_preview(&context) {
        let change = editor::submitted(&context.form, kind(&context, None), true);
        match async { hooks::create(&context.app, &access, change?).await }.await {
            Ok((hook, warnings)) => return saved(&context, &hook, "Hook added.", warnings),
            Err(error) => form = context.form.refused(error)?,
        }
    }
    form_page(&context, &access, form, None).await
}

pub async fn edit(context: PageContext) -> Page {
    let (access, id) = (context.access().await?, hook_id(context.id())?);
    let hook = hooks::get(&context.app, &access, id).await?;
    let mut form = editor::filled(&hook);
    if context.is_post() && !wants_preview(&context) {
        let change = editor::submitted(&context.form, kind(&context, Some(&hook)), false);
        match async { hooks::update(&context.app, &access, id, change?).await }.await {
            Ok((_, warnings)) => return saved(&context, &hook, "Hook saved.", warnings),
            Err(error) => form = context.form.refused(error)?,
        }
    }
    form_page(&context, &access, form, Some(&hook)).await
}

fn saved(context: &PageContext, hook: &HookView, notice: &str, mut warnings: Vec<Warning>) -> Page {
    // The hook's page already shows these warnings for as long as they apply.
    warnings.retain(|warning| warning.code != hooks::NOT_ENABLED);
    context.done(&path(context, hook), notice, &warnings)
}

pub async fn set_status(context: PageContext) -> Page {
    let wanted = input::read(&json!({"status": context.form.get("status")}))?;
    let (hook, _) = hooks::update(&context.app, &context.access().await?, hook_id(context.id())?, wanted).await?;
    context.done(&path(&context, &hook), &format!("Hook {}.", hook.status), &[])
}

pub async fn delete(context: PageContext) -> Page {
    hooks::delete(&context.app, &context.access().await?, hook_id(context.id())?).await?;
    context.done(&context.path("hooks"), "Hook deleted.", &[])
}
