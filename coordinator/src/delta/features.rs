//! The features of Delta's protocol under which a table can be read, and written.

use serde::{Deserialize, Serialize};
use thresher_base::{Error, Location, Result};

use super::snapshot::Metadata;

pub(super) const TIMESTAMP_NTZ: &str = "timestampNtz";

const READABLE: [&str; 9] = [
    "columnMapping",
    "deletionVectors",
    TIMESTAMP_NTZ,
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
];

/// These ask nothing of a writer that only adds and removes whole files.
const WRITABLE: [&str; 7] = [
    "changeDataFeed",
    "deletionVectors",
    "domainMetadata",
    TIMESTAMP_NTZ,
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
];

/// What the writer versions before 7 imply, each with the first version that does.
const LEGACY: [(&str, u32); 7] = [
    ("appendOnly", 2),
    ("invariants", 2),
    ("checkConstraints", 3),
    ("changeDataFeed", 4),
    ("generatedColumns", 4),
    ("columnMapping", 5),
    ("identityColumns", 6),
];

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Protocol {
    min_reader_version: u32,
    min_writer_version: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    reader_features: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    writer_features: Option<Vec<String>>,
}

impl Default for Protocol {
    fn default() -> Self {
        Self { min_reader_version: 1, min_writer_version: 2, reader_features: None, writer_features: None }
    }
}

pub(super) fn unreadable(table: &Location, cause: &str) -> Error {
    let remedy = "drop that feature from the table, or read a copy without it";
    Error::input(table, format!("Thresher cannot read this Delta table: {cause}"), remedy)
}

impl Protocol {
    fn of_readers(&self) -> Vec<String> {
        let legacy = (self.min_reader_version == 2).then(|| "columnMapping".to_owned());
        self.reader_features.clone().unwrap_or_else(|| legacy.into_iter().collect())
    }

    fn of_writers(&self) -> Vec<String> {
        let legacy = LEGACY.iter().filter(|(_, since)| *since <= self.min_writer_version);
        self.writer_features.clone().unwrap_or_else(|| legacy.map(|(name, _)| (*name).to_owned()).collect())
    }

    pub fn has_reader_feature(&self, feature: &str) -> bool {
        self.of_readers().iter().any(|own| own == feature)
    }

    pub fn with_reader_feature(&self, feature: &str) -> Self {
        if self.has_reader_feature(feature) {
            return self.clone();
        }
        let with_it = |features: Vec<String>| Some([features, vec![feature.to_owned()]].concat());
        Self {
            min_reader_version: 3,
            min_writer_version: 7,
            reader_features: with_it(self.of_readers()),
            writer_features: with_it(self.of_writers()),
        }
    }

    /// Without the features that only constrain the rows which a writer adds.
    pub fn without_writer_rules(&self) -> Self {
        let (of_readers, mut of_writers) = (self.of_readers(), self.of_writers());
        of_writers.retain(|feature| of_readers.contains(feature) || WRITABLE.contains(&feature.as_str()));
        Self {
            min_reader_version: 3,
            min_writer_version: 7,
            reader_features: Some(of_readers),
            writer_features: Some(of_writers),
        }
    }

    pub fn check_readable(&self, table: &Location) -> Result<()> {
        let unknown = self.of_readers().into_iter().find(|feature| !READABLE.contains(&feature.as_str()));
        unknown.map_or(Ok(()), |feature| Err(unreadable(table, &format!("it has the reader feature `{feature}`"))))
    }

    /// A feature whose rules we do not keep. One that the table allows but does not use is no obstacle.
    pub fn unwritable_feature(&self, metadata: &Metadata) -> Option<String> {
        let setting = |name: &str| metadata.configuration.get(name).map(String::as_str);
        let is_in_schema = |key: &str| metadata.schema_string.contains(&format!("\"{key}"));
        let is_obstacle = |feature: &String| match feature.as_str() {
            "appendOnly" => setting("delta.appendOnly") == Some("true"),
            "invariants" => is_in_schema("delta.invariants"),
            "checkConstraints" => metadata.configuration.keys().any(|name| name.starts_with("delta.constraints.")),
            "generatedColumns" => is_in_schema("delta.generationExpression"),
            "identityColumns" => is_in_schema("delta.identity."),
            "columnMapping" => setting("delta.columnMapping.mode").is_some_and(|mode| mode != "none"),
            other => !WRITABLE.contains(&other),
        };
        let unknown_version = (self.min_writer_version > 7).then(|| format!("version {}", self.min_writer_version));
        unknown_version.or_else(|| self.of_writers().into_iter().find(is_obstacle))
    }
}
