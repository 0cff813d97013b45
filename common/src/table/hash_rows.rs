//! The steps that hash whole rows, or parts of them, to tell whether they are the same.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Decimal128Array, RecordBatch};
use arrow::datatypes::{Field, Float64Type, Int64Type, Schema, SchemaRef};
use serde::{Deserialize, Serialize};
use thresher_base::{OrInternal, Result};

use crate::quality::{HASH_TYPE, KeyHasher, as_decimal};
use crate::step::message::{MessageKind, Outbox};
use crate::step::{Pull, StepTask, TaskMetrics, schema_form};

/// Gives some of its input's columns, and then a hash of each of some groups of columns.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct HashRows {
    kept: Vec<usize>,
    groups: Vec<Vec<usize>>,
    #[serde(with = "schema_form")]
    pub(crate) schema: SchemaRef,
}

impl HashRows {
    /// Each group has the name of its hash.
    pub fn new(input: &Schema, kept: Vec<usize>, groups: &[(&str, &[usize])]) -> Self {
        let hashes = groups.iter().map(|(name, _)| Field::new(*name, HASH_TYPE, true));
        let fields =
            Vec::from_iter(kept.iter().map(|&column| input.field(column).clone().with_nullable(true)).chain(hashes));
        Self {
            kept,
            groups: groups.iter().map(|(_, columns)| columns.to_vec()).collect(),
            schema: Arc::new(Schema::new(fields)),
        }
    }

    pub(crate) fn start(&self) -> impl StepTask + use<> {
        HashRowsTask { step: self.clone(), hashed: None, rows: 0 }
    }
}

struct HashRowsTask {
    step: HashRows,
    hashed: Option<RecordBatch>,
    rows: u64,
}

impl StepTask for HashRowsTask {
    fn push(&mut self, batch: RecordBatch) -> Result<()> {
        let HashRows { kept, groups, schema } = &self.step;
        let columns = |indices: &[usize]| Vec::from_iter(indices.iter().map(|&column| batch.column(column).clone()));
        let mut arrays: Vec<ArrayRef> = columns(kept);
        for (index, group) in groups.iter().enumerate() {
            arrays.push(match groups[..index].iter().position(|earlier| earlier == group) {
                Some(same) => arrays[kept.len() + same].clone(),
                None => {
                    let mut hasher = KeyHasher::default();
                    let hashes = hasher.hash(&columns(group), batch.num_rows())?.iter().copied().map(as_decimal);
                    Arc::new(Decimal128Array::from_iter_values(hashes).with_data_type(HASH_TYPE))
                }
            });
        }
        self.rows += batch.num_rows() as u64;
        self.hashed = Some(RecordBatch::try_new(schema.clone(), arrays).or_internal()?);
        Ok(())
    }

    fn pull(&mut self, _: bool) -> Result<Pull> {
        Ok(self.hashed.take().map_or(Pull::Idle, Pull::Batch))
    }

    fn metrics(&self) -> TaskMetrics {
        TaskMetrics::rows(self.rows)
    }
}

/// For each number in the first column of its input, a task's outcome has the sum of the hashes of the other columns.
/// Such a sum does not depend on the order of the rows.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct HashSums(pub BTreeMap<i64, u128>);

impl HashSums {
    pub fn add(&mut self, group: i64, hash: u128) {
        let sum = self.0.entry(group).or_default();
        *sum = sum.wrapping_add(hash);
    }

    pub(crate) fn start() -> impl StepTask + use<> {
        HashSumsTask { sums: Some(Self::default()), hasher: KeyHasher::default(), rows: 0 }
    }
}

struct HashSumsTask {
    /// `None` once they are sent.
    sums: Option<HashSums>,
    hasher: KeyHasher,
    rows: u64,
}

impl StepTask for HashSumsTask {
    fn push(&mut self, batch: RecordBatch) -> Result<()> {
        let (groups, sums) = (batch.column(0).as_primitive::<Int64Type>(), self.sums.get_or_insert_default());
        // As a key, -0.0 is 0.0.
        let bits = |column: &ArrayRef| match column.as_primitive_opt::<Float64Type>() {
            Some(doubles) => Arc::new(doubles.unary::<_, Int64Type>(|number| number.to_bits() as i64)),
            None => column.clone(),
        };
        let hashes = self.hasher.hash(&Vec::from_iter(batch.columns()[1..].iter().map(bits)), batch.num_rows())?;
        groups.values().iter().zip(hashes).for_each(|(&group, &hash)| sums.add(group, hash));
        self.rows += batch.num_rows() as u64;
        Ok(())
    }

    fn pull(&mut self, ended: bool) -> Result<Pull> {
        let mut outbox = Outbox::default();
        if let Some(sums) = self.sums.take_if(|_| ended) {
            outbox.send_json(0, MessageKind::Outcome, &sums)?;
        }
        outbox.idle()
    }

    fn metrics(&self) -> TaskMetrics {
        TaskMetrics::rows(self.rows)
    }
}
