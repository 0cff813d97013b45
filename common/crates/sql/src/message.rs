//! DataFusion's and Arrow's errors in the words of a job file.

use std::sync::LazyLock;

use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use datafusion::common::SchemaError;
use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::parser::ParserError;
use regex::Regex;

const MAX_CHARS: usize = 400;

/// Patterns and their replacements, applied in this order.
const REWORDINGS: &[(&str, &str)] = &[
    (r"(?s)\.?\s*This issue was likely caused by a bug.*", ""),
    (r"(?s).*No function matches the given name and argument types '(\w+)\(\)'.*", "`$1` needs arguments"),
    (r"(?s).*No function matches the given name and argument types '(\w+)(\(.*?\))'.*", "`$1` does not take $2"),
    (
        r"(?s)^Failed to coerce arguments to satisfy a call to '(\w+)' function: coercion from (.*) to the sig.*",
        "`$1` does not take ($2)",
    ),
    (r"(?s)^Projections require unique expression names.*", "two columns of a SELECT have the same name"),
    (
        r"(?s)^Physical plan does not support logical expression (Exists|InSubquery|ScalarSubquery).*",
        "a subquery cannot stand in this place",
    ),
    (
        r"(?s)^Physical plan does not support logical expression (AggregateFunction|WindowFunction).*",
        "an aggregate or window function cannot stand in this place",
    ),
    (r"(?s)^Physical plan does not support logical expression.*", "an expression cannot stand in this place"),
    (r"(?s)^Unsupported ast node in sqltorel.*", "this kind of expression is not supported"),
    (r"(?s)^Unsupported ast node.*", "this kind of FROM clause is not supported"),
    (
        r"(?s).*?Function '(\w+)' failed to match any signature.*?but received (.*?)(?: \(DataType|\.).*",
        "`$1` does not take $2",
    ),
    (r#"(?s)^Column in (.*?) must be in GROUP BY.*?column "(.*?)" must.*"#, "`$2` in $1 is not in GROUP BY"),
    (
        r"(?s)^Cannot create filter with non-boolean predicate '(.*)' returning (.*)",
        "a condition must be true or false, but `$1` is of type $2",
    ),
    (r"[Ff]ield (.+?) not found in struct.*", "the struct has no field `$1`"),
    (r"(?s)Syntax\(\s*~+.*error: (.*?)\s*~+\s*\)", "$1"),
    (r"Can't cast value (\S+) to type .*", "$1 is out of range for the type that it is cast to"),
    (r"value of (-?\d+) is out of range U?Int64", "the whole number $1 is too large for 64 bits"),
    // What follows is the debug form of a syntax tree.
    (r"(?s):?\s*(?:\w+\()*\[?\b[A-Z]\w+ \{ \w+: .*", ""),
    (
        r"(?:Error during planning|This feature is not implemented|Invalid argument error|(?:Arrow|Execution|External|Internal|Schema|SQL|Cast|Compute|Parser) error): ",
        "",
    ),
    (r"\bspark:|\bthresher_spark_", ""),
    (r"Divide by zero error", "division by zero"),
    (r"Arithmetic overflow: ", "a number is too large for its type: "),
    (r#"\b(?:Large)?Utf8(?:View)?\("(.*?)"\)"#, "'$1'"),
    (r"\b(?:U?Int\d+|Float\d+|Boolean)\(([^()]*)\)", "$1"),
    (r"\b(?:Large)?Utf8(?:View)?\b|\bString\b", "text"),
    (r"\bU?Int(?:8|16|32|64)(?:Type)?\b", "int"),
    (r"\bFloat(?:16|32|64)(?:Type)?\b", "double"),
    (r"\bDecimal\d+\((\d+), ?(-?\d+)\)", "decimal($1,$2)"),
    (r"\bDecimal\d+\b", "decimal"),
    (r"\bBoolean\b", "bool"),
    (r"\bDate(?:32|64)\b", "date"),
    (r"\bTimestamp\((?:[^()]|\([^()]*\))*\)", "timestamp"),
    (r"\bTime(?:32|64)\([^()]*\)", "time"),
    (r"\b(?:Interval|Duration)\([^()]*\)", "interval"),
    (r"\b(?:Large)?Binary(?:View)?\b", "bytes"),
    (r"\b(?:Large|FixedSize)?List(?:View)?\(", "list("),
    (r"\bStruct\(", "struct("),
    (r"\bNull\b", "null"),
    (r"\b(?:NativeType|TypeSignatureClass|DataType)::| \(DataType: [^()]*\)", ""),
    (r"\s+", " "),
];

/// The error as one line for a user: without Rust types or prefixes, and with the job file's names for Arrow's types.
pub fn plain_message(error: &DataFusionError) -> String {
    let text = match error.find_root() {
        DataFusionError::SchemaError(inner, _) => match inner.as_ref() {
            SchemaError::FieldNotFound { field, .. } => return format!("unknown column `{}`", field.flat_name()),
            SchemaError::AmbiguousReference { field } => {
                return format!("more than one column is named `{}`", field.name);
            }
            SchemaError::DuplicateQualifiedField { name, .. } | SchemaError::DuplicateUnqualifiedField { name } => {
                return format!("two columns are named `{name}`");
            }
        },
        DataFusionError::SQL(inner, _) => match inner.as_ref() {
            ParserError::TokenizerError(text) | ParserError::ParserError(text) => text.clone(),
            ParserError::RecursionLimitExceeded => "the SQL is nested too deeply".into(),
        },
        DataFusionError::ArrowError(inner, _) => match inner.as_ref() {
            ArrowError::ArithmeticOverflow(text) => format!("a number is too large for its type: {text}"),
            other => other.to_string(),
        },
        other => other.message().into_owned(),
    };
    let text = reword(text.split(DataFusionError::BACK_TRACE_SEP).next().unwrap_or_default());
    let mut line: String = text.trim().trim_end_matches('.').chars().take(MAX_CHARS).collect();
    // `GROUP BY ...` keeps its capital, and `Cannot ...` does not.
    if line.chars().nth(1).is_some_and(|second| second.is_lowercase())
        && let Some(first) = line.get_mut(..1)
    {
        first.make_ascii_lowercase();
    }
    line
}

/// What went wrong with a value, from the [`plain_message`] of an error that may quote it.
pub(super) fn kind_of_failure(message: &str) -> &'static str {
    let kinds = [
        ("division by zero", "division by zero"),
        ("too large", "a number is too large for its type"),
        ("out of range", "a value is out of range"),
        ("cast", "a value cannot be cast to another type"),
        ("pars", "a text cannot be parsed"),
        ("partition", "a value cannot name a partition's folder"),
    ];
    kinds
        .into_iter()
        .find(|(word, _)| message.contains(word))
        .map_or("an expression failed on a value", |(_, kind)| kind)
}

/// The kinds of planning error that have a remedy of their own.
pub(super) enum ErrorKind {
    UnknownFunction(String),
    UnknownField,
    DuplicateName,
    CorrelatedSubquery,
    NotBoolean,
    NotGrouped,
    WrongType,
    Other,
}

/// DataFusion gives these errors only as text, so this function, and no other, tells them apart by their words. Most
/// are matched after [`REWORDINGS`], which gives several of DataFusion's messages one form.
pub(super) fn classify(error: &DataFusionError) -> ErrorKind {
    let original = error.find_root().message();
    if let Some((name, _)) = original.strip_prefix("Invalid function '").and_then(|rest| rest.split_once('\'')) {
        return ErrorKind::UnknownFunction(name.to_owned());
    }
    let message = plain_message(error);
    let mentions = |words: &[&str]| words.iter().any(|word| message.contains(word));
    if mentions(&["has no field"]) {
        ErrorKind::UnknownField
    } else if mentions(&["same name"]) {
        ErrorKind::DuplicateName
    } else if mentions(&["correlated", "Correlated"]) {
        ErrorKind::CorrelatedSubquery
    } else if mentions(&["must be true or false"]) {
        ErrorKind::NotBoolean
    } else if mentions(&["GROUP BY"]) {
        ErrorKind::NotGrouped
    } else if mentions(&["does not take", "coerc", "cast", "type"]) {
        ErrorKind::WrongType
    } else {
        ErrorKind::Other
    }
}

pub fn type_name(data_type: &DataType) -> String {
    reword(&data_type.to_string())
}

fn reword(text: &str) -> String {
    static COMPILED: LazyLock<Vec<(Regex, &str)>> = LazyLock::new(|| {
        REWORDINGS.iter().map(|(pattern, with)| (Regex::new(pattern).expect("the patterns are fixed"), *with)).collect()
    });
    COMPILED.iter().fold(text.to_owned(), |text, (pattern, with)| pattern.replace_all(&text, *with).into_owned())
}
