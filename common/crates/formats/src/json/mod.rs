//! JSON's syntax, for records and for the values that are nested in them.

pub mod escapes;
pub mod keys;
pub mod parts;
pub mod scan;
mod template;
pub mod write;
