//! Files that a fixed job could misread: each gives the right rows, or says what is wrong and which key settles it.

use serde_json::{Value, json};
use thresher_tests::{Backend, scenarios};

use super::{job, project, rows};

scenarios! {
    [local]:
        names_that_collide_or_are_absent,
        what_is_around_the_rows,
        rows_that_do_not_line_up,
        values_and_bytes,
        a_changed_way_of_reading_reads_again,
        a_position_is_not_taken_from_another_column,
        every_line_is_accounted_for;
}

const ID_NAME: &str = "id = 'int'\nname = { type = 'text', optional = true }";
const THREE: &str = "id = 'int'\ntitle = 'text'\nyear = { type = 'int', optional = true }";

/// The source's keys, its columns, and a file; then its rows, or null if the run fails, and what the run says.
type Case<'a> = (&'a str, &'a str, &'a [u8], Value, &'a str);

#[track_caller]
fn check(backend: &Backend, cases: Vec<Case>) {
    for (settings, columns, content, expected, said) in cases {
        let (project, shown) = (project(backend, settings, columns), content.escape_ascii());
        let outcome = project
            .input(if content.starts_with(b"{") { "s/a.jsonl" } else { "s/a.csv" }, content)
            .submit(&["--split-size", "16"]);
        if expected.is_null() {
            assert!(outcome.code != Some(0) && outcome.stderr.contains(said), "{shown}\n{outcome}");
            continue;
        }
        let warnings = outcome.succeeds().warnings().replace("\\\"", "\"");
        assert!(warnings.contains(said) && warnings.is_empty() == said.is_empty(), "{shown}\n{warnings}");
        assert_eq!(rows(&project, "SELECT * FROM t"), expected, "{shown}");
    }
}

fn names_that_collide_or_are_absent(backend: &Backend) {
    let twins = "a = { type = 'int', from = 'Year' }\nb = { type = 'int', from = 'year', optional = true }";
    check(
        backend,
        vec![
            ("", twins, b"year,Year\n1,2\n", json!([[2, 1]]), ""),
            ("", twins, b"{\"Year\": 1, \"year\": 2}\n{\"Year\": 3}\n", json!([[1, 2], [3, null]]), ""),
            ("", "year = 'int'", b"{\"year\": 1, \"Year\": 2}\n", json!([[1]]), "exact spelling in `from`"),
            ("", "a = 'int'", b"a,a\n1,2\n", json!([[1]]), "`from = \"#2\"`"),
            ("", "a = 'int'\nb = { type = 'int', from = '#2' }", b"a,a\n1,2\n", json!([[1, 2]]), ""),
            ("", "region = { type = 'text', from = '#1' }\nn = 'int'", b",n\nNorth,2\n", json!([["North", 2]]), ""),
            ("", "f = { type = 'text', from = '_file' }\nn = 'int'", b"file,n\nx,2\n", json!([["s/a.csv", 2]]), ""),
            ("", "f = { type = 'text', from = '_file' }\nn = 'int'", b"_file,n\nx,2\n", json!([["x", 2]]), ""),
        ],
    );
}

fn what_is_around_the_rows(backend: &Backend) {
    let both = json!([[1, "a"], [2, "b"]]);
    check(
        backend,
        vec![
            ("", ID_NAME, b"1,a\n2,b\n", Value::Null, "`header = false`"),
            ("header = false", ID_NAME, b"1;a\n2;b\n", both.clone(), ""),
            ("header = 3", ID_NAME, b"id,name\n0,x\nid,name\n1,a\n2,b\n", both.clone(), ""),
            ("comment = '#'", ID_NAME, b"# id,name,\"x\nid,name\n1,a\n#3,c\n2,b\n", both.clone(), ""),
            ("comment = '#'\nheader = 1", ID_NAME, b"# id,name\n1,a\n2,b\n", both.clone(), ""),
            ("", ID_NAME, b"0,x\nid,name\n1,a\n2,b\n", both.clone(), "`header = 2`"),
            (
                "",
                "region = 'text'\nn = 'int'",
                b"region,n\na,1\nTotal,1\n",
                json!([["Total", 1], ["a", 1]]),
                "`skip_footer`",
            ),
            ("skip_footer = 2", ID_NAME, b"id,name\n1,a\n2,b\nTotal,3\n\n(2 rows)\n\n\x1a", both.clone(), ""),
            ("", ID_NAME, b"id,name\n1,a\n\"ID\",\"Name\"\n2,b\n", both, ""),
            (
                "skip_footer = 2",
                "a = 'text'\nn = 'int'",
                b"a,n\nx,1\ny,2\n\nTotal,3\n",
                json!([["x", 1]]),
                "a line that looks like a row",
            ),
            ("", "id = 'int'\nqty = 'int'", b"id,qty\n1,5\nid,price\n3,7\n", Value::Null, "line 3 is another header"),
            ("", "a = 'text'\nb = 'text'", b"a,b\n1,2\nb,a\n4,3\n", Value::Null, "line 3 is another header"),
            ("", THREE, b"id,title\n1,a\nid,year,title\n2,1990,b\n", Value::Null, "line 3 is another header"),
        ],
    );
}

fn rows_that_do_not_line_up(backend: &Backend) {
    let stray = b"id\ttitle\tyear\n1\t\"Open\t1990\n2\tPlain\t1991\n3\t12\"\t1992\n";
    check(
        backend,
        vec![
            ("", THREE, stray, Value::Null, "`quote = \"none\"`"),
            ("quote = 'none'", THREE, stray, json!([[1, "\"Open", 1990], [2, "Plain", 1991], [3, "12\"", 1992]]), ""),
            ("quote = '\"'", THREE, stray, json!([[1, "Open\t1990\n2\tPlain\t1991\n3\t12", 1992]]), ""),
            ("", THREE, b"id,title,year\n1,\",6\n2,\",7\n", Value::Null, "a quote in line 2"),
            (
                "",
                THREE,
                b"id,title,year\n1,\"big,1\n2,b,2\n\n3,c\n4,d,3\n5,pan 9\",4\n",
                Value::Null,
                "a quote in line 2",
            ),
            (
                "",
                ID_NAME,
                b"id,name\n1,\"Steps:\n1, mix\n2, bake\"\n",
                json!([[1, "Steps:\n1, mix\n2, bake"]]),
                "a quote in line 2",
            ),
            ("", "id = 'int'", b"id,\"name\n1,a\n2,b\"\n3,c\n", Value::Null, "a quote in line 1"),
            (
                "",
                THREE,
                b"id,title,year\n1,\"Main St, 4\nLeeds, UK\",6\n",
                json!([[1, "Main St, 4\nLeeds, UK", 6]]),
                "",
            ),
            ("quote = \"'\"", THREE, b"id,title,year\n1,'it''s, \"so',6\n", json!([[1, "it's, \"so", 6]]), ""),
            (
                "",
                THREE,
                b"id,title,year\n1,a,5\n2,1990\n",
                json!([[1, "a", 5], [2, "1990", null]]),
                "fewer cells than the header in 1 row from line 3",
            ),
            (
                "",
                THREE,
                b"id,title,year\n1,a,5\n2,b,\n3,Route,66,\n",
                json!([[1, "a", 5], [2, "b", null]]),
                "more cells than the header",
            ),
            ("", ID_NAME, b"id,name\n1,a,\n2,b,\n", json!([[1, "a"], [2, "b"]]), ""),
            ("", ID_NAME, b"id,name\n1,7,a\n2,8,\n3,9,c\n", Value::Null, "each row has one more"),
        ],
    );
}

fn values_and_bytes(backend: &Backend) {
    let money = "id = 'int'\nx = { type = 'double', symbols = ['$', '%'], missing = ['-'], optional = true }";
    check(
        backend,
        vec![
            (
                "",
                money,
                b"id,x\n1,\"$1,200.50\"\n2,($75.25)\n3,75.25-\n4,-$1\n5,12.5 %\n6,-\n7,(-1)\n",
                json!([[1, 1200.5], [2, -75.25], [3, -75.25], [4, -1.0], [5, 12.5], [6, null]]),
                "",
            ),
            ("", money, b"id;x\n1;5,-\n2;$ 6.--\n3;-7,-\n", json!([[1, 5.0], [2, 6.0], [3, -7.0]]), ""),
            ("", "j = 'json'", br#"{"j": "{\"a\": 1}"}"#, json!([[r#""{\"a\": 1}""#]]), "declare it as text"),
            ("", "x = 'double'", b"x\n1\n$5\n", json!([[1.0]]), "`$5` in column `x` is invalid, because of the signs"),
            (
                "",
                "id = 'int'\nx = { type = 'text', trim = false }",
                b"id,x\r\n1, a \r\n2,\" \"\r\n",
                json!([[1, " a "], [2, " "]]),
                "",
            ),
            (
                "encoding = 'windows-1252'",
                ID_NAME,
                b"id,name\n1,\xe9\n2,\x81\n",
                json!([[1, "é"]]),
                "not valid windows-1252",
            ),
            (
                "encoding = 'shift-jis'",
                ID_NAME,
                b"id,name\n1,\x82\xa0\n2,\x82\n3,c\n",
                json!([[1, "あ"], [3, "c"]]),
                "not valid Shift_JIS",
            ),
            (
                "",
                ID_NAME,
                b"{\"id\": 1}\n\"{\\\"id\\\": 2}\"\n{\"id\": 3, \"name\": \"c\"}\n",
                json!([[1, null], [3, "c"]]),
                "a string that holds JSON",
            ),
            (
                "",
                ID_NAME,
                b"{\"id\": 1, \"name\": \"a\"}\n{\"id\": 2, \"name\": {}}\n",
                json!([[1, "a"]]),
                "declare it as a list, a struct or json",
            ),
        ],
    );
}

fn every_line_is_accounted_for(backend: &Backend) {
    let project = project(backend, "comment = '//'\nskip_footer = 1", ID_NAME);
    project.input("s/a.csv", "Title\n\nid,name\n1,a\n\n// note\n,\nid,name\nx,b\nEnd\n");
    let outcome = project.submit(&["--split-size", "8"]).succeeds();
    let skipped = json!({"above_header": 2, "blank": 2, "comment": 1, "repeated_header": 1, "footer": 1});
    assert_eq!((outcome.counts("s"), &outcome.report()["sources"]["s"]["skipped_lines"]), ([2, 1, 1, 0], &skipped));
}

fn a_changed_way_of_reading_reads_again(backend: &Backend) {
    let csv = "a,b\nx,1\na,b\n#,2\n'y',3\n";
    for (before, after, name, content, expected) in [
        ("", "header = 3", "a.csv", csv, json!([["#"], ["'y'"]])),
        ("", "comment = '#'", "a.csv", csv, json!([["'y'"], ["x"]])),
        ("", "quote = \"'\"", "a.csv", csv, json!([["#"], ["x"], ["y"]])),
        ("", "skip_footer = 2", "a.csv", csv, json!([["x"]])),
        ("records = 'p'", "records = 'q'", "a.json", r#"{"p": [{"a": "P"}], "q": [{"a": "Q"}]}"#, json!([["Q"]])),
    ] {
        let project = project(backend, before, "a = 'text'");
        project.input(&format!("s/{name}"), content).submit(&[]).succeeds();
        project.job(&job(after, "a = 'text'")).submit(&[]).succeeds();
        assert_eq!(rows(&project, "SELECT * FROM t"), expected, "{after}");
    }
}

fn a_position_is_not_taken_from_another_column(backend: &Backend) {
    let project = project(backend, "", "n = 'text'\nindex = { type = 'text', from = '#1', optional = true }");
    project.input("s/a.csv", ",n\n0,a\n").input("s/b.csv", "n,more\nb,1\n").submit(&[]).succeeds();
    assert_eq!(rows(&project, "SELECT * FROM t"), json!([["a", "0"], ["b", null]]));
}
