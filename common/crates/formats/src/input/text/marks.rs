//! A sparse index of a file range: where some of its records start. A later read of a few records seeks to the nearest
//! mark, and need not frame all the records before it.

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Mark {
    /// The record's index, counted from the start of the range, as `line` is.
    pub record: u64,
    pub line: u64,
    pub offset: u64,
}

/// The marks of one range, in ascending order.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Marks(Vec<Mark>);

impl Marks {
    pub fn push(&mut self, mark: Mark) {
        self.0.push(mark);
    }

    /// The last mark at or before this record.
    pub fn before(&self, record: u64) -> Option<Mark> {
        self.0[..self.0.partition_point(|mark| mark.record <= record)].last().copied()
    }

    /// Delta-encodes the marks: each becomes its distance from the previous one in records, lines and bytes.
    pub fn deltas(&self) -> impl Iterator<Item = [u64; 3]> {
        let mut last = Mark::default();
        self.0.iter().map(move |&mark| {
            let last = std::mem::replace(&mut last, mark);
            [mark.record - last.record, mark.line - last.line, mark.offset - last.offset]
        })
    }

    /// Appends a mark from its delta encoding.
    pub fn push_delta(&mut self, [records, lines, bytes]: [u64; 3]) {
        let Mark { record, line, offset } = self.0.last().copied().unwrap_or_default();
        self.push(Mark { record: record + records, line: line + lines, offset: offset + bytes });
    }
}
