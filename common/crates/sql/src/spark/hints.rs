//! What to write for a function that does not exist here.

/// Names from Spark and other engines, each with its rewrite.
const KNOWN: &[(&str, &str)] = &[
    ("approx_count_distinct", "write count(DISTINCT x), which is exact"),
    ("percentile_approx approx_percentile", "write percentile(x, 0.5) or median(x), which are exact and interpolate"),
    (
        "posexplode posexplode_outer",
        "write explode(sequence(1, size(list))) AS n, and read element_at(list, n) around it",
    ),
    ("inline inline_outer", "write explode(list) AS item in a subquery, and select item.field around it"),
    ("stack", "write one SELECT for each row, with UNION ALL"),
    ("json_tuple", "write get_json_object(x, '$.key') for each key"),
    ("monotonically_increasing_id", "write row_number() OVER (ORDER BY ...)"),
    ("input_file_name", "declare a column with `from = \"_file\"` in the source"),
    ("aggregate reduce", "explode the list in a subquery, and use GROUP BY"),
    ("mode", "count with GROUP BY, and take max_by(x, n) around that"),
    ("decode", "write CASE x WHEN ... THEN ... END"),
    ("date_bin window", "write date_trunc('HOUR', x), or compute the start from unix_timestamp(x)"),
    ("to_char to_varchar strftime", "write date_format(x, pattern) for a date, and format_number(x, 2) for a number"),
    ("sha256", "write sha2(x, 256)"),
    ("unnest", "write explode(list)"),
    ("strpos", "write instr(text, part)"),
    ("getdate sysdate", "write now()"),
    ("iff iif", "write if(condition, a, b)"),
];

pub fn rewrite_of(function: &str) -> Option<&'static str> {
    KNOWN.iter().find(|(names, _)| names.split(' ').any(|name| name == function)).map(|(_, rewrite)| *rewrite)
}
