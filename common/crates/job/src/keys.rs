//! Every key of the job file. The parser refuses any other, and the JSON Schema is made from these.

use thresher_base::parse::number::DecimalMark;

use super::{Case, ColumnType, FileFormat, History, Keep, OnFail, OnRewrite};

pub struct Key {
    pub name: &'static str,
    pub value_type: ValueType,
    pub description: &'static str,
    pub required: bool,
}

/// The type of a key's value.
pub enum ValueType {
    Text,
    /// A text, or a list of them.
    Texts,
    Boolean,
    Integer(i64, i64),
    Percent,
    /// A text, a number, a boolean or a date.
    Scalar,
    Choice(fn() -> Vec<&'static str>),
    Pattern(&'static str),
    Table(&'static [Key]),
    /// A table whose keys the user chooses.
    Map(&'static ValueType),
    AnyOf(&'static [ValueType]),
}

const fn key(name: &'static str, value_type: ValueType, description: &'static str) -> Key {
    Key { name, value_type, description, required: false }
}

const fn required(name: &'static str, value_type: ValueType, description: &'static str) -> Key {
    Key { name, value_type, description, required: true }
}

fn choice_names<T>(choices: &[(&'static str, T)]) -> Vec<&'static str> {
    choices.iter().map(|(choice_name, _)| *choice_name).collect()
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
pub const KEEP_POLICIES: &[(&str, Keep)] = &[("first", Keep::First), ("last", Keep::Last), ("none", Keep::None)];
pub const DECIMAL_MARKS: &[(&str, DecimalMark)] = &[(".", DecimalMark::Point), (",", DecimalMark::Comma)];
pub const CASES: &[(&str, Case)] = &[("lower", Case::Lower), ("upper", Case::Upper)];
pub const ON_FAIL: &[(&str, OnFail)] = &[("reject", OnFail::Reject), ("warn", OnFail::Warn), ("fail", OnFail::Fail)];
pub const HISTORY_MODES: &[(&str, History)] =
    &[("auto", History::Auto), ("keep", History::Keep), ("mirror", History::Mirror)];
pub const ON_REWRITE: &[(&str, OnRewrite)] = &[("replace", OnRewrite::Replace), ("add", OnRewrite::Add)];
/// `true` keeps the row, with a warning.
pub const ON_INVALID: &[(&str, bool)] = &[("reject", false), ("warn", true)];

pub const JOB: &[Key] = &[
    required("name", ValueType::Text, "The job's identity, in reports and in its output."),
    key("input", ValueType::Text, "A path relative to this file, or an s3:// URL. --input replaces it."),
    key("output", ValueType::Text, "A path relative to this file, or an s3:// URL. --output replaces it."),
    key(
        "keep_commits",
        ValueType::Integer(1, 100),
        "How many commits `rollback` can restore, the current one included.",
    ),
    key("params", ValueType::Map(&ValueType::Scalar), "Typed values that SQL names as $name, and that --set replaces."),
    required(
        "sources",
        ValueType::Map(&ValueType::Table(SOURCE)),
        "The input, by name. Every row of a source is judged.",
    ),
    key("tables", ValueType::Map(&ValueType::Table(TABLE)), "The results, by name: each is one query."),
    key("alert", ValueType::Table(ALERT), "Who is told when a run fails or a gate stops it."),
];

pub const SOURCE: &[Key] = &[
    key("path", ValueType::Text, "A file or folder, relative to `input` or absolute. The source's name by default."),
    key("kafka", ValueType::Table(KAFKA), "A topic that each run first drains into `path`."),
    key("partition_by", ValueType::Texts, "Columns whose values come from name=value folders, or else from the files."),
    key("partition_by_date", ValueType::Texts, "Three int columns for the year, month and day of date folders."),
    key("key", ValueType::Texts, "The columns that are unique together. They include the partition columns."),
    key(
        "keep",
        ValueType::Choice(|| choice_names(KEEP_POLICIES)),
        "Which of several rows with one key stays. The first by default.",
    ),
    key("max_rejected_percent", ValueType::Percent, "The gate: more rejected rows in a partition stop the run."),
    key(
        "history",
        ValueType::Choice(|| choice_names(HISTORY_MODES)),
        "Whether rows outlive their files: stored where tables need them, always stored, or deleted with them.",
    ),
    key(
        "on_rewrite",
        ValueType::Choice(|| choice_names(ON_REWRITE)),
        "What it means when a stored partition loses files and gains others.",
    ),
    key("ready", ValueType::Text, "A folder waits until it holds a file of this name, such as _SUCCESS."),
    key("allow_empty", ValueType::Boolean, "Whether the source may be without files or accepted rows."),
    key(
        "retain",
        ValueType::Pattern(r"^P(\d+Y)?(\d+M)?(\d+W)?(\d+D)?$"),
        "Each run prunes the days that are older than this, such as P90D.",
    ),
    key("missing", ValueType::Texts, "Further texts that mean no value."),
    key("format", ValueType::Choice(|| choice_names(FORMATS)), "The files' format, instead of what is detected."),
    key("encoding", ValueType::Text, "The files' encoding, such as windows-1252, instead of what is detected."),
    key("delimiter", ValueType::Text, "The character between CSV cells, instead of what is detected."),
    key(
        "decimal",
        ValueType::Choice(|| choice_names(DECIMAL_MARKS)),
        "The decimal mark in text, instead of what is detected.",
    ),
    required(
        "columns",
        ValueType::Map(&ValueType::AnyOf(&[TYPE, ValueType::Table(COLUMN)])),
        "Each column's type and options.",
    ),
    key(
        "checks",
        ValueType::Map(&ValueType::AnyOf(&[ValueType::Text, ValueType::Table(CHECK)])),
        "What every row must pass, by name.",
    ),
];

const TYPE: ValueType = ValueType::AnyOf(&[
    ValueType::Choice(|| choice_names(PLAIN_TYPES)),
    ValueType::Pattern(r"^decimal\s*\(\s*\d+\s*,\s*\d+\s*\)\s*$"),
]);

pub const COLUMN: &[Key] = &[
    required("type", TYPE, "text, int, double, decimal(p,s), bool, date, timestamp or duration."),
    key("optional", ValueType::Boolean, "Whether a row may have no value here."),
    key("from", ValueType::Texts, "Names or dotted JSON paths in the input. The first that is present wins."),
    key("case", ValueType::Choice(|| choice_names(CASES)), "The letter case that text is given."),
    key("digits", ValueType::Integer(1, 38), "Makes text a zero-padded code of this many digits."),
    key("format", ValueType::Text, "How dates are written, in strftime codes such as %d/%m/%Y."),
    key(
        "on_invalid",
        ValueType::Choice(|| choice_names(ON_INVALID)),
        "With warn, a value of another type is null and the row stays.",
    ),
];

pub const CHECK: &[Key] = &[
    key("expect", ValueType::Text, "A SQL condition. A row fails if it is false; null passes."),
    key("references", ValueType::Text, "A source that must have an accepted row with the same `on` values."),
    key("on", ValueType::Texts, "The columns that `references` compares."),
    key(
        "on_fail",
        ValueType::Choice(|| choice_names(ON_FAIL)),
        "Whether a failing row is rejected, is warned, or stops the run.",
    ),
];

pub const KAFKA: &[Key] = &[
    required("brokers", ValueType::Texts, "Each as host:port."),
    required("topic", ValueType::Text, "The topic's name."),
    key("generation", ValueType::Integer(1, 999), "Raise it once the topic was deleted and made anew."),
];

pub const TABLE: &[Key] = &[
    required("sql", ValueType::Text, "One query over sources and other tables."),
    key("partition_by", ValueType::Texts, "Columns of the query that become name=value folders."),
    key("file", ValueType::Text, "Writes one .csv, .json, .jsonl or .parquet file instead of a folder."),
    key(
        "delta_encoding",
        ValueType::Boolean,
        "Allows Parquet's delta encodings: smaller files, which not every reader reads.",
    ),
];

pub const ALERT: &[Key] = &[required("webhook_env", ValueType::Text, "The variable that holds the webhook's URL.")];
