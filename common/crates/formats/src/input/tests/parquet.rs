//! Parquet's types, codecs, file ranges and damage.

use ::parquet::arrow::ArrowWriter;
use ::parquet::basic::Compression;
use ::parquet::data_type::{FixedLenByteArrayType, Int96, Int96Type};
use ::parquet::file::metadata::KeyValue;
use ::parquet::file::properties::{WriterProperties, WriterVersion};
use ::parquet::file::writer::SerializedFileWriter;
use ::parquet::schema::parser::parse_message_type;
use arrow::array::*;
use arrow::datatypes::{DataType, Field, Int8Type};
use thresher_base::Error;

use super::*;

pub fn written(columns: Vec<(&str, ArrayRef)>, properties: WriterProperties) -> Vec<u8> {
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties)).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap()
}

pub fn array(array: impl Array + 'static) -> ArrayRef {
    Arc::new(array)
}

pub fn texts(values: &[Option<&str>]) -> ArrayRef {
    array(StringArray::from(values.to_vec()))
}

/// Rows `0|n0`, `1|n1`, `2|n2`, `3|n0` and so on.
pub fn numbered(rows: i64, group: usize, compression: Compression) -> Vec<u8> {
    let names = StringArray::from_iter_values((0..rows).map(|row| format!(" n{}", row % 3)));
    let properties = WriterProperties::builder().set_max_row_group_row_count(Some(group)).set_compression(compression);
    let properties = properties.set_data_page_row_count_limit(16).set_write_batch_size(16).build();
    written(vec![("NAME", array(names)), ("id", array(Int64Array::from_iter_values(0..rows)))], properties)
}

#[test]
fn stored_types_become_their_column() {
    let code = "{ type = 'text', digits = 5 }";
    let mut lists = ListBuilder::new(StringBuilder::new());
    lists.extend([Some(vec![Some("a"), Some("b")]), None]);
    let inner = Arc::new(Field::new("Size", DataType::Int32, false));
    let nested =
        StructArray::new([inner].into(), vec![array(Int32Array::from(vec![7, 8]))], Some(vec![true, false].into()));
    let cents = Decimal128Array::from(vec![150, 200]).with_precision_and_scale(9, 2).unwrap();
    let cases: Vec<(&str, ArrayRef, [&str; 2])> = vec![
        ("'int'", array(Int32Array::from(vec![Some(1), None])), ["1", ""]),
        ("'int'", array(UInt64Array::from(vec![1, u64::MAX])), ["1", "!"]),
        ("'int'", array(Float64Array::from(vec![2023.0, 0.5])), ["2023", "!"]),
        ("'int'", array(cents.clone()), ["!", "2"]),
        ("'double'", array(cents), ["1.5", "2.0"]),
        ("'double'", array(Float32Array::from(vec![167.14, f32::NAN])), ["167.14", "!"]),
        ("'double'", array(Float64Array::from(vec![f64::INFINITY, 1.0])), ["!", "1.0"]),
        ("'double'", texts(&[Some("1,234"), Some("2,5")]), ["1.234", "2.5"]),
        ("'double'", array(NullArray::new(2)), ["", ""]),
        ("'decimal(4,1)'", array(Float64Array::from(vec![1.25, 1000.0])), ["1.3", "!"]),
        (code, array(Int64Array::from(vec![1001, 100_000])), ["01001", "!"]),
        (code, array(Float64Array::from(vec![1001.0, 1001.5])), ["01001", "!"]),
        (code, texts(&[Some("1001.0"), Some("x")]), ["01001", "!"]),
        ("{ type = 'text', case = 'lower' }", array(DictionaryArray::<Int8Type>::from_iter([" A", ""])), ["a", ""]),
        ("'text'", texts(&[None, None]), ["", ""]),
        ("'text'", array(BinaryArray::from(vec![&b"a"[..], b"\xff"])), ["a", "!"]),
        ("'text'", array(lists.finish()), ["a\nb", ""]),
        ("'text'", array(nested.clone()), ["!", ""]),
        ("{ type = 'int', from = ['v.size'] }", array(nested), ["7", ""]),
        (
            "'date'",
            array(TimestampSecondArray::from(vec![-1, 86_400]).with_timezone("UTC")),
            ["1969-12-31", "1970-01-02"],
        ),
        (
            "'date'",
            array(TimestampMillisecondArray::from(vec![-3_600_000, i64::MAX]).with_timezone("Europe/Berlin")),
            ["1970-01-01", "!"],
        ),
        ("'duration'", array(DurationMillisecondArray::from(vec![1500, -1])), ["1.5", "!"]),
        ("'duration'", texts(&[Some("PT1M"), Some("soon")]), ["60.0", "!"]),
    ];
    for (column, values, rows) in cases {
        for dictionary in [true, false] {
            let properties = WriterProperties::builder().set_dictionary_enabled(dictionary).build();
            let bytes = written(vec![("v", values.clone())], properties);
            assert_eq!(read("data", bytes, "", &format!("v = {column}")).unwrap().rows, rows, "{column} {values:?}");
        }
    }
}

#[test]
fn int96_reaches_past_the_range_of_nanoseconds() {
    let schema = Arc::new(parse_message_type("message spark { required int96 at; }").unwrap());
    let mut writer = SerializedFileWriter::new(Vec::new(), schema, Default::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    let days = [Int96::from(vec![1000, 0, 2_440_588]), Int96::from(vec![0, 0, 5_373_484])];
    column.typed::<Int96Type>().write_batch(&days, None, None).unwrap();
    column.close().unwrap();
    group.close().unwrap();
    let outcome = read("data", writer.into_inner().unwrap(), "", "at = 'timestamp'").unwrap();
    assert_eq!(outcome.rows, ["1970-01-01T00:00:00.000001", "9999-12-31T00:00:00"]);
}

#[test]
fn an_interval_is_a_duration_unless_it_has_months() {
    let message = "message duckdb { required group cook { required fixed_len_byte_array(12) time (INTERVAL); } }";
    let schema = Arc::new(parse_message_type(message).unwrap());
    let mut writer = SerializedFileWriter::new(Vec::new(), schema, Default::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    let intervals = [[0, 1, 1500], [1, 1, 0]].map(|parts| parts.map(u32::to_le_bytes).concat().into());
    column.typed::<FixedLenByteArrayType>().write_batch(&intervals, None, None).unwrap();
    column.close().unwrap();
    group.close().unwrap();
    let outcome =
        read("data", writer.into_inner().unwrap(), "", "v = { type = 'duration', from = ['cook.time'] }").unwrap();
    assert_eq!(outcome.rows, ["86401.5", "!"]);
    assert_eq!(outcome.raws[1], r#"{"cook":{"time":"P1M1DT0S"}}"#);
    assert!(outcome.warnings[0].contains("months"));
}

#[test]
fn an_index_that_pandas_left_out_is_explained() {
    let pandas = r#"{"index_columns": [{"kind": "range", "name": "ID", "start": 1, "stop": 2, "step": 1}]}"#;
    let properties = WriterProperties::builder()
        .set_key_value_metadata(Some(vec![KeyValue::new("pandas".into(), pandas.to_owned())]));
    let bytes = written(vec![("name", texts(&[Some("a")]))], properties.build());
    assert_fails(read("data", &bytes, "", "id = { type = 'int', optional = true }"), &["`ID`", "index=True"]);
    assert_eq!(read("data", bytes, "", "name = 'text'").unwrap().rows, ["a"]);
}

#[test]
fn every_codec_and_range_size_gives_the_same_rows() {
    use Compression::*;
    let rows: Vec<String> = (0..100).map(|row| format!("{row}|n{}", row % 3)).collect();
    let codecs = [
        UNCOMPRESSED,
        SNAPPY,
        LZ4,
        LZ4_RAW,
        GZIP(Default::default()),
        ZSTD(Default::default()),
        BROTLI(Default::default()),
    ];
    for (codec, group) in codecs.into_iter().zip([7, 100].into_iter().cycle()) {
        let outcome = read("data", numbered(100, group, codec), "", ID_NAME).unwrap();
        assert_eq!((&outcome.rows, outcome.lines), (&rows, (1..=100).collect()));
    }
    let file_ranges =
        |group, target| TestFile::new("data", numbered(100, group, SNAPPY)).file_ranges(&source("", ID_NAME), target);
    assert_eq!([file_ranges(7, u64::MAX), file_ranges(100, 1)].map(|file_ranges| file_ranges.unwrap().len()), [1, 100]);
}

#[test]
fn a_row_group_comes_in_batches_even_with_no_column_needed() {
    let (sample, source) = (TestFile::new("data", numbered(10_000, 10_000, Compression::SNAPPY)), source("", ID_NAME));
    let file_range = &sample.file_ranges(&source, u64::MAX).unwrap()[0];
    for needs in [[Need::Nothing, Need::Nothing], [Need::Nothing, Need::Validity], [Need::Values, Need::Values]] {
        let mut reader = RangeReader::open(&source, file_range, &needs, None).unwrap();
        let rows: Vec<usize> = std::iter::from_fn(|| reader.next_batch().unwrap()).map(|batch| batch.rows).collect();
        assert_eq!((rows, reader.finish().unwrap().rows), (vec![8192, 1808], 10_000));
    }
}

#[test]
fn raw_has_all_of_a_rows_values() {
    let columns = vec![("id", array(Float64Array::from(vec![f64::NAN, 2.0]))), ("a \"b\"", texts(&[Some(" x"), None]))];
    let outcome = read("data", written(columns, Default::default()), "", ID_NAME).unwrap();
    assert_eq!(outcome.raws, [r#"{"id":"NaN","a \"b\"":" x"}"#, r#"{"id":2.0,"a \"b\"":null}"#]);
    assert_eq!((outcome.rows, outcome.undeclared), (vec!["!|".into(), "2|".into()], vec!["a \"b\"".into()]));
}

#[test]
fn only_a_file_with_rows_needs_the_required_columns() {
    let file = |names: &[Option<&str>]| written(vec![("name", texts(names))], Default::default());
    assert_eq!(read("data", file(&[]), "", ID_NAME).unwrap().rows, [""; 0]);
    assert_fails(read("data", file(&[None]), "", ID_NAME), &["required column `id`", "it has `name`"]);
    let from_path = probe(&source("", ID_NAME), &TestFile::new("data", file(&[None])).file, &[0], 1);
    assert!(matches!(from_path, Ok(Probe::Ranges(_))));
}

#[test]
fn damage_anywhere_is_an_input_error_or_goes_unnoticed() {
    let (bytes, source) = (numbered(20, 20, Compression::UNCOMPRESSED), source("", ID_NAME));
    assert_fails(read("data", &bytes[..bytes.len() - 3], "", ID_NAME), &["data: this Parquet file is corrupt"]);
    assert_fails(read("a.parquet", "no footer", "", ID_NAME), &["a.parquet: this Parquet file is corrupt"]);
    let mut corrupt_pages = 0;
    for at in 4..bytes.len() {
        let mut damaged = bytes.clone();
        damaged[at] ^= 0x5a;
        let sample = TestFile::new("data", damaged);
        let Ok(file_ranges) = sample.file_ranges(&source, u64::MAX) else { continue };
        if let Err(error) = read_range(&source, &file_ranges[0], None) {
            assert!(matches!(error, Error::Input { .. }), "{error}");
            corrupt_pages += 1;
        }
    }
    assert!(corrupt_pages > 20);
}

/// Without the workaround in `repetition`, this never ends.
#[test]
fn skipping_rows_of_a_list_with_too_few_repetition_levels_is_an_error() {
    let source = source("", "v = 'text'");
    for version in [WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0] {
        let lists = ListArray::from_iter_primitive::<Int8Type, _, _>((0..50).map(|_| Some([Some(7)])));
        let mut bytes =
            written(vec![("v", array(lists))], WriterProperties::builder().set_writer_version(version).build());
        let read_last_row = |bytes: &[u8]| {
            let sample = TestFile::new("data", bytes);
            read_range(&source, &sample.file_ranges(&source, u64::MAX).unwrap()[0], Some(vec![49])).map(|read| read.0)
        };
        assert_eq!(read_last_row(&bytes).unwrap(), ["7"]);
        // The repetition levels are a run of 50 zeros, and the definition levels that follow are a run of 50 too.
        let levels: &[u8] =
            if version == WriterVersion::PARQUET_1_0 { &[100, 0, 2, 0, 0, 0, 100] } else { &[100, 0, 100] };
        let at = memchr::memmem::find(&bytes, levels).unwrap();
        for header in [20, 0] {
            bytes[at] = header;
            assert!(matches!(read_last_row(&bytes), Err(Error::Input { .. })));
        }
    }
}
