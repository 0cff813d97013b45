//! Rows read back from Parquet, as JSON values that a test can spell out.

use std::cmp::Ordering;
use std::fs::File;
use std::path::Path;

use arrow::json::writer::{JsonArray, WriterBuilder};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};

use crate::output::files;

type Row = Map<String, Value>;

#[derive(Debug, Default)]
pub struct Rows(Vec<Row>);

impl Rows {
    /// Reads a file, or the Parquet files of a folder. `name=value` folders add columns: a number where the value is
    /// a plain whole number, and text otherwise.
    pub fn read(path: &Path) -> Self {
        if path.is_file() {
            return Self(read_file(path));
        }
        let mut rows = Vec::new();
        for file in files(path).iter().filter(|file| file.ends_with(".parquet")) {
            let partition: Row = file.split('/').filter_map(partition_value).collect();
            for mut row in read_file(&path.join(file)) {
                for (name, value) in partition.clone() {
                    assert!(row.insert(name, value).is_none(), "{file} holds a column that is also in its path");
                }
                rows.push(row);
            }
        }
        Self(rows)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The values of the columns in `"a, b"`, as a sorted array of arrays. Null sorts first.
    #[track_caller]
    pub fn select(&self, columns: &str) -> Value {
        sort(self.0.iter().map(|row| columns.split(", ").map(|name| get(row, name).clone()).collect()).collect())
    }

    /// The values of one column, as a sorted array.
    #[track_caller]
    pub fn column(&self, name: &str) -> Value {
        sort(self.0.iter().map(|row| get(row, name).clone()).collect())
    }

    /// For each row, a column's value and then its reasons in alphabetical order: `[[2, "a.missing", "positive"]]`.
    #[track_caller]
    pub fn reasons(&self, column: &str) -> Value {
        let reasons = |row: &Row| {
            let mut reasons = get(row, "_errors").as_array().unwrap().clone();
            reasons.sort_by(order);
            reasons.insert(0, get(row, column).clone());
            Value::Array(reasons)
        };
        sort(self.0.iter().map(reasons).collect())
    }

    /// Whole rows, sorted by their other values first and their doubles last, so that rounding seldom changes the order.
    pub fn sorted(mut self) -> Vec<Value> {
        self.0.sort_by_cached_key(|row| {
            let (doubles, exact): (Vec<_>, Vec<_>) = row.values().partition(|value| value.is_f64());
            (json!(exact).to_string(), Vec::from_iter(doubles.iter().map(|double| double.as_f64().map(f64::to_bits))))
        });
        self.0.into_iter().map(Value::Object).collect()
    }

    pub(crate) fn append(&mut self, other: Rows) {
        self.0.extend(other.0);
    }
}

/// Equality, with doubles to a relative 1e-9.
pub(crate) fn close(left: &Value, right: &Value) -> bool {
    match (left, right) {
        (Value::Number(a), Value::Number(b)) if a.is_f64() && b.is_f64() => {
            let (a, b) = (a.as_f64().unwrap(), b.as_f64().unwrap());
            (a - b).abs() <= 1e-9 * a.abs().max(b.abs())
        }
        (Value::Array(a), Value::Array(b)) => a.len() == b.len() && a.iter().zip(b).all(|(a, b)| close(a, b)),
        (Value::Object(a), Value::Object(b)) => {
            a.len() == b.len() && a.iter().all(|(name, a)| b.get(name).is_some_and(|b| close(a, b)))
        }
        _ => left == right,
    }
}

/// `name: type` for each column of a file.
pub(crate) fn fields(file: &Path) -> Vec<String> {
    open(file).schema().fields().iter().map(|field| format!("{}: {}", field.name(), field.data_type())).collect()
}

fn open(file: &Path) -> ParquetRecordBatchReaderBuilder<File> {
    ParquetRecordBatchReaderBuilder::try_new(File::open(file).unwrap())
        .unwrap_or_else(|error| panic!("{} is not Parquet: {error}", file.display()))
}

fn read_file(file: &Path) -> Vec<Row> {
    let mut writer = WriterBuilder::new().with_explicit_nulls(true).build::<_, JsonArray>(Vec::new());
    for batch in open(file).build().unwrap() {
        writer.write(&batch.unwrap()).unwrap();
    }
    writer.finish().unwrap();
    serde_json::from_slice(&writer.into_inner()).unwrap()
}

fn partition_value(folder: &str) -> Option<(String, Value)> {
    let decode = |text| percent_decode_str(text).decode_utf8().unwrap().into_owned();
    let (name, text) = folder.split_once('=')?;
    let value = match text.parse::<i64>() {
        Ok(number) if number.to_string() == text => json!(number),
        _ if text == "__HIVE_DEFAULT_PARTITION__" => Value::Null,
        _ => json!(decode(text)),
    };
    Some((decode(name), value))
}

#[track_caller]
fn get<'a>(row: &'a Row, column: &str) -> &'a Value {
    row.get(column).unwrap_or_else(|| panic!("no column {column} in {row:?}"))
}

fn sort(mut values: Vec<Value>) -> Value {
    values.sort_by(order);
    Value::Array(values)
}

fn order(left: &Value, right: &Value) -> Ordering {
    let rank = |value: &Value| (!value.is_null(), !value.is_number(), !value.is_string(), !value.is_array());
    match (left, right) {
        (Value::Number(a), Value::Number(b)) => a.as_f64().unwrap().total_cmp(&b.as_f64().unwrap()),
        (Value::String(a), Value::String(b)) => a.cmp(b),
        (Value::Array(a), Value::Array(b)) => {
            a.iter().zip(b).map(|(a, b)| order(a, b)).find(|order| order.is_ne()).unwrap_or(a.len().cmp(&b.len()))
        }
        _ => rank(left).cmp(&rank(right)).then_with(|| left.to_string().cmp(&right.to_string())),
    }
}
