//! The prompt of `query`. Without a terminal, it reads its statements from stdin.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;
use thresher_base::{Error, Result};
use thresher_job::Dialect;

use super::terminal::{log_error, log_progress};

const GREETING: &str = "End a statement with `;`. Try SHOW TABLES; and DESCRIBE NAME; Ctrl-D leaves.";

/// Calls `answer` for each statement. Without a terminal, the first error ends it.
pub fn repeat(job: &str, dialect: Dialect, answer: impl Fn(&str) -> Result<()>) -> Result<()> {
    if !io::stdin().is_terminal() {
        let mut text = io::read_to_string(io::stdin()).map_err(|error| Error::io("read", "stdin", error))? + "\n;";
        std::iter::from_fn(|| take_statement(&mut text, dialect)).try_for_each(|sql| answer(&sql))?;
        // Whatever is left has an open quote, which this reports.
        return if text.trim().is_empty() { Ok(()) } else { answer(&text) };
    }
    let unreadable = |error: ReadlineError| Error::io("read", "the terminal", io::Error::other(error.to_string()));
    let (mut editor, history, mut text) = (DefaultEditor::new().map_err(unreadable)?, history_file(), String::new());
    // The prompt works without its history.
    let _ = history.as_ref().map(|file| editor.load_history(file));
    log_progress(GREETING);
    let name = super::summary::printable(job);
    loop {
        let is_new = text.trim().is_empty();
        match editor.readline(&format!("{}> ", if is_new { &name } else { "..." })) {
            Ok(line) if is_new && ["exit", "quit", "\\q"].contains(&line.trim().trim_end_matches(';')) => return Ok(()),
            Ok(line) => text += &(line + "\n"),
            Err(ReadlineError::Interrupted) => text.clear(),
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(unreadable(error)),
        }
        while let Some(sql) = take_statement(&mut text, dialect) {
            let _ = editor.add_history_entry(format!("{sql};"));
            let _ = history.as_ref().map(|file| editor.append_history(file));
            answer(&sql).unwrap_or_else(log_error);
        }
    }
}

fn history_file() -> Option<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").filter(|folder| !folder.is_empty()).map(PathBuf::from);
    let folder = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("thresher");
    std::fs::create_dir_all(&folder).ok().map(|()| folder.join("query-history"))
}

/// Removes the first statement that is complete and not empty.
fn take_statement(text: &mut String, dialect: Dialect) -> Option<String> {
    loop {
        let (end, is_empty) = thresher_sql::end_of_statement(text, dialect)?;
        let sql = text[..end].trim().to_owned();
        text.drain(..=end);
        if !is_empty {
            return Some(sql);
        }
    }
}
