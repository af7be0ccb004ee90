//! On SQLite, after an erasure: clears what is left of the erased bytes out of the files.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    model::error::Result,
    ops::{App, events::erase::residue_warning},
    store::{Db, Scrub, Store, databases_beside},
    telemetry::error_log,
};

/// Each run reads the whole database, so erasures that follow each other closely share one.
const MAX_PAUSE: Duration = Duration::from_secs(15);
const RETRY_DELAY: Duration = Duration::from_secs(1);

pub async fn keep_scrubbing(app: Arc<App>, database: PathBuf) {
    loop {
        let started = Instant::now();
        match scrub(&app, &database).await {
            Ok(()) => {
                tokio::time::sleep(MAX_PAUSE.min(started.elapsed() * 4)).await;
                app.logs.erasures.wait_for_an_end().await;
            }
            Err(error) => {
                error_log::report("clear erased events out of the files", &error);
                tokio::time::sleep(RETRY_DELAY).await;
            }
        }
    }
}

async fn scrub(app: &App, database: &Path) -> Result<()> {
    let store = &app.node.store;
    // This takes the writer, to wait for the last step of an erasure whose caller has hung up.
    let Some(mark) = store.write(Db::unscrubbed_erasure).await? else { return Ok(()) };
    let obstacle = store.read(Db::obstacle_to_scrubbing).await?;
    if obstacle.is_none() {
        let mut next = Some(store.job(Scrub::start).await?);
        while let Some(mut scrub) = next {
            next = store.job(move |_| Ok(scrub.step()?.then_some(scrub))).await?;
        }
    }
    while !store.job(Store::try_emptying_log).await? {
        tokio::time::sleep(RETRY_DELAY).await;
    }
    if let Some(obstacle) = obstacle {
        tracing::warn!("{}", residue_warning(obstacle).message);
        return Ok(());
    }
    // An erasure that is still under way wakes this job again when it ends.
    let erasures = app.logs.erasures.clone();
    if store.write(move |db| Ok(!erasures.is_any_running() && db.note_scrubbed(&mark)?)).await? {
        match databases_beside(database).first() {
            Some(file) => tracing::warn!("erased events have left the database, but {} may hold them", file.display()),
            None => tracing::info!("erased events have left the data folder"),
        }
    }
    Ok(())
}
