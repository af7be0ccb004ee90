//! What a caller is told when the database fails.

use crate::model::error::{Code, Error};

const DAMAGED: &str = "the database file is damaged; the server's operator must restore or repair it";

pub(super) fn unavailable(cause: impl std::fmt::Display) -> Error {
    Code::Unavailable
        .with_message("the database is not available; try again shortly")
        .caused_by(cause.to_string().trim())
}

pub(super) fn is_damage(error: &Error) -> bool {
    error.message == DAMAGED
}

impl From<diesel::result::Error> for Error {
    fn from(error: diesel::result::Error) -> Self {
        // diesel does not pass SQLite's codes on. These are the texts of SQLITE_CORRUPT and SQLITE_NOTADB.
        match error.to_string().as_str() {
            "database disk image is malformed" | "file is not a database" => {
                Code::Internal.with_message(DAMAGED).caused_by(format!("{DAMAGED} ({error})"))
            }
            _ => unavailable(error),
        }
    }
}
