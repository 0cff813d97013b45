//! Groups a task's rows by their partition, so that each partition gets one file however the rows are mixed.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::interleave_record_batch;
use arrow::datatypes::Schema;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use arrow::row::{RowConverter, SortField};
use thresher_base::limits::BATCH_ROWS;
use thresher_base::{Error, OrInternal, Result};
use thresher_storage::read_exactly;

use crate::resources::SpilledBytes;
use crate::scan::{compact_if_sparse, used_bytes};

/// A partition's values, in a form that sorts.
type Key = Vec<u8>;

/// Within a partition, rows keep their order, since a table may be sorted.
pub(super) struct PartitionBuffer {
    columns: Vec<usize>,
    converter: RowConverter,
    batches: Vec<RecordBatch>,
    bytes: usize,
    spill: Option<Spill>,
}

/// The buffered rows of each partition, as indices of a batch and a row.
pub(super) struct Groups {
    batches: Vec<RecordBatch>,
    rows: BTreeMap<Key, Vec<(usize, usize)>>,
    /// How often a row has another partition than the one before it.
    changes: usize,
}

struct Spill {
    file: File,
    bytes: SpilledBytes,
    /// Each range of the file is an Arrow stream.
    streams: BTreeMap<Key, Vec<Range<u64>>>,
}

fn spill_error(error: io::Error) -> Error {
    Error::io("spill to", std::env::temp_dir().display(), error)
}

impl PartitionBuffer {
    pub fn new(schema: &Schema, columns: &[usize]) -> Result<Self> {
        let fields = columns.iter().map(|&column| SortField::new(schema.field(column).data_type().clone()));
        let converter = RowConverter::new(fields.collect()).or_internal()?;
        Ok(Self { columns: columns.to_vec(), converter, batches: Vec::new(), bytes: 0, spill: None })
    }

    pub fn is_empty(&self) -> bool {
        self.batches.is_empty() && !self.has_spilled()
    }

    pub fn has_spilled(&self) -> bool {
        self.spill.is_some()
    }

    /// Those in memory.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        let batch = compact_if_sparse(batch).or_internal()?;
        // Grouping takes the indices of each row.
        self.bytes += used_bytes(&batch) + batch.num_rows() * size_of::<(usize, usize)>();
        self.batches.push(batch);
        Ok(())
    }

    /// Takes the rows that are in memory.
    pub fn take_groups(&mut self) -> Result<Groups> {
        let (batches, mut changes) = (std::mem::take(&mut self.batches), 0);
        self.bytes = 0;
        let mut groups: HashMap<Key, Vec<(usize, usize)>, foldhash::fast::RandomState> = HashMap::default();
        for (index, batch) in batches.iter().enumerate() {
            let values: Vec<ArrayRef> = self.columns.iter().map(|&column| batch.column(column).clone()).collect();
            let keys = self.converter.convert_columns(&values).or_internal()?;
            for (row, key) in keys.iter().enumerate() {
                changes += usize::from(row > 0 && keys.row(row - 1) != key);
                match groups.get_mut(key.data()) {
                    Some(rows) => rows.push((index, row)),
                    None => drop(groups.insert(key.data().to_vec(), vec![(index, row)])),
                }
            }
        }
        Ok(Groups { batches, rows: groups.into_iter().collect(), changes })
    }

    /// From now on, no rows may be written before [`Self::pop_spilled`] gives them.
    pub fn spill(&mut self, groups: &Groups) -> Result<()> {
        let spill = match &mut self.spill {
            Some(spill) => spill,
            none => {
                let file = tempfile::tempfile().map_err(spill_error)?;
                none.insert(Spill { file, bytes: SpilledBytes::default(), streams: BTreeMap::new() })
            }
        };
        for (key, rows) in &groups.rows {
            for batch in groups.batches_of(rows) {
                let batch = compact_if_sparse(&batch?).or_internal()?;
                let mut stream = StreamWriter::try_new(Vec::new(), &batch.schema()).or_internal()?;
                stream.write(&batch).or_internal()?;
                let (stream, start) = (stream.into_inner().or_internal()?, spill.bytes.bytes());
                spill.file.write_all(&stream).map_err(spill_error)?;
                spill.bytes.add(stream.len() as u64);
                spill.streams.entry(key.clone()).or_default().push(start..spill.bytes.bytes());
            }
        }
        Ok(())
    }

    /// The next rows that were spilled. They are of one partition, and a partition's rows follow each other.
    pub fn pop_spilled(&mut self) -> Result<Option<Vec<RecordBatch>>> {
        let Some(Spill { file, streams, .. }) = &mut self.spill else { return Ok(None) };
        let Some(mut first) = streams.first_entry() else { return Ok(None) };
        let (mut batches, mut rows, mut read) = (Vec::new(), 0, 0);
        while let Some(range) = first.get().get(read).filter(|_| rows < BATCH_ROWS) {
            let stream = read_exactly(file, range.clone()).map_err(spill_error)?;
            for batch in StreamReader::try_new(&stream[..], None).or_internal()? {
                batches.push(batch.or_internal().inspect(|batch| rows += batch.num_rows())?);
            }
            read += 1;
        }
        first.get_mut().drain(..read);
        if first.get().is_empty() {
            first.remove();
        }
        Ok(Some(batches))
    }
}

impl Groups {
    /// Whether there are more than `count` partitions, and their rows are mixed, so that more of each are likely to come.
    pub fn mix_more_than(&self, count: usize) -> bool {
        self.rows.len() > count && self.changes > 2 * self.rows.len()
    }

    /// Each is of one partition, and a partition's batches follow each other.
    pub fn batches(&self) -> impl Iterator<Item = Result<RecordBatch>> {
        self.rows.values().flat_map(|rows| self.batches_of(rows))
    }

    fn batches_of(&self, rows: &[(usize, usize)]) -> impl Iterator<Item = Result<RecordBatch>> {
        let batches = Vec::from_iter(&self.batches);
        rows.chunks(BATCH_ROWS).map(move |rows| interleave_record_batch(&batches, rows).or_internal())
    }
}
