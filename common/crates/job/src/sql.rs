//! SQL in a job file, and the way back from a place in it to a place in the file.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{JobFile, Span};

/// SQL as the job file gives it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Sql {
    pub text: String,
    /// Of the TOML string, with its quotes.
    #[serde(skip)]
    pub span: Span,
}

impl Sql {
    /// Where some bytes of `text` stand in the file, which has quotes and escapes that `text` has not.
    pub fn place(&self, file: &JobFile, bytes: Range<usize>) -> Span {
        let written = file.text().get(self.span.clone()).unwrap_or_default();
        let at = |offset| self.span.start + written.len() - self.written_from(written, offset).len();
        at(bytes.start)..at(bytes.end)
    }

    fn written_from<'a>(&self, written: &'a str, offset: usize) -> &'a str {
        let escapes = written.starts_with('"');
        let mut rest = match written.strip_prefix("\"\"\"").or_else(|| written.strip_prefix("'''")) {
            Some(lines) => lines.strip_prefix('\n').unwrap_or(lines),
            None => written.get(1..).unwrap_or_default(),
        };
        let mut before = self.text[..self.text.floor_char_boundary(offset)].chars();
        loop {
            // A backslash at the end of a line swallows the white space after it.
            while let Some(after) =
                rest.strip_prefix('\\').filter(|after| escapes && after.starts_with(char::is_whitespace))
            {
                rest = after.trim_start();
            }
            let Some(c) = before.next() else { return rest };
            let width = match rest.as_bytes() {
                [b'\\', b'U', ..] if escapes => 10,
                [b'\\', b'u', ..] if escapes => 6,
                [b'\\', b'x', ..] if escapes => 4,
                [b'\\', ..] if escapes => 2,
                _ => c.len_utf8(),
            };
            rest = rest.get(width..).unwrap_or_default();
        }
    }
}
