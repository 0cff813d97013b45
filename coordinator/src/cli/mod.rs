//! The command line. Results go to stdout; progress and errors to stderr.

mod args;
mod submit;
mod summary;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;
use thresher_common::Result;
use thresher_common::process::guarded;

use self::args::{Cli, Command};

/// Runs the `coordinator` program with this process's arguments.
pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    ExitCode::from(guarded(|| dispatch(command)).unwrap_or_else(|error| {
        tell(&format!("error: {error}"));
        error.exit_code()
    }))
}

/// Gives the exit code.
fn dispatch(command: Command) -> Result<u8> {
    match command {
        Command::Submit(args) => submit::submit(*args),
    }
}

/// Prints a result. A reader that has gone, such as `head`, is no failure.
fn print(text: &str) {
    let _ = std::io::stdout().write_all(text.as_bytes());
}

/// Prints a line of progress, a warning or an error. What a file holds cannot steer the terminal.
fn tell(line: &str) {
    let _ = writeln!(std::io::stderr(), "{}", summary::printable(line));
}
