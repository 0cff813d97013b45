//! The tables of a run's page: all in a list, and the small ones in full with a chart.
//!
//! A chart follows from types and values alone. The columns that identify a row are its labels, and each other
//! column of numbers is a measure.

use std::cmp::Ordering;
use std::collections::HashSet;

use arrow::datatypes::{DataType, Schema};
use chrono::{NaiveDate, NaiveDateTime};
use maud::{Markup, html};
use thresher_base::wording::{counted, grouped};

use super::charts::{self, DataPoint};
use super::colour::Colour;
use super::details::Details;
use super::frame;
use super::frame::Heading::{Number, Text};
use super::text::{self, name, natural_sort_key, with_commas};
use crate::report::Report;

const MAX_LISTED: usize = 200;
const MAX_LABELS: usize = 4;
/// `style.css` has a rule for each of these.
const MAX_MEASURES: usize = 6;
/// A table with at most this many columns has its chart beside it.
const NARROW_COLUMNS: usize = 4;
const MAX_BARS: usize = 12;
/// A series of fewer rows reads better as bars.
const MIN_LINE_ROWS: usize = 6;

type Row = Vec<Option<String>>;

#[derive(Clone, Copy, PartialEq)]
enum ValueKind {
    Text,
    Time,
    Integer,
    Decimal,
    Float,
}

struct TableColumn {
    name: String,
    kind: ValueKind,
    /// The decimal places to which a column of floats is rounded, if it is rounded.
    decimal_places: Option<usize>,
}

pub struct SmallTable {
    columns: Vec<TableColumn>,
    rows: Vec<Row>,
    /// Indices into `columns`, like `measures`. Empty if no small set of columns identifies a row.
    labels: Vec<usize>,
    measures: Vec<usize>,
}

impl ValueKind {
    fn of(data_type: &DataType) -> Self {
        match data_type {
            DataType::Date32 | DataType::Date64 | DataType::Timestamp(..) => Self::Time,
            other if other.is_integer() => Self::Integer,
            other if other.is_floating() => Self::Float,
            other if other.is_numeric() => Self::Decimal,
            _ => Self::Text,
        }
    }

    fn is_number(self) -> bool {
        matches!(self, Self::Integer | Self::Decimal | Self::Float)
    }
}

fn cell(row: &Row, column: usize) -> Option<&str> {
    row.get(column)?.as_deref()
}

fn number(row: &Row, column: usize) -> Option<f64> {
    cell(row, column)?.parse().ok().filter(|number: &f64| number.is_finite())
}

/// Enough decimal places for the column's smallest value, and for no value to look like another or like a whole number
/// that it is not. No more than any value has.
fn decimal_places(rows: &[Row], column: usize) -> Option<usize> {
    // The last digits of a double are noise.
    let values = rows.iter().filter_map(|row| format!("{:.11e}", number(row, column)?).parse().ok());
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values.dedup();
    let magnitudes = || values.iter().map(|value| value.abs()).filter(|magnitude| *magnitude > 0.0);
    let written = rows.iter().filter_map(|row| Some(cell(row, column)?.split_once('.')?.1.trim_end_matches('0').len()));
    let written = written.max().unwrap_or(0);
    let needed = match magnitudes().fold(1.0, f64::min) {
        ..1e-4 => return None,
        least => 2 + (-least.log10()).ceil() as usize,
    };
    let is_faithful = |&places: &usize| {
        let text = |value: f64| format!("{value:.places$}");
        values.windows(2).all(|pair| text(pair[0]) != text(pair[1]))
            && values.iter().all(|value| value.fract() == 0.0 || text(*value) != text(value.round()))
    };
    magnitudes().all(|magnitude| magnitude < 1e15).then(|| (needed..written).find(is_faithful).unwrap_or(written))
}

/// Columns that identify a row: partition columns first, then text and times, and integers only if they are needed.
fn choose_labels(columns: &[TableColumn], partitions: &[usize], rows: &[Row]) -> Vec<usize> {
    let distinct = |labels: &[usize]| {
        rows.iter()
            .map(|row| labels.iter().map(|&label| cell(row, label)).collect::<Vec<_>>())
            .collect::<HashSet<_>>()
            .len()
    };
    let of =
        |kinds: &'static [ValueKind]| (0..columns.len()).filter(move |&column| kinds.contains(&columns[column].kind));
    let mut labels = Vec::new();
    for candidate in
        partitions.iter().copied().chain(of(&[ValueKind::Text, ValueKind::Time])).chain(of(&[ValueKind::Integer]))
    {
        if distinct(&[&labels[..], &[candidate]].concat()) > distinct(&labels) {
            labels.push(candidate);
        }
    }
    if labels.len() > MAX_LABELS || distinct(&labels) < rows.len() { Vec::new() } else { labels }
}

/// Whether the word `order` occurs in a query. This only decides how a page sorts its rows, so the SQL is not parsed.
fn may_be_ordered(sql: &str) -> bool {
    sql.to_lowercase().split(|c: char| !c.is_alphanumeric() && c != '_').any(|word| word == "order")
}

impl SmallTable {
    pub fn new(schema: &Schema, partitions: &[usize], sql: &str, mut rows: Vec<Row>) -> Self {
        let columns = schema.fields().iter().enumerate().map(|(index, field)| {
            let kind = ValueKind::of(field.data_type());
            TableColumn {
                name: name(field.name()),
                kind,
                decimal_places: decimal_places(&rows, index).filter(|_| kind == ValueKind::Float),
            }
        });
        let columns: Vec<_> = columns.collect();
        let labels = choose_labels(&columns, partitions, &rows);
        // Rows that the query does not order come in any order, which would differ from page to page.
        let order = if may_be_ordered(sql) || labels.is_empty() { partitions } else { &labels[..] };
        let sort_key = |row: &Row, column: usize| {
            let size = number(row, column).filter(|_| columns[column].kind.is_number());
            (size, cell(row, column).map(natural_sort_key))
        };
        let sort_keys = |row: &Row| Vec::from_iter(order.iter().map(|&column| sort_key(row, column)));
        rows.sort_by(|one, other| sort_keys(one).partial_cmp(&sort_keys(other)).unwrap_or(Ordering::Equal));
        let measures = (0..columns.len()).filter(|column| {
            let is_label = labels.contains(column) || partitions.contains(column);
            columns[*column].kind.is_number() && !is_label && rows.iter().any(|row| number(row, *column).is_some())
        });
        let measures = measures.take(if labels.is_empty() { 0 } else { MAX_MEASURES }).collect();
        Self { columns, rows, labels, measures }
    }

    fn text(&self, row: &Row, index: usize) -> Option<String> {
        let (column, text) = (&self.columns[index], cell(row, index)?);
        Some(match (column.kind, column.decimal_places.zip(number(row, index))) {
            (_, Some((places, number))) => with_commas(&format!("{number:.places$}")),
            // Nothing tells a count from a year or a postal code, so no integer gets separators.
            (ValueKind::Decimal, _) => with_commas(text),
            _ => text.to_owned(),
        })
    }

    /// A row's position on the x axis, if its only label is a time or an integer.
    fn position(&self, row: &Row) -> Option<f64> {
        let &[label] = &self.labels[..] else { return None };
        let text = cell(row, label)?;
        match self.columns[label].kind {
            ValueKind::Integer => number(row, label),
            ValueKind::Time => {
                let time = NaiveDateTime::parse_and_remainder(text, "%Y-%m-%d %H:%M:%S%.f").map(|(time, _)| time);
                let time = time.or_else(|_| text.parse::<NaiveDate>().map(NaiveDateTime::from));
                Some(time.ok()?.and_utc().timestamp_micros() as f64)
            }
            _ => None,
        }
    }

    /// Integers are a series only if they rise in even steps, as years do and codes do not.
    fn is_series(&self) -> bool {
        let positions: Option<Vec<f64>> = self.rows.iter().map(|row| self.position(row)).collect();
        let Some(positions) = positions.filter(|positions| positions.len() >= MIN_LINE_ROWS) else { return false };
        let is_time = self.labels.iter().all(|&label| self.columns[label].kind == ValueKind::Time);
        positions
            .windows(2)
            .all(|pair| pair[0] < pair[1] && (is_time || pair[1] - pair[0] == positions[1] - positions[0]))
    }

    fn chart(&self, measure: usize) -> Markup {
        let rows = || self.rows.iter().filter_map(|row| Some((row, number(row, measure)?)));
        let points = rows().map(|(row, value)| {
            let label: Vec<_> = self.labels.iter().map(|&label| cell(row, label).unwrap_or("null")).collect();
            DataPoint {
                label: name(&label.join(" · ")),
                value,
                text: self.text(row, measure).unwrap_or_default(),
                colour: Colour::Measure,
            }
        });
        let mut points: Vec<_> = points.collect();
        if self.is_series() {
            let positions: Vec<_> = rows().filter_map(|(row, _)| self.position(row)).collect();
            return charts::line(
                &format!("{}, as the table lists it", self.columns[measure].name),
                &points,
                &positions,
            );
        }
        let all = points.len();
        if all > MAX_BARS {
            points.sort_by(|one, other| other.value.abs().total_cmp(&one.value.abs()));
            points.truncate(MAX_BARS);
        }
        html! { (charts::bars(&points, None)) @if all > MAX_BARS { p.note { "The largest " (MAX_BARS) " of " (all) } } }
    }

    /// Radio buttons choose the measure, since they need no script and can be operated with the arrow keys.
    fn charts(&self, id: usize) -> Markup {
        let by: Vec<_> = self.labels.iter().map(|&label| self.columns[label].name.as_str()).collect();
        html! {
            div.measures role="radiogroup" aria-label="The column to chart" {
                @for (index, &measure) in self.measures.iter().enumerate() {
                    input type="radio" name={ "measure-" (id) } id={ "measure-" (id) "-" (index) } checked[index == 0];
                    label for={ "measure-" (id) "-" (index) } { (self.columns[measure].name) }
                }
                span.note { "by " (by.join(", ")) }
                @for &measure in &self.measures { figure { (self.chart(measure)) } }
            }
        }
    }

    fn all_rows(&self) -> Markup {
        html! {
            thead {
                tr { @for column in &self.columns { th.own.number[column.kind.is_number()] scope="col" { (column.name) } } }
            }
            tbody { @for row in &self.rows {
                tr { @for (index, column) in self.columns.iter().enumerate() {
                    @let exact = cell(row, index).filter(|_| column.decimal_places.is_some());
                    td.number[column.kind.is_number()] title=[exact] { (text::value(self.text(row, index).as_deref())) }
                } }
            } }
        }
    }
}

pub fn section(report: &Report, details: &Details) -> Markup {
    let list = html! {
        (frame::table_header(&[Text("Table"), Number("Rows written"), Number("Rows in all"), Text("Where")]))
        tbody { @for (table, entry) in report.tables.iter().take(MAX_LISTED) {
            tr {
                th scope="row" { (name(table)) }
                td.number { @if entry.rebuilt { (grouped(entry.rows)) } @else { span.null { "unchanged" } } }
                td.number { (grouped(entry.stored_rows)) }
                td.file { (text::path(&entry.path)) }
            }
        } }
    };
    // A table comes after those that it reads, so the last are the job's results.
    let small = report.tables.keys().rev().filter_map(|table| details.tables.get_key_value(table));
    html! {
        section id="tables" {
            h2 { "Tables" }
            div.card.flush { (frame::scrollable_table("All tables", list)) }
            @if report.tables.len() > MAX_LISTED { p.note { "The rest are in report.json." } }
            @for (id, (table, small)) in small.enumerate() {
                article.card.table {
                    header { h3 { (name(table)) } p.note { (counted(small.rows.len(), "row")) } }
                    div class=(if small.columns.len() <= NARROW_COLUMNS { "beside" } else { "above" }) {
                        @if !small.measures.is_empty() { (small.charts(id)) }
                        (frame::scrollable_table(&name(table), small.all_rows()))
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use arrow::datatypes::DataType::{Date32, Float64, Int64, Utf8View};
    use arrow::datatypes::Field;

    use super::*;

    /// `rows` has a space between rows and a comma between cells.
    fn table(types: &[DataType], partitions: &[usize], rows: &str) -> SmallTable {
        let fields: Vec<_> = types.iter().map(|kind| Field::new("c", kind.clone(), true)).collect();
        let rows = rows.split(' ').map(|row| row.split(',').map(|cell| Some(cell.to_owned())).collect());
        SmallTable::new(&Schema::new(fields), partitions, "", rows.collect())
    }

    #[test]
    fn labels_are_the_columns_that_identify_a_row() {
        let roles = |table: SmallTable| (table.labels, table.measures);
        assert_eq!(roles(table(&[Int64, Utf8View], &[], "7,a 9,b")), (vec![1], vec![0]));
        assert_eq!(roles(table(&[Int64, Utf8View, Int64], &[], "2020,a,1 2021,a,2 2020,b,3")), (vec![1, 0], vec![2]));
        assert_eq!(roles(table(&[Utf8View, Float64, Int64], &[2], "a,1.5,2020 b,2.5,2020")), (vec![0], vec![1]));
        assert_eq!(roles(table(&[Utf8View, Float64], &[], "a,1.5 a,2.5")), (vec![], vec![]));
        assert_eq!(roles(table(&[Utf8View, Float64], &[], "a,1.5")), (vec![], vec![]));
    }

    #[test]
    fn times_and_even_steps_are_a_line_and_codes_are_not() {
        let days: Vec<_> = [9, 1, 2, 3, 5, 8].iter().map(|day| format!("2024-01-0{day},1")).collect();
        assert!(table(&[Date32, Int64], &[], &days.join(" ")).is_series());
        assert!(table(&[Int64, Int64], &[], "8,1 9,1 10,1 11,1 12,1 13,1").is_series());
        assert!(!table(&[Int64, Int64], &[], "200,1 301,1 302,1 404,1 500,1 503,1").is_series());
    }

    #[test]
    fn rounding_keeps_small_values_apart() {
        let texts = |rows| {
            let table = table(&[Float64], &[], rows);
            table.rows.iter().filter_map(|row| table.text(row, 0)).collect::<Vec<_>>()
        };
        assert_eq!(texts("551401.826521 3.0 NaN"), ["551,401.83", "3.00", "NaN"]);
        assert_eq!(texts("0.0012345 1.0"), ["0.00123", "1.00000"]);
        assert_eq!(texts("1e-9 2.0"), ["1e-9", "2.0"]);
        assert_eq!(texts("99.996 100.0"), ["99.996", "100.000"]);
        assert_eq!(texts("99.9996"), ["99.9996"]);
        assert_eq!(texts("1.23451 1.23459"), ["1.2345", "1.2346"]);
        assert_eq!(texts("2.9999999999999996 1.5"), ["3.00", "1.50"]);
    }

    #[test]
    fn integers_are_in_order_of_size_and_as_they_are_written() {
        let table = table(&[Int64, Int64], &[], "5,98101 -1,10001 -20,60601");
        let texts = |column| table.rows.iter().filter_map(|row| table.text(row, column)).collect::<Vec<_>>();
        assert_eq!([texts(0), texts(1)], [["-20", "-1", "5"], ["60601", "10001", "98101"]]);
    }
}
