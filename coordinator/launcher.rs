//! A program that starts the `coordinator` beside it under its own name, such as `thresher`.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

const NAME: &str = env!("CARGO_BIN_NAME");

pub fn main() -> ExitCode {
    let program =
        std::env::current_exe().and_then(std::fs::canonicalize).unwrap_or_default().with_file_name("coordinator");
    let error = Command::new(&program).arg0(NAME).args(std::env::args_os().skip(1)).exec();
    eprintln!(
        "error: cannot start {}: {error}\nhelp: install `coordinator` in the folder of `{NAME}`",
        program.display()
    );
    ExitCode::FAILURE
}
