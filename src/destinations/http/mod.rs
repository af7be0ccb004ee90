//! What the kinds that speak HTTP share: headers, access tokens, TLS settings, and reading the answer.

mod classification;
mod connection;
mod endpoint;

pub use self::{
    classification::{Classification, by_status},
    connection::connect,
    endpoint::Endpoint,
};
