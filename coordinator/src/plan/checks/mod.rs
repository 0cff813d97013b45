//! Decides which partitions a metric compares, and what is usual for it.

mod baseline;
mod series;

pub use self::baseline::{Assessment, Band, Baseline};
pub use self::series::{Slot, day_in, series};
