//! Turns what a file holds into a column's typed, cleaned values.

mod builder;
mod cache;
mod convert;
mod digits;
mod style;
#[cfg(test)]
mod tests;
mod text;
mod views;

use std::collections::BTreeMap;

use arrow::array::ArrayRef;

pub use builder::ColumnBuilder;
pub use convert::Converter;
pub use style::{Ambiguity, DateOrder, Evidence, Style, decide_styles};
pub use views::MAX_INLINE_BYTES;

/// One column of a batch. A null that is not listed in `invalid` had no value in the input.
#[derive(Debug, Clone)]
pub struct Values {
    pub array: ArrayRef,
    /// The rows whose value was not of the column's type, ascending.
    pub invalid: Vec<u32>,
    /// What the input had in those rows, unless it was nested. Only a reader with a selection keeps this.
    pub invalid_texts: BTreeMap<u32, String>,
}

impl Values {
    pub fn new(array: ArrayRef, invalid: Vec<u32>) -> Self {
        Self { array, invalid, invalid_texts: BTreeMap::new() }
    }
}

impl From<ArrayRef> for Values {
    fn from(array: ArrayRef) -> Self {
        Self::new(array, Vec::new())
    }
}
