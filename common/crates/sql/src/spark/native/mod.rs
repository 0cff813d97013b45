//! The functions that macros call where DataFusion has none with Spark's meaning. Each is a Rust function of one row.

pub(super) mod date_pattern;
mod decimal;
mod hash;
pub(super) mod json;
mod lists;
mod numbers;
pub(super) mod regex;
mod text;
mod time;

use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Date32Array, Float64Array, Int64Array, ListBuilder, StringViewArray,
    StringViewBuilder, TimestampMicrosecondArray,
};
use arrow::datatypes::{DataType, Date32Type, Float64Type, Int64Type, TimeUnit, TimestampMicrosecondType};
use chrono::{NaiveDate, NaiveDateTime};
use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};
use datafusion_spark::function as library;

/// What their names start with. A macro's SQL leaves it out.
pub const PREFIX: &str = "thresher_spark";

/// A name, the letters of the parameters and of the result as [`super::functions`] has them, and the function.
/// `l` is a list of texts here. A null argument gives null, unless its letter is a capital.
type Definition = (&'static str, &'static str, fn(&Row) -> Outcome);

type Outcome<T = Value> = Result<T, Fault>;

enum Fault {
    /// Spark fails too. The variant of the function whose name starts with `_try` gives null.
    Invalid(String),
    /// Spark has an answer, which is not known here.
    Unsupported(String),
}

enum Value {
    Null,
    Boolean(bool),
    Int(i64),
    Double(f64),
    Text(String),
    Texts(Vec<String>),
    Date(NaiveDate),
    Time(NaiveDateTime),
}

macro_rules! values_from {
    ($($variant:ident($from:ty)),*) => {
        $(impl From<$from> for Value {
            fn from(value: $from) -> Self {
                Self::$variant(value.into())
            }
        })*
    };
}

values_from!(
    Boolean(bool),
    Int(i64),
    Double(f64),
    Text(String),
    Text(&str),
    Texts(Vec<String>),
    Date(NaiveDate),
    Time(NaiveDateTime)
);

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

fn ok(value: impl Into<Value>) -> Outcome {
    Ok(value.into())
}

fn invalid<T>(message: impl ToString) -> Outcome<T> {
    Err(Fault::Invalid(message.to_string()))
}

/// For text that is cast to `kind`.
fn or_not_cast(value: Option<impl Into<Value>>, text: &str, kind: &str) -> Outcome {
    value.map_or_else(|| invalid(format!("cannot cast '{text}' to {kind}")), ok)
}

fn out_of_range() -> Fault {
    Fault::Unsupported("a date is out of range".into())
}

struct Row<'a> {
    columns: &'a [ArrayRef],
    index: usize,
}

impl<'a> Row<'a> {
    fn is_null(&self, at: usize) -> bool {
        self.columns[at].is_null(self.index)
    }

    fn text(&self, at: usize) -> &'a str {
        self.columns[at].as_string_view().value(self.index)
    }

    /// Without the white space and control characters that Spark's casts ignore.
    fn trimmed(&self, at: usize) -> &'a str {
        self.text(at).trim_matches(|letter: char| letter == ' ' || letter.is_ascii_control())
    }

    fn int(&self, at: usize) -> i64 {
        self.columns[at].as_primitive::<Int64Type>().value(self.index)
    }

    fn double(&self, at: usize) -> f64 {
        self.columns[at].as_primitive::<Float64Type>().value(self.index)
    }

    fn boolean(&self, at: usize) -> bool {
        self.columns[at].as_boolean().value(self.index)
    }

    fn date(&self, at: usize) -> Outcome<NaiveDate> {
        self.columns[at].as_primitive::<Date32Type>().value_as_date(self.index).ok_or_else(out_of_range)
    }

    fn time(&self, at: usize) -> Outcome<NaiveDateTime> {
        self.columns[at]
            .as_primitive::<TimestampMicrosecondType>()
            .value_as_datetime(self.index)
            .ok_or_else(out_of_range)
    }

    fn list(&self, at: usize) -> ArrayRef {
        self.columns[at].as_list::<i32>().value(self.index)
    }
}

/// The functions of the `datafusion-spark` crate that macros call.
fn from_library() -> [Arc<ScalarUDF>; 8] {
    use library::{hash, math, string, url};
    [
        hash::crc32(),
        hash::sha1(),
        hash::sha2(),
        hash::xxhash64(),
        math::unhex(),
        string::soundex(),
        url::url_encode(),
        url::url_decode(),
    ]
}

pub fn is_from_library(name: &str) -> bool {
    from_library()
        .iter()
        .any(|function| function.name() == name || function.aliases().iter().any(|alias| alias == name))
}

pub fn functions() -> &'static [Arc<ScalarUDF>] {
    static ALL: LazyLock<Vec<Arc<ScalarUDF>>> = LazyLock::new(|| {
        let lists =
            [text::ALL, numbers::ALL, time::ALL, date_pattern::ALL, regex::ALL, json::ALL, hash::ALL, lists::ALL];
        let definitions = lists.into_iter().flatten();
        let parsers = definitions.clone().filter(|(name, ..)| name.starts_with("to_") || name.starts_with("parse_"));
        let own = definitions.map(|own| Native::udf(own, false)).chain(parsers.map(|own| Native::udf(own, true)));
        own.chain([decimal::function()]).map(Arc::new).chain(from_library()).collect()
    });
    &ALL
}

fn type_of(letter: char) -> DataType {
    match letter.to_ascii_lowercase() {
        'i' => DataType::Int64,
        'f' => DataType::Float64,
        'b' => DataType::Boolean,
        'd' => DataType::Date32,
        's' => DataType::Timestamp(TimeUnit::Microsecond, None),
        'l' => DataType::new_list(DataType::Utf8View, true),
        _ => DataType::Utf8View,
    }
}

#[derive(Debug)]
struct Native {
    name: String,
    parameters: &'static str,
    result: char,
    call: fn(&Row) -> Outcome,
    or_null: bool,
    signature: Signature,
}

impl Native {
    fn udf(&(name, letters, call): &Definition, or_null: bool) -> ScalarUDF {
        let (parameters, result) = letters.split_once('>').expect("a definition has a result");
        let name = format!("{PREFIX}{}_{name}", if or_null { "_try" } else { "" });
        let (result, signature) =
            (result.chars().next().unwrap_or('t'), Signature::user_defined(Volatility::Immutable));
        Self { name, parameters, result, call, or_null, signature }.into()
    }
}

impl PartialEq for Native {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Native {}

impl Hash for Native {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for Native {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, _: &[DataType]) -> Result<Vec<DataType>> {
        Ok(self.parameters.chars().map(type_of).collect())
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(type_of(self.result))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let column = |(value, letter): (ColumnarValue, char)| {
            Ok(arrow::compute::cast(&value.into_array(call.number_rows)?, &type_of(letter))?)
        };
        let columns = call.args.into_iter().zip(self.parameters.chars()).map(column).collect::<Result<Vec<_>>>()?;
        let value = |index| {
            let row = Row { columns: &columns, index };
            if self.parameters.char_indices().any(|(at, letter)| letter.is_lowercase() && row.is_null(at)) {
                return Ok(Value::Null);
            }
            match (self.call)(&row) {
                Ok(value) => Ok(value),
                Err(Fault::Invalid(_)) if self.or_null => Ok(Value::Null),
                Err(Fault::Invalid(message) | Fault::Unsupported(message)) => exec_err!("{message}"),
            }
        };
        Ok(ColumnarValue::Array(array_of(self.result, (0..call.number_rows).map(value).collect::<Result<_>>()?)))
    }
}

fn array_of(letter: char, values: Vec<Value>) -> ArrayRef {
    macro_rules! all {
        ($variant:ident) => {
            values.into_iter().map(|value| if let Value::$variant(own) = value { Some(own) } else { None })
        };
    }
    match letter {
        'i' => Arc::new(Int64Array::from_iter(all!(Int))),
        'f' => Arc::new(Float64Array::from_iter(all!(Double))),
        'b' => Arc::new(BooleanArray::from_iter(all!(Boolean))),
        'd' => Arc::new(Date32Array::from_iter(all!(Date).map(|date| date.map(Date32Type::from_naive_date)))),
        's' => Arc::new(TimestampMicrosecondArray::from_iter(
            all!(Time).map(|time| Some(time?.and_utc().timestamp_micros())),
        )),
        'l' => {
            let mut lists = ListBuilder::new(StringViewBuilder::new());
            lists.extend(all!(Texts).map(|texts| Some(texts?.into_iter().map(Some))));
            Arc::new(lists.finish())
        }
        _ => Arc::new(StringViewArray::from_iter(all!(Text))),
    }
}
