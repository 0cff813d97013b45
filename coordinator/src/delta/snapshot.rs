//! A table at one version.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Fields, Schema};
use delta_kernel::KernelError;
use delta_kernel::actions::deletion_vector::DeletionVectorDescriptor;
use delta_kernel::engine::arrow_conversion::TryFromKernel;
use delta_kernel::engine::arrow_data::ArrowEngineData;
use delta_kernel::scan::state::DvInfo;
use delta_kernel::table_configuration::TableConfiguration;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use thresher_base::{Error, OrInternal, Result};
use thresher_formats::input::TableField;
use thresher_storage::{self as storage, FileRef};

use super::engine::LOG_FOLDER;
use super::features::{Protocol, unreadable};
use super::log::Log;
use super::schema::{Layout, Mapping, PartitionValues};

pub struct Snapshot {
    pub log: Log,
    pub version: u64,
    pub layout: Layout,
    /// Ordered by path.
    pub files: Vec<DataFile>,
    pub fields: Arc<Vec<TableField>>,
    pub(super) protocol: Protocol,
    pub(super) metadata: Metadata,
    /// The names by which the log knows the columns.
    physical_names: HashMap<String, String>,
    replayed: delta_kernel::snapshot::SnapshotRef,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Metadata {
    pub id: String,
    pub schema_string: String,
    pub partition_columns: Vec<String>,
    pub configuration: BTreeMap<String, String>,
    #[serde(flatten)]
    pub others: BTreeMap<String, Value>,
}

#[derive(Debug, Clone)]
pub struct DataFile {
    /// Relative to the table.
    pub path: String,
    pub size: u64,
    pub partition: PartitionValues,
    /// As the log describes it.
    pub deletion_vector: Option<Value>,
    /// The path and the partition values, as the log spells them.
    pub(super) uri: String,
    pub(super) logged_partition: HashMap<String, Option<String>>,
}

/// A row of the kernel's list of files.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ListedFile {
    path: String,
    size: u64,
    deletion_vector: Option<Value>,
    #[serde(default)]
    file_constant_values: ConstantValues,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct ConstantValues {
    partition_values: HashMap<String, Option<String>>,
}

impl Snapshot {
    /// At the latest version that the log had when it was opened.
    pub fn of(log: Log) -> Result<Self> {
        let (version, builder) = (log.latest_version(), delta_kernel::Snapshot::builder_for(&log.engine.url));
        let replayed = builder.at_version(version).build(&log.engine).map_err(|error| log.error(error))?;
        let configuration = replayed.table_configuration();
        let protocol: Protocol = converted(configuration.protocol())?;
        protocol.check_readable(&log.table)?;
        let metadata: Metadata = converted(configuration.metadata())?;
        let schema: Value = serde_json::from_str(&metadata.schema_string).map_err(|error| log.damaged(error))?;
        let mapping = match metadata.configuration.get("delta.columnMapping.mode").map(String::as_str) {
            Some("name") if protocol.has_reader_feature("columnMapping") => Mapping::Name,
            Some("id") if protocol.has_reader_feature("columnMapping") => Mapping::Id,
            _ => Mapping::None,
        };
        let mut snapshot = Self {
            layout: Layout::of_log(&schema, metadata.partition_columns.clone()),
            files: Vec::new(),
            fields: Arc::new(mapping.table_fields(&schema)),
            physical_names: mapping.physical_names(&schema),
            log,
            version,
            protocol,
            metadata,
            replayed,
        };
        let listed = snapshot.list_files().map_err(|error| snapshot.log.error(error))?;
        snapshot.files = listed.into_iter().map(|file| snapshot.data_file(file)).collect::<Result<_>>()?;
        snapshot.files.sort_by(|one, other| one.path.cmp(&other.path));
        Ok(snapshot)
    }

    fn list_files(&self) -> Result<Vec<ListedFile>, KernelError> {
        let (scan, mut files) = (self.replayed.clone().scan_builder().without_row_transforms().build()?, Vec::new());
        for listed in scan.scan_metadata(&self.log.engine)? {
            let rows = ArrowEngineData::try_from_engine_data(listed?.scan_files.apply_selection_vector()?)?;
            let mut json = arrow::json::LineDelimitedWriter::new(Vec::new());
            json.write(&RecordBatch::from(*rows))?;
            json.finish()?;
            for file in serde_json::Deserializer::from_slice(&json.into_inner()).into_iter() {
                files.push(file.map_err(KernelError::MalformedJson)?);
            }
        }
        Ok(files)
    }

    fn data_file(&self, listed: ListedFile) -> Result<DataFile> {
        let ListedFile { path: uri, size, deletion_vector, file_constant_values: values } = listed;
        let path = percent_decode_str(&uri).decode_utf8().map_err(|error| self.log.damaged(error))?.into_owned();
        let is_elsewhere = uri.contains(":/") || path.split('/').any(|name| matches!(name, "" | "." | ".."));
        if is_elsewhere || deletion_vector.as_ref().is_some_and(|vector| vector["storageType"] == "p") {
            let cause =
                format!("the log names `{path}` or its deletions by a path outside the table, as in a shallow clone");
            return Err(unreadable(&self.log.table, &cause));
        }
        let invalid = || self.log.damaged(format!("a partition value of `{path}` does not have its column's type"));
        Ok(DataFile {
            partition: self.partition_of(&values.partition_values).ok_or_else(invalid)?,
            logged_partition: values.partition_values,
            path,
            size,
            deletion_vector,
            uri,
        })
    }

    /// `None` if they do not fit the partition columns.
    pub fn partition_of(&self, logged: &HashMap<String, Option<String>>) -> Option<PartitionValues> {
        self.layout.values(|name| Some(logged.get(self.physical_names.get(name)?).cloned().flatten()))
    }

    pub fn table_id(&self) -> &str {
        &self.metadata.id
    }

    pub fn locate(&self, file: &DataFile) -> FileRef {
        FileRef { location: self.log.table.join(&file.path), size: file.size, version: None }
    }

    pub fn arrow_columns(&self) -> Result<Fields> {
        Ok(Schema::try_from_kernel(&*self.replayed.schema()).map_err(|error| self.log.damaged(error))?.fields)
    }

    /// The numbers of the rows that a deletion vector has, ascending.
    pub fn deleted_rows(&self, file: &DataFile) -> Result<Vec<Range<u64>>> {
        let Some(vector) = &file.deletion_vector else { return Ok(Vec::new()) };
        let damaged =
            |cause: &dyn std::fmt::Display| self.log.damaged(format!("the deletions of `{}`: {cause}", file.path));
        let vector = DeletionVectorDescriptor::deserialize(vector).map_err(|error| damaged(&error))?;
        let rows = DvInfo::from(vector.clone()).get_row_indexes(&self.log.engine, &self.log.engine.url);
        let rows = rows.map_err(|error| self.log.error(error))?.unwrap_or_default();
        if rows.len() as i64 != vector.cardinality {
            return Err(damaged(&"they are not as many as the log says"));
        }
        Ok(rows.chunk_by(|row, next| row + 1 == *next).map(|run| run[0]..run[0] + run.len() as u64).collect())
    }

    /// The latest transaction of an application, if it has any.
    pub fn transaction(&self, application: &str) -> Result<Option<i64>> {
        self.replayed.get_app_id_version(application, &self.log.engine).map_err(|error| self.log.error(error))
    }

    pub fn check_writable(&self) -> Result<()> {
        self.protocol.unwritable_feature(&self.metadata).map_or(Ok(()), |feature| {
            Err(Error::output(
                &self.log.table,
                format!(
                    "someone has given this Delta table the writer feature `{feature}`, which Thresher does not support"
                ),
                "drop that feature; or run once with `format = \"parquet\"`, which removes the log, and then switch back",
            ))
        })
    }

    /// Returns once it is durable.
    pub fn write_checkpoint(&self) -> Result<()> {
        self.check_writable()?;
        let folder = self.log.table.join(LOG_FOLDER);
        storage::fault::before_change("write", &folder)?;
        // The kernel refuses a table that only allows constraints, as writer version 4 does. The checkpoint gets the
        // protocol that the log has, whichever the kernel is told.
        let (protocol, metadata) =
            (converted(&self.protocol.without_writer_rules())?, self.replayed.table_configuration().metadata());
        let written =
            TableConfiguration::try_new(metadata.clone(), protocol, self.log.engine.url.clone(), self.version)
                .and_then(|configuration| {
                    delta_kernel::Snapshot::new(self.replayed.log_segment().clone(), configuration)
                })
                .and_then(|snapshot| Arc::new(snapshot).checkpoint(&self.log.engine, None));
        written.map_err(|error| self.log.error(error))?;
        // The kernel flushes nothing.
        let written = [&format!("{:020}.checkpoint.parquet", self.version), "_last_checkpoint", ""];
        written.iter().try_for_each(|name| storage::flush_folder(&folder.join(name)))
    }
}

fn converted<T: serde::de::DeserializeOwned>(action: &impl Serialize) -> Result<T> {
    serde_json::to_value(action).and_then(serde_json::from_value).or_internal()
}
