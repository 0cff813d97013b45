//! Fuzz targets for Thresher's own parsers, decoders and encoders.
//!
//! `FUZZ_TARGET` chooses one. `fuzz/run` builds and starts it.
#![no_main]

mod arrays;
mod choices;
mod files;
mod records;
mod targets;
mod whole;

use std::sync::LazyLock;

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| match std::env::var("FUZZ_TARGET").as_deref() {
    Ok("avro") => targets::avro::check,
    Ok("column") => targets::column::check,
    Ok("csv") => targets::csv::check,
    Ok("date") => targets::date::check,
    Ok("duration") => targets::duration::check,
    Ok("json") => targets::json::check,
    Ok("nested") => targets::nested::check,
    Ok("number") => targets::number::check,
    Ok("parquet-decoder") => targets::parquet_decoder::check,
    Ok("parquet-encoder") => targets::parquet_encoder::check,
    Ok("snappy") => targets::snappy::check,
    Ok("workbook") => targets::workbook::check,
    _ => panic!("start this with fuzz/run"),
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));
