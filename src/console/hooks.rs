//! Listing, adding, changing and deleting hooks.

use maud::{Markup, html};
use serde_json::json;

use super::{
    Page,
    form::Form,
    health, hook_form,
    visit::Visit,
    widgets::{empty, heading, pager, table},
};
use crate::{
    model::{
        hook::{HookStatus, HookType},
        input,
        org::Account,
    },
    ops::hooks::{self, HookView, hook_id},
};

pub fn title(hook: &HookView) -> &str {
    hook.settings.name.as_ref().or(hook.settings.destination.as_ref()).map_or("Pull hook", String::as_str)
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
            html! { @if hook.hook_type == HookType::Webhook { (hook.settings.format.profile.to_string()) } },
            health::badge_of(hook),
            toggle(&visit, hook),
        ]
    };
    let content = html! {
        (heading("Hooks", "Where this account's events are pushed.", html! { a.button.primary href=(visit.path("hooks/new")) { "Add hook" } }))
        @if listed.items.is_empty() { (empty("No hooks yet", html! { "Add one to have events pushed to your server, signed. Until then they wait in the log, to be pulled." })) }
        @else { (table(["Hook", "Event types", "Profile", "Health", ""], listed.items.iter().map(row))) }
        (pager(&visit, listed.next, "More"))
    };
    visit.page("Hooks", content).await
}

async fn form_page(visit: &Visit, account: &Account, form: &Form, hook: Option<&HookView>) -> Page {
    let (title, back) = hook.map_or(("Add hook", visit.path("hooks")), |hook| ("Edit hook", path(visit, hook)));
    let fields = hook_form::fields(form, account, hook);
    let buttons = html! { p.actions { button.primary { @if hook.is_some() { "Save" } @else { "Add hook" } } a.button href=(back) { "Cancel" } } };
    let content = html! { (heading(title, "", html! {})) (visit.action(visit.request.path(), html! { (form.problem()) (fields) (buttons) })) };
    visit.page_with(form.status(), title, content).await
}

pub async fn add(visit: Visit) -> Page {
    let (access, mut form) = (visit.access().await?, hook_form::blank());
    if visit.is_post() {
        match async { hooks::create(&visit.app, &access, hook_form::submitted(&visit.form, None)?).await }.await {
            Ok((hook, _)) => return visit.done(&path(&visit, &hook), "Hook added.", &[]),
            Err(error) => form = visit.form.refused(error)?,
        }
    }
    form_page(&visit, &access.account, &form, None).await
}

pub async fn edit(visit: Visit) -> Page {
    let (access, id) = (visit.access().await?, hook_id(visit.id())?);
    let hook = hooks::get(&visit.app, &access, id).await?;
    let mut form = hook_form::filled(&hook);
    if visit.is_post() {
        match async { hooks::update(&visit.app, &access, id, hook_form::submitted(&visit.form, Some(&hook))?).await }
            .await
        {
            Ok((_, mut warnings)) => {
                // The hook's page shows these for as long as they hold.
                warnings.retain(|warning| warning.code != hooks::NOT_ENABLED);
                return visit.done(&path(&visit, &hook), "Hook saved.", &warnings);
            }
            Err(error) => form = visit.form.refused(error)?,
        }
    }
    form_page(&visit, &access.account, &form, Some(&hook)).await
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
