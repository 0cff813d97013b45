//! Values, and the files that hold them: CSV, JSON and Parquet in and out, and Avro and workbooks in.
//! Nothing here needs DataFusion.
//!
//! This crate is internal, and its items change without notice.
#![doc(hidden)]

mod block;
#[cfg(fuzzing)]
pub mod fuzzing;
pub mod input;
mod json;
pub mod output;
#[cfg(test)]
mod tests;
pub mod value;
