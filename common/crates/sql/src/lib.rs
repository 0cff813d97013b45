//! A job's SQL on DataFusion: validated before any data is read, then planned for each run.
//!
//! [`Program`] holds a job's [`Query`]s in the order in which they are built, and [`Checks`] judges a source's rows.
//! Both see only the job's own sources and tables, so SQL can reach no file and no URL.
//!
//! This crate is internal, and its items change without notice.
#![doc(hidden)]

mod aggregates;
mod alignment;
mod cancellation;
mod catalog;
mod checks;
mod copies;
mod dates;
mod decimals;
mod error;
mod has_word;
mod latest;
mod message;
mod mistake;
mod names;
mod natural;
mod outline;
mod overflow;
mod patterns;
mod percentile;
mod plain_call;
mod precedence;
mod prepare;
mod program;
mod query;
mod question;
mod series;
mod session;
mod shield;
mod spelling;
mod stored;
mod subquery;
mod supported;
mod syntax;
#[cfg(test)]
mod tests;
mod ties;
mod using;
mod values;
mod windows;

pub use alignment::{Alignment, Unaligned};
pub use cancellation::with_cancellation;
pub use checks::Checks;
pub use error::{external, plan_error};
pub use message::plain_message;
pub use outline::Outline;
pub use program::Program;
pub use query::Query;
pub use question::{AdHocPlan, AdHocQuery};
pub use session::{Joins, aggregate_functions, scalar_functions, session};
pub use windows::{window_aggregates, window_functions};
