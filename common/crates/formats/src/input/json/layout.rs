//! Detects whether a text is JSON, and how its records are laid out.

use thresher_base::Result;

use super::{Layout, StreamLayout, stream};
use crate::input::text::{Frame, Window};
use crate::json::scan;

/// The layout is detected from this many records, or from fewer that fill `SAMPLE_BYTES`.
const SAMPLE_RECORDS: usize = 100;
const SAMPLE_BYTES: u64 = 1 << 20;

/// Whether the text starts with an object, or with an array of them.
pub fn starts_with_records(text: &[u8]) -> bool {
    let after = |at: usize| text.get(scan::skip_space(text, at));
    match text.first() {
        Some(b'{') => matches!(after(1), Some(b'"' | b'}')),
        Some(b'[') => {
            after(1) == Some(&b'{') || text.trim_ascii_end().ends_with(b"]") && scan::value(text, 0, 0).is_ok()
        }
        _ => false,
    }
}

/// Whether at least half of the first lines start as objects do.
pub fn looks_like_json_lines(sample: &[u8], newline: u8) -> bool {
    let lines = sample.split(|byte| *byte == newline).map(<[u8]>::trim_ascii).filter(|line| !line.is_empty());
    let objects: Vec<bool> = lines.take(20).map(|line| line.starts_with(b"{\"")).collect();
    objects.contains(&true) && objects.iter().filter(|is_object| **is_object).count() * 2 >= objects.len()
}

/// Frames the first records with no layout presumed, and lets the well-formed ones vote.
pub fn detect_layout(mut window: Window) -> Result<Layout> {
    let newline = window.newline();
    let start = window.peek(4096)?.trim_ascii();
    let first_line = start.split(|byte| *byte == newline).next().unwrap_or_default().trim_ascii_end();
    let (array, starts_open) = (start.starts_with(b"["), matches!(first_line, b"[" | b"{" | b"[{"));

    let unknown = StreamLayout { array, ..StreamLayout::default() };
    // `alone` counts the lines that hold one record and nothing else, and `shared` the other lines on which a record
    // starts.
    let (mut alone, mut shared, mut spans_lines) = (0, 0, false);
    let (mut indents, mut last_voting_line, mut line) = (Vec::new(), None, 0);
    for _ in 0..SAMPLE_RECORDS {
        stream::skip_gap(&mut window)?;
        if window.is_at_end()? || window.offset() > SAMPLE_BYTES && indents.len() > 2 {
            break;
        }
        line = window.line();
        let Frame::WellFormed { length, stride, .. } = stream::frame(&mut window, &unknown, None, &mut false)? else {
            continue;
        };
        let (record, after) = window.rest().split_at(length);
        let before = window.behind().trim_ascii_end();
        let starts_line = before.is_empty() || window.behind()[before.len()..].contains(&newline);
        let ends_line = after.iter().take(64).take_while(|byte| **byte != newline).all(u8::is_ascii_whitespace);
        spans_lines |= record.contains(&newline);
        if last_voting_line.replace(line) != Some(line) {
            // Outside an array, a comma before the record is just the end of a truncated line.
            let separated = array && (before.ends_with(b",") || before.ends_with(b"["));
            if starts_line && ends_line && !separated {
                alone += 1;
            } else {
                shared += 1;
            }
        }
        indents.push(stream::line_indent(window.behind(), newline).or((line == 0 && spans_lines).then_some(0)));
        window.advance(stride);
    }
    let lines = if alone + shared == 0 { !array && !starts_open } else { alone >= shared && !spans_lines };
    if lines {
        return Ok(Layout::Lines);
    }
    Ok(Layout::Stream(StreamLayout { array, indent: common_indent(&indents), one_line: line == 0 && !spans_lines }))
}

/// The indentation that most records have. The first record may share its line with the array's bracket, so it counts
/// only if it is the only one.
fn common_indent(indents: &[Option<usize>]) -> Option<usize> {
    let later = indents.get(1..).filter(|later| !later.is_empty()).unwrap_or(indents);
    let mut known: Vec<usize> = later.iter().flatten().copied().collect();
    known.sort_unstable();
    let median = *known.get(known.len() / 2)?;
    (known.partition_point(|indent| *indent <= median) * 4 >= later.len() * 3).then_some(median)
}
