//! Tests of the real binary. With `HOOKLOG_TEST_POSTGRES` set (see `scripts/with-postgres`) they run on PostgreSQL.

mod accounts;
mod authorization;
mod backup;
mod cluster;
mod command_line;
mod console;
mod control;
mod crash;
mod documents;
mod event_types;
mod expiry;
mod fallback;
mod hooks;
mod input;
mod limits;
mod network;
mod operation;
mod publishing;
mod pull;
mod push;
mod receivers;
mod secrecy;
mod support;
mod transparency;
