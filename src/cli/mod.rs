//! The command line.

mod ct_flags;
mod maintenance;
mod receive;
mod serve;
mod terminal;

use std::process::ExitCode;

use clap::Parser;

/// An event log with a pull API and signed push webhooks.
#[derive(Parser)]
#[command(name = "hooklog", version, max_term_width = 110)]
enum Command {
    /// Run the server
    Serve(Box<serve::Serve>),
    /// Print the webhooks that arrive, to try hooks out
    Receive(receive::Receive),
    /// Copy the embedded database to a file, while the server runs
    Backup(maintenance::Backup),
    /// Move a stopped embedded installation to PostgreSQL
    Migrate(maintenance::Migrate),
    /// After restoring a backup: move event ids beyond all that were given out since
    AdvanceIds(maintenance::AdvanceIds),
}

pub fn run() -> ExitCode {
    let result = match Command::parse() {
        Command::Serve(serve) => block_on(serve.run()),
        Command::Receive(receive) => block_on(receive.run()),
        Command::Backup(backup) => backup.run(),
        Command::Migrate(migrate) => migrate.run(),
        Command::AdvanceIds(advance) => advance.run(),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().thread_name("database").build()?;
    let result = tokio::task::LocalSet::new().block_on(&runtime, command);
    // A query to a database that has gone silent must not keep the process alive.
    runtime.shutdown_background();
    result
}
