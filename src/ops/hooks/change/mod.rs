//! Applies a change to a hook, in the order in which its fields depend on each other.

mod destination;
mod fields;
mod format;
pub(super) mod mistakes;
mod moving;
pub(super) mod order;

pub use self::fields::HookChange;
use self::{destination::check_headers, mistakes::Mistakes};
use crate::{
    destinations::{Credentials, Kind},
    model::{
        error::{Error, Result, Warning},
        hook::{HookType, Settings, profile::Format},
        parse::input::patch,
    },
};

impl HookChange {
    /// Applies the change to a hook's settings and credentials, which are the defaults for a new hook.
    pub fn apply(
        mut self,
        hook_type: HookType,
        settings: &mut Settings,
        credentials: &mut Credentials,
    ) -> Result<Vec<Warning>> {
        let kind = Kind::of(hook_type, self.profile.map_or(settings.format.profile, Option::unwrap_or_default));
        let key_kind = |format: &Format| (format.profile, format.signing);
        let former_key_kind = key_kind(&settings.format);
        let was_ordered_by_default = order::is_ordered_by_default(kind, settings);
        // A template that no longer compiles can still be replaced.
        let former_mistakes = Mistakes::of(settings, credentials).unwrap_or_default();

        self.apply_event_types(settings)?;
        self.apply_format(kind, settings)?;
        self.apply_secret(&settings.format, key_kind(&settings.format) != former_key_kind, credentials)?;
        let mut warnings = self.apply_destination(kind, settings, credentials)?;
        self.apply_order(kind, was_ordered_by_default, settings)?;
        self.apply_batch(settings);
        self.apply_plain_fields(settings)?;
        kind.check(settings, credentials)?;
        order::check_batch(settings)?;
        check_headers(&settings.format, credentials)?;
        warnings.extend(Mistakes::of(settings, credentials)?.check(&former_mistakes)?);
        Ok(warnings)
    }

    fn apply_event_types(&mut self, settings: &mut Settings) -> Result<()> {
        if self.event_types.is_none() && settings.event_types.is_empty() {
            return Err(Error::missing("eventTypes"));
        }
        patch(&mut settings.event_types, self.event_types.take(), Vec::new());
        if !(1..=1000).contains(&settings.event_types.len()) {
            let error =
                Error::invalid("eventTypes", "`eventTypes` needs 1 to 1000 patterns; [\"*\"] selects every type");
            return Err(error.in_console(if settings.event_types.is_empty() {
                "choose at least one type"
            } else {
                "choose at most 1000 types; a pattern such as `order.*` covers many"
            }));
        }
        Ok(())
    }
}
