//! What must hold for any input. Each module is one target.

pub mod avro;
pub mod column;
pub mod csv;
pub mod date;
pub mod duration;
pub mod json;
pub mod nested;
pub mod number;
pub mod parquet_decoder;
pub mod parquet_encoder;
pub mod snappy;
pub mod workbook;
