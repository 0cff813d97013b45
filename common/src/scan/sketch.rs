//! A summary of a column's values, which judging makes for the planner.

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use datafusion::common::hash_utils::{QualityRandomState, create_hashes};
use serde::{Deserialize, Serialize};
use thresher_base::{OrInternal, Result};

use super::bounds::number_range;

/// With 256 registers, the count of distinct values is off by about 6%.
const REGISTER_BITS: u32 = 8;
const REGISTERS: usize = 1 << REGISTER_BITS;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ColumnSketch {
    pub nulls: u64,
    /// Exact, since splits are skipped by it.
    pub range: Option<(i128, i128)>,
    /// Those of a HyperLogLog: for each class of hashes, the longest run of zeros that one began with, plus one.
    registers: Vec<u8>,
}

impl Default for ColumnSketch {
    fn default() -> Self {
        Self { nulls: 0, range: None, registers: vec![0; REGISTERS] }
    }
}

impl ColumnSketch {
    pub fn supports(data_type: &DataType) -> bool {
        !data_type.is_nested() && !data_type.is_floating()
    }

    pub fn add(&mut self, values: &ArrayRef) -> Result<()> {
        self.nulls += values.null_count() as u64;
        self.widen(number_range(values));
        // A null's hash stays zero, which changes no register.
        let mut hashes = vec![0; values.len()];
        create_hashes([values], &QualityRandomState::with_seed(1), &mut hashes).or_internal()?;
        let registers = &mut self.registers[..REGISTERS];
        for hash in hashes.into_iter().filter(|hash| *hash != 0) {
            let (register, rank) = (&mut registers[hash as usize % REGISTERS], hash.leading_zeros() as u8 + 1);
            if rank > *register {
                *register = rank;
            }
        }
        Ok(())
    }

    pub fn merge(&mut self, other: &Self) {
        self.nulls += other.nulls;
        self.widen(other.range);
        self.registers.iter_mut().zip(&other.registers).for_each(|(own, other)| *own = (*own).max(*other));
    }

    fn widen(&mut self, range: Option<(i128, i128)>) {
        self.range = self.range.into_iter().chain(range).reduce(|one, other| (one.0.min(other.0), one.1.max(other.1)));
    }

    pub fn distinct_values(&self) -> f64 {
        let count = REGISTERS as f64;
        let harmonic: f64 = self.registers.iter().map(|&rank| 0.5f64.powi(rank.into())).sum();
        let estimate = 0.7213 / (1.0 + 1.079 / count) * count * count / harmonic;
        match self.registers.iter().filter(|&&rank| rank == 0).count() {
            empty @ 1.. if estimate < 2.5 * count => count * (count / empty as f64).ln(),
            _ => estimate,
        }
    }
}
