//! Why there was no answer, in plain words.

#[derive(Clone, Debug, thiserror::Error)]
pub enum SendError {
    /// The connection was refused, so nothing was sent. This happens while a server restarts.
    #[error("{0}")]
    NoConnection(String),
    /// The address policy, a proxy or TLS stopped the request, so nothing was sent.
    #[error("{0}")]
    Blocked(String),
    /// No answer came, but the request may have arrived.
    #[error("{0}")]
    NoAnswer(String),
}
