//! What every layer needs: errors, limits, digests, locations, and the parsers of dates, numbers and durations.
//!
//! This crate is internal, and its items change without notice.
#![doc(hidden)]

pub mod digest;
pub mod error;
pub mod limits;
mod location;
pub mod panic;
pub mod parallel;
pub mod parse;
pub mod resources;
pub mod wording;

pub use error::{Error, OrInternal, Result};
pub use location::Location;
