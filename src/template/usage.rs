//! What compiling a template has found out about it.

use indexmap::IndexSet;

#[derive(Default)]
pub struct Usage {
    /// The most times that rendering reads through the event. `None` if only the fuel bounds that.
    pub passes: Option<usize>,
    /// The paths of the event's values that it multiplies. `passes` holds only if none is a text or a list to repeat.
    pub factors: Vec<Vec<String>>,
    /// It has an object with `$for` and `$do`.
    pub has_list_loop: bool,
    pub has_date_format_without_codes: bool,
    /// Why some of its expressions fail on every event.
    pub faults: IndexSet<String>,
    /// The variables that it reads without defining them, each with the member that is read, if any.
    pub reads: IndexSet<(String, Option<String>)>,
}
