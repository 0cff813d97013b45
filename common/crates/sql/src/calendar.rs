//! Which partition columns of a source or a table name a day.

use arrow::datatypes::{DataType, Schema};
use datafusion::logical_expr::LogicalPlan;
use thresher_job::{Job, Partitioning};

use super::alignment;
use super::input::Input;

/// Positions among the partition columns.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Calendar {
    /// The year, the month and the day.
    Parts([usize; 3]),
    Date(usize),
}

impl Calendar {
    /// Three whole numbers are a day if they are named as a source's `partition_by_date`, or `year`, `month` and `day`.
    /// Otherwise the first date is.
    pub fn of(job: &Job, schema: &Schema, partition_columns: &[usize]) -> Option<Self> {
        let fields = || partition_columns.iter().map(|&column| schema.field(column));
        let position = |name: &String| {
            fields().position(|field| field.name().eq_ignore_ascii_case(name) && field.data_type().is_integer())
        };
        let dated = job.sources.iter().filter(|source| source.partitioning == Partitioning::Date);
        let mut names =
            dated.map(|source| source.partition_names()).chain([["year", "month", "day"].map(String::from).into()]);
        let parts = names.find_map(|names| names.iter().map(position).collect::<Option<Vec<_>>>()?.try_into().ok());
        parts
            .map(Self::Parts)
            .or_else(|| fields().position(|field| *field.data_type() == DataType::Date32).map(Self::Date))
    }

    pub fn positions(&self) -> &[usize] {
        match self {
            Self::Parts(positions) => positions,
            Self::Date(position) => std::slice::from_ref(position),
        }
    }
}

/// The inputs of which `plan` passes each row's day on unchanged.
pub(super) fn inputs_with_same_days(
    job: &Job,
    plan: &LogicalPlan,
    (schema, partition_columns): (&Schema, &[usize]),
    inputs: &[(String, Input)],
) -> Vec<String> {
    let Some(calendar) = Calendar::of(job, schema, partition_columns) else { return Vec::new() };
    let columns = Vec::from_iter(calendar.positions().iter().map(|&position| partition_columns[position]));
    let aligned = alignment::prove(plan.clone(), &columns, inputs).unwrap_or_default();
    let has_same_days = |(name, input): &&(String, Input)| {
        let own = Calendar::of(job, &input.schema, &input.partition_columns);
        own.zip(aligned.get(name)).is_some_and(|(own, positions)| own.positions() == positions)
    };
    inputs.iter().filter(has_same_days).map(|(name, _)| name.clone()).collect()
}
