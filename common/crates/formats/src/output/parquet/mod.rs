//! Writes one Parquet file.
//!
//! Writing costs more than all else in most jobs, so columns of text and of 64-bit values have
//! encoders of our own ([`chunk`]). The `parquet` crate encodes the other types and the footer. All pages
//! are written by [`page_writer`], with checksums.

mod chunk;
mod delta;
mod numbers;
mod page_writer;
mod pages;
mod rle;
mod snappy;
#[cfg(test)]
mod tests;
mod texts;

use std::io::Write;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use bytes::Bytes;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::arrow::{ArrowSchemaConverter, ArrowWriter};
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::metadata::{
    ColumnChunkMetaData, FileMetaData, ParquetMetaData, ParquetMetaDataWriter, RowGroupMetaData,
};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::schema::types::SchemaDescPtr;
use thresher_base::digest::Digest;
use thresher_base::error::find_wrapped_error;
use thresher_base::{Error, OrInternal, Result};
use thresher_storage::{Finished, Flusher, Writer};

use self::chunk::ColumnEncoder;
use self::page_writer::PageWriter;
use self::pages::ChunkPages;

#[cfg(fuzzing)]
pub use self::snappy::{ROUND_BYTES, TextCompressor};

/// A longer batch is encoded in parts of this many rows, so that a row group can end between them.
const WRITE_ROWS: usize = 8192;
const ROW_GROUP_ROWS: usize = 512 << 10;
const ROW_GROUP_BYTES: usize = 24 << 20;
const SMALL_ROW_GROUP_BYTES: usize = 1 << 20;
/// In the form that readers parse: an application, `version`, and a number.
const CREATED_BY: &str = concat!("Thresher version ", env!("CARGO_PKG_VERSION"));

pub struct ParquetWriter {
    file: PageWriter,
    leaves: SchemaDescPtr,
    /// One for each leaf column, which is `None` if the `parquet` crate encodes it.
    encoders: Vec<Option<Box<dyn ColumnEncoder>>>,
    /// The columns that the crate encodes, and their schema.
    general_columns: Vec<usize>,
    general_schema: SchemaRef,
    /// Writes those columns of the current row group, as a file of their own in memory.
    general: Option<ArrowWriter<Vec<u8>>>,
    groups: Vec<RowGroupMetaData>,
    /// The rows of the current row group.
    rows: usize,
}

fn write_error(error: ParquetError) -> Error {
    find_wrapped_error(&error).unwrap_or_else(|| Error::internal(error))
}

impl ParquetWriter {
    pub fn create(mut writer: Writer, schema: SchemaRef, delta_encoding: bool) -> Result<Self> {
        // Our encoders write a definition level for every value.
        let optional = schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
        let schema = Schema::new(optional.collect::<Vec<_>>());
        // Without Arrow's schema in the footer, readers see plain strings and not Arrow's views.
        let leaves = Arc::new(ArrowSchemaConverter::new().convert(&schema).map_err(write_error)?);
        let data_type = |leaf| schema.field(leaves.get_column_root_idx(leaf)).data_type();
        let delta_encoding = delta_encoding && delta::is_allowed();
        let encoder = |leaf| chunk::encoder(data_type(leaf), leaves.column(leaf), delta_encoding);
        let encoders = (0..leaves.num_columns()).map(encoder).collect();
        let is_general = |column: &usize| !chunk::has_own_encoder(schema.field(*column).data_type());
        let general_columns: Vec<usize> = (0..schema.fields().len()).filter(is_general).collect();
        writer.write_all(b"PAR1").map_err(|error| write_error(error.into()))?;
        let file = PageWriter::new(writer);
        let general_schema = Arc::new(schema.project(&general_columns).or_internal()?);
        Ok(Self { file, leaves, encoders, general_columns, general_schema, general: None, groups: Vec::new(), rows: 0 })
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        for start in (0..batch.num_rows()).step_by(WRITE_ROWS) {
            let rows = batch.slice(start, WRITE_ROWS.min(batch.num_rows() - start));
            if self.encoders.iter().flatten().any(|encoder| encoder.remaining_rows() < rows.num_rows()) {
                self.end_row_group().map_err(write_error)?;
            }
            self.encode(&rows).map_err(write_error)?;
        }
        Ok(())
    }

    fn encode(&mut self, batch: &RecordBatch) -> Result<(), ParquetError> {
        for (leaf, encoder) in self.encoders.iter_mut().enumerate() {
            if let Some(encoder) = encoder {
                encoder.write(batch.column(self.leaves.get_column_root_idx(leaf)))?;
            }
        }
        if !self.general_columns.is_empty() {
            let schema = &self.general_schema;
            let general = self.general.take().map_or_else(|| general_writer(schema), Ok)?;
            let columns = self.general_columns.iter().map(|&column| batch.column(column).clone()).collect();
            self.general.insert(general).write(&RecordBatch::try_new(schema.clone(), columns)?)?;
        }
        self.rows += batch.num_rows();
        if self.rows >= ROW_GROUP_ROWS || self.memory() >= ROW_GROUP_BYTES { self.end_row_group() } else { Ok(()) }
    }

    fn end_row_group(&mut self) -> Result<(), ParquetError> {
        if self.rows == 0 {
            return Ok(());
        }
        let (mut general_chunks, mut general_bytes) = (Vec::new().into_iter(), Bytes::new());
        if let Some(mut general) = self.general.take() {
            general_chunks = general.finish()?.row_group(0).columns().to_vec().into_iter();
            general_bytes = std::mem::take(general.inner_mut()).into();
        }
        let start = self.file.position();
        let chunks = self.encoders.iter_mut().map(|encoder| match encoder {
            Some(encoder) => encoder.finish_chunk(&mut self.file),
            None => {
                let chunk =
                    general_chunks.next().ok_or_else(|| ParquetError::General("a column was not encoded".into()))?;
                ChunkPages::from_chunk(&chunk, self.rows, &general_bytes)?
                    .write(&mut self.file, chunk.into_builder())?
                    .build()
            }
        });
        let chunks = chunks.collect::<Result<Vec<_>, _>>()?;
        let mut group = RowGroupMetaData::builder(self.leaves.clone())
            .set_num_rows(std::mem::take(&mut self.rows) as i64)
            .set_total_byte_size(chunks.iter().map(ColumnChunkMetaData::uncompressed_size).sum())
            .set_file_offset(start)
            .set_column_metadata(chunks);
        if let Ok(ordinal) = self.groups.len().try_into() {
            group = group.set_ordinal(ordinal);
        }
        self.groups.push(group.build()?);
        Ok(())
    }

    /// The bytes that have been written so far.
    pub fn size(&self) -> usize {
        self.file.position() as usize
    }

    /// The bytes that are buffered for the current row group.
    pub fn memory(&self) -> usize {
        let general = self.general.iter().map(ArrowWriter::in_progress_size);
        self.encoders.iter().flatten().map(|encoder| encoder.memory()).chain(general).sum()
    }

    /// Ends the current row group early, unless it is too small to be worth that.
    pub fn release_memory(&mut self) -> Result<()> {
        if self.memory() >= SMALL_ROW_GROUP_BYTES { self.end_row_group().map_err(write_error) } else { Ok(()) }
    }

    /// Those of all that was written, as a Delta log has them.
    pub fn delta_statistics(&mut self) -> Result<String> {
        self.end_row_group().map_err(write_error)?;
        Ok(super::delta_statistics(&self.groups))
    }

    /// Also gives the digest of the footer, which reaches from its metadata to the end of the file.
    pub fn finish(mut self, flusher: &mut Flusher) -> Result<(Finished, Digest)> {
        self.end_row_group().map_err(write_error)?;
        let rows = self.groups.iter().map(RowGroupMetaData::num_rows).sum();
        let key_values = vec![self.file.headers.to_footer()];
        let metadata = FileMetaData::new(1, rows, Some(CREATED_BY.into()), Some(key_values), self.leaves, None);
        // The crate leaves the footer's end in a buffer that it drops, which would hide a failed write.
        let mut footer = Vec::new();
        ParquetMetaDataWriter::new(&mut footer, &ParquetMetaData::new(metadata, self.groups))
            .finish()
            .map_err(write_error)?;
        self.file.out.write_all(&footer).map_err(|error| write_error(error.into()))?;
        Ok((self.file.out.finish(flusher)?, Digest::of_bytes(&footer)))
    }
}

fn general_writer(schema: &SchemaRef) -> Result<ArrowWriter<Vec<u8>>, ParquetError> {
    let properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_offset_index_disabled(true)
        .set_max_row_group_row_count(None);
    let options = ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
    ArrowWriter::try_new_with_options(Vec::new(), schema.clone(), options)
}
