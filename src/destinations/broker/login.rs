//! The user and password in a broker's URL.

use percent_encoding::percent_decode_str;

use crate::{
    destinations::credentials::Credentials,
    model::error::{Error, Result},
};

#[derive(Clone)]
pub enum Login {
    Password { user: String, password: String },
    Token(String),
}

impl Login {
    pub fn of(credentials: &Credentials) -> Result<Option<Self>> {
        let Some(written) = &credentials.basic else { return Ok(None) };
        Ok(Some(match written.split_once(':') {
            Some((user, password)) => Self::Password { user: decode(user)?, password: decode(password)? },
            None => Self::Token(decode(written)?),
        }))
    }

    pub fn secret(&self) -> &str {
        let (Self::Password { password: secret, .. } | Self::Token(secret)) = self;
        secret
    }
}

fn decode(written: &str) -> Result<String> {
    match percent_decode_str(written).decode_utf8() {
        Ok(text) if !text.contains(char::is_control) => Ok(text.into()),
        _ => Err(Error::invalid(
            "destination",
            "the URL's user or password is not text once its %XX codes are read; write a plain `%` as %25",
        )),
    }
}
