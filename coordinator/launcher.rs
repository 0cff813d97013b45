//! The `thresher` program, which is another name for the `coordinator` that lies beside it.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    let program =
        std::env::current_exe().and_then(std::fs::canonicalize).unwrap_or_default().with_file_name("coordinator");
    let error = Command::new(&program).arg0("thresher").args(std::env::args_os().skip(1)).exec();
    eprintln!(
        "error: cannot start {}: {error}\nhelp: install `coordinator` in the folder of `thresher`",
        program.display()
    );
    ExitCode::FAILURE
}
