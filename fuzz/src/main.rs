//! Fuzz targets for Thresher's own parsers. `FUZZ_TARGET` chooses one; `fuzz/run` builds and starts it.
//!
//! The parsers' source files are compiled into this package, so that it needs neither Arrow nor DataFusion. The
//! modules `error`, `input`, `job` and `storage` stand in for the little that those files use of the engine.
#![no_main]

mod error;
mod input;
mod job;
mod records;
mod storage;
mod targets;

#[allow(dead_code)]
#[path = "../../common/src/wording.rs"]
mod wording;

use std::sync::LazyLock;

use error::{Error, Result};

static TARGET: LazyLock<fn(&[u8])> = LazyLock::new(|| match std::env::var("FUZZ_TARGET").as_deref() {
    Ok("duration") => targets::duration::check,
    Ok("number") => targets::number::check,
    Ok("date") => targets::date::check,
    Ok("json") => targets::json::check,
    Ok("csv") => targets::csv::check,
    _ => panic!("start this with fuzz/run"),
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));
