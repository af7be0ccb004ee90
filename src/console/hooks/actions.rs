//! Handles the forms on a hook's page. Each names its `action`, and the page is then shown with the result.

use serde_json::json;

use super::{
    held,
    page::{self, ActionResult},
    ping, replay,
};
use crate::{
    console::{context::PageContext, error::PageResult, outcomes::after_sending},
    model::{
        error::{Error, Result},
        parse::input,
        portal::rights::Capability,
    },
    ops::hooks::{hook_id, secrets},
};

pub async fn act(context: PageContext) -> PageResult {
    context.caller.require_capability(match context.form.get("action") {
        "reveal" => Capability::ViewEndpointSecret,
        "rotate" => Capability::ManageEndpointSecret,
        "ping" | "replay" | "startReplay" | "retryHeld" => Capability::CreateAttempts,
        _ => Capability::ManageEndpoint,
    })?;
    let path = context.current_path();
    match context.form.get("action") {
        "retryHeld" => {
            let delays = held::retry(&context, hook_id(context.id())?).await;
            return after_sending(&context, &path, "The retry", "It is being sent once more.", delays);
        }
        "startReplay" => return replay::start(&context, hook_id(context.id())?).await,
        _ => {}
    }
    match perform(&context).await {
        Ok(ActionResult::Done(notice)) => context.done(&path, &notice, &[]),
        Ok(shown) => page::render(&context, context.id(), &context.form, shown).await,
        Err(error) => page::render(&context, context.id(), &context.form.refused(error)?, ActionResult::Nothing).await,
    }
}

async fn perform(context: &PageContext) -> Result<ActionResult> {
    let app = &context.app;
    let access = context.access().await?;
    let id = hook_id(context.id())?;
    let form = &context.form;
    Ok(match form.get("action") {
        "ping" => ActionResult::Ping(ping::send(context, id).await?),
        "reveal" => ActionResult::Revealed(secrets::secret(app, &access, id).await?.for_receiver()),
        "rotate" => {
            let secret = form.text("secret").map(|_| form.raw("secret"));
            let rotation = input::read(&json!({"secret": secret, "overlapSeconds": form.number("overlapSeconds")?}))?;
            // The form has said beforehand if there is no overlap.
            let (secret, _) = secrets::rotate_secret(app, &access, id, rotation).await?;
            let title = match secret.public_key {
                Some(_) => "Key rotated. Copy the new public key",
                None => "Secret rotated. Copy the new one",
            };
            ActionResult::NewKey { title, key: secret.for_receiver(), warnings: Vec::new() }
        }
        "replay" => ActionResult::ReplayQuestion(replay::ask(context, id).await?),
        "skipHeld" => ActionResult::Done(held::skip(context, id).await?),
        _ => return Err(Error::invalid("action", "there is no such action")),
    })
}
