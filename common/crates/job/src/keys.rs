//! Every key of the job file. The parser refuses any other, and the JSON Schema is made from these.

use thresher_base::parse::number::DecimalMark;

use super::dataset_check::MAX_PREVIOUS;
use super::{AlertEvent, Case, ColumnType, Dialect, FileFormat, History, Keep, OnFail, OnRewrite, Raw, Versions};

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
    Number,
    /// A text, a number, a boolean or a date.
    Scalar,
    Choice(fn() -> Vec<&'static str>),
    Pattern(&'static str),
    List(&'static ValueType),
    Table(&'static [Key]),
    /// A table whose keys the user chooses.
    Map(&'static ValueType),
    AnyOf(&'static [ValueType]),
    /// The same as a source's `columns`.
    Columns,
    /// Rows of a test, or tables of them.
    Rows,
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
    ("timestamptz", ColumnType::TimestampTz),
    ("duration", ColumnType::Duration),
    ("json", ColumnType::Json),
    ("list", ColumnType::List),
    ("struct", ColumnType::Struct),
];
pub const FORMATS: &[(&str, FileFormat)] = &[
    ("parquet", FileFormat::Parquet),
    ("json", FileFormat::Json),
    ("jsonl", FileFormat::Jsonl),
    ("ndjson", FileFormat::Jsonl),
    ("csv", FileFormat::Csv),
    ("tsv", FileFormat::Tsv),
    ("xlsx", FileFormat::Xlsx),
    ("ods", FileFormat::Ods),
    ("avro", FileFormat::Avro),
];
pub const KEEP_POLICIES: &[(&str, Keep)] = &[("first", Keep::First), ("last", Keep::Last), ("none", Keep::None)];
pub const DECIMAL_MARKS: &[(&str, DecimalMark)] = &[(".", DecimalMark::Point), (",", DecimalMark::Comma)];
pub const CASES: &[(&str, Case)] = &[("lower", Case::Lower), ("upper", Case::Upper)];
pub const ON_FAIL: &[(&str, OnFail)] = &[("reject", OnFail::Reject), ("warn", OnFail::Warn), ("fail", OnFail::Fail)];
pub const HISTORY_MODES: &[(&str, History)] =
    &[("auto", History::Auto), ("keep", History::Keep), ("mirror", History::Mirror)];
pub const ON_REWRITE: &[(&str, OnRewrite)] = &[("replace", OnRewrite::Replace), ("add", OnRewrite::Add)];
pub const RAW: &[(&str, Raw)] = &[("all", Raw::All), ("declared", Raw::Declared), ("none", Raw::None)];
pub const ON_COLUMN_CHANGE: &[(&str, Option<OnFail>)] =
    &[("warn", Some(OnFail::Warn)), ("fail", Some(OnFail::Fail)), ("ignore", None)];
pub const ALERT_EVENTS: &[(&str, AlertEvent)] =
    &[("failed", AlertEvent::Failed), ("gated", AlertEvent::Gated), ("warned", AlertEvent::Warned)];
/// `true` rejects the message.
pub const ON_UNKNOWN_SCHEMA: &[(&str, bool)] = &[("fail", false), ("reject", true)];
/// `true` keeps the row, with a warning.
pub const ON_INVALID: &[(&str, bool)] = &[("reject", false), ("warn", true)];

/// `true` is Delta.
pub const TABLE_FORMATS: &[(&str, bool)] = &[("parquet", false), ("delta", true)];

const TABLE_FORMAT: ValueType = ValueType::Choice(|| choice_names(TABLE_FORMATS));

pub const DIALECTS: &[(&str, Dialect)] = &[("datafusion", Dialect::DataFusion), ("spark", Dialect::Spark)];

const SOURCES: Key =
    key("sources", ValueType::Map(&ValueType::Table(SOURCE)), "The input, by name. Every row of a source is judged.");
const TABLES: Key = key("tables", ValueType::Map(&ValueType::Table(TABLE)), "The results, by name: each is one query.");
const TESTS: Key = key("tests", ValueType::Map(&ValueType::Table(TEST)), "What `test` runs, by name.");
const DESCRIPTION: Key = key("description", ValueType::Text, "What it is, for the report page and for DESCRIBE.");

/// The top of a file that `include` names.
pub const INCLUDED: &[Key] =
    &[key("include", ValueType::Texts, "Further files, relative to this one."), SOURCES, TABLES, TESTS];

pub const ENVIRONMENT: &[Key] = &[
    key("input", ValueType::Text, "Replaces the job's input."),
    key("output", ValueType::Text, "Replaces the job's output."),
    key("params", ValueType::Map(&ValueType::Scalar), "Replace the values of these parameters."),
];

pub const TEST: &[Key] = &[
    key("description", ValueType::Text, "What it tests."),
    key("given", ValueType::Map(&ValueType::Rows), "The rows of sources and tables. Other sources have none."),
    required("expect", ValueType::Map(&ValueType::Rows), "The rows of tables, and under `rejected` of sources."),
    key("params", ValueType::Map(&ValueType::Scalar), "Replace the values of these parameters."),
    key("date", ValueType::Scalar, "The execution day, at whose start the clock stands."),
];

pub const JOB: &[Key] = &[
    required("name", ValueType::Text, "The job's identity, in reports and in its output."),
    key("input", ValueType::Text, "A path relative to this file, or an s3:// URL. --input replaces it."),
    key("output", ValueType::Text, "A path relative to this file, or an s3:// URL. --output replaces it."),
    key(
        "keep_commits",
        ValueType::Integer(1, 100),
        "How many commits `rollback` can restore, the current one included.",
    ),
    key("format", TABLE_FORMAT, "That of rejected and warned rows, and the default for tables."),
    key("keep_versions", ValueType::Text, "How long Delta tables keep replaced files. P7D by default."),
    key("params", ValueType::Map(&ValueType::Scalar), "Typed values that SQL names as $name, and that --set replaces."),
    key("include", ValueType::Texts, "Files with further sources, tables and tests, such as models/*.toml."),
    key("dialect", ValueType::Choice(|| choice_names(DIALECTS)), "Whose SQL the job is written in."),
    key("env", ValueType::Map(&ValueType::Table(ENVIRONMENT)), "Other locations and values, which --env chooses."),
    SOURCES,
    TABLES,
    TESTS,
    key("alert", ValueType::Table(ALERT), "Who is told when a run fails, a gate stops it, or a check warns."),
];

pub const SOURCE: &[Key] = &[
    DESCRIPTION,
    key(
        "path",
        ValueType::Text,
        "A file, folder or pattern, relative to `input` or absolute. The source's name by default.",
    ),
    key("kafka", ValueType::Table(KAFKA), "A topic that each run first drains into `path`."),
    key("partition_by", ValueType::Texts, "Columns whose values come from name=value folders, or else from the files."),
    key("partition_by_date", ValueType::Texts, "Three int columns for the year, month and day of date folders."),
    key(
        "key",
        ValueType::Texts,
        "The columns that are unique together. Without the partition columns, it holds across partitions.",
    ),
    key("key_within", ValueType::Text, "Limits a key that holds across days to those this close, such as P7D."),
    key(
        "keep",
        ValueType::Choice(|| choice_names(KEEP_POLICIES)),
        "Which of several rows with one key stays. The first by default.",
    ),
    key("order_by", ValueType::Texts, "The columns that say which row is first or last, in place of the files' order."),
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
        "header",
        ValueType::AnyOf(&[ValueType::Integer(1, u32::MAX as i64), ValueType::Boolean]),
        "The line of a CSV file or a sheet that names the columns. With false, they go by position.",
    ),
    key("quote", ValueType::Text, "The character around CSV cells, or none."),
    key("comment", ValueType::Text, "Lines of CSV that start with this are skipped."),
    key("skip_footer", ValueType::Integer(0, 1000), "How many lines at the end of a CSV file or a sheet are skipped."),
    key("sheet", ValueType::Text, "The sheet of a workbook, or a pattern for several."),
    key("records", ValueType::Text, "The dotted path to the JSON array that holds the records."),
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
        "raw",
        ValueType::Choice(|| choice_names(RAW)),
        "What `_raw` holds: the whole record, its declared columns, or nothing.",
    ),
    key(
        "on_missing_column",
        ValueType::Choice(|| choice_names(ON_COLUMN_CHANGE)),
        "What follows if a file lacks a declared column. A warning by default.",
    ),
    key(
        "on_new_column",
        ValueType::Choice(|| choice_names(ON_COLUMN_CHANGE)),
        "What follows if a file has an undeclared column that was never seen before. A warning by default.",
    ),
    key("checks", CHECKS, "What its rows and partitions must pass, by name."),
];

const CHECKS: ValueType = ValueType::Map(&ValueType::AnyOf(&[ValueType::Text, ValueType::Table(CHECK)]));

const TYPE: ValueType = ValueType::AnyOf(&[
    ValueType::Choice(|| choice_names(PLAIN_TYPES)),
    ValueType::Pattern(r"^decimal\s*\(\s*\d+\s*,\s*\d+\s*\)\s*$"),
    ValueType::Pattern("^list<.+>$"),
]);

pub const COLUMN: &[Key] = &[
    required(
        "type",
        TYPE,
        "text, int, double, decimal(p,s), bool, date, timestamp, timestamptz, duration, json, list<T>, list or struct.",
    ),
    DESCRIPTION,
    key("optional", ValueType::Boolean, "Whether a row may have no value here."),
    key(
        "from",
        ValueType::Texts,
        "Names, dotted paths or positions such as #3 in the input, or _file. The first that is present wins.",
    ),
    key("case", ValueType::Choice(|| choice_names(CASES)), "The letter case that text is given."),
    key("digits", ValueType::Integer(1, 38), "Makes text a zero-padded code of this many digits."),
    key(
        "format",
        ValueType::Text,
        "How dates are written: strftime codes such as %d/%m/%Y, epoch_s, epoch_ms, epoch_us or excel.",
    ),
    key("zone", ValueType::Text, "The time zone of values that name none, such as Europe/Paris."),
    key("symbols", ValueType::Texts, "Signs and units around a number, such as $. It also allows (5) and 5- for -5."),
    key("missing", ValueType::Texts, "Further texts that mean no value in this column."),
    key("trim", ValueType::Boolean, "With false, text keeps the white space around it."),
    key("columns", ValueType::Columns, "The fields of a struct, or of a list's elements."),
    key(
        "on_invalid",
        ValueType::Choice(|| choice_names(ON_INVALID)),
        "With warn, a value of another type is null and the row stays.",
    ),
    key("sensitive", ValueType::Boolean, "Keeps its values out of everything but the tables that select it."),
];

pub const CHECK: &[Key] = &[
    key("expect", ValueType::Text, "A SQL condition. A row fails if it is false; null passes."),
    key("each", ValueType::Text, "A list column, each of whose elements must meet `expect`."),
    key(
        "references",
        ValueType::Text,
        "A source, or for a table also a table, that must have a row with the same `on` values.",
    ),
    key(
        "on",
        ValueType::AnyOf(&[ValueType::Texts, ValueType::Map(&ValueType::Text)]),
        "The columns that `references` compares, or each with its name in what is referenced.",
    ),
    key("max_percent", ValueType::Percent, "A gate: a larger share of failing rows in a partition stops the run."),
    key("metric", ValueType::Text, "A SQL aggregate, such as count(*), that is judged for each partition."),
    key("min", ValueType::Number, "The least value of the metric that passes."),
    key("max", ValueType::Number, "The greatest value of the metric that passes."),
    key(
        "like_previous",
        ValueType::Integer(1, MAX_PREVIOUS),
        "The metric must be near the median of this many earlier partitions.",
    ),
    key("tolerance_percent", ValueType::Number, "How far the metric may be from that median."),
    key("same_weekday", ValueType::Boolean, "Whether only earlier partitions of the same weekday count."),
    key(
        "min_history",
        ValueType::Integer(1, MAX_PREVIOUS),
        "With fewer earlier partitions, `like_previous` is not judged. 4 by default.",
    ),
    key("newest", ValueType::Text, "A date or timestamp column, whose greatest value must be recent."),
    key(
        "within",
        ValueType::Pattern("^[Pp]"),
        "How long before the start of the execution day that may be, such as P1D.",
    ),
    key("no_rows", ValueType::Text, "A query over sources and tables that must give no row."),
    key("equals", ValueType::Text, "A file or folder, relative to this file, that must hold the same rows."),
    key("tolerance", ValueType::Number, "How far numbers with a fraction may differ in `equals`."),
    key(
        "on_fail",
        ValueType::Choice(|| choice_names(ON_FAIL)),
        "Whether a failure rejects its row, only warns, or stops the run.",
    ),
];

pub const KAFKA: &[Key] = &[
    required("brokers", ValueType::Texts, "Each as host:port."),
    required("topic", ValueType::Text, "The topic's name."),
    key("generation", ValueType::Integer(1, 999), "Raise it once the topic was deleted and made anew."),
    key("schema_registry", ValueType::Text, "The URL of the registry that has the schemas of Avro messages."),
    key(
        "on_unknown_schema",
        ValueType::Choice(|| choice_names(ON_UNKNOWN_SCHEMA)),
        "Whether a message whose schema cannot be had fails the run, or is rejected.",
    ),
];

pub const VERSIONS: &[(&str, Versions)] = &[("latest", Versions::Latest), ("all", Versions::All)];

pub const TABLE: &[Key] = &[
    DESCRIPTION,
    key("sql", ValueType::Text, "One query over sources and other tables. A table has this, `changes` or `snapshots`."),
    key("sql_file", ValueType::Text, "A file with the query, relative to this one, in the place of `sql`."),
    key("view", ValueType::Boolean, "Whether it is only a name for its query, and never stored."),
    key("changes", ValueType::Text, "A source or table of events, of which this table has the outcome."),
    key("snapshots", ValueType::Text, "A source with a full dump for each day, of which this table has the outcome."),
    key("order_by", ValueType::Texts, "The columns that order the events of one key."),
    key("delete_when", ValueType::Text, "The condition under which an event deletes its key."),
    key(
        "versions",
        ValueType::Choice(|| choice_names(VERSIONS)),
        "Whether it has the current rows, or every version with its time.",
    ),
    key("track", ValueType::Texts, "The columns whose change makes a new version. All others by default."),
    key(
        "max_deleted_percent",
        ValueType::Percent,
        "A gate on the share of rows that are deleted at once. 50 for snapshots.",
    ),
    key("partition_by", ValueType::Texts, "Columns of the query that become name=value folders."),
    key("format", TABLE_FORMAT, "Whether it is folders of Parquet files, or a Delta Lake table."),
    key("keep_versions", ValueType::Text, "How long a Delta table keeps replaced files, for readers and time travel."),
    key("file", ValueType::Text, "Writes one .csv, .json, .jsonl or .parquet file instead of a folder."),
    key(
        "delta_encoding",
        ValueType::Boolean,
        "Allows Parquet's delta encodings: smaller files, which not every reader reads.",
    ),
    key("key", ValueType::Texts, "Columns that are unique together. Rows that share a key stop the run."),
    key("checks", CHECKS, "What it must pass before it is published, by name."),
];

const ALERT_EVENT: ValueType = ValueType::Choice(|| choice_names(ALERT_EVENTS));

pub const ALERT: &[Key] = &[
    required("webhook_env", ValueType::Text, "The variable that holds the webhook's URL."),
    key(
        "on",
        ValueType::AnyOf(&[ALERT_EVENT, ValueType::List(&ALERT_EVENT)]),
        "The runs that send an alert. Those that failed or were gated by default.",
    ),
];
