//! A job's SQL on DataFusion: validated before any data is read, then planned for each run.
//!
//! [`Program`] holds a job's [`Query`]s in the order in which they are built, and [`Checks`] judges a source's rows.
//! Both see only the job's own sources and tables, so SQL can reach no file and no URL. All that exists only because
//! DataFusion does something wrong is in `workarounds/`.
//!
//! This crate is internal, and its items change without notice.
#![doc(hidden)]

mod ad_hoc;
mod alignment;
mod blocking;
mod calendar;
mod call;
mod cancellation;
mod catalog;
mod checks;
mod column_use;
mod date_patterns;
mod elements;
mod error;
mod fields;
mod has_word;
mod incremental;
mod input;
mod json;
mod latest;
mod message;
mod metric;
mod outline;
mod prepare;
mod program;
mod query;
mod rewrite;
mod sensitivity;
mod session;
mod spark;
mod spark_aggregates;
mod spark_macros;
mod spark_syntax;
mod spelling;
mod sql_error;
mod statement;
mod stored;
mod subject;
mod supported;
mod syntax;
#[cfg(test)]
mod tests;
mod ties;
mod time_zone;
mod views;
mod whole_division;
mod workarounds;

pub use ad_hoc::{AdHocPlan, AdHocQuery};
pub use alignment::{Alignment, Unaligned};
pub use calendar::Calendar;
pub use cancellation::with_cancellation;
pub use checks::Checks;
pub use column_use::ColumnUse;
pub use error::{external, plan_error, without_values};
pub use incremental::{
    ChangeTable, Days, Dimension, Dimensions, EventKind, FoldInputs, Merge, Method, Role, Subplan, TracedRead,
};
pub use message::{plain_message, type_name};
pub use metric::{MergeableMetric, Metric, MetricSpec, PartialMetric};
pub use outline::Outline;
pub use program::Program;
pub use query::{Optimize, Query};
pub use sensitivity::Sensitivity;
pub use session::{Joins, aggregate_functions, scalar_functions, session, session_with, window_aggregates};
pub use statement::{Statement, quoted};
pub use stored::stored_type;
pub use subject::{Assertion, Compiled, RowRule, Subject};
pub use syntax::end_of_statement;
pub use workarounds::optimizer_barrier::OPAQUE;
pub use workarounds::window_serialization::window_functions;
