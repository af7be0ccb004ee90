//! The event log: append, read and wake.

mod appender;
mod signals;

pub use self::{
    appender::Appender,
    signals::{Signals, Subscription},
};
