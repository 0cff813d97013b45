//! Stands in for the engine's errors. A text in memory cannot fail to be read, so each one is a finding.

use std::fmt::Display;
use std::io;

#[derive(Debug)]
pub struct Error(#[expect(dead_code, reason = "a panic shows it")] String);

pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub fn input(file: impl Display, cause: impl Display, remedy: impl Display) -> Self {
        Self(format!("{file}: {cause}; {remedy}"))
    }

    pub fn io(action: &str, file: impl Display, error: io::Error) -> Self {
        Self(format!("cannot {action} {file}: {error}"))
    }
}

pub fn find_own(_: &io::Error) -> Option<Error> {
    None
}
