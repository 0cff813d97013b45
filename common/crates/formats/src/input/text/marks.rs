//! Where some of a piece's records start, so that reading it again for a few records need not frame them all.

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Mark {
    /// Counted from the piece's start, like `line`.
    pub record: u64,
    pub line: u64,
    pub offset: u64,
}

/// In ascending order.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Marks(Vec<Mark>);

impl Marks {
    pub fn push(&mut self, mark: Mark) {
        self.0.push(mark);
    }

    /// The last mark that is not past this record.
    pub fn before(&self, record: u64) -> Option<Mark> {
        self.0[..self.0.partition_point(|mark| mark.record <= record)].last().copied()
    }

    /// Each mark as three small numbers: its distances from the one before.
    pub fn steps(&self) -> impl Iterator<Item = [u64; 3]> {
        let mut last = Mark::default();
        self.0.iter().map(move |&mark| {
            let last = std::mem::replace(&mut last, mark);
            [mark.record - last.record, mark.line - last.line, mark.offset - last.offset]
        })
    }

    pub fn push_step(&mut self, [records, lines, bytes]: [u64; 3]) {
        let Mark { record, line, offset } = self.0.last().copied().unwrap_or_default();
        self.push(Mark { record: record + records, line: line + lines, offset: offset + bytes });
    }
}
