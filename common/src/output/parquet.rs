//! One Parquet file, with encodings chosen from its first rows.

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::DataType;
use foldhash::HashSet;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::schema::types::ColumnPath;

use crate::error::find_own;
use crate::storage::{Flusher, Writer};
use crate::{Error, Result};

const GROUP_ROWS: usize = 512 << 10;
const GROUP_BYTES: usize = 32 << 20;
const SAMPLE_ROWS: usize = 4096;

pub struct ParquetFile(ArrowWriter<Writer>);

fn failed(error: ParquetError) -> Error {
    find_own(&error).unwrap_or_else(|| Error::internal(error))
}

impl ParquetFile {
    /// `sample` gives the schema and suggests the encodings. It is not written.
    pub fn create(writer: Writer, sample: &RecordBatch) -> Result<Self> {
        let mut properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_offset_index_disabled(true)
            .set_write_batch_size(8192)
            .set_data_page_row_count_limit(64 << 10)
            .set_max_row_group_row_count(Some(GROUP_ROWS));
        for (field, column) in sample.schema_ref().fields().iter().zip(sample.columns()) {
            if !repeats(&column.slice(0, column.len().min(SAMPLE_ROWS))) {
                properties =
                    properties.set_column_dictionary_enabled(ColumnPath::new(vec![field.name().clone()]), false);
            }
        }
        // Without Arrow's schema, readers see plain strings and not Arrow's views.
        let options = ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
        ArrowWriter::try_new_with_options(writer, sample.schema(), options).map(Self).map_err(failed)
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        self.0.write(batch).map_err(failed)?;
        if self.0.in_progress_size() > GROUP_BYTES {
            self.0.flush().map_err(failed)?;
        }
        Ok(())
    }

    pub fn memory(&self) -> usize {
        self.0.memory_size()
    }

    /// Gives the file's size.
    pub fn finish(self, flusher: &mut Flusher) -> Result<u64> {
        self.0.into_inner().map_err(failed)?.finish(flusher)
    }
}

/// Whether enough values repeat for a dictionary to pay for the hashing.
fn repeats(column: &ArrayRef) -> bool {
    let distinct = match (column.data_type(), column.data_type().primitive_width()) {
        (DataType::Utf8View, _) => column.as_string_view().iter().flatten().collect::<HashSet<_>>().len(),
        (_, Some(width)) => {
            let data = column.to_data();
            let values = data.buffers()[0][data.offset() * width..].chunks_exact(width);
            values.take(column.len()).collect::<HashSet<_>>().len()
        }
        _ => return true,
    };
    distinct * 4 <= (column.len() - column.null_count()) * 3
}
