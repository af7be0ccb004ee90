//! Handles the forms on a hook's page. Each names its `action`, and the page is then shown with the result.

use serde_json::json;

use super::page::{self, ActionResult};
use crate::{
    console::{context::PageContext, error::Page},
    model::{
        error::{Error, Result},
        parse::input,
    },
    ops::hooks::{actions, hook_id, ping::ping},
};

pub async fn act(context: PageContext) -> Page {
    match perform(&context).await {
        Ok(Some(shown)) => page::render(&context, &context.form, shown).await,
        Ok(None) => context.done(&context.current_path(), "The replay has started.", &[]),
        Err(error) => page::render(&context, &context.form.refused(error)?, ActionResult::Nothing).await,
    }
}

async fn perform(context: &PageContext) -> Result<Option<ActionResult>> {
    let (app, access, id, form) = (&context.app, context.access().await?, hook_id(context.id())?, &context.form);
    Ok(Some(match form.get("action") {
        "ping" => {
            let options = input::read(&json!({"invalid": form.text("invalid"), "type": form.text("type")}))?;
            ActionResult::Ping(Box::new(ping(app, &access, id, options).await?))
        }
        "reveal" => ActionResult::Secret(actions::secret(app, &access, id).await?, Vec::new()),
        "rotate" => {
            let secret = form.text("secret").map(|_| form.raw("secret"));
            let rotation = input::read(&json!({"secret": secret, "overlapSeconds": form.number("overlapSeconds")?}))?;
            let (secret, warnings) = actions::rotate_secret(app, &access, id, rotation).await?;
            ActionResult::Secret(secret, warnings)
        }
        "replay" => {
            let range = input::read(
                &json!({"since": form.text("since"), "until": form.text("until"), "only": form.text("only")}),
            )?;
            return actions::replay(app, &access, id, range).await.map(|()| None);
        }
        _ => return Err(Error::invalid("action", "there is no such action")),
    }))
}
