//! The command line.

mod audit;
mod body;
mod catalogue;
mod credentials;
mod ct_flags;
mod deliveries;
mod environment;
mod erase;
mod events;
mod format;
mod hooks;
mod import_svix;
mod keys;
mod kind_flags;
mod leases;
mod listen;
mod maintenance;
mod orgs;
mod output;
mod portal_flags;
mod publish;
mod receive;
mod records;
mod remote;
mod serve;
mod types;
mod units;
mod usage;
mod versions;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::{CommandFactory, FromArgMatches, Parser, error::ErrorKind};

const EXIT_CODES: &str = "Exit codes: 0 done; 1 refused or failed; 2 wrong usage; 3 token missing, wrong or too weak; \
                          4 not found; 5 server unreachable or unavailable; 6 an import has breaking changes.";

/// An event log with a pull API and signed push webhooks.
#[derive(Parser)]
#[command(name = "hooklog", version, max_term_width = 110, after_help = EXIT_CODES)]
enum Command {
    /// Run the server
    Serve(Box<serve::Serve>),
    /// Publish events from a file or a pipe
    Publish(publish::Publish),
    /// Print an org's events, oldest first
    Events(events::Events),
    /// Show what became of an event at each hook
    Explain(deliveries::Explain),
    /// List an org's deliveries, or show one with its attempts
    Deliveries(deliveries::Deliveries),
    /// List the publishes that were skipped or refused
    Rejections(deliveries::Rejections),
    /// Erase events for good, with their deliveries
    Erase(erase::Erase),
    /// Deliver an org's new events, signed, to a server on your own machine
    Listen(listen::Listen),
    /// Print the webhooks that arrive, to try hooks out
    Receive(receive::Receive),
    /// Manage orgs
    Orgs(orgs::Orgs),
    /// Manage API keys
    Keys(keys::Keys),
    /// Manage event types and opt-ins
    Types(types::Types),
    /// List the versions of event types, and who is on each
    Versions(versions::Versions),
    /// Manage an org's hooks
    Hooks(hooks::Hooks),
    /// Print who did what, oldest first
    Audit(audit::Audit),
    /// Print what each org has stored and had delivered in a month
    Usage(usage::Usage),
    /// Copy event types, applications and endpoints from a Svix server
    ImportSvix(import_svix::ImportSvix),
    /// Print the SQL that creates an outbox in an application's PostgreSQL
    OutboxSchema(serve::OutboxTableFlag),
    /// Copy the embedded database to a file, while the server runs
    Backup(maintenance::Backup),
    /// Rewrite a stopped embedded database, to give its free space back and leave nothing of erased events
    Compact(maintenance::Compact),
    /// Move a stopped embedded installation to PostgreSQL
    Migrate(maintenance::Migrate),
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
}

/// Parses the arguments, and exits on wrong usage. For `serve`, warnings are passed on, so that they go into its log.
fn parse() -> anyhow::Result<(Command, Vec<String>)> {
    let subcommand = std::env::args_os().nth(1).and_then(|word| word.into_string().ok()).unwrap_or_default();
    let (definition, warnings) = environment::apply(Command::command(), &subcommand)?;
    let parsed = definition.try_get_matches().and_then(|matches| Command::from_arg_matches(&matches));
    if !matches!(parsed, Ok(Command::Serve(_))) {
        let _ = warnings.iter().try_for_each(|warning| writeln!(io::stderr(), "warning: {warning}"));
    }
    Ok((parsed.unwrap_or_else(|error| error.exit()), warnings))
}

fn execute() -> anyhow::Result<()> {
    let (command, warnings) = parse()?;
    if matches!(command, Command::Compact(_) | Command::Migrate(_)) {
        serve::log_warnings();
    }
    match command {
        Command::Serve(serve) => block_on(serve.run(warnings)),
        Command::Publish(publish) => block_on(publish.run()),
        Command::Events(events) => block_on(events.run()),
        Command::Explain(explain) => block_on(explain.run()),
        Command::Deliveries(deliveries) => block_on(deliveries.run()),
        Command::Rejections(rejections) => block_on(rejections.run()),
        Command::Erase(erase) => block_on(erase.run()),
        Command::Listen(listen) => block_on(listen.run()),
        Command::Receive(receive) => block_on(receive.run()),
        Command::Orgs(orgs) => block_on(orgs.run()),
        Command::Keys(keys) => block_on(keys.run()),
        Command::Types(types) => block_on(types.run()),
        Command::Versions(versions) => block_on(versions.run()),
        Command::Hooks(hooks) => block_on(hooks.run()),
        Command::Audit(audit) => block_on(audit.run()),
        Command::Usage(usage) => block_on(usage.run()),
        Command::ImportSvix(import) => block_on(import.run()),
        Command::OutboxSchema(flag) => Ok(io::stdout().write_all(flag.table.definition().as_bytes())?),
        Command::Backup(backup) => backup.run(),
        Command::Compact(compact) => compact.run(),
        Command::Migrate(migrate) => migrate.run(),
        Command::Completions { shell } => completions(shell),
    }
}

pub fn run() -> ExitCode {
    let Err(error) = execute() else { return ExitCode::SUCCESS };
    if error.is::<remote::MissingOrg>() {
        Command::command().error(ErrorKind::MissingRequiredArgument, error).exit()
    }
    // The reader of the output has closed the pipe, as `head` does.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let message = format!("error: {error:#}");
    let _ =
        message.lines().try_for_each(|line| writeln!(io::stderr(), "{}", output::printable(&line.replace('\t', " "))));
    if error.is::<catalogue::BreakingChanges>() {
        return catalogue::BreakingChanges::EXIT_CODE.into();
    }
    error.downcast_ref().map_or(1, remote::Refused::exit_code).into()
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "hooklog", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().thread_name("database").build()?;
    let result = tokio::task::LocalSet::new().block_on(&runtime, command);
    // A query to a database that has gone silent must not keep the process alive.
    runtime.shutdown_background();
    result
}
