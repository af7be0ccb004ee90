//! Listing, adding, changing and deleting hooks.

pub(super) mod actions;
pub(super) mod editor;
pub(super) mod health;
mod held;
pub(super) mod page;
mod ping;
mod replay;
mod sample;
pub(super) mod snippets;
pub(super) mod summary;

use actix_web::http::header::{CONTENT_LOCATION, HeaderValue};
use maud::html;
use serde_json::json;

use self::{
    editor::{Fields, Previewed, chosen_kind, kept_fields, kind_chooser, with_kept_values},
    page::ActionResult,
    summary::{path, patterns, profile_label, title, toggle},
};
use super::{
    context::PageContext,
    error::PageResult,
    submissions,
    ui::{
        form::Form,
        layout::pager,
        widgets::{empty, heading, live, table},
    },
};
use crate::{
    destinations::Kind,
    model::{
        error::{Code, Error, Result, Warning},
        org::key::Scope,
        parse::input,
        portal::rights::Capability,
    },
    ops::{
        auth::access::{Access, Manage, ViewSettings},
        hooks::{self, HookView, hook_id, preview, secrets},
    },
};

pub async fn list(context: PageContext) -> PageResult {
    let context = context.read_only_without(Scope::Manage);
    let access = context.access::<ViewSettings>().await?;
    let mut listed = hooks::list(&context.app.node, &access, context.paging()?).await?;
    hooks::count_undelivered(&access.store, listed.items.iter_mut().collect()).await?;
    let row = |hook: &HookView| {
        let destination = hook.settings.destination.as_ref().filter(|_| hook.settings.name.is_some());
        [
            html! { a href=(path(&context, hook)) { (title(hook)) } @if let Some(url) = destination { p.muted { (url) } } },
            patterns(hook),
            html! { (profile_label(hook)) },
            html! { .actions { (health::state_badge(hook.standing)) (health::undelivered_badge(hook.health.undelivered.unwrap_or_default())) } },
            toggle(&context, hook),
        ]
    };
    let content = html! {
        (heading("Hooks", "Where this account's events are pushed.", html! { @if context.may_change() { a.button.primary href=(context.path("hooks/new")) { "Add hook" } } }))
        (live("list", html! {
            @if listed.items.is_empty() { (empty("No hooks yet", html! { "Add one to have events pushed to your server, signed. Until then they wait in the log, to be pulled." })) }
            @else { (table(["Hook", "Event types", "Format", "State", ""], listed.items.iter().map(row))) }
        }))
        (pager(&context, listed.next, "More"))
    };
    context.page("Hooks", content).await
}

async fn form_page(
    context: &PageContext,
    access: &Access<Manage>,
    mut form: Form,
    hook: Option<&HookView>,
) -> PageResult {
    context.caller.require_changing()?;
    let (title, back) = hook.map_or(("Add hook", context.path("hooks")), |hook| ("Edit hook", path(context, hook)));
    let mut kind = kind(context, hook);
    let mut shown = None;
    if context.is_post() && !wants_saving(context) {
        form = context.form.clone();
    }
    if context.is_post() && context.form.get("action") == "preview" {
        match preview(context, access, kind).await {
            Ok(preview) => shown = Some(preview),
            Err(error) => form = form.refused(error)?,
        }
    }
    if hook.is_none() {
        form = with_kept_values(form, kind);
        kind = editor::newly_chosen_kind(&context.form).unwrap_or(kind);
    }
    let types = context.app.catalog.types().await?;
    let fields = Fields {
        form: &form,
        caller: &context.caller,
        account: &access.account,
        types: &types,
        kind,
        is_new: hook.is_none(),
        preview: shown.as_ref(),
    }
    .all();
    let controls = html! {
        // Enter presses a form's first button, which must be one that saves.
        button hidden {}
        @if hook.is_none() { (kind_chooser(kind)) (kept_fields(&form)) }
        (form.problem())
        (fields)
        p.actions { button.primary { @if hook.is_some() { "Save" } @else { "Add hook" } } a.button href=(back) { "Cancel" } }
    };
    let content = html! { (heading(title, "", html! {})) (context.action(&context.current_path(), controls)) };
    context.page_with(form.status(), title, content).await
}

fn kind(context: &PageContext, hook: Option<&HookView>) -> &'static Kind {
    hook.map_or_else(|| chosen_kind(&context.form), HookView::kind)
}

/// The form's other buttons ask for a preview, or for another kind of destination.
fn wants_saving(context: &PageContext) -> bool {
    context.is_post() && context.form.text("action").is_none()
}

async fn preview(context: &PageContext, access: &Access<Manage>, kind: &Kind) -> Result<Previewed> {
    let event = match context.form.event_id("eventId")? {
        Some(id) => json!({"eventId": id}),
        None => sample::of_type(context, context.form.get("type"), None).await?,
    };
    let previewed =
        preview::of_draft(&context.app, access, editor::for_preview(&context.form, kind)?, input::read(&event)?);
    // A "not found" here refers to a field's value, not to the page.
    let preview = previewed.await.map_err(|error| {
        if error.code == Code::NotFound { Error { code: Code::InvalidValue, ..error } } else { error }
    })?;
    let remark = sample::if_left_out(context, &access.budget, &preview.event).await?;
    Ok(Previewed {
        remark,
        input: sample::input(&preview.event, event["eventId"].as_i64()),
        body: preview.request.body,
    })
}

pub async fn add(context: PageContext) -> PageResult {
    let access = context.access().await?;
    let mut form = editor::blank();
    if let Some(profile) = access.org().usual_profile() {
        form = form.with("profile", profile.to_string());
    }
    if wants_saving(&context) {
        // Starting earlier is a replay.
        if context.form.text("startAfter").is_some() {
            context.caller.require_capability(Capability::CreateAttempts)?;
        }
        let change = editor::new_hook(&context.form, kind(&context, None));
        match async { hooks::create(&context.app, &access, change?).await }.await {
            Ok((hook, warnings)) => return added(&context, hook, without_opt_in_warnings(warnings)).await,
            Err(error) => form = context.form.refused(error)?,
        }
    }
    form_page(&context, &access, form, None).await
}

/// The customer's next step is to give the receiver its secret, so the hook's page starts with that.
async fn added(context: &PageContext, hook: HookView, warnings: Vec<Warning>) -> PageResult {
    let path = path(context, &hook);
    let is_shown = page::is_signed(&hook) && submissions::keeps_response(&context.request);
    let title =
        if hook.public_key.is_some() { "Hook added. Copy its public key" } else { "Hook added. Copy its secret" };
    let Some(key) = hook.public_key.or(hook.secret).filter(|_| is_shown) else {
        return context.done(&path, "Hook added.", &warnings);
    };
    as_hook_page(context, &hook.id, ActionResult::NewKey { title, key, warnings }).await
}

/// Like `added`, if the change has given the hook another secret.
async fn saved(context: &PageContext, hook: HookView, has_new_key: bool, warnings: Vec<Warning>) -> PageResult {
    let may_show = context.may(Capability::ViewEndpointSecret) && submissions::keeps_response(&context.request);
    if !has_new_key || !may_show {
        let notice = if has_new_key { "Hook saved, with a new secret." } else { "Hook saved." };
        return context.done(&path(context, &hook), notice, &warnings);
    }
    let key = secrets::secret(&context.app, &context.access().await?, hook_id(&hook.id)?).await?.for_receiver();
    let title = if hook.public_key.is_some() {
        "Hook saved. Copy its new public key"
    } else {
        "Hook saved. Copy its new secret"
    };
    as_hook_page(context, &hook.id, ActionResult::NewKey { title, key, warnings }).await
}

async fn as_hook_page(context: &PageContext, id: &str, shown: ActionResult) -> PageResult {
    let path = context.path(format_args!("hooks/{id}"));
    let mut response = page::render(context, id, &Form::default(), shown).await?;
    response.headers_mut().insert(CONTENT_LOCATION, HeaderValue::try_from(path).map_err(Error::internal)?);
    Ok(response)
}

pub async fn edit(context: PageContext) -> PageResult {
    let access = context.access::<Manage>().await?;
    let id = hook_id(context.id())?;
    let hook = hooks::get(&context.app.node, &access, id).await?;
    let mut form = editor::filled(&hook);
    if wants_saving(&context) {
        let viewer = context.access().await?;
        let fingerprint = async || secrets::current_fingerprint(&context.app, &viewer, id).await;
        let former_key = Some(fingerprint().await?).filter(|_| page::is_signed(&hook));
        let change = editor::changes(&context.form, &editor::edits(&context.form, &hook)?, hook.kind());
        match async { hooks::update(&context.app, &access, id, change?).await }.await {
            Ok((hook, warnings)) => {
                let has_new_key = page::is_signed(&hook) && former_key != Some(fingerprint().await?);
                return saved(&context, hook, has_new_key, without_opt_in_warnings(warnings)).await;
            }
            Err(error) => form = context.form.refused(error)?,
        }
    }
    form_page(&context, &access, form, Some(&hook)).await
}

/// The hook's page shows those for as long as they apply.
fn without_opt_in_warnings(mut warnings: Vec<Warning>) -> Vec<Warning> {
    warnings.retain(|warning| warning.code != hooks::NOT_ENABLED);
    warnings
}

pub async fn set_status(context: PageContext) -> PageResult {
    let wanted = input::read(&json!({"status": context.form.get("status")}))?;
    let (hook, _) = hooks::update(&context.app, &context.access().await?, hook_id(context.id())?, wanted).await?;
    let own_page = path(&context, &hook);
    let to = context.site.own_page(context.form.get("back")).unwrap_or(&own_page);
    let notice = health::after_toggle(&hook);
    if hook.standing.source().is_some() { context.warn(to, &notice) } else { context.done(to, &notice, &[]) }
}

pub async fn delete(context: PageContext) -> PageResult {
    hooks::delete(&context.app, &context.access().await?, hook_id(context.id())?).await?;
    context.done(&context.path("hooks"), "Hook deleted.", &[])
}
