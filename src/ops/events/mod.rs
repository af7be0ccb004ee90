//! Operations on events: publishing, pulling and erasing them.

pub mod erase;
pub mod explain;
pub mod outbox;
pub mod publish;
pub mod pull;
pub mod rejections;
