//! All event types at once: set from a file, and described for code generators.

mod breaking;
pub mod export;
pub mod import;
