//! Parsers of single values, as people write them.

pub mod date;
pub mod duration;
pub mod epoch;
pub mod number;
#[cfg(test)]
mod tests;
pub mod zone;
