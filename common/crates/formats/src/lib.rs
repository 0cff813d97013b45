//! Values, and the files that hold them: CSV, JSON and Parquet, in and out. Nothing here needs DataFusion.
//!
//! This crate is internal, and its items change without notice.
#![doc(hidden)]

#[cfg(fuzzing)]
pub mod fuzzing;
pub mod input;
pub mod output;
#[cfg(test)]
mod tests;
pub mod value;
