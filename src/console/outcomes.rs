//! The notice after a request to send, which is made from what the operation returned.

use super::{context::PageContext, error::PageResult};
use crate::model::error::{Code, Result, Warning};

/// Returns to a page. `if_prompt` is the notice if nothing is in the way, and `what` names what otherwise waits.
pub fn after_sending(
    context: &PageContext,
    to: &str,
    what: &str,
    if_prompt: &str,
    delays: Result<Vec<Warning>>,
) -> PageResult {
    match delays.as_deref() {
        Ok([]) => context.done(to, if_prompt, &[]),
        Ok([delay, ..]) => {
            context.warn(to, &format!("{what} is queued: {}.", context.message_for_user(&delay.message)))
        }
        // The hook has changed since the page was shown.
        Err(error) if matches!(error.code, Code::HookNotActive | Code::TooManyRequests) => {
            context.warn(to, &format!("Nothing was sent: {}.", context.message_for_user(&error.message)))
        }
        Err(error) => Err(error.clone().into()),
    }
}
