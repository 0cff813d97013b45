//! The engine's readers of text, around columns that only keep what they are given.

#[allow(dead_code)]
#[path = "../../common/src/input/csv/mod.rs"]
pub mod csv;
#[allow(dead_code, unused_imports)]
#[path = "../../common/src/input/json/mod.rs"]
pub mod json;
#[path = "../../common/src/input/names.rs"]
mod names;
#[allow(dead_code, unused_imports)]
#[path = "../../common/src/input/text/mod.rs"]
pub mod text;

use self::names::folded;
use self::text::TextFindings;
use crate::job::{Column, SOURCE};

// Far below the engine's, so that short inputs pass them.
pub const MAX_RECORD_BYTES: usize = 1100;
pub const MAX_DEPTH: usize = 16;
const MAX_COLUMNS: usize = 50;
const BATCH_BYTES: usize = 500;

fn batch_rows(_columns: usize) -> usize {
    7
}

#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Null,
    Invalid,
    Text(String),
    Number(String),
}

#[derive(Default)]
pub struct Builder(Vec<Value>);

impl Builder {
    fn column(&self) -> &Column {
        &SOURCE.columns[0]
    }

    fn push_null(&mut self) {
        self.0.push(Value::Null);
    }

    fn push_invalid(&mut self) {
        self.0.push(Value::Invalid);
    }

    fn push_text(&mut self, text: &str) {
        self.0.push(Value::Text(text.into()));
    }

    fn push_number(&mut self, plain: &str) {
        self.0.push(Value::Number(plain.into()));
    }

    fn finish(&mut self) -> Vec<Value> {
        std::mem::take(&mut self.0)
    }

    fn take_evidence(&mut self) {}
}

#[derive(Default)]
pub struct Sink {
    column: usize,
    given: bool,
    ignores_text: bool,
    only_presence: bool,
    builder: Builder,
}

pub fn sinks() -> Vec<Sink> {
    (0..SOURCE.columns.len()).map(|column| Sink { column, ..Sink::default() }).collect()
}

pub struct Batch {
    pub rows: usize,
    pub columns: Vec<Option<Vec<Value>>>,
    pub malformed: Vec<u32>,
    pub origins: Vec<Origin>,
}

pub struct Origin {
    pub line: u64,
    pub raw: String,
}

#[expect(dead_code, reason = "no target reads the report's notes")]
pub struct Notes {
    undeclared: Vec<String>,
    warnings: Vec<String>,
}

pub struct Findings(pub TextFindings);

impl Findings {
    fn new(_rows: u64, _evidence: impl Iterator, text: Option<TextFindings>) -> Self {
        Self(text.unwrap())
    }
}
