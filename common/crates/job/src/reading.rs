//! The keys of a source that say which files it has, and where in them its records lie.

use globset::{GlobBuilder, GlobMatcher};
use serde::{Deserialize, Serialize};
use thresher_base::{Location, Result};

use super::entry::{Entry, Fields};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ReadOptions {
    pub header: HeaderLine,
    /// Set if the job file says how cells are quoted.
    pub quote: Option<Quote>,
    /// A line that starts with this is skipped.
    pub comment: Option<String>,
    /// How many of the last lines that are not blank are skipped.
    pub skip_footer: usize,
    /// A sheet's name, in which `*` and `?` are wildcards.
    pub sheet: Option<String>,
    /// The keys that lead to the JSON array of records.
    pub records: Vec<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum HeaderLine {
    #[default]
    Detected,
    /// Counted from 1.
    At(u64),
    /// The columns are in the order in which they are declared.
    Absent,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Quote {
    None,
    Char(u8),
}

/// The part of a `path` from its first name with `*` or `?` on.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PathPattern(String);

impl ReadOptions {
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }

    /// The character that quotes a cell.
    pub fn quote_char(&self) -> Option<u8> {
        match self.quote {
            None => Some(b'"'),
            Some(Quote::Char(quote)) => Some(quote),
            Some(Quote::None) => None,
        }
    }

    /// The first key whose value differs.
    pub fn first_difference(&self, other: &Self) -> Option<&'static str> {
        let differences = [
            ("header", self.header != other.header),
            ("quote", self.quote_char() != other.quote_char()),
            ("comment", self.comment != other.comment),
            ("skip_footer", self.skip_footer != other.skip_footer),
            ("sheet", self.sheet != other.sheet),
            ("records", self.records != other.records),
        ];
        differences.into_iter().find(|(_, differs)| *differs).map(|(key, _)| key)
    }

    pub(super) fn parse(fields: &Fields, delimiter: Option<u8>) -> Result<Self> {
        let keys = ["header", "quote", "comment", "skip_footer", "sheet", "records"];
        if let Some(entry) = keys.iter().find_map(|key| fields.get(key)).filter(|_| fields.get("kafka").is_some()) {
            let cause = format!("`{}` does not apply to a topic, in which each message is one record", entry.key);
            return Err(entry.key_error(cause, "remove it; declare an array in a message as a list column"));
        }
        let count = |entry: &Entry| {
            let lines = entry.integer().filter(|lines| (0..=1000).contains(lines));
            lines.map(|lines| lines as usize).ok_or_else(|| entry.expected("a whole number from 0 to 1000", "1"))
        };
        Ok(Self {
            header: fields.read("header", parse_header)?.unwrap_or_default(),
            quote: fields.read("quote", |quote| parse_quote(quote, delimiter))?,
            comment: fields.read("comment", parse_comment)?,
            skip_footer: fields.read("skip_footer", count)?.unwrap_or(0),
            sheet: fields.read("sheet", |sheet| sheet.non_empty_text().map(str::to_owned))?,
            records: fields.read("records", parse_records)?.unwrap_or_default(),
        })
    }
}

impl PathPattern {
    /// Divides a `path` into the folder that is listed, and the pattern for what lies in that.
    pub(super) fn parse(entry: &Entry, input: &Location) -> Result<(Location, Option<Self>)> {
        let path = entry.path()?;
        let Some(wildcard) = path.find(['*', '?']) else { return Ok((entry.location(input)?, None)) };
        let (folder, pattern) = path.split_at(path[..wildcard].rfind('/').map_or(0, |slash| slash + 1));
        let pattern = Self(pattern.trim_end_matches('/').to_owned());
        if let Err(error) = pattern.glob() {
            let remedy = "use `*`, `?`, `**`, `[a-c]` and `{a,b}`; write `[[]` for a bracket itself";
            return Err(entry.error(format!("`{path}` is not a valid pattern: {}", error.kind()), remedy));
        }
        let folder = input.resolve(if folder.is_empty() { "." } else { folder });
        Ok((folder.map_err(|(cause, remedy)| entry.error(cause, remedy))?, Some(pattern)))
    }

    fn glob(&self) -> Result<GlobMatcher, globset::Error> {
        Ok(GlobBuilder::new(&self.0).literal_separator(true).build()?.compile_matcher())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Tells whether a path below the source's folder, or a folder above that, fits the pattern.
    pub fn matcher(&self) -> impl Fn(&str) -> bool + use<> {
        let glob = self.glob().ok();
        move |path| {
            let mut starts = path.match_indices('/').map(|(end, _)| &path[..end]).chain([path]);
            glob.as_ref().is_some_and(|glob| starts.any(|start| glob.is_match(start)))
        }
    }
}

fn parse_header(entry: &Entry) -> Result<HeaderLine> {
    match (entry.value().as_bool(), entry.integer()) {
        (Some(true), _) => Ok(HeaderLine::Detected),
        (Some(false), _) => Ok(HeaderLine::Absent),
        (_, Some(line @ 1..)) => Ok(HeaderLine::At(line as u64)),
        _ => Err(entry.expected("a line's number, counted from 1, or false", "3")),
    }
}

fn parse_quote(entry: &Entry, delimiter: Option<u8>) -> Result<Quote> {
    let is_delimiter = |byte: u8| delimiter.map_or(b",;|".contains(&byte), |delimiter| delimiter == byte);
    match entry.text()?.as_bytes() {
        b"none" => Ok(Quote::None),
        &[byte] if byte.is_ascii_punctuation() && byte != b'\\' && !is_delimiter(byte) => Ok(Quote::Char(byte)),
        _ => Err(entry.expected("\"none\", or one punctuation mark that is no delimiter or backslash", "\"'\"")),
    }
}

fn parse_comment(entry: &Entry) -> Result<String> {
    match entry.non_empty_text()? {
        start if start.len() <= 64 && start.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ') => {
            Ok(start.to_owned())
        }
        _ => Err(entry.expected("the ASCII text with which a comment's line starts", "\"#\"")),
    }
}

fn parse_records(entry: &Entry) -> Result<Vec<String>> {
    let keys: Vec<String> = entry.non_empty_text()?.split('.').map(str::to_owned).collect();
    match keys.iter().any(|key| key.trim().is_empty()) {
        true => Err(entry.expected("the keys that lead to the array, joined by dots", "\"result.items\"")),
        false => Ok(keys),
    }
}
