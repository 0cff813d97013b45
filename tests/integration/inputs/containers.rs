//! Workbooks, Avro files and archives from other writers, and Parquet files that are only unusual.

use serde_json::json;
use thresher_tests::{Backend, scenarios};

use super::{job, project, rows, write};

scenarios! {
    [local]:
        sheets_are_chosen_or_all_read,
        avro_has_its_logical_types_in_every_codec,
        what_is_damaged_or_encrypted_is_named_so,
        what_expands_too_far_is_refused,
        a_footer_with_a_foreign_field_is_read,
        an_archive_beside_its_files_counts_once,
        a_date_inside_an_archive_is_noticed,
        a_cells_error_is_no_value,
        an_expired_archive_is_judged_again;
    [local, cluster; extended: s3] because "each task unpacks its own part of the file":
        every_writers_workbook_gives_the_same_row,
        the_files_in_archives_are_read;
}

const ID_N: &str = "id = 'int'\nn = 'int'";

fn every_writers_workbook_gives_the_same_row(backend: &Backend) {
    let columns = "code = 'text'\nname = 'text'\nsince = { type = 'date', format = '%d/%m/%Y' }\nat = 'timestamp'\nprice = 'double'\ntook = 'duration'
        [sources.s.checks]\nshown = { expect = 'false', on_fail = 'warn' }";
    let project = project(backend, "decimal = ','", columns);
    write(&project, "workbooks");
    let outcome = project.submit(&[]).succeeds();
    let row = json!(["01001", "Pan, 9\"\n<wide> & flat", "2024-02-29", "2024-03-01 10:30:15", 1.234, 91_800.0]);
    assert_eq!(
        rows(&project, "SELECT code, name, since, to_char(at, '%F %T') AS at, price, took FROM t"),
        json!([row, row, row])
    );
    assert_eq!(project.output().warned("s").column("_row"), json!([4, 4, 4]));
    assert_eq!(outcome.report()["sources"]["s"]["skipped_lines"], json!({"above_header": 6}));
}

fn sheets_are_chosen_or_all_read(backend: &Backend) {
    let project = project(backend, "", ID_N);
    write(&project, "sheets");
    project.submit(&[]).exits(1).says(&["several of its sheets", "`Jan`", "sheet = \"*\""]);
    project.job(&job("sheet = 'Fev'", ID_N)).submit(&[]).exits(1).says(&["no sheet `Fev`", "Feb"]);
    project.job(&job("sheet = 'jan'", ID_N)).submit(&[]).succeeds();
    assert_eq!(rows(&project, "SELECT * FROM t"), json!([[1, 10]]));

    let outcome = project.job(&job("sheet = '*'", ID_N)).submit(&[]).succeeds();
    assert_eq!(rows(&project, "SELECT * FROM t"), json!([[1, 10], [2, 20]]));
    assert_eq!(
        project.output().rejected("s").select("_errors, _file, _row"),
        json!([[["n.invalid"], "s/a.xlsx#Feb", 3]])
    );
    assert!(outcome.warnings().contains("a formula whose result the file does not hold"), "{outcome}");
}

fn avro_has_its_logical_types_in_every_codec(backend: &Backend) {
    let columns = "day = 'date'\nat = 'timestamptz'\nprice = 'decimal(9,2)'\nx = 'double'\nkind = { type = 'text', from = 'next.kind' }";
    let project = project(backend, "", columns);
    write(&project, "avro_types");
    assert_eq!(project.submit(&[]).succeeds().warnings(), "");
    let found =
        rows(&project, "SELECT day, date_part('epoch', at) AS at, CAST(price AS TEXT) AS price, x, kind FROM t");
    assert_eq!(found, json!(vec![json!(["2024-02-29", -0.5, "-0.05", 167.14, "B"]); 5]));
    project.job(&job("", "codex = 'text'")).submit(&[]).exits(1).says(&["lacks the required column `codex`"]);
}

fn the_files_in_archives_are_read(backend: &Backend) {
    let project = project(backend, "", &format!("{ID_N}\norigin = {{ type = 'text', from = '_file' }}"));
    write(&project, "archives");
    assert_eq!(project.submit(&["--split-size", "20"]).succeeds().warnings(), "");
    let expected = json!([
        ["s/a.zip/three.parquet", 3, 30],
        ["s/a.zip/two.csv", 2, 20],
        ["s/a.zip/x/one.csv", 1, 10],
        ["s/b.jsonl.xz", 4, 40],
        ["s/c.parquet.xz", 3, 30]
    ]);
    assert_eq!(rows(&project, "SELECT origin, id, n FROM t"), expected);
    assert_eq!(project.output().rejected("s").select("_file, _row, _raw"), json!([["s/a.zip/x/one.csv", 3, "9,bad"]]));
}

fn an_archive_beside_its_files_counts_once(backend: &Backend) {
    let project = project(backend, "", ID_N);
    write(&project, "archives");
    project.input("s/two.csv", "n;id\n20;2\n").submit(&[]).exits(1).says(&["`two.csv` lies both in it and beside it"]);
    write(&project, "unpacked");
    project.input("s/b.jsonl", "{\"id\": 4, \"n\": 40}\n").remove("data/s/c.parquet.xz");
    assert_eq!(project.submit(&[]).succeeds().warnings().matches("would count twice").count(), 2);
    assert_eq!(rows(&project, "SELECT id FROM t"), json!([[1], [2], [3], [4]]));
}

fn a_date_inside_an_archive_is_noticed(backend: &Backend) {
    let project = project(backend, "partition_by_date = ['y', 'm', 'd']", "id = 'int'");
    write(&project, "day_in_archive");
    let warnings = project.input("s/2024/03/15.csv", "id\n2\n").submit(&[]).succeeds().warnings();
    assert!(warnings.contains("the date in `2024-03-22/a.csv`") && warnings.contains("`2024/03/15`"), "{warnings}");
}

fn a_cells_error_is_no_value(backend: &Backend) {
    let project = project(backend, "", "id = 'int'\nname = 'text'");
    write(&project, "cell_errors");
    assert_eq!(project.submit(&[]).succeeds().checks("s"), json!({"name.invalid": 2}));
    assert_eq!(rows(&project, "SELECT * FROM t"), json!([[3, "#1"]]));
}

fn an_expired_archive_is_judged_again(backend: &Backend) {
    let settings = "partition_by_date = ['year', 'month', 'day']\nhistory = 'keep'";
    let project = project(backend, settings, ID_N);
    write(&project, "archives");
    project.input("s/2024-03-01/a.zip", std::fs::read(project.path("data/s/a.zip")).unwrap());
    ["a.zip", "b.jsonl.xz", "c.parquet.xz"].into_iter().for_each(|name| _ = project.remove(&format!("data/s/{name}")));
    project.submit(&[]).succeeds();
    project.remove("data/s/2024-03-01").input("s/2024-03-02/a.csv", "id,n\n5,50\n");

    let columns = format!("{ID_N}\norigin = {{ type = 'text', from = '_file' }}\n[sources.s.checks]\nlarge = 'n > 10'");
    project.job(&job(settings, &columns)).submit(&[]).succeeds();
    let expected =
        json!([[2, "s/2024-03-01/a.zip/two.csv"], [3, "s/2024-03-01/a.zip/three.parquet"], [5, "s/2024-03-02/a.csv"]]);
    assert_eq!(rows(&project, "SELECT id, origin FROM t"), expected);
    // Its files had different headers, so a rejected record cannot be parsed again.
    project
        .job(&job(settings, "id = 'int'\nn = 'double'"))
        .submit(&[])
        .exits(3)
        .says(&["`n` is now read in another way"]);
}

fn what_is_damaged_or_encrypted_is_named_so(backend: &Backend) {
    for (case, cause) in [
        ("cut_avro", "this Avro file is corrupt or cut short"),
        ("damaged_archive", "`one.csv` in it is damaged"),
        ("twin_entries", "several files in it have the same name"),
        ("column_in_archive", "has the column `id` in its path"),
        ("encrypted", "this Parquet file is encrypted"),
    ] {
        let project = project(backend, "", "id = 'int'");
        write(&project, case);
        project.submit(&[]).exits(1).says(&[cause]);
    }
}

fn what_expands_too_far_is_refused(backend: &Backend) {
    for (case, limit) in [
        ("zip_bomb", "expands past the limit of 256 MiB"),
        ("xz_bomb", "expands past the limit of 256 MiB"),
        ("ods_bomb", "over the limit of 16,777,216 rows"),
        ("avro_bomb", "over the limit of 128 MiB"),
    ] {
        let project = project(backend, if case == "xz_bomb" { "format = 'jsonl'" } else { "" }, "id = 'text'");
        write(&project, case);
        project.submit(&[]).exits(1).says(&[limit]);
    }
}

fn a_footer_with_a_foreign_field_is_read(backend: &Backend) {
    let project = project(backend, "", "id = 'int'");
    write(&project, "foreign_footer");
    project.submit(&[]).succeeds();
    assert_eq!(rows(&project, "SELECT id FROM t"), json!([[1], [2]]));
}
