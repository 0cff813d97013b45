//! One Parquet file.
//!
//! Writing costs more than all else in most jobs, so columns of text and of 64-bit values have
//! encoders of our own ([`chunk`]). The `parquet` crate encodes the other types and the footer. All pages
//! are written by [`page_writer`], with checksums.

mod chunk;
mod delta;
mod grid;
mod hybrid;
mod numbers;
mod page_writer;
mod pages;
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
use thresher_base::error::find_own;
use thresher_base::limits::BATCH_ROWS;
use thresher_base::{Error, OrInternal, Result};
use thresher_storage::{Finished, Flusher, Writer};

use self::chunk::{Encoder, Options};
use self::page_writer::PageWriter;
use self::pages::Pages;

const GROUP_ROWS: usize = 512 << 10;
const GROUP_BYTES: usize = 24 << 20;
/// The columns that may trade memory for speed. In a very wide file that would add up.
const ROOMY_COLUMNS: usize = 20;
/// In the form that readers parse: an application, `version`, and a number.
const CREATED_BY: &str = concat!("Thresher version ", env!("CARGO_PKG_VERSION"));

pub struct ParquetWriter {
    file: PageWriter,
    leaves: SchemaDescPtr,
    /// One for each leaf.
    own: Vec<Option<Box<dyn Encoder>>>,
    /// The columns that are left to the crate, and their schema.
    other: (Vec<usize>, SchemaRef),
    /// Those columns of the row group under way, as a file of their own.
    general: Option<ArrowWriter<Vec<u8>>>,
    groups: Vec<RowGroupMetaData>,
    rows: usize,
}

fn failed(error: ParquetError) -> Error {
    find_own(&error).unwrap_or_else(|| Error::internal(error))
}

impl ParquetWriter {
    pub fn create(mut writer: Writer, schema: SchemaRef, delta_encoding: bool) -> Result<Self> {
        // Our encoders write a definition level for every value.
        let optional = schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
        let schema = Schema::new(optional.collect::<Vec<_>>());
        // Without Arrow's schema in the footer, readers see plain strings and not Arrow's views.
        let leaves = Arc::new(ArrowSchemaConverter::new().convert(&schema).map_err(failed)?);
        let kind = |leaf| schema.field(leaves.get_column_root_idx(leaf)).data_type();
        let delta_encoding = delta_encoding && delta::are_allowed();
        let options = |leaf| Options { is_roomy: leaf < ROOMY_COLUMNS, delta_encoding };
        let encoder = |leaf| chunk::encoder(kind(leaf), leaves.column(leaf), options(leaf));
        let own = (0..leaves.num_columns()).map(encoder).collect();
        let other = (0..schema.fields().len()).filter(|&column| !chunk::encodes(schema.field(column).data_type()));
        let other: Vec<usize> = other.collect();
        writer.write_all(b"PAR1").map_err(|error| failed(error.into()))?;
        let file = PageWriter::new(writer);
        let other_schema = Arc::new(schema.project(&other).or_internal()?);
        Ok(Self { file, leaves, own, other: (other, other_schema), general: None, groups: Vec::new(), rows: 0 })
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        for start in (0..batch.num_rows()).step_by(BATCH_ROWS) {
            let rows = batch.slice(start, BATCH_ROWS.min(batch.num_rows() - start));
            if self.own.iter().flatten().any(|own| own.room() < rows.num_rows()) {
                self.end_row_group().map_err(failed)?;
            }
            self.encode(&rows).map_err(failed)?;
        }
        Ok(())
    }

    fn encode(&mut self, batch: &RecordBatch) -> Result<(), ParquetError> {
        for (leaf, own) in self.own.iter_mut().enumerate() {
            own.iter_mut().try_for_each(|own| own.write(batch.column(self.leaves.get_column_root_idx(leaf))))?;
        }
        let (other, schema) = &self.other;
        if !other.is_empty() {
            let general = self.general.take().map_or_else(|| general_writer(schema), Ok)?;
            let columns = other.iter().map(|&column| batch.column(column).clone()).collect();
            self.general.insert(general).write(&RecordBatch::try_new(schema.clone(), columns)?)?;
        }
        self.rows += batch.num_rows();
        if self.rows >= GROUP_ROWS || self.memory() >= GROUP_BYTES { self.end_row_group() } else { Ok(()) }
    }

    fn end_row_group(&mut self) -> Result<(), ParquetError> {
        if self.rows == 0 {
            return Ok(());
        }
        let (mut other_chunks, mut other_bytes) = (Vec::new().into_iter(), Bytes::new());
        if let Some(mut general) = self.general.take() {
            other_chunks = general.finish()?.row_group(0).columns().to_vec().into_iter();
            other_bytes = std::mem::take(general.inner_mut()).into();
        }
        let start = self.file.position();
        let chunks = self.own.iter_mut().map(|own| match (own, &mut other_chunks) {
            (Some(own), _) => own.append_to(&mut self.file),
            (None, others) => {
                let chunk = others.next().ok_or_else(|| ParquetError::General("a column was not encoded".into()))?;
                Pages::of_chunk(&chunk, self.rows, &other_bytes)?.write(&mut self.file, chunk.into_builder())?.build()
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

    /// What it has written so far.
    pub fn size(&self) -> usize {
        self.file.position() as usize
    }

    /// What it holds of the row group under way.
    pub fn memory(&self) -> usize {
        let general = self.general.iter().map(ArrowWriter::in_progress_size);
        self.own.iter().flatten().map(|own| own.memory()).chain(general).sum()
    }

    /// Also gives the digest of the footer, which reaches from its metadata to the end of the file.
    pub fn finish(mut self, flusher: &mut Flusher) -> Result<(Finished, Digest)> {
        self.end_row_group().map_err(failed)?;
        let rows = self.groups.iter().map(RowGroupMetaData::num_rows).sum();
        let notes = vec![self.file.headers.to_footer()];
        let about = FileMetaData::new(1, rows, Some(CREATED_BY.into()), Some(notes), self.leaves, None);
        // The crate leaves the footer's end in a buffer that it drops, which would hide a failed write.
        let mut footer = Vec::new();
        ParquetMetaDataWriter::new(&mut footer, &ParquetMetaData::new(about, self.groups)).finish().map_err(failed)?;
        self.file.out.write_all(&footer).map_err(|error| failed(error.into()))?;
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
