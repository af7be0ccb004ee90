//! Reads users' input: JSON, text, URLs and PEM.

pub mod input;
pub mod json_tokens;
pub mod members;
pub mod pem;
pub mod query;
pub mod server_url;
pub mod text;
