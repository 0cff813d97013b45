//! Every key of the job file. The parser refuses any other, and the JSON Schema is made from these.

use thresher_base::parse::number::DecimalMark;

use super::{Case, ColumnType, FileFormat, Keep, OnFail};

pub struct Key {
    pub name: &'static str,
    pub form: Form,
    pub about: &'static str,
    pub required: bool,
}

/// What a value may look like.
pub enum Form {
    Text,
    /// A text, or a list of them.
    Texts,
    Flag,
    Integer(i64, i64),
    Percent,
    /// A text, a number, a flag or a date.
    Scalar,
    Choice(fn() -> Vec<&'static str>),
    Pattern(&'static str),
    Table(&'static [Key]),
    /// A table whose keys the user chooses.
    Named(&'static Form),
    Either(&'static [Form]),
}

const fn key(name: &'static str, form: Form, about: &'static str) -> Key {
    Key { name, form, about, required: false }
}

const fn required(name: &'static str, form: Form, about: &'static str) -> Key {
    Key { name, form, about, required: true }
}

fn words<T>(choices: &[(&'static str, T)]) -> Vec<&'static str> {
    choices.iter().map(|(word, _)| *word).collect()
}

pub const PLAIN_TYPES: &[(&str, ColumnType)] = &[
    ("text", ColumnType::Text),
    ("int", ColumnType::Int),
    ("double", ColumnType::Double),
    ("bool", ColumnType::Bool),
    ("date", ColumnType::Date),
    ("timestamp", ColumnType::Timestamp),
    ("duration", ColumnType::Duration),
];
pub const FORMATS: &[(&str, FileFormat)] = &[
    ("parquet", FileFormat::Parquet),
    ("json", FileFormat::Json),
    ("jsonl", FileFormat::Jsonl),
    ("ndjson", FileFormat::Jsonl),
    ("csv", FileFormat::Csv),
    ("tsv", FileFormat::Tsv),
];
pub const KEEPS: &[(&str, Keep)] = &[("first", Keep::First), ("last", Keep::Last), ("none", Keep::None)];
pub const MARKS: &[(&str, DecimalMark)] = &[(".", DecimalMark::Point), (",", DecimalMark::Comma)];
pub const CASES: &[(&str, Case)] = &[("lower", Case::Lower), ("upper", Case::Upper)];
pub const ON_FAIL: &[(&str, OnFail)] = &[("reject", OnFail::Reject), ("warn", OnFail::Warn), ("fail", OnFail::Fail)];
/// Whether the row stays.
pub const ON_INVALID: &[(&str, bool)] = &[("reject", false), ("warn", true)];

pub const JOB: &[Key] = &[
    required("name", Form::Text, "The job's identity, in reports and in its output."),
    key("input", Form::Text, "A path relative to this file, or an s3:// URL. --input replaces it."),
    key("output", Form::Text, "A path relative to this file, or an s3:// URL. --output replaces it."),
    key("params", Form::Named(&Form::Scalar), "Typed values that SQL names as $name, and that --set replaces."),
    required("sources", Form::Named(&Form::Table(SOURCE)), "The input, by name. Every row of a source is judged."),
    key("tables", Form::Named(&Form::Table(TABLE)), "The results, by name: each is one query."),
    key("alert", Form::Table(ALERT), "Who is told when a run fails or a gate stops it."),
];

pub const SOURCE: &[Key] = &[
    key("path", Form::Text, "A file or folder, relative to `input` or absolute. The source's name by default."),
    key("kafka", Form::Table(KAFKA), "A topic that each run first drains into `path`."),
    key("partition_by", Form::Texts, "Columns whose values come from name=value folders, or else from the files."),
    key("partition_by_date", Form::Texts, "Three int columns for the year, month and day of date folders."),
    key("key", Form::Texts, "The columns that are unique together. They include the partition columns."),
    key("keep", Form::Choice(|| words(KEEPS)), "Which of several rows with one key stays. The first by default."),
    key("max_rejected_percent", Form::Percent, "The gate: more rejected rows in a partition stop the run."),
    key("missing", Form::Texts, "Further texts that mean no value."),
    key("format", Form::Choice(|| words(FORMATS)), "The files' format, instead of what is detected."),
    key("encoding", Form::Text, "The files' encoding, such as windows-1252, instead of what is detected."),
    key("delimiter", Form::Text, "The character between CSV cells, instead of what is detected."),
    key("decimal", Form::Choice(|| words(MARKS)), "The decimal mark in text, instead of what is detected."),
    required("columns", Form::Named(&Form::Either(&[TYPE, Form::Table(COLUMN)])), "Each column's type and options."),
    key("checks", Form::Named(&Form::Either(&[Form::Text, Form::Table(CHECK)])), "What every row must pass, by name."),
];

const TYPE: Form =
    Form::Either(&[Form::Choice(|| words(PLAIN_TYPES)), Form::Pattern(r"^decimal\s*\(\s*\d+\s*,\s*\d+\s*\)\s*$")]);

pub const COLUMN: &[Key] = &[
    required("type", TYPE, "text, int, double, decimal(p,s), bool, date, timestamp or duration."),
    key("optional", Form::Flag, "Whether a row may have no value here."),
    key("from", Form::Texts, "Names or dotted JSON paths in the input. The first that is present wins."),
    key("case", Form::Choice(|| words(CASES)), "The letter case that text is given."),
    key("digits", Form::Integer(1, 38), "Makes text a zero-padded code of this many digits."),
    key("format", Form::Text, "How dates are written, in strftime codes such as %d/%m/%Y."),
    key(
        "on_invalid",
        Form::Choice(|| words(ON_INVALID)),
        "With warn, a value of another type is null and the row stays.",
    ),
];

pub const CHECK: &[Key] = &[
    key("expect", Form::Text, "A SQL condition. A row fails if it is false; null passes."),
    key("references", Form::Text, "A source that must have an accepted row with the same `on` values."),
    key("on", Form::Texts, "The columns that `references` compares."),
    key("on_fail", Form::Choice(|| words(ON_FAIL)), "Whether a failing row is rejected, is warned, or stops the run."),
];

pub const KAFKA: &[Key] = &[
    required("brokers", Form::Texts, "Each as host:port."),
    required("topic", Form::Text, "The topic's name."),
    key("generation", Form::Integer(1, 999), "Raise it once the topic was deleted and made anew."),
];

pub const TABLE: &[Key] = &[
    required("sql", Form::Text, "One query over sources and other tables."),
    key("partition_by", Form::Texts, "Columns of the query that become name=value folders."),
    key("file", Form::Text, "Writes one .csv, .json, .jsonl or .parquet file instead of a folder."),
    key("delta_encoding", Form::Flag, "Allows Parquet's delta encodings: smaller files, which not every reader reads."),
];

pub const ALERT: &[Key] = &[required("webhook_env", Form::Text, "The variable that holds the webhook's URL.")];
