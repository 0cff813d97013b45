//! A bug of ours is never blamed on a Parquet file, nor a damaged file on us, whether it is input or a stored table.

use std::sync::Arc;

use arrow::array::{Int64Array, ListArray, StructArray};
use arrow::datatypes::{DataType, Field, TimestampMillisecondType};
use parquet::basic::Compression;
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterVersion};
use thresher_base::{Error, Result};
use thresher_job::Source;

use crate::input::StoredFileReader;
use crate::input::faults::{Fault, with_fault};
use crate::input::tests::parquet::{array, numbered, texts, written};
use crate::input::tests::{ID_NAME, TestFile, source};
use crate::input::{Need, Probe, RangeReader, probe};
use crate::output::{PartitionKey, TableFile};

/// Reads all rows, and then the first and third with their `_raw`.
fn read_as_input(sample: &TestFile, source: &Arc<Source>) -> Result<()> {
    let Probe::Ranges(file_ranges) = probe(source, &sample.file, &[], u64::MAX)? else { return Ok(()) };
    for selection in [None, Some(vec![0, 2])] {
        let needs = vec![Need::Values; source.columns.len()];
        RangeReader::open(source, &file_ranges[0], &needs, selection)?.next_batch()?;
    }
    Ok(())
}

/// Reads the file as a table of release 0.1, which has no checksums that would find the damage first.
fn read_as_stored(sample: &TestFile, rows: u64, columns: &[&str]) -> Result<()> {
    let stored = TableFile { file: sample.file.clone(), partition: PartitionKey::default(), rows, checksum: None };
    let fields: Vec<Field> = columns.iter().map(|name| Field::new(*name, DataType::Null, true)).collect();
    let mut reader =
        StoredFileReader::open(&stored.file, &stored.fingerprint(), &arrow::datatypes::Schema::new(fields), 0, 1)?;
    while reader.next_batch()?.is_some() {}
    Ok(())
}

/// The faults for which `read` does not give an internal error that names the fault, with what it gives instead.
fn misreported(faults: &[Fault], read: impl Fn() -> Result<()>) -> Vec<(Fault, Result<()>)> {
    read().unwrap();
    let is_reported = |(fault, result): &(Fault, Result<()>)| matches!(result, Err(Error::Internal(cause)) if *cause == format!("injected {fault:?}"));
    faults.iter().map(|fault| (*fault, with_fault(*fault, &read))).filter(|outcome| !is_reported(outcome)).collect()
}

#[test]
fn a_bug_of_ours_is_not_blamed_on_an_input_file() {
    let (sample, source) = (TestFile::new("data", numbered(20, 20, Compression::SNAPPY)), source("", ID_NAME));
    let faults = [Fault::DecoderPanic, Fault::StoragePanic, Fault::ConversionPanic, Fault::ConversionError];
    assert_eq!(misreported(&faults, || read_as_input(&sample, &source)), []);
}

#[test]
fn a_bug_of_ours_is_not_blamed_on_a_stored_file() {
    let sample = TestFile::new("data", numbered(20, 20, Compression::SNAPPY));
    let faults = [Fault::DecoderPanic, Fault::StoragePanic];
    assert_eq!(misreported(&faults, || read_as_stored(&sample, 20, &["id", "NAME"])), []);
}

/// Some of this damage makes the crate panic, and some gives arrays that fail only when they are converted.
#[test]
fn damage_to_any_type_is_never_an_internal_error() {
    let names = texts(&[Some("é"), None, Some("a text that no view holds"), Some("é")]);
    let times = ListArray::from_iter_primitive::<TimestampMillisecondType, _, _>((0..4).map(|at| Some([Some(at)])));
    let nested = StructArray::from(vec![(Arc::new(Field::new("name", DataType::Utf8, true)), names.clone())]);
    let ids = array(Int64Array::from(vec![Some(1), Some(2), None, Some(1)]));
    let columns = vec![("id", ids), ("name", names), ("times", array(times)), ("maker", array(nested))];
    let source =
        source("", "id = 'int'\nname = 'text'\ntimes = 'text'\nmaker = { type = 'text', from = ['maker.name'] }");
    for (version, dictionary) in [(WriterVersion::PARQUET_1_0, true), (WriterVersion::PARQUET_2_0, false)] {
        let properties = WriterProperties::builder()
            .set_writer_version(version)
            .set_dictionary_enabled(dictionary)
            .set_statistics_enabled(EnabledStatistics::None);
        let bytes = written(columns.clone(), properties.build());
        for at in 4..bytes.len() {
            let mut damaged = bytes.clone();
            damaged[at] ^= 0x5a;
            let sample = TestFile::new("data", damaged);
            let input = read_as_input(&sample, &source);
            assert!(matches!(input, Ok(()) | Err(Error::Input { .. })), "byte {at}: {input:?}");
            let stored = read_as_stored(&sample, 4, &["id", "name", "times", "maker"]);
            assert!(matches!(stored, Ok(()) | Err(Error::Output { .. })), "byte {at}: {stored:?}");
        }
    }
}
