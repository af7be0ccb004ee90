//! The error with which hooklog's own filters and operators end a rendering.

use std::borrow::Cow;

use minijinja::{Error, ErrorKind};

pub fn failure(cause: impl Into<Cow<'static, str>>) -> Error {
    Error::new(ErrorKind::InvalidOperation, cause)
}
