//! The command line. Results go to stdout; progress and errors to stderr.

mod args;
mod examples;
mod explain;
mod prune;
mod query;
mod remote;
mod report;
mod runs;
mod submit;
mod summary;
mod terminal;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use thresher_base::panic::catch_panics;
use thresher_base::{Location, Result};
use thresher_node::process::configure_allocator;
use thresher_node::telemetry;

use self::args::{Cli, Command};
use self::terminal::{print, tell};

/// Runs the `coordinator` program with this process's arguments.
pub fn main() -> ExitCode {
    let Cli { command, log, quiet } = Cli::parse();
    configure_allocator(command.memory());
    terminal::reserve_stdout();
    terminal::set_up(log.log_format, quiet);
    let service = if matches!(command, Command::Serve(_)) { "thresher-coordinator" } else { "thresher-client" };
    let _telemetry = telemetry::start(service, log.log_format);
    ExitCode::from(
        catch_panics(|| dispatch(command)).and_then(|code| terminal::all_printed().map(|()| code)).unwrap_or_else(
            |error| {
                tell(&format!("error: {error}"));
                error.exit_code()
            },
        ),
    )
}

/// Gives the exit code.
fn dispatch(command: Command) -> Result<u8> {
    match command {
        Command::Submit(args) => submit::submit(*args),
        Command::Init { data } => {
            let fit = crate::init::fit(&Location::from_argument(&data)?)?;
            print(&fit.text);
            warn(&fit.warnings, "are not shown");
            Ok(0)
        }
        Command::Explain(args) => explain::explain(&args),
        Command::Query(args) => query::query(&args),
        Command::Report { job, run } => report::report(&job, run.as_deref()),
        Command::Runs { job, json } => runs::runs(&job, json),
        Command::Prune(args) => prune::prune(*args),
        Command::Serve(args) => crate::service::serve(*args).map(|()| 0),
        Command::Status { run, ask } => remote::status(run, &ask),
        Command::Cancel { run, ask } => remote::cancel(&run, &ask),
        Command::Workers(ask) => remote::workers(&ask),
        Command::Schema => {
            print(&json(&thresher_job::json_schema()));
            Ok(0)
        }
        Command::Completions { shell } => {
            // The library panics if it cannot write.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "coordinator", &mut script);
            print(&String::from_utf8_lossy(&script));
            Ok(0)
        }
    }
}

/// Tells the first warnings, and of the others that they `are` so.
fn warn(warnings: &[String], are: &str) {
    const SHOWN: usize = 20;
    warnings.iter().take(SHOWN).for_each(|warning| tell(&format!("warning: {warning}")));
    if warnings.len() > SHOWN {
        tell(&format!("warning: {} more {are}", warnings.len() - SHOWN));
    }
}

fn json(value: &impl serde::Serialize) -> String {
    serde_json::to_string_pretty(value).expect("results have only string keys") + "\n"
}
