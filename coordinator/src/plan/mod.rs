//! Decides what a run must do, without any I/O.
//!
//! From a source's [`listing`] and the manifest, [`sources`] decides which partitions to judge, and [`tables`] which
//! to build. Each decision is a value with its reason, which a run acts on and `explain` prints.

pub mod checks;
pub mod folders;
pub mod gates;
pub mod listing;
pub mod rounds;
pub mod selection;
#[cfg(test)]
mod simulation;
pub mod sources;
pub mod splits;
pub mod stored_rows;
pub mod tables;
pub mod undated;

pub use folders::{day_key, day_of, partition_label};
