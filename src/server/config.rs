//! What `serve` is told.

use std::path::PathBuf;

use crate::{
    ct,
    demo::Demo,
    jobs::{outbox, schedule::Schedule},
    mail::Mailer,
    ops::Options,
    outbound::OutboundConfig,
};

pub struct Config {
    pub demo: Option<Demo>,
    pub listen: String,
    pub has_svix_api: bool,
    pub mailer: Option<Mailer>,
    pub data_dir: PathBuf,
    pub database_url: Option<String>,
    pub admin_token: Option<String>,
    pub secret_key: Option<String>,
    pub other_secret_key: Option<String>,
    pub outbox: Option<outbox::Config>,
    pub purge_schedule: Schedule,
    pub options: Options,
    pub outbound: OutboundConfig,
    pub ct: ct::Config,
}
