//! The command line. Results go to stdout; progress and errors to stderr.

mod args;
mod examples;
mod explain;
mod prompt;
mod query;
mod remote;
mod remove;
mod report;
mod runs;
mod submit;
mod summary;
mod terminal;
mod test;
mod verify;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use thresher_base::panic::catch_panics;
use thresher_base::{Location, Result};
use thresher_node::process::configure_allocator;
use thresher_node::telemetry;

use self::args::{Cli, Command};
use self::terminal::{log_error, log_warning, print};

/// Runs the `coordinator` program with this process's arguments.
pub fn main() -> ExitCode {
    let Cli { command, log, quiet } = Cli::parse();
    configure_allocator(command.memory());
    terminal::reserve_stdout();
    terminal::configure(log.log_format, quiet);
    let service = if matches!(command, Command::Serve(_)) { "thresher-coordinator" } else { "thresher-client" };
    let _telemetry = telemetry::start(service, log.log_format);
    let result = catch_panics(|| dispatch(command)).and_then(|code| terminal::take_stdout_error().map(|()| code));
    ExitCode::from(result.unwrap_or_else(|error| {
        log_error(&error);
        error.exit_code()
    }))
}

/// Runs a command and returns its exit code.
fn dispatch(command: Command) -> Result<u8> {
    match command {
        Command::Submit(args) => Ok(submit::submit(&args)),
        Command::Test(args) => test::test(&args),
        Command::Init { data } => {
            let job = crate::init::infer_job(&Location::from_argument(&data)?)?;
            print(&job.text);
            warn(&job.warnings, "are not shown");
            Ok(0)
        }
        Command::Explain(args) => explain::explain(&args),
        Command::Query(args) => query::query(&args),
        Command::Report { job, run } => report::report(&job, run.as_deref()),
        Command::Runs { job, json } => runs::runs(&job, json),
        Command::Prune(args) => remove::prune(&args),
        Command::Drop(args) => remove::drop_partitions(&args),
        Command::Rollback(args) => Ok(submit::rollback(&args)),
        Command::Verify(args) => verify::verify(&args),
        Command::Serve(args) => crate::service::serve(*args).map(|()| 0),
        Command::Status { run, args } => remote::status(run, &args),
        Command::Cancel { run, args } => remote::cancel(&run, &args),
        Command::Workers(args) => remote::workers(&args),
        Command::Schema => {
            print(&json(&thresher_job::json_schema()));
            Ok(0)
        }
        Command::Completions { shell } => {
            // `clap_complete` panics if it cannot write, so it writes to memory.
            let mut script = Vec::new();
            let is_thresher =
                std::env::args_os().next().is_some_and(|name| std::path::Path::new(&name).ends_with("thresher"));
            clap_complete::generate(
                shell,
                &mut Cli::command(),
                if is_thresher { "thresher" } else { "coordinator" },
                &mut script,
            );
            print(&String::from_utf8_lossy(&script));
            Ok(0)
        }
    }
}

/// Logs the first warnings and counts the rest. `rest_are` ends that sentence, as in "3 more are in the run report".
fn warn(warnings: &[String], rest_are: &str) {
    const MAX_SHOWN: usize = 20;
    warnings.iter().take(MAX_SHOWN).for_each(log_warning);
    if warnings.len() > MAX_SHOWN {
        log_warning(format!("{} more {rest_are}", warnings.len() - MAX_SHOWN));
    }
}

/// Under `--log-format json` it is one line, since a container's log has stdout and stderr together.
fn json(value: &impl serde::Serialize) -> String {
    let text = if terminal::is_json() { serde_json::to_string(value) } else { serde_json::to_string_pretty(value) };
    text.expect("results have only string keys") + "\n"
}
