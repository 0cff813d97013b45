//! The query for the rows that only one side has, and how they are shown.
//!
//! Rows that are exactly equal cancel out first. With a tolerance, each row that is left is then paired with the row of
//! the other side that has the same exact columns and the same rank by the inexact ones, and a pair that is close
//! cancels out too. Every row is used once, so no difference is missed; in rare cases a better pairing exists.

use std::collections::BTreeSet;

use datafusion::catalog::TableProvider;
use thresher_base::Result;
use thresher_common::plan::InputProvider;
use thresher_sql::{Statement, Subject};

use super::other::ColumnPair;
use crate::run::checks::inputs::canonical_float;

/// Pairs of rows are shown, and so twice as many rows as other checks show.
const SHOWN_ROWS: usize = 10;
const OURS: &str = "1";

type Row = Vec<Option<String>>;

pub(super) struct Comparison<'a> {
    subject: &'a Subject,
    /// Those of the key come first, and those that may differ within the tolerance last.
    columns: Vec<ColumnPair>,
    key_width: usize,
    exact_width: usize,
    tolerance: f64,
}

/// Differing rows, each followed by the one of the other side that is most like it.
pub(super) struct Shown {
    pub columns: Vec<String>,
    pub sensitive: Vec<bool>,
    pub rows: Vec<Row>,
    /// The columns in which any pair differs.
    pub differing: Vec<String>,
    /// How many rows each side has.
    pub ours: u64,
    pub theirs: u64,
}

impl<'a> Comparison<'a> {
    pub fn new(subject: &'a Subject, mut columns: Vec<ColumnPair>, tolerance: f64) -> Self {
        let is_key = |column: &ColumnPair| subject.key.contains(&column.index);
        let has_fraction =
            |column: &ColumnPair| !is_key(column) && (column.data_type.is_floating() || column.data_type.is_decimal());
        columns.sort_by_key(|column| (!is_key(column), has_fraction(column)));
        let key_width = columns.iter().filter(|column| is_key(column)).count();
        let exact_width = columns.iter().filter(|column| tolerance == 0.0 || !has_fraction(column)).count();
        Self { subject, columns, key_width, exact_width, tolerance }
    }

    /// It gives the columns, and then the side: 1 for ours, and -1 for theirs.
    pub fn query(&self, ours: &InputProvider, theirs: &InputProvider) -> Result<Statement> {
        let side = |value: fn(&ColumnPair) -> &String| -> String {
            let select = |(index, column): (usize, &ColumnPair)| match (value(column), column.data_type.is_floating()) {
                (value, true) => format!("{} AS c{index}, ", canonical_float(value)),
                (value, false) => format!("{value} AS c{index}, "),
            };
            self.columns.iter().enumerate().map(select).collect()
        };
        let all = list(0..self.columns.len(), |index| format!("c{index}"));
        let sql = format!(
            "SELECT {all}, CASE WHEN n > 0 THEN 1 ELSE -1 END AS side FROM (
                 SELECT {all}, n, unnest(range(abs(n))) AS copy FROM (
                     SELECT {all}, sum(side) AS n
                     FROM (SELECT {}1 AS side FROM ours UNION ALL SELECT {}-1 AS side FROM theirs)
                     GROUP BY {all} HAVING sum(side) <> 0))",
            side(|column| &column.ours),
            side(|column| &column.theirs),
        );
        let sql = if self.exact_width < self.columns.len() { self.without_close_pairs(&sql, &all) } else { sql };
        Statement::generated(&sql, [("ours".into(), ours.schema()), ("theirs".into(), theirs.schema())])
    }

    fn without_close_pairs(&self, unequal: &str, all: &str) -> String {
        let inexact = || self.exact_width..self.columns.len();
        let exact: String = (0..self.exact_width).map(|index| format!("c{index}, ")).collect();
        // Values that are close must not decide the order before the later columns do.
        let digits = (-self.tolerance.log10() - 1.0).floor().clamp(-9.0, 9.0);
        let coarse = list(inexact(), |index| format!("CAST(round(CAST(c{index} AS DOUBLE), {digits}) AS REAL)"));
        let fine = list(inexact(), |index| format!("c{index}"));
        let pair = format!("OVER (PARTITION BY {exact}place ORDER BY side)");
        let partners = list(inexact(), |index| {
            format!(
                "CAST(c{index} AS DOUBLE) AS a{index}, CAST(coalesce(lag(c{index}) {pair}, lead(c{index}) {pair}) AS DOUBLE) AS b{index}"
            )
        });
        let is_far = |index| {
            let (a, b, tolerance) = (format!("a{index}"), format!("b{index}"), self.tolerance);
            format!(
                " WHEN ({a} IS DISTINCT FROM {b}) AND (abs({a} - {b}) < CAST('inf' AS DOUBLE) \
                 AND abs({a} - {b}) <= CAST('{tolerance:e}' AS DOUBLE) * greatest(1, abs({a}), abs({b}))) IS NOT TRUE THEN true"
            )
        };
        format!(
            "SELECT {all}, side FROM (
                 SELECT {all}, side, coalesce(lag(side) {pair}, lead(side) {pair}) AS partner, {partners} FROM (
                     SELECT {all}, side, row_number() OVER (PARTITION BY {exact}side ORDER BY {coarse}, {fine}) AS place
                     FROM ({unequal})))
             WHERE CASE WHEN partner IS NULL THEN true{} ELSE false END",
            inexact().map(is_far).collect::<String>()
        )
    }

    /// The columns in which two rows differ.
    fn differences(&self, one: &Row, other: &Row) -> Vec<usize> {
        let number =
            |row: &Row, index: usize| row[index].as_ref()?.parse::<f64>().ok().filter(|_| index >= self.exact_width);
        let is_close = |index| {
            let both = number(one, index).zip(number(other, index));
            both.is_some_and(|(a, b)| {
                (a - b).is_finite() && (a - b).abs() <= self.tolerance * a.abs().max(b.abs()).max(1.0)
            })
        };
        (0..self.columns.len()).filter(|&index| one[index] != other[index] && !is_close(index)).collect()
    }

    /// Two rows are taken for the same one if they have the same key or, without a key, at least half of their values.
    pub fn describe(&self, rows: Vec<Row>) -> Shown {
        let width = self.columns.len();
        let (ours, mut theirs): (Vec<Row>, Vec<Row>) =
            rows.into_iter().partition(|row| row[width].as_deref() == Some(OURS));
        let counts = (ours.len() as u64, theirs.len() as u64);
        let (mut paired, mut single, mut differing) = (Vec::new(), Vec::new(), BTreeSet::new());
        for row in ours {
            let candidates = theirs.iter().map(|other| self.differences(&row, other)).enumerate();
            let is_same_row = |(_, columns): &(usize, Vec<usize>)| match self.key_width {
                0 => 2 * columns.len() <= width,
                key_width => columns.iter().all(|column| *column >= key_width),
            };
            match candidates.filter(is_same_row).min_by_key(|(_, columns)| columns.len()) {
                Some((index, columns)) => {
                    differing.extend(columns);
                    paired.extend([row, theirs.remove(index)]);
                }
                None => single.push(row),
            }
        }
        // Each kind of difference has a share of what is shown.
        let share = if single.is_empty() && theirs.is_empty() { SHOWN_ROWS } else { 4 };
        let rest = (SHOWN_ROWS - paired.len().min(share)) / (1 + usize::from(!single.is_empty() && !theirs.is_empty()));
        let rows =
            paired.into_iter().take(share).chain(single.into_iter().take(rest)).chain(theirs.into_iter().take(rest));

        let mut order = Vec::from_iter(0..width);
        order.sort_by_key(|index| (*index >= self.key_width, !differing.contains(index)));
        let name = |index: &usize| self.subject.schema.field(self.columns[*index].index).name().clone();
        let side = |row: &Row| Some(if row[width].as_deref() == Some(OURS) { "here" } else { "there" }.to_owned());
        Shown {
            columns: ["_side".to_owned()].into_iter().chain(order.iter().map(name)).collect(),
            sensitive: [false]
                .into_iter()
                .chain(order.iter().map(|&index| self.subject.sensitive[self.columns[index].index]))
                .collect(),
            rows: rows
                .map(|row| [side(&row)].into_iter().chain(order.iter().map(|&index| row[index].clone())).collect())
                .collect(),
            differing: differing.iter().map(name).collect(),
            ours: counts.0,
            theirs: counts.1,
        }
    }
}

fn list(indices: std::ops::Range<usize>, item: impl Fn(usize) -> String) -> String {
    Vec::from_iter(indices.map(item)).join(", ")
}
