//! Operations on events: publishing, pulling and erasing them.

pub mod erase;
pub mod outbox;
pub mod publish;
pub mod pull;
pub mod reader_permits;
