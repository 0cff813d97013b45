//! SQL in a job file, and the mapping from offsets in the SQL to offsets in the file.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{JobFile, Span};

/// SQL as the job file gives it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Sql {
    pub text: String,
    /// The span of the TOML string, with its quotes.
    #[serde(skip)]
    pub span: Span,
}

impl Sql {
    /// Maps a range of `text` to its span in the file, where the string also has quotes and escapes.
    pub fn span_in_file(&self, file: &JobFile, bytes: Range<usize>) -> Span {
        let literal = file.text().get(self.span.clone()).unwrap_or_default();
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
