//! What must hold for any input, one parser a module.

pub mod csv;
pub mod date;
pub mod duration;
pub mod json;
pub mod number;
