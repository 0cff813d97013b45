//! What a browser shows: each run's `report.html`, and the pages of `serve --http`.
//!
//! A page is one file with no script and nothing to fetch. A run gathers [`Details`] beside its report, all of
//! bounded size, and [`render_run`] is a pure function of the two. `maud` escapes whatever it is given, and
//! `text::sanitize` limits its length.

mod changes;
mod charts;
mod checks;
mod cluster;
mod colour;
mod details;
mod frame;
mod graph;
mod quality;
mod rates;
mod rules;
mod run;
pub mod site;
mod tables;
mod text;
mod timeline;

use std::panic::{AssertUnwindSafe, catch_unwind};

use thresher_base::Result;
use thresher_base::panic::panicked;

pub use self::details::Details;
pub use self::rules::columns_mentioned_in;
pub use self::text::natural_sort_key;
use crate::report::Report;

/// The page of a run that has ended.
pub fn render_run(report: &Report, details: &Details) -> Result<String> {
    catch_render_panic(|| Ok(run::page(report, details).into_string()))
}

/// A bug in rendering a page must not fail its run.
fn catch_render_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|_| panicked())?
}
