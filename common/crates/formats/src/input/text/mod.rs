//! What JSON and CSV share: a text's form, its cuts, and the framing of its records.
//!
//! Framing has no memory: where a record ends depends only on the bytes around it. Two readers that
//! stand at the same byte therefore agree from there on, which is what makes a cut verifiable.

mod block;
mod decode;
mod marks;
mod reader;
mod window;

use std::ops::Range;

use serde::{Deserialize, Serialize};

pub use self::block::{BLOCK, Block, as_text, through_first};
pub use self::decode::{Compression, Text};
pub use self::marks::Marks;
pub use self::reader::{TextFindings, TextReader};
pub use self::window::{Limit, Scrap, Window};

use super::json::Layout;
use super::{Sink, csv, json};
use thresher_base::Result;
use thresher_storage::Reader;

/// About how much larger text is than its compressed file.
const EXPANSION: u64 = 5;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TextForm {
    pub text: Text,
    pub newline: u8,
    pub syntax: Syntax,
    /// How often the file's cuts were moved.
    pub mendings: u8,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Syntax {
    Json(Layout),
    Csv(csv::Dialect),
}

/// What comes next in a text.
pub enum Frame {
    /// No record. The window has moved past it.
    Blank,
    /// A record of `length` bytes at the start of the window. What follows it starts at `stride`, after this many
    /// newlines if they are known.
    Sound { length: usize, stride: usize, newlines: Option<usize> },
    /// A record that cannot be parsed. The window has moved past it.
    Broken(Scrap),
}

/// Finds the records of one syntax, and the values in them.
pub trait Parser: Send {
    /// Moves past what lies between records.
    fn skip_gap(&mut self, _window: &mut Window) -> Result<()> {
        Ok(())
    }

    /// Frames the next record. One that is not `wanted` may be called sound without a look inside.
    fn frame(&mut self, window: &mut Window, wanted: bool) -> Result<Frame>;

    /// Finds the values of a sound record again, after decoding has moved them.
    fn locate(&mut self, record: &str);

    /// Adds one value to each sink, from the record that was last framed or located.
    fn push(&mut self, record: &str, sinks: &mut [Sink]);

    fn finish(&mut self, _window: &Window, _findings: &mut TextFindings) {}
}

impl TextForm {
    pub fn new(text: Text, newline: u8, syntax: Syntax) -> Self {
        Self { text, newline, syntax, mendings: 0 }
    }

    pub fn delimiter(&self) -> Option<u8> {
        match &self.syntax {
            Syntax::Csv(dialect) => Some(dialect.delimiter),
            Syntax::Json(_) => None,
        }
    }

    /// The lines above the first piece.
    pub fn lines_before(&self) -> u64 {
        match &self.syntax {
            Syntax::Csv(dialect) => dialect.lines_before,
            Syntax::Json(_) => 0,
        }
    }

    /// Whether `_row` counts records, because they all are on one line.
    pub fn counts_records(&self) -> bool {
        matches!(&self.syntax, Syntax::Json(Layout::Stream(stream)) if stream.one_line)
    }

    /// Ranges from `start` on with their weights, cut where a record most likely starts.
    pub fn cut(&self, reader: &Reader, mut start: u64, target: u64) -> Result<Vec<(Range<u64>, u64)>> {
        let Some(end) = self.text.seekable_length(reader) else {
            let scale = if self.text.compression.is_some() { EXPANSION } else { 1 };
            return Ok(vec![(start..u64::MAX, reader.size().saturating_mul(scale))]);
        };
        let mut ranges = Vec::new();
        let step = (end - start).div_ceil((end - start).div_ceil(target).max(1)).max(1);
        while start + step < end {
            let mut window = self.text.window(reader, start + step, self.newline)?;
            match &self.syntax {
                Syntax::Json(Layout::Lines) => window.seek_line_start()?,
                Syntax::Json(Layout::Stream(stream)) => json::seek_record(&mut window, stream)?,
                Syntax::Csv(dialect) => csv::seek_record(&mut window, dialect)?,
            }
            if window.offset() >= end {
                break;
            }
            ranges.push((start..window.offset(), window.offset() - start));
            start = window.offset();
        }
        ranges.push((start..end, (end - start).max(1)));
        Ok(ranges)
    }
}
