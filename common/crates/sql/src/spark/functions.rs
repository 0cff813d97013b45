//! Spark's scalar functions, each as SQL over its arguments.
//!
//! A row of [`TEMPLATES`] has names, a letter for each parameter, and SQL in which `$1` is the first argument, converted
//! as Spark converts it. A name that starts with `_` is one of [`super::native`]. The first row that fits is used.
//!
//! | Letter | Takes |
//! |---|---|
//! | `t`, `i`, `f`, `b`, `d`, `s` | Text, a whole number, a double, a boolean, a date, a timestamp |
//! | `r`, `p`, `q`, `j` | Text that is a regular expression, a pattern to format times with, one to parse them, a JSON path |
//! | `w`, `y`, `l`, `o`, `m`, `a` | As it is: a whole number, text or bytes, a list, a list of plain values, a map, any value |

use arrow::datatypes::DataType;

use super::native::{date_pattern, json, regex};
use super::types::{Argument, Type};
use super::{Refusal, generic, refuse};

#[rustfmt::skip]
const TEMPLATES: &[(&str, &str, &str)] = &[
    // Text
    ("length len char_length character_length", "t", "CAST(character_length($1) AS INT)"),
    ("octet_length", "t", "CAST(octet_length($1) AS INT)"),
    ("bit_length", "t", "CAST(bit_length($1) AS INT)"),
    ("upper ucase", "t", "upper($1)"),
    ("lower lcase", "t", "lower($1)"),
    ("initcap", "t", "_initcap($1)"),
    ("trim btrim", "t", "btrim($1)"),
    ("ltrim", "t", "ltrim($1)"),
    ("rtrim", "t", "rtrim($1)"),
    ("btrim", "tt", "btrim($1, $2)"),
    ("trim", "tt", "btrim($2, $1)"),
    ("ltrim", "tt", "ltrim($2, $1)"),
    ("rtrim", "tt", "rtrim($2, $1)"),
    ("substring substr", "ti", "_substring($1, $2, 2147483647)"),
    ("substring substr", "tii", "_substring($1, $2, $3)"),
    ("left", "ti", "_substring($1, 1, $2)"),
    ("right", "ti", "_substring($1, 0 - $2, $2)"),
    ("substring_index", "tti", "_substring_index($1, $2, $3)"),
    ("split_part", "tti", "_split_part($1, $2, $3)"),
    ("overlay", "tti", "_overlay($1, $2, $3, -1)"),
    ("overlay", "ttii", "_overlay($1, $2, $3, $4)"),
    ("instr", "tt", "CAST(_locate($2, $1, 1) AS INT)"),
    ("locate position", "tt", "CAST(_locate($1, $2, 1) AS INT)"),
    ("locate position", "tti", "CAST(_locate($1, $2, coalesce($3, 0)) AS INT)"),
    ("find_in_set", "tt", "CAST(_find_in_set($1, $2) AS INT)"),
    ("lpad", "ti", "_pad($1, $2, ' ', true)"),
    ("lpad", "tit", "_pad($1, $2, $3, true)"),
    ("rpad", "ti", "_pad($1, $2, ' ', false)"),
    ("rpad", "tit", "_pad($1, $2, $3, false)"),
    ("repeat", "ti", "repeat($1, $2)"),
    ("space", "i", "repeat(' ', $1)"),
    ("reverse", "l", "array_reverse($1)"),
    ("reverse", "t", "reverse($1)"),
    ("replace", "tt", "_replace($1, $2, '')"),
    ("replace", "ttt", "_replace($1, $2, $3)"),
    ("translate", "ttt", "_translate($1, $2, $3)"),
    ("startswith", "tt", "starts_with($1, $2)"),
    ("endswith", "tt", "ends_with($1, $2)"),
    ("contains", "tt", "contains($1, $2)"),
    ("ascii", "t", "ascii($1)"),
    ("chr char", "i", "_chr($1)"),
    ("levenshtein", "tt", "CAST(levenshtein($1, $2) AS INT)"),
    ("soundex", "t", "soundex($1)"),
    ("url_encode", "t", "url_encode($1)"),
    ("url_decode", "t", "url_decode($1)"),
    // Regular expressions
    ("rlike regexp regexp_like", "tr", "_rlike($1, $2)"),
    ("regexp_extract", "tr", "_regexp_extract($1, $2, 1)"),
    ("regexp_extract", "tri", "_regexp_extract($1, $2, $3)"),
    ("regexp_extract_all", "tr", "_regexp_extract_all($1, $2, 1)"),
    ("regexp_extract_all", "tri", "_regexp_extract_all($1, $2, $3)"),
    ("regexp_substr", "tr", "nullif(_regexp_extract($1, $2, 0), '')"),
    ("regexp_count", "tr", "CAST(array_length(_regexp_extract_all($1, $2, 0)) AS INT)"),
    ("regexp_replace", "trt", "_regexp_replace($1, $2, $3)"),
    ("split", "tr", "_split($1, $2, -1)"),
    ("split", "tri", "_split($1, $2, $3)"),
    // Hashes and encodings
    ("md5", "y", "md5($1)"),
    ("sha sha1", "y", "sha1($1)"),
    ("sha2", "yi", "sha2($1, CAST($2 AS INT))"),
    ("crc32", "y", "crc32($1)"),
    ("hex", "w", "_hex(CAST($1 AS BIGINT))"),
    ("hex", "y", "upper(encode($1, 'hex'))"),
    ("unhex", "t", "unhex($1)"),
    ("bin", "i", "_bin($1)"),
    ("base64", "y", "_base64_lines(encode($1, 'base64'))"),
    ("unbase64", "t", "decode(regexp_replace($1, '[^A-Za-z0-9+/]', '', 'g'), 'base64')"),
    // Numbers
    ("sqrt", "f", "_sqrt($1)"),
    ("cbrt", "f", "cbrt($1)"),
    ("exp", "f", "exp($1)"),
    ("ln log", "f", "_ln($1)"),
    ("log", "ff", "(_ln($2) / _ln($1))"),
    ("log10", "f", "_log10($1)"),
    ("log2", "f", "_ln($1) / ln(2e0)"),
    ("log1p", "f", "_log1p($1)"),
    ("pow power", "ff", "_power($1, $2)"),
    ("sign signum", "f", "signum($1)"),
    ("rint", "f", "_round_double($1, 0, true)"),
    ("sin", "f", "sin($1)"),
    ("cos", "f", "cos($1)"),
    ("tan", "f", "tan($1)"),
    ("asin", "f", "asin($1)"),
    ("acos", "f", "acos($1)"),
    ("atan", "f", "atan($1)"),
    ("atan2", "ff", "atan2($1 + 0e0, $2 + 0e0)"),
    ("sinh", "f", "sinh($1)"),
    ("cosh", "f", "cosh($1)"),
    ("tanh", "f", "tanh($1)"),
    ("degrees", "f", "degrees($1)"),
    ("radians", "f", "radians($1)"),
    ("pi", "", "pi()"),
    ("e", "", "exp(1e0)"),
    ("isnan", "f", "coalesce(isnan($1), false)"),
    ("nanvl", "ff", "CASE WHEN isnan($1) THEN $2 ELSE $1 END"),
    ("factorial", "i", "CASE WHEN $1 BETWEEN 0 AND 20 THEN factorial($1) END"),
    ("&", "ww", "($1 & $2)"),
    ("|", "ww", "($1 | $2)"),
    // DataFusion takes `x ^ x` for 0 even if x is null.
    ("^", "ww", "(($1 | $2) - ($1 & $2))"),
    // Nulls
    ("isnull", "a", "($1 IS NULL)"),
    ("isnotnull", "a", "($1 IS NOT NULL)"),
    // Dates and times
    ("year", "d", "date_part('year', $1)"),
    ("quarter", "d", "date_part('quarter', $1)"),
    ("month", "d", "date_part('month', $1)"),
    ("weekofyear", "d", "date_part('week', $1)"),
    ("day dayofmonth", "d", "date_part('day', $1)"),
    ("dayofyear", "d", "date_part('doy', $1)"),
    ("dayofweek", "d", "CAST(date_part('dow', $1) + 1 AS INT)"),
    ("weekday", "d", "CAST((date_part('dow', $1) + 6) % 7 AS INT)"),
    ("hour", "s", "date_part('hour', $1)"),
    ("minute", "s", "date_part('minute', $1)"),
    ("second", "s", "date_part('second', $1)"),
    ("monthname", "s", "_format_time($1, 'MMM')"),
    ("dayname", "s", "_format_time($1, 'EEE')"),
    ("date_add dateadd", "di", "CAST(CAST($1 AS INT) + CAST($2 AS INT) AS DATE)"),
    ("date_sub", "di", "CAST(CAST($1 AS INT) - CAST($2 AS INT) AS DATE)"),
    ("datediff date_diff", "dd", "(CAST($1 AS INT) - CAST($2 AS INT))"),
    ("timestampadd dateadd date_add", "tis", "_timestamp_add($1, $2, $3)"),
    ("timestampdiff timediff datediff date_diff", "tss", "_timestamp_diff($1, $2, $3)"),
    ("add_months", "di", "CAST(_timestamp_add('month', $2, CAST($1 AS TIMESTAMP(6))) AS DATE)"),
    ("months_between", "ss", "_months_between($1, $2, true)"),
    ("months_between", "ssb", "_months_between($1, $2, $3)"),
    ("last_day", "d", "_last_day($1)"),
    ("next_day", "dt", "_next_day($1, $2)"),
    ("trunc", "dt", "_truncate_date($1, $2)"),
    ("date_trunc", "ts", "_truncate_time($1, $2)"),
    ("make_date", "iii", "_make_date($1, $2, $3)"),
    ("make_timestamp", "iiiiif", "_make_timestamp(_make_date($1, $2, $3), $4, $5, $6)"),
    ("date_format", "sp", "_format_time($1, $2)"),
    ("to_date", "d", "$1"),
    ("to_date", "tq", "CAST(_parse_time($1, $2) AS DATE)"),
    ("try_to_date", "tq", "CAST(_try_parse_time($1, $2) AS DATE)"),
    ("to_timestamp", "s", "$1"),
    ("to_timestamp", "w", "CAST(CAST($1 AS BIGINT) * 1000000 AS TIMESTAMP(6))"),
    ("to_timestamp", "tq", "_parse_time($1, $2)"),
    ("try_to_timestamp", "tq", "_try_parse_time($1, $2)"),
    ("from_unixtime", "i", "_format_time(CAST($1 * 1000000 AS TIMESTAMP(6)), 'yyyy-MM-dd HH:mm:ss')"),
    ("from_unixtime", "ip", "_format_time(CAST($1 * 1000000 AS TIMESTAMP(6)), $2)"),
    ("timestamp_seconds", "w", "CAST(CAST($1 AS BIGINT) * 1000000 AS TIMESTAMP(6))"),
    ("timestamp_millis", "w", "CAST(CAST($1 AS BIGINT) * 1000 AS TIMESTAMP(6))"),
    ("timestamp_micros", "w", "CAST(CAST($1 AS BIGINT) AS TIMESTAMP(6))"),
    ("unix_seconds", "s", "_floor_divide(CAST($1 AS BIGINT), 1000000)"),
    ("unix_millis", "s", "_floor_divide(CAST($1 AS BIGINT), 1000)"),
    ("unix_micros", "s", "CAST($1 AS BIGINT)"),
    ("unix_date", "d", "CAST($1 AS INT)"),
    ("date_from_unix_date", "i", "CAST(CAST($1 AS INT) AS DATE)"),
    ("from_utc_timestamp", "st", "_from_utc($1, $2)"),
    ("to_utc_timestamp", "st", "_to_utc($1, $2)"),
    // Lists and maps
    ("size cardinality array_size", "l", "CAST(array_length($1) AS INT)"),
    ("size cardinality", "m", "CAST(array_length(map_keys($1)) AS INT)"),
    ("array_distinct", "l", "array_distinct($1)"),
    ("array_compact", "l", "array_compact($1)"),
    ("array_max", "o", "array_max($1)"),
    ("array_min", "o", "array_min($1)"),
    ("array_sort", "o", "array_sort($1, 'ASC', 'NULLS LAST')"),
    ("sort_array", "l", "array_sort($1, 'ASC', 'NULLS FIRST')"),
    ("sort_array", "lb", "CASE WHEN $2 THEN array_sort($1, 'ASC', 'NULLS FIRST') ELSE array_sort($1, 'DESC', 'NULLS LAST') END"),
    ("array_repeat", "ai", "CASE WHEN $2 IS NOT NULL THEN array_repeat($1, $2) END"),
    ("flatten", "l", "CASE WHEN array_length(array_compact($1)) = array_length($1) THEN flatten($1) END"),
    ("element_at", "lw", "array_element($1, _position($2, array_length($1), true))"),
    ("try_element_at", "lw", "array_element($1, _position($2, array_length($1), false))"),
    ("get", "li", "CASE WHEN $2 >= 0 THEN array_element($1, $2 + 1) END"),
    ("[]", "lw", "array_element($1, _index($2, array_length($1)))"),
    ("element_at try_element_at []", "ma", "array_element(map_extract($1, $2), 1)"),
    ("slice", "lii", "array_slice($1, _slice_start($2, $3, array_length($1)), _slice_start($2, $3, array_length($1)) + $3 - 1)"),
    ("map_keys", "m", "map_keys($1)"),
    ("map_values", "m", "map_values($1)"),
    ("map_contains_key", "ma", "array_has(map_keys($1), $2)"),
    // JSON
    ("get_json_object", "tj", "_json_path($1, $2)"),
    ("json_array_length", "t", "CAST(_json_array_length($1) AS INT)"),
];

pub fn names() -> impl Iterator<Item = &'static str> {
    let names = TEMPLATES.iter().map(|(names, ..)| *names).chain([generic::NAMES]).flat_map(str::split_whitespace);
    names.filter(|name| name.starts_with(char::is_alphabetic))
}

pub fn sql_for(name: &str, arguments: &[Argument]) -> Result<String, Refusal> {
    if let Some(sql) = generic::sql_for(name, arguments)? {
        return Ok(sql);
    }
    let is_named = |(names, letters, _): &&(&str, &str, &str)| {
        letters.len() == arguments.len() && names.split(' ').any(|own| own == name)
    };
    for (_, letters, template) in TEMPLATES.iter().filter(is_named) {
        let converted = letters.chars().zip(arguments).map(|(letter, argument)| convert(argument, letter));
        if let Some(converted) = converted.collect::<Result<Option<Vec<_>>, _>>()? {
            return Ok((1..)
                .zip(converted)
                .fold(template.to_string(), |sql, (n, own)| sql.replace(&format!("${n}"), &own)));
        }
    }
    let types = Vec::from_iter(arguments.iter().map(|argument| argument.kind.name())).join(", ");
    refuse(format!("`{name}` does not take ({types})"), "check the arguments, and convert one with CAST(value AS type)")
}

/// `None` if the parameter does not take the argument's type.
pub(super) fn convert(argument: &Argument, letter: char) -> Result<Option<String>, Refusal> {
    let checked = match (letter, argument.text()) {
        ('r', Some(pattern)) => regex::check(pattern),
        ('p' | 'q', Some(pattern)) => date_pattern::check(pattern, letter == 'q'),
        ('j', Some(path)) => json::check_path(path),
        _ => Ok(()),
    };
    checked?;
    let kind = &argument.kind;
    let target = match (letter, kind) {
        ('l', Type::List(_)) | ('m', Type::Other(DataType::Map(..))) | ('a', _) | ('w', Type::Int(_)) => kind.clone(),
        ('y', Type::Other(DataType::Binary | DataType::BinaryView)) => kind.clone(),
        ('o', Type::List(item)) if !matches!(**item, Type::List(_) | Type::Other(_)) => kind.clone(),
        (_, Type::List(_) | Type::Other(_)) => return Ok(None),
        ('y', Type::Text | Type::Null) | ('t' | 'r' | 'p' | 'q' | 'j', _) => Type::Text,
        ('i', _) if kind.is_number() || matches!(kind, Type::Text | Type::Null) => Type::Int(64),
        ('f', _) if kind.is_number() || matches!(kind, Type::Text | Type::Null) => Type::Double,
        ('b', Type::Boolean | Type::Text | Type::Null) => Type::Boolean,
        ('d', Type::Date | Type::Timestamp | Type::Text | Type::Null) => Type::Date,
        ('s', Type::Date | Type::Timestamp | Type::Text | Type::Null) => Type::Timestamp,
        _ => return Ok(None),
    };
    argument.to(&target).map(Some)
}
