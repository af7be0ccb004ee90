//! Metrics, and the logging of errors. Traces are in `traces`.

pub mod error_log;
pub mod metrics;
