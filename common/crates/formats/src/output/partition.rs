//! Partitions as folder names, written as Spark writes them.

use std::fmt::{self, Write};

use arrow::array::{Array, ArrayRef};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use serde::{Deserialize, Serialize};
use thresher_base::{OrInternal, Result};

const NULL: &str = "__HIVE_DEFAULT_PARTITION__";

/// A partition's folders, such as `year=2019/month=11`. It is empty where there is only one partition.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct PartitionKey(String);

impl PartitionKey {
    pub fn new<'a>(columns: impl IntoIterator<Item = (&'a str, Option<&'a str>)>) -> Self {
        let folder = |(name, value): (&str, Option<&str>)| match value {
            None | Some("") => format!("{}={NULL}", escape(name)),
            // The text itself must not read back as a null.
            Some(NULL) => format!("{}=%5F{}", escape(name), &NULL[1..]),
            Some(value) => format!("{}={}", escape(name), escape(value)),
        };
        Self(columns.into_iter().map(folder).collect::<Vec<_>>().join("/"))
    }

    /// Parses what follows a table's folder in the folder of a stored file. Gives `None` if the file belongs to another
    /// table, whose name only begins the same.
    pub fn from_folders(rest: &str) -> Option<Self> {
        let folders = if rest.is_empty() { rest } else { rest.strip_prefix('/')? };
        Some(Self(folders.to_owned()))
    }

    /// Each column's name and value.
    pub fn values(&self) -> Vec<(String, Option<String>)> {
        let folders = self.0.split('/').filter_map(|folder| folder.split_once('='));
        folders.map(|(name, value)| (unescape(name).unwrap_or_default(), unescape(value))).collect()
    }

    /// The same without the names.
    pub fn texts(&self) -> Vec<Option<String>> {
        self.values().into_iter().map(|(_, value)| value).collect()
    }

    /// Whether this is the only partition of an unpartitioned source or table.
    pub fn is_whole(&self) -> bool {
        self.0.is_empty()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The partition's folder, given that of its table.
    pub fn within(&self, table: &str) -> String {
        if self.is_whole() { table.to_owned() } else { format!("{table}/{}", self.0) }
    }
}

impl fmt::Display for PartitionKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for c in text.chars() {
        if c.is_ascii_control() || "\"#%'*/:=?\\{[]^".contains(c) {
            let _ = write!(escaped, "%{:02X}", u32::from(c));
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// The text in one side of a `name=value` folder, or `None` for the null marker.
pub fn unescape(text: &str) -> Option<String> {
    let decoded = percent_encoding::percent_decode_str(text).decode_utf8();
    (text != NULL).then(|| decoded.map_or_else(|_| text.to_owned(), Into::into))
}

/// A value as a folder name or a CSV cell has it.
pub fn value_text(array: &ArrayRef, row: usize) -> Result<Option<String>> {
    if array.is_null(row) {
        return Ok(None);
    }
    Ok(Some(ArrayFormatter::try_new(array, &text_options()).or_internal()?.value(row).try_to_string().or_internal()?))
}

pub(super) fn text_options() -> FormatOptions<'static> {
    FormatOptions::new()
        .with_timestamp_format(Some("%Y-%m-%d %H:%M:%S%.f"))
        .with_timestamp_tz_format(Some("%Y-%m-%d %H:%M:%S%.f%:z"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn values_are_escaped_as_spark_does() {
        for (value, folder) in [
            (Some("../x"), "c=..%2Fx"),
            (Some("12:30 50%"), "c=12%3A30 50%25"),
            (Some("é"), "c=é"),
            (Some(""), "c=__HIVE_DEFAULT_PARTITION__"),
            (None, "c=__HIVE_DEFAULT_PARTITION__"),
        ] {
            assert_eq!(PartitionKey::new([("c", value)]).as_str(), folder);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn any_text_is_one_folder_and_reads_back(name in ".+", value in ".+|__HIVE_DEFAULT_PARTITION__|[%/=0-9A-F]+") {
            let key = PartitionKey::new([(name.as_str(), Some(value.as_str()))]);
            prop_assert!(!key.as_str().contains(['/', '\0']));
            prop_assert_eq!(key.values(), [(name, Some(value))]);
        }
    }
}
