//! Stored Parquet files have checksums, and nothing is built from one that is damaged.

use std::fs;
use std::ops::Range;
use std::path::Path;

use parquet::file::metadata::ParquetMetaData;
use parquet::file::reader::{FileReader, SerializedFileReader};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::json;
use thresher_tests::program::run;
use thresher_tests::{Backend, Cluster, Output, Project, extended, scenarios};

use super::daily::{JOB, numbers, three_days, total};
use super::state::copy;

scenarios! {
    [local, cluster; extended: s3] because "checksums are verified by workers, on ranges of a file":
        a_damaged_file_is_named_and_built_again_once_it_is_removed,
        a_file_in_the_place_of_another_is_noticed;
}

extended! {
    because "it needs a user namespace": what_may_not_be_looked_at_is_not_taken_for_gone;
}

/// `each` has columns that our own code encodes and others, with dictionaries and without. `total` reads them all
/// in every run, since a median cannot be merged.
const WIDE: &str = r#"
    [sources.s]
    partition_by_date = ["year", "month", "day"]
    columns = { n = "int" }
    checks = { positive = "n > 0", small = { expect = "n < 2990", on_fail = "warn" } }
    [tables.each]
    partition_by = ["year", "month", "day"]
    sql = """
    SELECT year, month, day, n * n * 7919 AS noise, nullif(n % 50, 7) AS few, 'text ' || (n % 90) AS label,
           CAST(n AS DECIMAL(12,2)) AS money, n % 3 = 0 AS flag, [n, 1] AS list FROM s
    """
    [tables.total]
    file = "total.parquet"
    sql = """
    SELECT count(*) AS count, sum(noise) AS noise, sum(few) AS few, sum(CAST(substr(label, 6) AS INT)) AS label,
           sum(money) AS money, count(*) FILTER (WHERE flag) AS flag, sum(list[1] * list[2]) AS list,
           median(few) AS middle FROM each
    """
"#;

/// The first day is published and the second has come. Also gives the first day's file.
fn wide(backend: &Backend) -> (Project<'_>, String) {
    let project = Project::new(backend, WIDE);
    project.input("s/2020/03/01/a.jsonl", numbers(&Vec::from_iter(0..3000))).submit(&[]).succeeds();
    project.input("s/2020/03/02/a.jsonl", numbers(&[5]));
    let file = file_in(&project, "each/");
    (project, file)
}

fn file_in(project: &Project, folder: &str) -> String {
    project.output().published().into_iter().find(|file| file.starts_with(folder)).unwrap()
}

fn footer(file: &Path) -> ParquetMetaData {
    SerializedFileReader::new(fs::File::open(file).unwrap()).unwrap().metadata().clone()
}

fn chunks(file: &Path) -> Vec<Range<usize>> {
    let ranges = footer(file).row_group(0).columns().iter().map(|chunk| chunk.byte_range()).collect::<Vec<_>>();
    ranges.into_iter().map(|(start, length)| start as usize..(start + length) as usize).collect()
}

fn flipped(bytes: &[u8], at: usize, bit: u8) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[at] ^= 1 << bit;
    bytes
}

#[test]
fn every_file_names_its_writer_and_has_checksums_that_another_reader_verifies() {
    let (project, _) = wide(&Backend::Local);
    let internal = Output::at(project.path("output/_thresher/tables")).published();
    let files = [project.output().published(), vec![format!("_thresher/tables/{}", internal[0])]].concat();
    assert_eq!(files.len(), 5, "a table, a `file` and its rows, rejected and warned rows: {files:?}");
    for file in files.iter().map(|file| project.output().path(file)) {
        let (bytes, footer) = (fs::read(&file).unwrap(), footer(&file));
        assert_eq!(footer.file_metadata().created_by(), Some(concat!("Thresher version ", env!("CARGO_PKG_VERSION"))));
        for (column, (chunk, range)) in footer.row_group(0).columns().iter().zip(chunks(&file)).enumerate() {
            let dictionary_end = chunk.dictionary_page_offset().map(|_| chunk.data_page_offset() as usize);
            for end in dictionary_end.into_iter().chain([range.end]) {
                project.write("damaged.parquet", flipped(&bytes, end - 1, 0));
                let reader = SerializedFileReader::new(fs::File::open(project.path("damaged.parquet")).unwrap());
                let mut pages = reader.unwrap().get_row_group(0).unwrap().get_column_page_reader(column).unwrap();
                let error = pages.find_map(Result::err).map(|error| error.to_string()).unwrap_or_default();
                assert!(error.contains("checksum"), "{} of {}: {error}", chunk.column_path(), file.display());
            }
        }
    }
}

#[test]
fn zeros_anywhere_in_a_stored_file_never_give_a_wrong_total() {
    let (project, file) = wide(&Backend::Local);
    let (output, right) = (project.output(), project.submit_to("fresh", &[]).1.table("total.parquet").sorted());
    let (bytes, chunks) = (fs::read(output.path(&file)).unwrap(), chunks(&output.path(&file)));
    copy(&project.path("output"), &project.path("before"));

    let mut random = StdRng::seed_from_u64(15);
    let mut offsets: Vec<usize> = (0..24).map(|_| random.random_range(0..bytes.len())).collect();
    // Page headers and the footer are a small part of the file, so they get offsets of their own.
    offsets.extend(chunks.iter().map(|chunk| chunk.start + random.random_range(0..24)));
    offsets.extend((0..8).map(|_| random.random_range(chunks.last().unwrap().end..bytes.len())));
    for offset in offsets {
        let mut damaged = bytes.clone();
        damaged[offset..bytes.len().min(offset + 64)].fill(0);
        copy(&project.path("before"), &project.path("output"));
        let before = project.write(&format!("output/{file}"), &damaged).output().snapshot();
        let outcome = project.submit(&[]);
        if outcome.code == Some(0) {
            assert_eq!(output.table("total.parquet").sorted(), right, "zeros at {offset}");
            assert!(damaged == bytes, "zeros at {offset} were not noticed");
        } else {
            outcome.exits(1).says(&[&file, "is damaged", "backup"]);
            output.assert_unchanged(&before);
        }
    }
}

#[test]
fn query_notices_one_wrong_bit_in_a_page_header() {
    let (project, file) = wide(&Backend::Local);
    let (bytes, chunks) = (fs::read(project.output().path(&file)).unwrap(), chunks(&project.output().path(&file)));
    let mut random = StdRng::seed_from_u64(16);
    for offset in (0..18).map(|offset| chunks[offset % chunks.len()].start + offset) {
        project.write(&format!("output/{file}"), flipped(&bytes, offset, random.random_range(0..8)));
        let outcome = project.run_alone(&["query", "job.toml", "SELECT * FROM each"], "");
        outcome.exits(1).says(&[&file, "page header does not match its checksum"]);
    }
}

/// Judging does not read this column, so its damage is met in a task that writes several partitions of a shuffle.
#[test]
fn damaged_input_has_its_own_remedy_on_a_worker() {
    let backend = Backend::Cluster(Box::new(Cluster::start(1)));
    let (project, file) = wide(&Backend::Local);
    let (bytes, chunks) = (fs::read(project.output().path(&file)).unwrap(), chunks(&project.output().path(&file)));
    let job = "sources.s.columns = { noise = 'int', label = { type = 'text', optional = true } }\n\
               tables.t.sql = 'SELECT label, count(*) AS n FROM s GROUP BY label'";
    let reader = Project::new(&backend, job);
    reader.input("s/a.parquet", flipped(&bytes, chunks[2].end - 9, 0));
    for _ in 0..5 {
        let outcome = reader.submit(&[]).exits(1).says(&["s/a.parquet", "\nhelp: write or copy it again"]);
        assert!(!outcome.stderr.contains("NULLIF"), "{outcome}");
    }
}

#[test]
fn checksums_are_verified_in_input() {
    let (project, file) = wide(&Backend::Local);
    let (bytes, chunks) = (fs::read(project.output().path(&file)).unwrap(), chunks(&project.output().path(&file)));
    // The first is for our own decoder, and the second for that of the `parquet` crate.
    for (column, chunk) in [("noise = 'int'", &chunks[0]), ("money = 'decimal(12,2)'", &chunks[3])] {
        let reader =
            Project::new(&Backend::Local, &format!("sources.s.columns.{column}\ntables.t.sql = 'SELECT * FROM s'"));
        reader.input("s/a.parquet", flipped(&bytes, chunk.end - 9, 0));
        reader.submit(&[]).exits(1).says(&["s/a.parquet", "checksum", "copy it again"]);
        assert_eq!(reader.input("s/a.parquet", &bytes).submit(&[]).succeeds().counts("s"), [2999, 2999, 0, 0]);
    }
}

fn a_damaged_file_is_named_and_built_again_once_it_is_removed(backend: &Backend) {
    let (project, file) = wide(backend);
    let mut bytes = fs::read(project.output().path(&file)).unwrap();
    bytes[2000..2064].fill(0);
    project.write(&format!("output/{file}"), bytes).submit(&[]).exits(1).says(&[&file, "checksum", "remove it"]);
    project.remove(&format!("output/{file}")).submit(&[]).succeeds();
    assert_eq!(project.output().table("total.parquet").select("count, money"), json!([[3000, 4_498_505.0]]));
}

fn a_file_in_the_place_of_another_is_noticed(backend: &Backend) {
    let project = three_days(backend, &JOB.replace("$factor AS total", "$factor AS total, median(n) AS middle"));
    let [second, third] = [2, 3].map(|day| file_in(&project, &format!("each/year=2020/month=3/day={day}")));
    let other = fs::read(project.output().path(&second)).unwrap();
    assert_eq!(other.len() as u64, project.output().path(&third).metadata().unwrap().len());
    project.write(&format!("output/{third}"), other).input("s/2020/03/04/a.jsonl", numbers(&[4]));
    project.submit(&[]).exits(1).says(&[&third, "checksum in the manifest"]);
    assert_eq!(total(&project), 106);
}

#[test]
fn a_frozen_file_that_is_cut_short_fails_a_run_that_builds_nothing() {
    let project = three_days(&Backend::Local, JOB);
    let file = file_in(&project, "each/year=2020/month=3/day=1");
    let bytes = fs::read(project.output().path(&file)).unwrap();
    project.remove("data/s/2020/03/01").write(&format!("output/{file}"), &bytes[..100]);
    project.submit(&[]).exits(1).says(&[&file, "backup"]);
    project.run_alone(&["query", "job.toml", "SELECT * FROM each"], "").exits(1).says(&[&file, "is damaged"]);
    project.write(&format!("output/{file}"), bytes).submit(&[]).succeeds();
}

fn what_may_not_be_looked_at_is_not_taken_for_gone() {
    for folder in ["output/rejected/s/year=2020/month=3/day=1", "elsewhere"] {
        let project = three_days(&Backend::Local, JOB);
        project.remove("data/s/2020/03/01").write("elsewhere/a.jsonl", numbers(&[4]));
        std::os::unix::fs::symlink(project.path("elsewhere/a.jsonl"), project.path("data/s/2020/03/03/b.jsonl"))
            .unwrap();
        // In a user namespace without a mapping, permissions bind root too.
        let script = format!(
            r#"chmod 0 {folder}; unshare --user "$0" submit job.toml; code=$?; chmod 755 {folder}; exit $code"#
        );
        let mut shell = std::process::Command::new("sh");
        shell.args(["-c", &script]).arg(project.coordinator(&[]).get_program()).current_dir(project.root());
        run(&mut shell).exits(1).says(&["permission denied"]);
        project.submit(&[]).succeeds();
        assert_eq!(total(&project), 110);
    }
}
