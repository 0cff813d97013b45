//! Opens the files that `equals` compares with, and matches their columns with the subject's.
//!
//! Parquet files are read as they are, so that no difference is cleaned away. Text files have no types, and are read as
//! a source with the subject's columns.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Field, Schema};
use indexmap::IndexMap;
use thresher_base::digest::Digest;
use thresher_base::parallel::try_map;
use thresher_base::wording::{abbreviated_list, counted};
use thresher_base::{Error, Location, Result};
use thresher_common::plan::InputProvider;
use thresher_formats::input::ParquetFooter;
use thresher_formats::output::{PartitionKey, TableFile};
use thresher_job::{Column, ColumnType, Source};
use thresher_sql::{Subject, quoted, stored_type, type_name};

use crate::plan::listing::SourceFile;
use crate::plan::sources::SourcePlan;
use crate::run::Context;
use crate::run::judge::Verdicts;
use crate::sources::Lister;

/// The most decimals with which a decimal is read from text, so that a difference past ours is not rounded away.
const TEXT_SCALE: u8 = 18;

pub(super) struct Other {
    pub rows: InputProvider,
    pub columns: Vec<ColumnPair>,
    /// What differs, whatever the rows are.
    pub faults: Vec<String>,
    pub warnings: Vec<String>,
}

/// A column of both sides, as SQL that gives it the same type on each.
pub(super) struct ColumnPair {
    /// Its index in the subject.
    pub index: usize,
    pub ours: String,
    pub theirs: String,
    pub data_type: DataType,
}

pub(super) fn open(context: &Context, subject: &Subject, location: &Location) -> Result<Other> {
    let column = |(field, &sensitive): (&Arc<Field>, &bool)| {
        let kind = type_in_text(field.data_type()).unwrap_or(ColumnType::Text);
        Column { optional: true, sensitive, ..Column::plain(field.name(), kind) }
    };
    let columns = subject.schema.fields().iter().zip(&subject.sensitive).map(column).collect();
    let source = Arc::new(Source::plain(&subject.name, location.clone(), columns));
    let lister = Lister {
        job: context.job,
        sizing: &context.planning().sizing(),
        allowed: context.host.allowed,
        reads_all: true,
        snapshots: Default::default(),
    };
    let listing = lister.list(&source, &Digest::default(), &Default::default(), None)?;
    let is_parquet =
        |file: &SourceFile| matches!(&file.ranges, Some(Ok(ranges)) if ranges.iter().all(|range| range.is_parquet()));
    let mut other = match listing.files.iter().partition::<Vec<_>, _>(|file| is_parquet(file)) {
        (parquet, text) if text.is_empty() && !parquet.is_empty() => {
            open_parquet(context, subject, location, &listing.files)?
        }
        _ => open_text(context, subject, &source, listing.files)?,
    };
    other.warnings.extend(listing.warnings);
    Ok(other)
}

fn open_parquet(context: &Context, subject: &Subject, location: &Location, files: &[SourceFile]) -> Result<Other> {
    let footers = try_map(files, |file| ParquetFooter::read(&file.file))?;
    // By lower-case name. A column in folder names has no type of its own.
    let mut theirs: IndexMap<String, (String, DataType)> = IndexMap::new();
    let mut readable = Vec::new();
    let has_rows = footers.iter().any(|footer| footer.rows > 0);
    for (file, footer) in files.iter().zip(&footers).filter(|(_, footer)| footer.rows > 0 || !has_rows) {
        let folders = file.file.location.relative_to(location).unwrap_or_default().split('/').rev().skip(1);
        let folders: String =
            folders.filter(|folder| folder.contains('=')).map(|folder| format!("/{folder}")).collect();
        let partition = PartitionKey::from_folders(&folders).unwrap_or_default();
        let in_file =
            footer.schema.fields().iter().map(|field| (field.name().clone(), comparable_type(field.data_type())));
        for (name, data_type) in in_file.chain(partition.values().into_iter().map(|(name, _)| (name, DataType::Null))) {
            let known = theirs.entry(name.to_lowercase()).or_insert_with(|| (name.clone(), DataType::Null));
            if known.0 != name || !known.1.is_null() && !data_type.is_null() && known.1 != data_type {
                let cause = format!("its `{name}` has another type or spelling than in the other files");
                return Err(Error::input(&file.file.location, cause, "write all files with the same columns"));
            } else if !data_type.is_null() {
                known.1 = data_type;
            }
        }
        readable.push(TableFile { file: file.file.clone(), partition, rows: footer.rows, checksum: None });
    }

    let (mut fields, mut columns, mut faults, mut lacking) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for (index, field) in subject.schema.fields().iter().enumerate() {
        let (name, ours) = (field.name(), field.data_type());
        let Some((their_name, their_type)) = theirs.shift_remove(&name.to_lowercase()) else {
            lacking.push(name);
            continue;
        };
        let Some(data_type) = common_type(ours, &their_type) else {
            faults.push(format!("`{name}` is {} here, and {} there", type_name(ours), type_name(&their_type)));
            continue;
        };
        let ours = if data_type == *ours { quoted(name) } else { cast(&quoted(name), &data_type) };
        columns.push(ColumnPair { index, ours, theirs: quoted(&their_name), data_type: data_type.clone() });
        fields.push(Field::new(their_name, data_type, true));
    }
    // pandas stores the numbers of a data frame's rows under such a name.
    let further = theirs.values().map(|(name, _)| name).filter(|name| !name.starts_with("__index_level_"));
    faults.extend(only_on("here", lacking).into_iter().chain(only_on("there", further.collect())));
    let rows = InputProvider::table(&subject.name, &Arc::new(Schema::new(fields)), &readable, &context.parallelism())?;
    Ok(Other { rows, columns, faults, warnings: Vec::new() })
}

fn open_text(context: &Context, subject: &Subject, source: &Arc<Source>, files: Vec<SourceFile>) -> Result<Other> {
    let (plans, whole) = ([SourcePlan::of_files(source, files)], PartitionKey::default());
    let mut verdicts = Verdicts::new(context, &plans);
    let rows = verdicts.accepted(0, [&whole].into_iter())?;
    let judged = verdicts.get(0, &whole).ok_or_else(|| Error::internal("the files to compare with were not read"))?;

    let (mut columns, mut faults) = (Vec::new(), Vec::new());
    for (index, field) in subject.schema.fields().iter().enumerate() {
        let (name, own_type) = (quoted(field.name()), field.data_type());
        let Some(read_as) = type_in_text(own_type).map(ColumnType::data_type) else {
            faults.push(format!(
                "`{}` is {}, which can be compared only with Parquet files",
                field.name(),
                type_name(own_type)
            ));
            continue;
        };
        let (ours, theirs, data_type) = match own_type {
            // A source trims text, and has null for empty text.
            DataType::Utf8View => (format!(r"nullif(regexp_replace({name}, '^\s+|\s+$', '', 'g'), '')"), name, read_as),
            DataType::Float32 => (name.clone(), cast(&name, own_type), own_type.clone()),
            _ => (cast(&name, &read_as), name, read_as),
        };
        columns.push(ColumnPair { index, ours, theirs, data_type });
    }
    faults.extend(only_on("there", judged.undeclared.iter().collect()));
    if judged.counts.rejected > 0 {
        let reasons: BTreeSet<_> = judged.counts.checks.keys().map(|reason| format!("`{reason}`")).collect();
        faults.push(format!(
            "{} there cannot be read with the types here: {}",
            counted(judged.counts.rejected, "row"),
            abbreviated_list(reasons)
        ));
    }
    faults.extend(judged.cut_short.iter().map(|(file, _)| format!("{file} is cut short")));
    Ok(Other { rows, columns, faults, warnings: judged.warnings.clone() })
}

fn only_on(side: &str, names: Vec<&String>) -> Option<String> {
    let list = abbreviated_list(names.iter().map(|name| format!("`{name}`")));
    (!names.is_empty()).then(|| format!("{} only {side}: {list}", counted(names.len(), "column")))
}

fn type_in_text(data_type: &DataType) -> Option<ColumnType> {
    Some(match data_type {
        DataType::Utf8View => ColumnType::Text,
        DataType::Boolean => ColumnType::Bool,
        // Reading a date would drop a time of day that differs.
        DataType::Date32 | DataType::Timestamp(..) => ColumnType::Timestamp,
        DataType::Decimal128(precision, scale) => {
            let room = DECIMAL128_MAX_PRECISION - precision + *scale as u8;
            ColumnType::Decimal { precision: DECIMAL128_MAX_PRECISION, scale: room.min(TEXT_SCALE).max(*scale as u8) }
        }
        integer if integer.is_integer() => ColumnType::Int,
        float if float.is_floating() => ColumnType::Double,
        _ => return None,
    })
}

/// A file's type as a table would have it, if a table can.
fn comparable_type(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Null | DataType::Duration(_) => data_type.clone(),
        other => stored_type(other).unwrap_or_else(|_| other.clone()),
    }
}

/// A type that holds the values of both, if they are of one kind.
fn common_type(ours: &DataType, theirs: &DataType) -> Option<DataType> {
    use DataType::*;
    let scale = |data_type: &DataType| if let Decimal128(_, scale) = data_type { *scale } else { 0 };
    Some(match (ours, theirs) {
        _ if ours == theirs => ours.clone(),
        (_, Null) | (Timestamp(..), Timestamp(..) | Date32) => ours.clone(),
        (Date32, Timestamp(unit, _)) => Timestamp(*unit, None),
        _ if ours.is_integer() && theirs.is_integer() => Int64,
        _ if !ours.is_numeric() || !theirs.is_numeric() => return fits_in(theirs, ours).then(|| ours.clone()),
        _ if ours.is_floating() || theirs.is_floating() => Float64,
        _ => Decimal128(DECIMAL128_MAX_PRECISION, scale(ours).max(scale(theirs))),
    })
}

/// Whether a value is the same once it is cast to `ours`, unless the cast fails.
fn fits_in(theirs: &DataType, ours: &DataType) -> bool {
    use DataType::*;
    match (theirs, ours) {
        (List(theirs), List(ours)) | (Map(theirs, _), Map(ours, _)) => fits_in(theirs.data_type(), ours.data_type()),
        (Struct(theirs), Struct(ours)) => {
            let fits = |(theirs, ours): (&Arc<Field>, &Arc<Field>)| {
                theirs.name() == ours.name() && fits_in(theirs.data_type(), ours.data_type())
            };
            theirs.len() == ours.len() && theirs.iter().zip(ours).all(fits)
        }
        (Decimal128(_, their_scale), Decimal128(_, scale)) => their_scale <= scale,
        (Float32, Float64) | (Timestamp(..), Timestamp(..)) => true,
        _ => theirs == ours || theirs.is_integer() && ours.is_integer(),
    }
}

/// `data_type` is a number, a time, or a type that the value has already.
fn cast(value: &str, data_type: &DataType) -> String {
    let name = match data_type {
        DataType::Int64 => "BIGINT".into(),
        DataType::Float32 => "REAL".into(),
        DataType::Float64 => "DOUBLE".into(),
        DataType::Decimal128(precision, scale) => format!("DECIMAL({precision},{scale})"),
        DataType::Timestamp(..) => "TIMESTAMP(6)".into(),
        _ => return value.to_owned(),
    };
    format!("CAST({value} AS {name})")
}
