//! SQL in a job file, and the mapping from offsets in the SQL to offsets in the file.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{JobFile, Span};

/// SQL as the job file gives it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Sql {
    pub text: String,
    /// Left out unless it is set, so that the digests of rules stay as they were stored.
    #[serde(default, skip_serializing_if = "Dialect::is_default")]
    pub dialect: Dialect,
    /// The span of the TOML string, with its quotes; or of a whole file of SQL.
    #[serde(skip)]
    pub span: Span,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Dialect {
    #[default]
    DataFusion,
    Spark,
}

impl Dialect {
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

impl Sql {
    /// SQL that Thresher has written, in the place of what stands at `span`.
    pub fn generated(text: String, span: Span) -> Self {
        Self { text, dialect: Dialect::default(), span }
    }

    /// What a digest of rules has for it.
    pub fn identity(&self) -> String {
        match self.dialect {
            Dialect::DataFusion => self.text.clone(),
            Dialect::Spark => format!("spark\0{}", self.text),
        }
    }

    /// Maps a range of `text` to its span in the file, where the string also has quotes and escapes.
    pub fn span_in_file(&self, file: &JobFile, bytes: Range<usize>) -> Span {
        let part = file.part_at(self.span.start);
        if part.attached.is_some_and(|file| file.is_sql) {
            return part.offset + bytes.start..part.offset + bytes.end;
        }
        let literal = part.text.get(self.span.start - part.offset..self.span.end - part.offset).unwrap_or_default();
        let at = |offset| self.span.start + literal.len() - self.literal_from(literal, offset).len();
        at(bytes.start)..at(bytes.end)
    }

    /// The rest of the TOML string `literal`, from the character that is at `offset` in `text`.
    fn literal_from<'a>(&self, literal: &'a str, offset: usize) -> &'a str {
        let has_escapes = literal.starts_with('"');
        let mut rest = match literal.strip_prefix("\"\"\"").or_else(|| literal.strip_prefix("'''")) {
            Some(lines) => lines.strip_prefix('\n').unwrap_or(lines),
            None => literal.get(1..).unwrap_or_default(),
        };
        let mut before = self.text[..self.text.floor_char_boundary(offset)].chars();
        loop {
            // A backslash at the end of a line swallows the white space after it.
            while let Some(after) =
                rest.strip_prefix('\\').filter(|after| has_escapes && after.starts_with(char::is_whitespace))
            {
                rest = after.trim_start();
            }
            let Some(c) = before.next() else { return rest };
            let width = match rest.as_bytes() {
                [b'\\', b'U', ..] if has_escapes => 10,
                [b'\\', b'u', ..] if has_escapes => 6,
                [b'\\', b'x', ..] if has_escapes => 4,
                [b'\\', ..] if has_escapes => 2,
                _ => c.len_utf8(),
            };
            rest = rest.get(width..).unwrap_or_default();
        }
    }
}
