//! CSV's dialects, headers and damage, and the styles of numbers and dates.

use super::*;

const MALFORMED: &str = "malformed";

#[test]
fn every_dialect_gives_the_same_rows() {
    let cases = [
        ("id,name\n1,a\n2,b\n", ',', 1, [2, 3]),
        ("id;name\r\n1;a\r\n2;b", ';', 1, [2, 3]),
        ("id\tname\r1\ta\r2\tb\r", '\t', 1, [2, 3]),
        ("id,name\r\r\n1,a\r\r\n2,b\r\r\n", ',', 1, [2, 3]),
        (" Name | I_D \na|1\n\nb|2\n", '|', 1, [2, 4]),
        ("sep=:\nid:name\n1:a\n2:b\n", ':', 2, [3, 4]),
        ("Name\n\"Stock; all, of it\",,\n\nid,name,,\n1,a,,\n,,,\n\"\",\"\"\n2,b,,,,,\n", ',', 4, [5, 8]),
        ("\u{feff}\"id\", \"name\"\n\"1\", \"a\" \n\"2\",\"b\"\r\n", ',', 1, [2, 3]),
        ("\"i\nd\",name\n1,a\n2,b\n", ',', 1, [3, 4]),
        ("\"i\nd\",name\r1,a\r2,b\r", ',', 1, [2, 3]),
        ("\u{feff}id,name\r\n1,a\r\n\u{feff}id,name\n2,b\nid,name", ',', 1, [2, 4]),
    ];
    for (text, delimiter, header_row, lines) in cases {
        let outcome = read("data", text, "", ID_NAME).unwrap();
        assert_eq!(outcome.rows, ["1|a", "2|b"], "{text}");
        let Detected { delimiter: found, header_row: row, .. } = outcome.detected;
        assert_eq!((found, row, &*outcome.lines), (Some(delimiter), Some(header_row), &lines[..]), "{text}");
    }
    assert_eq!(read("a.csv", "id~name\n1~a", "delimiter = '~'", ID_NAME).unwrap().rows, ["1|a"]);
    assert_eq!(read("a.csv", "id,name", "", ID_NAME).unwrap().rows, [""; 0]);
    assert_eq!(read("a.csv", "id\n1\n\n\"\"\n", "", "id = 'int'").unwrap().rows, ["1", ""]);
}

#[test]
fn only_the_first_line_of_a_malformed_record_is_rejected() {
    let cases: [(&str, &[&str]); 10] = [
        ("1,\"a,\"\"b\"\"\n2,c\n3,d\"", &["1|a,\"b\"\n2,c\n3,d"]),
        (r#"1,"a \"b\", c\d""#, &["1|a \"b\", c\\d"]),
        (r#"1,"c:\""#, &["1|c:\\"]),
        ("1,\"Big\" box\n2,9\" box", &["1|\"Big\" box", "2|9\" box"]),
        ("1", &["1|"]),
        ("1,a,b", &[MALFORMED]),
        ("1,\"a\n2,b", &[MALFORMED, "2|b"]),
        ("1,\"a\n2,b\n3,\"c\"", &[MALFORMED, "2|b", "3|c"]),
        ("1,\"a\n2,b\",c", &[MALFORMED, MALFORMED]),
        ("1,\"a \"b\" c\"", &[MALFORMED]),
    ];
    for (lines, rows) in cases {
        let outcome = read("a.csv", format!("id,name\n0,x\n{lines}\n9,y\n"), "", ID_NAME).unwrap();
        assert_eq!(outcome.rows, [&["0|x"], rows, &["9|y"]].concat(), "{lines}");
        assert_eq!(outcome.raws[1..=rows.len()].join("\n"), lines);
    }
}

#[test]
fn empty_columns_do_not_hide_a_row_with_too_many_cells() {
    let outcome = read("a.csv", "id,name,,\n1,a,b,,\n2,b,a note,\n3,c,,,,\n", "", ID_NAME).unwrap();
    assert_eq!(outcome.rows, [MALFORMED, "2|b", "3|c"]);
}

#[test]
fn boundaries_inside_quoted_cells_are_realigned() {
    let record = format!("1,\"{}\"\n", "2,b\n".repeat(30));
    let (sample, source) = (TestFile::new("a.csv", format!("id,name\n{}", record.repeat(10))), source("", ID_NAME));
    let file_ranges = sample.file_ranges(&source, 100).unwrap();
    let findings: Vec<_> =
        file_ranges.iter().map(|file_range| read_range(&source, file_range, None).unwrap().2).collect();
    assert!(matches!(review(&source, &file_ranges, &findings), Ok(Review::Reread(realigned)) if realigned.len() > 1));
    assert_eq!(sample.read(&source).unwrap().lines, (0..10).map(|row| 2 + 31 * row).collect::<Vec<_>>());
}

#[test]
fn headers_that_do_not_fit_are_explained() {
    assert_fails(read("a.csv", "idd,name\n1,a", "", ID_NAME), &["a.csv", "required column `id`", "from = [\"idd\"]"]);
    assert_fails(read("a.csv", "1,a\n2,b", "", ID_NAME), &["no header", "`1,a`", "`delimiter`"]);
    let wide = |extra: usize| format!("id,name{}\n1,a\n", ",a_long_name".repeat(extra));
    assert_fails(read("a.csv", wide(MAX_COLUMNS - 1), "", ID_NAME), &["10,000 columns"]);
    assert_eq!(read("a.csv", wide(MAX_COLUMNS - 2), "", ID_NAME).unwrap().rows, ["1|a"]);

    let outcome = read("a.csv", "id,Name,NAME,note,\n1,a,b,c,", "", ID_NAME).unwrap();
    assert_eq!((outcome.rows, outcome.undeclared), (vec!["1|a".into()], vec!["NAME".into(), "note".into()]));
    let remedy = "declare the other with `from = \"#3\"`, or choose one so";
    assert_eq!(outcome.warnings, [format!("several columns are named `name`, and only the first is read; {remedy}")]);
}

#[test]
fn a_column_has_one_style_in_a_file() {
    let cases: [(&str, &str, &[&str], &[&str]); 9] = [
        ("double", "", &["1,234", "1,234.5", "1e3", "+5", "#N/A"], &["1234.0", "1234.5", "1000.0", "5.0", ""]),
        ("double", "", &["1.234", "1.234,5", "1 234,5", "2.5"], &["1234.0", "1234.5", "1234.5", "!"]),
        ("double", "decimal = ','", &["1,234"], &["1.234"]),
        ("double", "missing = ['(D)']", &["(D)", "1.234", "NaN"], &["", "1.234", "!"]),
        ("int", "", &["2023.0", "1,234", "1.5"], &["2023", "1234", "!"]),
        ("date", "", &["03/04/2019", "11/29/2019"], &["2019-03-04", "2019-11-29"]),
        ("date", "", &["03/04/2019", "29/11/2019"], &["2019-04-03", "2019-11-29"]),
        ("date", "", &["03.04.2019", "Nov 29, 2019"], &["2019-04-03", "2019-11-29"]),
        ("text", "", &["NA", "1,234"], &["NA", "1,234"]),
    ];
    for (kind, options, values, rows) in cases {
        let text = format!("v\tw\n{}\t\n", values.join("\t\n"));
        assert_eq!(read("a.tsv", text, options, &format!("v = '{kind}'")).unwrap().rows, rows);
    }
}

#[test]
fn ambiguous_values_are_reported() {
    assert_fails(read("a.csv", "v\n\"1,234\"", "", "v = 'double'"), &["`1,234`", "`v`", "decimal = "]);
    assert_fails(read("a.csv", "v\n03/04/2019", "", "v = 'date'"), &["`03/04/2019`", "`format`"]);

    let outcome = read("a.csv", "v\n\"1,234\"\n5", "", "v = { type = 'double', on_invalid = 'warn' }").unwrap();
    assert_eq!(outcome.rows, ["!", "5.0"]);
    assert!(outcome.warnings[0].contains("ambiguous"));

    let outcome = read("a.csv", "v\nPT30M\nP30M", "", "v = 'duration'").unwrap();
    assert_eq!(outcome.rows, ["1800.0", "!"]);
    assert!(
        outcome.warnings[0].contains("`P30M` in column `v` is invalid, because months and years have no fixed length")
    );
}
