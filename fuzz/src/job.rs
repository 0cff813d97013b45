//! Stands in for a job's source, with the one that every target reads.

use std::sync::LazyLock;

#[derive(Debug, Clone, Copy)]
pub enum DecimalMark {
    Point,
    Comma,
}

#[derive(PartialEq)]
pub enum ColumnType {
    Text,
}

pub struct Column {
    pub name: String,
    pub from: Vec<String>,
    pub kind: ColumnType,
    pub optional: bool,
}

pub struct Source {
    pub name: String,
    pub columns: Vec<Column>,
    pub encoding: Option<String>,
    pub delimiter: Option<u8>,
}

pub static SOURCE: LazyLock<Source> = LazyLock::new(|| {
    let column =
        |name: &str| Column { name: name.into(), from: vec![name.into()], kind: ColumnType::Text, optional: true };
    Source {
        name: "s".into(),
        columns: ["id", "name", "maker.name"].map(column).into(),
        encoding: None,
        delimiter: None,
    }
});
