//! Handles the forms on a hook's page. Each names its `action`, and the page is then shown with the result.

use serde_json::json;

use super::{
    Page,
    hook_page::{self, Shown},
    visit::Visit,
};
use crate::{
    model::error::{Error, Result},
    model::input,
    ops::{hook_actions, hooks::hook_id, ping::ping},
};

pub async fn act(visit: Visit) -> Page {
    match perform(&visit).await {
        Ok(Some(shown)) => hook_page::render(&visit, &visit.form, shown).await,
        Ok(None) => visit.done(&visit.here(), "The replay has started.", &[]),
        Err(error) => hook_page::render(&visit, &visit.form.refused(error)?, Shown::Nothing).await,
    }
}

async fn perform(visit: &Visit) -> Result<Option<Shown>> {
    let (app, access, id, form) = (&visit.app, visit.access().await?, hook_id(visit.id())?, &visit.form);
    Ok(Some(match form.get("action") {
        "ping" => {
            let options = input::read(&json!({"invalid": form.text("invalid"), "type": form.text("type")}))?;
            Shown::Ping(Box::new(ping(app, &access, id, options).await?))
        }
        "reveal" => Shown::Secret(hook_actions::secret(app, &access, id).await?, Vec::new()),
        "rotate" => {
            let secret = form.text("secret").map(|_| form.raw("secret"));
            let rotation = input::read(&json!({"secret": secret, "overlapSeconds": form.number("overlapSeconds")?}))?;
            let (secret, warnings) = hook_actions::rotate_secret(app, &access, id, rotation).await?;
            Shown::Secret(secret, warnings)
        }
        "replay" => {
            let range = input::read(
                &json!({"since": form.text("since"), "until": form.text("until"), "only": form.text("only")}),
            )?;
            return hook_actions::replay(app, &access, id, range).await.map(|()| None);
        }
        _ => return Err(Error::invalid("action", "there is no such action")),
    }))
}
