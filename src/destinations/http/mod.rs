//! What the kinds that speak HTTP share: headers, access tokens, TLS settings, and reading the answer.

mod connection;
mod endpoint;
mod verdict;

pub use self::{
    connection::connect,
    endpoint::Endpoint,
    verdict::{Verdict, by_status},
};
