//! Instants, zones, times that are numbers, and dates that a format or a calendar would bend.

use serde_json::{Value, json};
use thresher_tests::{Backend, Project, scenarios};

use super::{job, project, rows, write};

scenarios! {
    [local]:
        a_time_is_read_rightly_or_not_at_all,
        sparks_old_calendar_is_corrected,
        a_far_time_is_invalid_and_can_be_shown,
        a_relabelled_timestamp_warns;
    [local, cluster] because "workers run the function that converts the zone":
        at_time_zone_gives_an_instants_local_time;
}

fn a_time_is_read_rightly_or_not_at_all(backend: &Backend) {
    let (new_york, named) = ("'timestamptz', zone = 'America/New_York'", "'timestamp', format = '%F %T %Z'");
    /// Each value with its time in UTC, or with nothing if it is invalid.
    type Values<'a> = &'a [(&'a str, &'a str)];
    let cases: [(&str, Values, &str); _] = [
        (new_york, &[("2150-07-01 12:00", "2150-07-01 16:00:00")], ""),
        (
            "'timestamptz', zone = 'Asia/Tokyo', format = '%FT%TZ'",
            &[("2024-07-01T12:00:00Z", "2024-07-01 12:00:00")],
            "",
        ),
        (
            new_york,
            &[("2024-07-01 12:00", "2024-07-01 16:00:00"), ("2024-07-01T12:00:00+02:00", "2024-07-01 10:00:00")],
            "",
        ),
        (
            new_york,
            &[("2024-03-10 02:30", "2024-03-10 07:30:00"), ("2024-11-03 01:30", "2024-11-03 06:30:00")],
            "clocks changed",
        ),
        (
            new_york,
            &[("2024-01-15 09:00 Asia/Tokyo", "2024-01-15 00:00:00"), ("2024-01-15 09:00 IST", "")],
            "zone's name",
        ),
        ("'timestamptz'", &[("2024-01-15 09:00", "2024-01-15 09:00:00")], "set the column's `zone`"),
        (
            named,
            &[
                ("2024-01-15 09:00:00 PST", "2024-01-15 17:00:00"),
                ("2024-07-15 09:00:00 America/New_York", "2024-07-15 13:00:00"),
                ("2024-07-15 09:00:00 CST", ""),
            ],
            "zone's name",
        ),
        ("'date', format = '%d/%m/%Y'", &[("5/2/2024", "2024-02-05 00:00:00"), ("05/02/24", "")], "two digits"),
        ("'date', format = '%Y%m%d'", &[("20240115", "2024-01-15 00:00:00"), ("240115", "")], "`format`"),
        (
            "'timestamptz', format = 'epoch_ms'",
            &[("1709632800500", "2024-03-05 10:00:00.500"), ("1709632800", "")],
            "another unit",
        ),
        (
            "'date', format = 'epoch_ms'",
            &[("1709632800", "1970-01-20 00:00:00"), ("-86400001", "1969-12-30 00:00:00")],
            "",
        ),
        (
            "'timestamp', format = 'epoch_s'",
            &[("1709632800.25", "2024-03-05 10:00:00.250"), ("1709632800500", "")],
            "another unit",
        ),
        (
            "'timestamptz', format = 'excel', zone = 'Europe/Paris'",
            &[("45356.4375", "2024-03-05 09:30:00"), ("60", "")],
            "",
        ),
        ("'date'", &[("2024-03-05", "2024-03-05 00:00:00"), ("45356", "")], "it is a number"),
    ];
    for (declared, values, warning) in cases {
        let project = project(backend, "", &format!("id = 'int'\nat = {{ type = {declared}, on_invalid = 'warn' }}"));
        let lines = String::from_iter(values.iter().enumerate().map(|(id, (text, _))| format!("{id},{text}\n")));
        let warnings = project.input("s/a.csv", format!("id,at\n{lines}")).submit(&[]).succeeds().warnings();
        assert!(warnings.contains(warning) && warnings.is_empty() == warning.is_empty(), "{declared}: {warnings}");
        let found = rows(&project, "SELECT id, coalesce(to_char(CAST(at AS TIMESTAMP), '%F %T%.f'), '') AS at FROM t");
        assert_eq!(
            found,
            Value::from_iter(values.iter().enumerate().map(|(id, (_, utc))| json!([id, utc]))),
            "{declared}"
        );
    }
}

fn at_time_zone_gives_an_instants_local_time(backend: &Backend) {
    let local = "[tables.local]\nsql = '''SELECT id, to_char(at AT TIME ZONE 'America/New_York', '%F %R') AS new_york,
        CAST(at AT TIME ZONE zone AS DATE) AS day, arrow_typeof(at AT TIME ZONE 'UTC') AS plain FROM t'''";
    let project = Project::new(backend, &(job("", "id = 'int'\nat = 'timestamptz'\nzone = 'text'") + local));
    project
        .input("s/a.csv", "id,at,zone\n1,2024-11-03T05:30:00Z,Pacific/Honolulu\n2,2024-11-03T06:30:00Z,Asia/Tokyo\n");
    assert_eq!(project.submit(&[]).succeeds().warnings(), "");
    let expected = json!([
        [1, "2024-11-03 01:30", "2024-11-02", "Timestamp(µs)"],
        [2, "2024-11-03 01:30", "2024-11-03", "Timestamp(µs)"]
    ]);
    assert_eq!(rows(&project, "SELECT * FROM local"), expected);
    let cast = "SELECT to_char(at::timestamptz AT TIME ZONE 'Asia/Tokyo', '%R') AS tokyo FROM t";
    assert_eq!(rows(&project, cast), json!([["14:30"], ["15:30"]]));
    let schema = project.output().schema("t");
    assert!(schema[1].contains("UTC"), "{schema:?}");
}

fn a_relabelled_timestamp_warns(backend: &Backend) {
    let with =
        |sql: &str| job("", "at = 'timestamp'").replace("'SELECT * FROM s'", &format!("\"SELECT {sql} AS z FROM s\""));
    let project = Project::new(backend, &with("at AT TIME ZONE 'America/New_York'"));
    project.input("s/a.csv", "at\n2024-11-03 01:30:00\n");
    let warning = "takes `at`, a plain timestamp, for a local time there";
    project.run(&["explain", "job.toml"], &[]).succeeds().says(&[warning]);
    assert!(project.submit(&[]).succeeds().warnings().contains(warning));
    let shown = "SELECT to_char(z, '%F %R%:z') AS z FROM t";
    assert_eq!(rows(&project, shown), json!([["2024-11-03 01:30-05:00"]]));

    project.job(&with("at AT TIME ZONE 'UTC' AT TIME ZONE 'America/New_York'"));
    assert_eq!(project.submit(&[]).succeeds().warnings(), "");
    assert_eq!(rows(&project, shown), json!([["2024-11-02 21:30-04:00"]]));
}

fn sparks_old_calendar_is_corrected(backend: &Backend) {
    let project = project(backend, "", "day = 'date'\nat = 'timestamp'\ndays = 'list<date>'");
    write(&project, "spark_legacy");
    project.submit(&[]).succeeds();
    let expected = ["0001-01-01", "1000-01-01", "2022-01-08"].map(|day| json!([day, format!("{day} 01:00"), [day]]));
    assert_eq!(rows(&project, "SELECT day, to_char(at, '%F %R') AS at, days FROM t"), json!(expected));
}

fn a_far_time_is_invalid_and_can_be_shown(backend: &Backend) {
    let project = project(backend, "", "id = 'int'\nat = { type = 'timestamp', on_invalid = 'warn' }\nday = 'date'");
    write(&project, "far_times");
    assert!(project.submit(&[]).succeeds().warnings().contains("outside the years 1 to 9999"));
    assert_eq!(rows(&project, "SELECT id, at IS NULL AS none FROM t"), json!([[1, false], [3, true]]));
    let raw = r#"{"id":2,"at":9223372036854775807,"day":2147483647}"#;
    assert_eq!(project.output().rejected("s").select("_errors, _raw"), json!([[["at.invalid", "day.invalid"], raw]]));
}
