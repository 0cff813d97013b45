//! The step that writes its input to staged files, one or more for each partition.
//!
//! Every attempt of a task gives its files new names, and only those that it reports are published.
//! So a task that runs twice, or finishes late, cannot touch what another has written.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::compute::concat_batches;
use arrow::compute::kernels::cmp::distinct;
use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use thresher_base::digest::Digest;
use thresher_base::{Error, Location, OrInternal, Result};
use thresher_formats::output::{ExportFile, ParquetWriter, PartitionKey, Preview, value_text};
use thresher_job::ExportFormat;
use thresher_storage::{Finished, Flusher, PendingFlushes, Writer, unique_name};

use super::by_partition::PartitionBuffer;
use super::sample::{self, SampleSpec, Samples};
use crate::measure::{Measure, Measuring, MetricStates};
use crate::quality::KeySender;
use crate::step::message::{MessageKind, Outbox};
use crate::step::{Pull, StepTask, TaskMetrics};

const MAX_OPEN_FILES: usize = 12;
/// What a task's open files may buffer, and what it may hold of batches that mix partitions.
const BUFFER_BYTES: usize = 64 << 20;
/// A file is closed at this size, since an object store publishes it by a copy, whose time grows with its size.
const FILE_BYTES: usize = 256 << 20;
/// The longest name that file systems allow.
const MAX_NAME_BYTES: usize = 255;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct WriteTable {
    pub table: String,
    /// Where the files are staged.
    pub folder: Location,
    /// Indices into the input's columns.
    pub partition_columns: Vec<usize>,
    /// Also write the rows as one file of this format. The input then has one partition.
    pub export: Option<ExportFormat>,
    pub delta_encoding: bool,
    /// Whether another table of the job reads it.
    pub is_read_again: bool,
    /// Write a file even without rows, so that readers find the columns.
    pub even_empty: bool,
    /// Set if the input is a source's rejected or warned rows: what to take samples of.
    pub sampled: Option<Vec<SampleSpec>>,
    /// The metrics to compute for each file.
    pub measure: Option<Arc<Measure>>,
    /// If there are any, the hashes of these columns are sent on, for [`crate::quality::CompareKeys`].
    pub key: Vec<usize>,
    /// The partitions whose rows are not written.
    pub skipped: BTreeSet<PartitionKey>,
    /// Set if the files are for a Delta table.
    pub delta: Option<DeltaFiles>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DeltaFiles {
    /// Where staged files would have to be copied: the table's folder, in which they are written instead.
    pub in_place: Option<Location>,
    /// What the names of those files end in.
    pub ending: String,
    /// If there are any, only the partitions that start with one of these folders belong to the table.
    pub prefixes: Vec<String>,
}

impl DeltaFiles {
    fn folder_of(&self, partition: &PartitionKey) -> Option<Location> {
        let (first, rest) = partition.as_str().split_once('/').unwrap_or((partition.as_str(), ""));
        let folders = match self.prefixes.is_empty() {
            true => partition.as_str(),
            false => self.prefixes.iter().any(|prefix| prefix == first).then_some(rest)?,
        };
        Some(self.in_place.as_ref()?.join(folders))
    }
}

/// A name for a table's file that no other file has had.
pub fn new_part_name(ending: &str) -> String {
    format!("part-{}{ending}", unique_name())
}

/// The outcome for one staged file.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct WrittenFile {
    pub partition: PartitionKey,
    pub name: String,
    pub rows: u64,
    pub size: u64,
    /// The checksum of its footer.
    pub checksum: Digest,
    pub export: Option<WrittenExport>,
    /// All of this file's rows, if they are few and the table has no partitions.
    pub preview: Option<Preview>,
    /// The task's samples for each of [`WriteTable::sampled`]. Only the task's first file has them.
    pub samples: Vec<Samples>,
    /// Those of [`WriteTable::measure`].
    pub metrics: MetricStates,
    /// As a Delta log has them.
    pub statistics: Option<String>,
    /// See [`DeltaFiles::in_place`].
    pub is_in_place: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct WrittenExport {
    pub name: String,
    pub size: u64,
    /// The checksum of all its bytes.
    pub checksum: Option<Digest>,
}

impl WriteTable {
    /// A step that only writes Parquet files.
    pub fn new(table: &str, folder: &Location, partition_columns: &[usize]) -> Self {
        Self {
            table: table.to_owned(),
            folder: folder.clone(),
            partition_columns: partition_columns.to_vec(),
            export: None,
            delta_encoding: false,
            is_read_again: false,
            even_empty: false,
            sampled: None,
            measure: None,
            key: Vec::new(),
            skipped: BTreeSet::new(),
            delta: None,
        }
    }

    /// With `pending_flushes`, the run waits for the files to be durable. Without it, the task itself waits.
    pub(crate) fn start(
        &self,
        schema: SchemaRef,
        pending_flushes: Option<Arc<PendingFlushes>>,
    ) -> Result<impl StepTask + use<>> {
        // The last column of failed rows is only for their samples.
        let width = schema.fields().len() - usize::from(self.sampled.is_some());
        let stored_columns = (0..width).filter(|column| !self.partition_columns.contains(column)).collect();
        Ok(WriteTableTask {
            step: self.clone(),
            mixed: PartitionBuffer::new(&schema, &self.partition_columns)?,
            schema,
            stored_columns,
            open: Vec::new(),
            written: Vec::new(),
            samples: vec![Samples::default(); self.sampled.as_ref().map_or(0, Vec::len)],
            keys: (!self.key.is_empty()).then(KeySender::default),
            outbox: Outbox::default(),
            flusher: Flusher::default(),
            pending_flushes,
            rows: 0,
            done: false,
        })
    }
}

struct WriteTableTask {
    step: WriteTable,
    schema: SchemaRef,
    /// The columns that are in the files, and not in their path.
    stored_columns: Vec<usize>,
    /// The open files, the least recently used first.
    open: Vec<OpenFile>,
    /// Buffered batches whose rows belong to several partitions.
    mixed: PartitionBuffer,
    written: Vec<WrittenFile>,
    samples: Vec<Samples>,
    keys: Option<KeySender>,
    outbox: Outbox,
    flusher: Flusher,
    pending_flushes: Option<Arc<PendingFlushes>>,
    rows: u64,
    done: bool,
}

struct OpenFile {
    written: WrittenFile,
    parquet: ParquetWriter,
    export: Option<(String, ExportFile)>,
    measuring: Option<Measuring>,
}

impl WriteTableTask {
    fn partition_arrays(&self, batch: &RecordBatch) -> Vec<ArrayRef> {
        self.step.partition_columns.iter().map(|&column| batch.column(column).clone()).collect()
    }

    fn partition_key(&self, batch: &RecordBatch, row: usize) -> Result<PartitionKey> {
        let values =
            self.partition_arrays(batch).iter().map(|array| value_text(array, row)).collect::<Result<Vec<_>>>()?;
        let names = self.step.partition_columns.iter().map(|&column| self.schema.field(column).name().as_str());
        // Readers take the folder that Spark gives to empty text for null, and Spark refuses `name=`.
        if let Some((name, _)) = names.clone().zip(&values).find(|(_, value)| value.as_deref() == Some("")) {
            return Err(Error::Query {
                stage: format!("writing {}", self.step.table),
                cause: format!(
                    "the partition column `{name}` holds empty text, which a folder name cannot tell from null"
                ),
                remedy: format!("select NULLIF({name}, '') to store it as null, or put another text in its place"),
            });
        }
        let key = PartitionKey::new(names.zip(values.iter().map(Option::as_deref)));
        match key.as_str().split('/').find(|folder| folder.len() > MAX_NAME_BYTES) {
            Some(folder) => Err(Error::Query {
                stage: format!("writing {}", self.step.table),
                cause: format!(
                    "the partition `{}…` is too long for a folder name",
                    &folder[..folder.floor_char_boundary(60)]
                ),
                remedy: "partition by a column of short values".into(),
            }),
            None => Ok(key),
        }
    }

    fn is_one_partition(&self, batch: &RecordBatch) -> Result<bool> {
        for array in self.partition_arrays(batch) {
            if distinct(&array, &arrow::array::Scalar::new(array.slice(0, 1))).or_internal()?.true_count() > 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn write(&mut self, key: PartitionKey, all: &RecordBatch) -> Result<()> {
        if self.step.skipped.contains(&key) {
            return Ok(());
        }
        if let Some(sampled) = &self.step.sampled {
            sample::sample_batch(sampled, &key, all, &mut self.samples)?;
        }
        let batch = all.project(&self.stored_columns).or_internal()?;
        let mut file = match self.open.iter().position(|file| file.written.partition == key) {
            Some(index) => self.open.remove(index),
            None => {
                // Rows mostly come partition by partition, so the other files are unlikely to get more.
                self.open.iter_mut().try_for_each(|file| file.parquet.release_memory())?;
                self.create(key, batch.schema())?
            }
        };
        file.parquet.write(&batch)?;
        if let Some((measure, measuring)) = self.step.measure.as_ref().zip(file.measuring.as_mut()) {
            measure.update(measuring, all.num_rows(), |column| all.columns().get(column).cloned());
        }
        if let Some((_, export)) = &mut file.export {
            export.write(&batch)?;
        }
        file.written.rows += batch.num_rows() as u64;
        file.written.preview = file.written.preview.map_or(Ok(None), |preview| preview.with(&batch))?;
        if file.export.is_none() && file.parquet.size() >= FILE_BYTES {
            self.open.insert(0, file);
            return self.close_oldest();
        }
        self.open.push(file);

        let buffered = |open: &[OpenFile]| open.iter().map(|file| file.parquet.memory()).sum::<usize>();
        while self.open.len() > MAX_OPEN_FILES || (self.open.len() > 1 && buffered(&self.open) > BUFFER_BYTES) {
            self.close_oldest()?;
        }
        Ok(())
    }

    fn create(&self, partition: PartitionKey, schema: SchemaRef) -> Result<OpenFile> {
        let writer = |name: &str| Writer::create(self.step.folder.join(name));
        let in_place = self.step.delta.as_ref().and_then(|delta| Some((delta.folder_of(&partition)?, &*delta.ending)));
        let (folder, ending) = in_place.clone().unwrap_or_else(|| (self.step.folder.clone(), ".parquet"));
        let name = new_part_name(ending);
        let export = self.step.export.map(|format| {
            let name = format!("{}.export", unique_name());
            ExportFile::create(format, writer(&name)?.with_digest(), schema.clone(), self.step.delta_encoding)
                .map(|file| (name, file))
        });
        let preview = Preview::new(&self.schema).filter(|_| partition.is_whole() && self.step.sampled.is_none());
        let mut file = Writer::create(folder.join(&name))?;
        if self.step.is_read_again {
            file.expect_reads();
        }
        Ok(OpenFile {
            parquet: ParquetWriter::create(file, schema, self.step.delta_encoding)?,
            export: export.transpose()?,
            measuring: self.step.measure.as_ref().map(|measure| measure.start()),
            written: WrittenFile {
                partition,
                name,
                rows: 0,
                size: 0,
                checksum: Digest::default(),
                export: None,
                preview,
                samples: Vec::new(),
                metrics: MetricStates::default(),
                statistics: None,
                is_in_place: in_place.is_some(),
            },
        })
    }

    fn close_oldest(&mut self) -> Result<()> {
        let OpenFile { mut written, mut parquet, export, measuring } = self.open.remove(0);
        written.statistics = self.step.delta.as_ref().map(|_| parquet.delta_statistics()).transpose()?;
        written.metrics = measuring.map(Measuring::finish).unwrap_or_default();
        let (finished, checksum) = parquet.finish(&mut self.flusher)?;
        written.size = finished.size;
        written.checksum = checksum;
        if let Some((name, file)) = export {
            let Finished { size, digest } = file.finish(&mut self.flusher)?;
            written.export = Some(WrittenExport { name, size, checksum: digest });
        }
        self.written.push(written);
        Ok(())
    }

    /// Writes the buffered rows, or spills them if they mix more partitions than can be open, and more may come.
    fn write_mixed(&mut self, is_last: bool) -> Result<()> {
        let groups = self.mixed.take_groups()?;
        if self.mixed.has_spilled() || !is_last && groups.mix_more_than(MAX_OPEN_FILES) {
            return self.mixed.spill(&groups);
        }
        groups.batches().try_for_each(|batch| self.write_one_partition(&batch?))
    }

    fn write_one_partition(&mut self, batch: &RecordBatch) -> Result<()> {
        self.write(self.partition_key(batch, 0)?, batch)
    }
}

impl StepTask for WriteTableTask {
    fn push(&mut self, batch: RecordBatch) -> Result<()> {
        self.rows += batch.num_rows() as u64;
        if batch.num_rows() == 0 {
            return Ok(());
        }
        let batch = RecordBatch::try_new(self.schema.clone(), batch.columns().to_vec()).or_internal()?;
        if let Some(keys) = &mut self.keys {
            keys.send(&batch.project(&self.step.key).or_internal()?, &mut self.outbox)?;
        }
        // Buffered rows must be written first, since a table may be sorted.
        let is_one_partition = self.is_one_partition(&batch)?;
        if self.mixed.is_empty() && is_one_partition {
            return self.write_one_partition(&batch);
        }
        self.mixed.push(&batch)?;
        match is_one_partition && !self.mixed.has_spilled() || self.mixed.bytes() > BUFFER_BYTES {
            true => self.write_mixed(false),
            false => Ok(()),
        }
    }

    fn pull(&mut self, ended: bool) -> Result<Pull> {
        if !ended || self.done {
            return self.outbox.busy().map(|pulled| if let Pull::Busy = pulled { Pull::Idle } else { pulled });
        }
        if self.mixed.bytes() > 0 {
            self.write_mixed(true)?;
        }
        if let Some(batches) = self.mixed.pop_spilled()? {
            self.write_one_partition(&concat_batches(&self.schema, &batches).or_internal()?)?;
            return Ok(Pull::Busy);
        }
        self.done = true;
        if self.rows == 0 && self.step.even_empty {
            self.write(PartitionKey::default(), &RecordBatch::new_empty(self.schema.clone()))?;
        }
        while !self.open.is_empty() {
            self.close_oldest()?;
        }
        match &self.pending_flushes {
            Some(pending_flushes) => self.flusher.leave_to(pending_flushes)?,
            None => self.flusher.wait()?,
        }
        if let Some(first) = self.written.first_mut() {
            first.samples = std::mem::take(&mut self.samples);
        }
        if let Some(keys) = &mut self.keys {
            keys.flush(&mut self.outbox);
        }
        self.written.iter().try_for_each(|written| self.outbox.send_json(0, MessageKind::Outcome, written))?;
        self.outbox.idle()
    }

    fn metrics(&self) -> TaskMetrics {
        let partitions =
            self.written.iter().filter(|file| !file.partition.is_whole()).map(|file| file.partition.to_string());
        let bytes = self.written.iter().map(|file| file.size).sum();
        TaskMetrics { bytes, partitions: partitions.collect(), ..TaskMetrics::rows(self.rows) }
    }
}
