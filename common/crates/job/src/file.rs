//! The texts of a job's files, and errors that point into them.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};
use thresher_base::{Error, Location, Result};

use super::include;

const MAX_BYTES: u64 = 1 << 20;
const EXCERPT_WIDTH: usize = 160;

/// A range of bytes in a job's files, as if they stood one after the other.
pub type Span = Range<usize>;

/// All that a job is made of. It is read where the job is submitted, and parsed wherever it runs.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct JobFile {
    /// The path as the user gave it.
    name: String,
    folder: Location,
    text: String,
    attachments: Attachments,
}

/// What the job file refers to on the machine where it lies.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Attachments {
    pub files: Vec<AttachedFile>,
    /// Those that its locations name, as far as they are set.
    pub variables: BTreeMap<String, String>,
}

/// A file that `include` or `sql_file` names.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AttachedFile {
    /// Relative to the job file's folder, or absolute.
    pub path: String,
    pub text: String,
    pub is_sql: bool,
}

/// One of a job's files.
#[derive(Clone, Copy)]
pub struct Part<'a> {
    /// `None` for the job file itself.
    pub attached: Option<&'a AttachedFile>,
    pub text: &'a str,
    /// Where its spans start.
    pub offset: usize,
}

/// The text of a file, and where it is first not UTF-8. Of a file that is too large, it reads just too much.
pub(super) fn read_text(path: &Path) -> io::Result<(String, Option<usize>)> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    // `decode` follows and removes a byte-order mark.
    let (text, _, has_invalid_bytes) = encoding_rs::UTF_8.decode(&bytes);
    if bytes.len() as u64 > MAX_BYTES {
        return Ok((" ".repeat(bytes.len()), None));
    }
    let text = text.replace("\r\n", "\n");
    let invalid = text.find(char::REPLACEMENT_CHARACTER).filter(|_| has_invalid_bytes);
    Ok((text, invalid))
}

impl JobFile {
    pub fn new(name: String, folder: Location, text: String) -> Self {
        Self { name, folder, text, attachments: Attachments::default() }
    }

    /// A job that a client has sent.
    pub fn received(name: String, folder: Location, text: String, attachments: Attachments) -> Result<Self> {
        let file = Self { name, folder, text, attachments };
        file.check_size().map(|()| file)
    }

    pub fn read(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let (text, invalid) = read_text(path).map_err(|error| {
            Error::usage(
                format!("cannot read the job file {name}: {}", error.kind()),
                "give the path of a job file, such as job.toml",
            )
        })?;
        let mut file = Self::new(name, Location::from_path(path.parent().unwrap_or(Path::new("")))?, text);
        file.check_size()?;
        if let Some(at) = invalid {
            return Err(file.error(&(at..at), "this is not UTF-8 text", "save the job file as UTF-8"));
        }
        include::attach_all(&mut file)?;
        Ok(file)
    }

    fn check_size(&self) -> Result<()> {
        if self.parts().map(|part| part.text.len() as u64).sum::<u64>() > MAX_BYTES {
            let with = if self.attachments.files.is_empty() { "" } else { ", with the files that it names," };
            return Err(Error::usage(
                format!("{}{with} is over the limit of 1 MiB for a job file", self.name),
                "check that this is the job file; split a job that really is this large",
            ));
        }
        Ok(())
    }

    pub(super) fn attach(&mut self, file: AttachedFile) -> Result<()> {
        self.attachments.files.push(file);
        self.check_size()
    }

    pub(super) fn set_variable(&mut self, name: String, value: String) {
        self.attachments.variables.insert(name, value);
    }

    /// With a value for every variable, for a command that opens no location.
    pub fn with_any_locations(mut self) -> Self {
        let names = self.parts().flat_map(|part| super::variables::names_in(part.text));
        self.attachments.variables = names.map(|name| (name.to_owned(), "unset".to_owned())).collect();
        self
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn attachments(&self) -> &Attachments {
        &self.attachments
    }

    /// The folder against which the job file's relative paths are resolved.
    pub fn folder(&self) -> &Location {
        &self.folder
    }

    /// The job file, and then those that are attached.
    pub(super) fn parts(&self) -> impl Iterator<Item = Part<'_>> {
        let attached = self.attachments.files.iter().map(|file| (Some(file), file.text.as_str()));
        [(None, self.text.as_str())].into_iter().chain(attached).scan(0, |next, (attached, text)| {
            // The end of one file is not the start of the next.
            let offset = std::mem::replace(next, *next + text.len() + 1);
            Some(Part { attached, text, offset })
        })
    }

    pub(super) fn part_at(&self, at: usize) -> Part<'_> {
        let main = Part { attached: None, text: &self.text, offset: 0 };
        self.parts().take_while(|part| part.offset <= at).last().unwrap_or(main)
    }

    /// An error with an excerpt that underlines `span`.
    pub fn error(&self, span: &Span, cause: impl Display, remedy: impl Display) -> Error {
        let Part { attached, text, offset } = self.part_at(span.start);
        let beside = |file: &AttachedFile| Path::new(&self.name).with_file_name(&file.path).display().to_string();
        let name = attached.map_or_else(|| self.name.clone(), beside);
        let start = text.floor_char_boundary(span.start - offset);
        let line_start = text[..start].rfind('\n').map_or(0, |at| at + 1);
        let line_end = text[start..].find('\n').map_or(text.len(), |at| start + at);
        let line = text[..start].matches('\n').count() + 1;

        let column = text[line_start..start].chars().count();
        let skipped_chars = column.saturating_sub(EXCERPT_WIDTH - 40);
        let printable = |c: char| if c.is_control() { ' ' } else { c };
        let shown: String =
            text[line_start..line_end].chars().skip(skipped_chars).take(EXCERPT_WIDTH).map(printable).collect();
        let end = text.floor_char_boundary(span.end.saturating_sub(offset).clamp(start, line_end));
        let margin = " ".repeat(line.to_string().len());
        let excerpt = format!(
            "{margin}--> {name}:{line}:{}\n{line} | {shown}\n{margin} | {}{}\n",
            column + 1,
            " ".repeat(column - skipped_chars),
            "^".repeat(text[start..end].chars().count().clamp(1, EXCERPT_WIDTH - (column - skipped_chars))),
        );
        Error::Job { file: name, line, cause: cause.to_string(), excerpt, remedy: remedy.to_string() }
    }
}

impl Part<'_> {
    /// A path that this file names, as [`AttachedFile::path`] has it.
    pub(super) fn resolve(&self, path: &str) -> String {
        let own = self.attached.and_then(|file| file.path.rsplit_once('/')).filter(|_| !path.starts_with('/'));
        let joined = own.map_or_else(|| path.to_owned(), |(folder, _)| format!("{folder}/{path}"));
        let root = if joined.starts_with('/') { "/" } else { "" };
        let names = joined.split('/').filter(|name| !["", "."].contains(name));
        format!("{root}{}", Vec::from_iter(names).join("/"))
    }
}
