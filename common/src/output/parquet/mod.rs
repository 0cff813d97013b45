//! One Parquet file.
//!
//! Writing costs more than all else in most jobs, so columns of text and of 64-bit values have
//! encoders of our own ([`chunk`]). The `parquet` crate encodes the other types and writes the footer.

mod chunk;
mod hybrid;
#[cfg(test)]
mod tests;
mod values;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{ArrowColumnWriter, ArrowRowGroupWriterFactory, ArrowWriterOptions, compute_leaves};
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;

use self::chunk::Encoder;
use crate::error::find_own;
use crate::storage::{Flusher, Writer};
use crate::{Error, Result};

const GROUP_ROWS: usize = 512 << 10;
const GROUP_BYTES: usize = 24 << 20;

pub struct ParquetFile {
    schema: SchemaRef,
    file: SerializedFileWriter<Writer>,
    factory: ArrowRowGroupWriterFactory,
    /// One for each leaf of the schema, like `general`.
    own: Vec<Option<Box<dyn Encoder>>>,
    /// Empty between row groups.
    general: Vec<Option<ArrowColumnWriter>>,
    rows: usize,
}

fn failed(error: ParquetError) -> Error {
    find_own(&error).unwrap_or_else(|| Error::internal(error))
}

impl ParquetFile {
    pub fn create(writer: Writer, schema: SchemaRef) -> Result<Self> {
        let mut properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_offset_index_disabled(true);
        for field in schema.fields().iter().filter(|field| chunk::encodes(field.data_type())) {
            // The crate's writer for this column is never used, and without a dictionary costs nothing to make.
            properties = properties.set_column_dictionary_enabled(vec![field.name().clone()].into(), false);
        }
        // Our encoders write a definition level for every value.
        let optional = schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
        let schema = SchemaRef::new(arrow::datatypes::Schema::new(optional.collect::<Vec<_>>()));
        // Without Arrow's schema, readers see plain strings and not Arrow's views.
        let options = ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
        let writer = ArrowWriter::try_new_with_options(writer, schema.clone(), options).map_err(failed)?;
        let (file, factory) = writer.into_serialized_writer().map_err(failed)?;
        let leaves = file.schema_descr();
        let own = (0..leaves.num_columns())
            .map(|leaf| chunk::encoder(schema.field(leaves.get_column_root_idx(leaf)).data_type(), leaves.column(leaf)))
            .collect();
        Ok(Self { schema, file, factory, own, general: Vec::new(), rows: 0 })
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        self.encode(batch).map_err(failed)
    }

    fn encode(&mut self, batch: &RecordBatch) -> Result<(), ParquetError> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        if self.general.is_empty() {
            let writers = self.factory.create_column_writers(self.file.flushed_row_groups().len())?;
            self.general =
                writers.into_iter().zip(&self.own).map(|(writer, own)| own.is_none().then_some(writer)).collect();
        }
        let mut leaf = 0;
        for (field, column) in self.schema.fields().iter().zip(batch.columns()) {
            if let Some(Some(own)) = self.own.get_mut(leaf) {
                own.write(column)?;
                leaf += 1;
                continue;
            }
            for values in compute_leaves(field, column)? {
                self.general[leaf].iter_mut().try_for_each(|writer| writer.write(&values))?;
                leaf += 1;
            }
        }
        self.rows += batch.num_rows();
        if self.rows >= GROUP_ROWS || self.memory() >= GROUP_BYTES { self.end_row_group() } else { Ok(()) }
    }

    fn end_row_group(&mut self) -> Result<(), ParquetError> {
        if std::mem::take(&mut self.rows) == 0 {
            return Ok(());
        }
        let mut group = self.file.next_row_group()?;
        for (own, general) in self.own.iter_mut().zip(self.general.drain(..)) {
            own.iter_mut().try_for_each(|own| own.append_to(&mut group))?;
            general.into_iter().try_for_each(|general| general.close()?.append_to_row_group(&mut group))?;
        }
        group.close().map(drop)
    }

    /// What it has written so far.
    pub fn size(&self) -> usize {
        self.file.bytes_written()
    }

    /// What it holds of the row group under way.
    pub fn memory(&self) -> usize {
        let general = self.general.iter().flatten().map(ArrowColumnWriter::get_estimated_total_bytes);
        self.own.iter().flatten().map(|own| own.memory()).chain(general).sum()
    }

    /// Gives the file's size.
    pub fn finish(mut self, flusher: &mut Flusher) -> Result<u64> {
        self.end_row_group().map_err(failed)?;
        self.file.into_inner().map_err(failed)?.finish(flusher)
    }
}
