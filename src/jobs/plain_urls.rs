//! After an upgrade, encrypts the destinations in the attempts that are already stored. They can be many, so the server
//! runs meanwhile.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{ops::App, store::Db, telemetry::error_log};

/// It rests this many times as long as a step took, which leaves the database to publishers.
const REST_FACTOR: u32 = 3;
const RETRY_DELAY: Duration = Duration::from_secs(5);

pub async fn encrypt_all(app: Arc<App>) {
    loop {
        let started = Instant::now();
        let rest = match app.node.store.write(Db::encrypt_destinations_of_attempts).await {
            Ok(true) => started.elapsed() * REST_FACTOR,
            Ok(false) => return app.logs.erasures.ask_for_scrub(),
            Err(error) => {
                error_log::report("encrypt the destinations of stored attempts", &error);
                RETRY_DELAY
            }
        };
        if tokio::time::timeout(rest, app.node.shutdown.cancelled()).await.is_ok() {
            return;
        }
    }
}
