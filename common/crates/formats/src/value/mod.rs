//! Turns what a file holds into a column's typed, cleaned values.

mod builder;
mod cache;
mod convert;
mod digits;
mod evidence;
mod nested;
mod style;
#[cfg(test)]
mod tests;
mod text;
mod time;
mod views;

use std::collections::BTreeMap;

use arrow::array::ArrayRef;

pub use builder::{ColumnBuilder, FORMULA_WITHOUT_VALUE};
pub use convert::Converter;
pub use evidence::{Evidence, Hint};
pub(crate) use nested::find_field;
pub use style::{Ambiguity, DateOrder, Style, decide_styles};
pub(crate) use time::MICROS_PER_DAY;
pub use views::MAX_INLINE_BYTES;

/// One column of a batch. A null that is not listed in `invalid` had no value in the input.
#[derive(Debug, Clone)]
pub struct Values {
    pub array: ArrayRef,
    /// The rows whose value was not of the column's type, ascending.
    pub invalid: Vec<u32>,
    /// What the input had in those rows, unless it was nested. Only a reader with a selection keeps this.
    pub invalid_texts: BTreeMap<u32, String>,
    /// The elements and fields that are invalid, or null although they are required. They are null in `array`.
    pub nested: Vec<NestedFailure>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct NestedFailure {
    pub row: u32,
    /// An index into [`thresher_job::Source::fields`].
    pub field: usize,
    pub is_missing: bool,
    /// As in [`Values::invalid_texts`].
    pub text: Option<String>,
}

impl Values {
    pub fn new(array: ArrayRef, invalid: Vec<u32>) -> Self {
        Self { array, invalid, invalid_texts: BTreeMap::new(), nested: Vec::new() }
    }
}

impl From<ArrayRef> for Values {
    fn from(array: ArrayRef) -> Self {
        Self::new(array, Vec::new())
    }
}
