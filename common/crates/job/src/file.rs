//! The text of a job file, and errors that point into it.

use std::fmt::Display;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};
use thresher_base::{Error, Location, Result};

const MAX_BYTES: u64 = 1 << 20;
const EXCERPT_WIDTH: usize = 160;

fn check_size(name: &str, bytes: usize) -> Result<()> {
    if bytes as u64 > MAX_BYTES {
        return Err(Error::usage(
            format!("{name} is over the limit of 1 MiB for a job file"),
            "check that this is the job file; split a job that really is this large",
        ));
    }
    Ok(())
}

/// A range of bytes in the job file.
pub type Span = Range<usize>;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct JobFile {
    /// The path as the user gave it.
    name: String,
    folder: Location,
    text: String,
}

impl JobFile {
    pub fn new(name: String, folder: Location, text: String) -> Self {
        Self { name, folder, text }
    }

    /// A job file that a client has sent.
    pub fn received(name: String, folder: Location, text: String) -> Result<Self> {
        check_size(&name, text.len()).map(|()| Self::new(name, folder, text))
    }

    pub fn read(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let mut bytes = Vec::new();
        std::fs::File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)).map_err(
            |error| {
                Error::usage(
                    format!("cannot read the job file {name}: {}", error.kind()),
                    "give the path of a job file, such as job.toml",
                )
            },
        )?;
        check_size(&name, bytes.len())?;
        let folder = Location::from_path(path.parent().unwrap_or(Path::new("")))?;
        // `decode` follows and removes a byte-order mark.
        let (text, _, has_invalid_bytes) = encoding_rs::UTF_8.decode(&bytes);
        let file = Self::new(name, folder, text.replace("\r\n", "\n"));
        match file.text.find(char::REPLACEMENT_CHARACTER).filter(|_| has_invalid_bytes) {
            Some(at) => Err(file.error(&(at..at), "this is not UTF-8 text", "save the job file as UTF-8")),
            None => Ok(file),
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// The folder against which the file's relative paths are resolved.
    pub fn folder(&self) -> &Location {
        &self.folder
    }

    /// An error with an excerpt that underlines `span`.
    pub fn error(&self, span: &Span, cause: impl Display, remedy: impl Display) -> Error {
        let start = self.text.floor_char_boundary(span.start);
        let line_start = self.text[..start].rfind('\n').map_or(0, |at| at + 1);
        let line_end = self.text[start..].find('\n').map_or(self.text.len(), |at| start + at);
        let line = self.text[..start].matches('\n').count() + 1;

        let column = self.text[line_start..start].chars().count();
        let skipped_chars = column.saturating_sub(EXCERPT_WIDTH - 40);
        let printable = |c: char| if c.is_control() { ' ' } else { c };
        let shown: String =
            self.text[line_start..line_end].chars().skip(skipped_chars).take(EXCERPT_WIDTH).map(printable).collect();
        let span_chars =
            self.text[start..self.text.floor_char_boundary(span.end.clamp(start, line_end))].chars().count();
        let margin = " ".repeat(line.to_string().len());
        let excerpt = format!(
            "{margin}--> {}:{line}:{}\n{line} | {shown}\n{margin} | {}{}\n",
            self.name,
            column + 1,
            " ".repeat(column - skipped_chars),
            "^".repeat(span_chars.clamp(1, EXCERPT_WIDTH - (column - skipped_chars))),
        );
        Error::Job { file: self.name.clone(), line, cause: cause.to_string(), excerpt, remedy: remedy.to_string() }
    }
}
