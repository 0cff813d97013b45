//! What a Parquet file says of itself, for those who read it as it is and not as a source's columns.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use parquet::arrow::arrow_reader::ArrowReaderMetadata;
use parquet::basic::Type;
use thresher_base::Result;
use thresher_storage::{FileRef, Reader};

use super::ParquetFile;
use crate::input::{FileRange, Format};

pub struct ParquetFooter {
    pub schema: SchemaRef,
    pub rows: u64,
}

impl ParquetFooter {
    pub fn read(file: &FileRef) -> Result<Self> {
        let footer = ParquetFile::new(&Reader::open(file)?).footer(None)?;
        let rows = footer.metadata().row_groups().iter().map(|group| group.num_rows() as u64).sum();
        Ok(Self { schema: decoded_schema(&footer), rows })
    }
}

impl FileRange {
    pub fn is_parquet(&self) -> bool {
        self.format == Format::Parquet && self.part.is_whole()
    }
}

/// The types in which a file's columns are decoded when it is read as it is.
pub(in crate::input) fn decoded_schema(footer: &ArrowReaderMetadata) -> SchemaRef {
    let roots = footer.parquet_schema().root_schema().get_fields();
    let decoded = |(field, root): (&Arc<Field>, &Arc<parquet::schema::types::Type>)| match field.data_type() {
        DataType::Utf8 => Field::clone(field).with_data_type(DataType::Utf8View),
        // As nanoseconds, Spark's dates before 1677 and after 2262 would overflow.
        DataType::Timestamp(_, zone) if root.is_primitive() && root.get_physical_type() == Type::INT96 => {
            Field::clone(field).with_data_type(DataType::Timestamp(TimeUnit::Microsecond, zone.clone()))
        }
        _ => Field::clone(field),
    };
    Arc::new(Schema::new(footer.schema().fields().iter().zip(roots).map(decoded).collect::<Vec<_>>()))
}
