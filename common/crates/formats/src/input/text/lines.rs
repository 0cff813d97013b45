//! The lines of a text that are no records, and the records that look wrong although they can be parsed.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};
use thresher_base::Result;
use thresher_base::wording::counted;
use thresher_storage::Reader;

use super::{StoredText, Window};

/// How much of the end of a text is searched for its footer first.
const TAIL_BYTES: u64 = 256 << 10;
const EXCERPT_BYTES: usize = 4 << 10;

/// Why a line is neither a header nor a row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Skipped {
    AboveHeader,
    Blank,
    Comment,
    RepeatedHeader,
    Footer,
}

impl Skipped {
    pub fn description(self) -> &'static str {
        match self {
            Self::AboveHeader => "above a header",
            Self::Blank => "blank",
            Self::Comment => "of comments",
            Self::RepeatedHeader => "with a repeated header",
            Self::Footer => "in a footer",
        }
    }
}

pub type SkippedLines = BTreeMap<Skipped, u64>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Irregularity {
    ChangedHeader,
    /// A quoted cell spans lines that each have the cells of a row, with numbers in the same columns.
    SwallowedRows,
    /// The same, with no number to confirm it.
    SwallowedLines,
    NoRecords,
    ShortRow,
    LongRow,
    TotalRow,
    JsonInString,
}

/// How often each irregularity was seen, and the line of the first.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Occurrences(pub BTreeMap<Irregularity, (u64, u64)>);

impl Occurrences {
    /// Notes one at the window's position.
    #[cold]
    pub fn note(&mut self, irregularity: Irregularity, window: &mut Window) {
        self.0.entry(irregularity).or_insert_with(|| (0, window.line())).0 += 1;
    }
}

impl Irregularity {
    /// Whether the rows would be wrong, so that the run must fail.
    pub fn is_fatal(self) -> bool {
        matches!(self, Self::ChangedHeader | Self::SwallowedRows | Self::NoRecords)
    }

    /// The cause and the remedy.
    pub fn describe(self, count: u64, line: u64) -> (String, &'static str) {
        let rows = format!("{} from line {line} on", counted(count, "row"));
        match self {
            Self::ChangedHeader => (
                format!(
                    "line {line} is another header, with other columns or in another order, as in exports that were joined"
                ),
                "split the file there; the files of a source may each have their own header",
            ),
            Self::SwallowedRows | Self::SwallowedLines => (
                format!(
                    "a quote in line {line} is closed only in a later line, though each of those lines looks like a row"
                ),
                "set the source's `quote = \"none\"` if quotes are ordinary text, or `quote = '\"'` if the cell does span lines",
            ),
            Self::NoRecords => (
                format!("{} in it without an array at the path that `records` gives", counted(count, "object")),
                "correct `records`, or fetch the file again if it holds an error's answer",
            ),
            Self::ShortRow => (
                format!(
                    "fewer cells than the header in {rows}; the last columns are null, so a cell that was left out shifts values"
                ),
                "if they are no rows, set the source's `skip_footer` or `comment`",
            ),
            Self::LongRow => (
                format!("more cells than the header in {rows}, as when a value has the delimiter and no quotes"),
                "correct the file, or set the source's `delimiter` or `quote`",
            ),
            Self::TotalRow => (
                format!("a label such as `Total` in {rows}, which would count twice in a sum"),
                "set the source's `skip_footer`, or reject such rows with a check",
            ),
            Self::JsonInString => (
                format!("{rows} rejected as malformed: each is a string that holds JSON, and not an object"),
                "it was encoded twice; decode it once, as `jq -r .` does",
            ),
        }
    }
}

/// The last `count` lines from `start` on that `is_counted`, each with its offset and its first bytes.
pub fn last_lines(
    (stored, reader, newline): (&StoredText, &Reader, u8),
    start: u64,
    count: usize,
    is_counted: impl Fn(&[u8]) -> bool,
) -> Result<Vec<(u64, Vec<u8>)>> {
    let tail = stored.seekable_length(reader).map_or(0, |length| length.saturating_sub(TAIL_BYTES));
    let mut lines = VecDeque::new();
    for from in [tail, start].into_iter().filter(|from| *from >= start) {
        let mut window = stored.window(reader, from, newline)?;
        if from > start {
            window.seek_line_start()?;
        }
        lines.clear();
        while !window.is_at_end()? {
            let (offset, mut line) = (window.offset(), window.consume_malformed_line(None)?.bytes);
            if is_counted(&line) {
                line.truncate(EXCERPT_BYTES);
                lines.push_back((offset, line));
                lines.drain(..lines.len().saturating_sub(count));
            }
        }
        if lines.len() == count || from == start {
            break;
        }
    }
    Ok(lines.into())
}
