//! Typed access to the TOML document, which keeps the span of every key and value.
//!
//! Serde would lose the span inside a value that is "a string or a table", and its errors would name Rust types.

use std::fmt::Display;

use thresher_base::wording::did_you_mean;
use thresher_base::{Error, Location, Result};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::file::Part;
use super::keys::Key;
use super::{Dialect, JobFile, Span, Sql, variables};

pub fn parse<'a>(file: &JobFile, part: Part<'a>) -> Result<Spanned<DeValue<'a>>> {
    let table = DeTable::parse(part.text).map_err(|error| {
        let cause = error.message().trim().replace('\n', "; ");
        let remedy = match SyntaxErrorKind::of(&error) {
            SyntaxErrorKind::DuplicateKey => "give each key and each [section] once",
            SyntaxErrorKind::InvalidEscape => {
                "a backslash needs 'single quotes' around the text, or a second backslash"
            }
            SyntaxErrorKind::Other => {
                "write `key = value`, with text in quotes and SQL of several lines between \"\"\" and \"\"\""
            }
        };
        file.error(&in_part(part, error.span().unwrap_or_default()), format!("this is not valid TOML: {cause}"), remedy)
    })?;
    Ok(Spanned::new(0..0, DeValue::Table(table.into_inner())))
}

fn in_part(part: Part, span: Span) -> Span {
    part.offset + span.start..part.offset + span.end
}

enum SyntaxErrorKind {
    DuplicateKey,
    InvalidEscape,
    Other,
}

impl SyntaxErrorKind {
    /// The `toml` crate gives the kind of an error only as text. This is the one place that reads it.
    fn of(error: &toml::de::Error) -> Self {
        if error.message().contains("duplicate") {
            Self::DuplicateKey
        } else if error.message().contains("escape") {
            Self::InvalidEscape
        } else {
            Self::Other
        }
    }
}

/// One `key = value`.
#[derive(Clone)]
pub struct Entry<'a> {
    file: &'a JobFile,
    part: Part<'a>,
    /// That of the SQL in it.
    dialect: Dialect,
    pub key: &'a str,
    key_span: Span,
    value: &'a Spanned<DeValue<'a>>,
}

/// A table whose keys are all known.
pub struct Fields<'a> {
    owner: Entry<'a>,
    entries: Vec<Entry<'a>>,
}

impl<'a> Entry<'a> {
    pub fn root(file: &'a JobFile, part: Part<'a>, value: &'a Spanned<DeValue<'a>>) -> Self {
        Self { file, part, dialect: Dialect::default(), key: "", key_span: in_part(part, 0..0), value }
    }

    pub fn in_dialect(self, dialect: Dialect) -> Self {
        Self { dialect, ..self }
    }

    pub fn key_span(&self) -> Span {
        self.key_span.clone()
    }

    pub fn file(&self) -> &'a JobFile {
        self.file
    }

    pub fn value(&self) -> &'a DeValue<'a> {
        self.value.get_ref()
    }

    pub fn span(&self) -> Span {
        in_part(self.part, self.value.span())
    }

    pub fn error(&self, cause: impl Display, remedy: impl Display) -> Error {
        self.file.error(&self.span(), cause, remedy)
    }

    pub fn key_error(&self, cause: impl Display, remedy: impl Display) -> Error {
        self.file.error(&self.key_span, cause, remedy)
    }

    /// The error for a value that is not of the expected `kind`.
    pub fn expected(&self, kind: &str, example: &str) -> Error {
        self.error(format!("`{}` must be {kind}", self.key), format!("write it like `{} = {example}`", self.key))
    }

    /// The entries of a table whose keys the user chooses, in the file's order.
    pub fn entries(&self) -> Result<Vec<Entry<'a>>> {
        let table = self.value().as_table().ok_or_else(|| self.expected("a table", "{ ... }"))?;
        let entry = |(key, value): (&'a Spanned<toml::de::DeString<'a>>, _)| Entry {
            key: key.get_ref(),
            key_span: in_part(self.part, key.span()),
            value,
            ..self.clone()
        };
        Ok(table.iter().map(entry).collect())
    }

    /// The entries of a table with fixed keys. Fails on a key that is not `known`.
    pub fn table(&self, known: &[Key]) -> Result<Fields<'a>> {
        let entries = self.entries()?;
        let known = || known.iter().map(|key| key.name);
        let unknown = entries.iter().filter(|entry| known().all(|name| name != entry.key));
        let error =
            |entry: &Entry| entry.key_error(format!("unknown key `{}`", entry.key), did_you_mean(entry.key, known()));
        Error::all(unknown.map(error).collect())?;
        let fields = Fields { owner: self.clone(), entries };
        fields.read("description", Entry::text)?;
        Ok(fields)
    }

    /// The text of the key `description` in it.
    pub fn description(&self) -> Option<String> {
        let description = self.value().as_table()?.iter().find(|(key, _)| key.get_ref() == "description")?.1;
        Some(description.get_ref().as_str()?.trim().to_owned())
    }

    pub fn text(&self) -> Result<&'a str> {
        self.value().as_str().ok_or_else(|| self.expected("text in quotes", "\"...\""))
    }

    pub fn non_empty_text(&self) -> Result<&'a str> {
        match self.text()? {
            text if text.trim().is_empty() => Err(self.error(format!("`{}` is empty", self.key), "give it a value")),
            text => Ok(text),
        }
    }

    pub fn sql(&self) -> Result<Sql> {
        Ok(Sql { text: self.non_empty_text()?.to_owned(), dialect: self.dialect, span: self.span() })
    }

    /// The SQL of the file that it names.
    pub fn sql_file(&self) -> Result<Sql> {
        let path = self.part.resolve(self.non_empty_text()?);
        let is_named = |part: &Part| part.attached.is_some_and(|file| file.is_sql && file.path == path);
        let part = self.file.parts().find(is_named);
        let part =
            part.ok_or_else(|| self.error(format!("{path} did not come with the job"), "submit it from its files"))?;
        Ok(Sql { text: part.text.to_owned(), dialect: self.dialect, span: in_part(part, 0..part.text.len()) })
    }

    /// Its text, with the values of the variables in it.
    pub fn path(&self) -> Result<String> {
        variables::expand(self.non_empty_text()?, &self.file.attachments().variables).map_err(|name| {
            let cause = format!("the variable `{name}` is not set, or is empty");
            self.error(cause, "set it where you run this command, which on a cluster is not where the job runs")
        })
    }

    pub fn location(&self, base: &Location) -> Result<Location> {
        base.resolve(&self.path()?).map_err(|(cause, remedy)| self.error(cause, remedy))
    }

    /// The same, relative to the file in which it stands.
    pub fn location_beside_file(&self) -> Result<Location> {
        match self.part.resolve(".").as_str() {
            "" => self.location(self.file.folder()),
            own => {
                self.location(&self.file.folder().resolve(own).map_err(|(cause, remedy)| self.error(cause, remedy))?)
            }
        }
    }

    pub fn boolean(&self) -> Result<bool> {
        self.value().as_bool().ok_or_else(|| self.expected("true or false", "true"))
    }

    pub fn integer(&self) -> Option<i64> {
        self.value().as_integer().and_then(|integer| i64::from_str_radix(integer.as_str(), integer.radix()).ok())
    }

    pub fn number(&self) -> Option<f64> {
        let float = self.value().as_float().and_then(|float| float.as_str().parse().ok());
        float.or_else(|| self.integer().map(|integer| integer as f64)).filter(|number: &f64| number.is_finite())
    }

    pub fn percent(&self) -> Result<f64> {
        let percent = self.number().filter(|percent| (0.0..=100.0).contains(percent));
        percent.ok_or_else(|| self.expected("a number from 0 to 100", "5"))
    }

    /// `None` unless it is a list.
    pub fn elements(&self) -> Option<Vec<Entry<'a>>> {
        Some(self.value().as_array()?.iter().map(|value| Entry { value, ..self.clone() }).collect())
    }

    /// The items of a list of texts. A lone text counts as a list of one.
    pub fn items(&self) -> Result<Vec<Entry<'a>>> {
        let items = self.elements().unwrap_or_else(|| vec![self.clone()]);
        match items.iter().find(|item| !item.value().is_str()) {
            Some(item) => Err(item.expected("a list of texts", "[\"a\", \"b\"]")),
            None => Ok(items),
        }
    }

    pub fn texts(&self) -> Result<Vec<String>> {
        self.items()?.iter().map(|item| Ok(item.text()?.to_owned())).collect()
    }

    /// The items of a list of names, which must be distinct and not empty.
    pub fn names(&self) -> Result<Vec<Entry<'a>>> {
        let items = self.items()?;
        let mut seen = std::collections::HashSet::new();
        for item in &items {
            let name = item.non_empty_text()?;
            if !seen.insert(name) {
                return Err(item.error(format!("`{name}` is listed twice"), "remove one of them"));
            }
        }
        Ok(items)
    }

    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        let text = self.text()?;
        choices.iter().find(|(name, _)| *name == text).map(|(_, value)| *value).ok_or_else(|| {
            let names = choices.iter().map(|(name, _)| *name);
            self.error(format!("unknown value `{text}` for `{}`", self.key), did_you_mean(text, names))
        })
    }
}

impl<'a> Fields<'a> {
    pub fn get(&self, key: &str) -> Option<&Entry<'a>> {
        self.entries.iter().find(|entry| entry.key == key)
    }

    pub fn require(&self, key: &str, example: &str) -> Result<&Entry<'a>> {
        self.get(key).ok_or_else(|| {
            let owner = match self.owner.key {
                "" => "the job".into(),
                key => format!("`{key}`"),
            };
            self.owner.key_error(format!("{owner} has no `{key}`"), format!("add `{example}`"))
        })
    }

    /// Applies `read` to the entry of `key`, if there is one.
    pub fn read<T>(&self, key: &str, read: impl FnOnce(&Entry<'a>) -> Result<T>) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    pub fn entries_of(&self, key: &str) -> Result<Vec<Entry<'a>>> {
        Ok(self.read(key, Entry::entries)?.unwrap_or_default())
    }
}
