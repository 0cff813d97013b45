//! The operators that judge rows and read and write tables, as DataFusion plans.
//!
//! The layers below this one are the crates in `common/crates`.
//!
//! This crate is internal, and its items change without notice.
#![doc(hidden)]

pub mod measure;
pub mod plan;
pub mod quality;
pub mod resources;
pub mod scan;
pub mod step;
pub mod table;
pub mod trace;
